//! Fits with no starting values: NIST's problems, and common models at any scale.

use std::time::Instant;

use anyhow::Result;
use burn_ncg::fit::FitConfig;

use crate::everyday::FAMILIES;
use crate::nist;

const DRAWS: u64 = 200;

fn certified() -> Result<()> {
    let (mut reached, mut longest, problems) = (0, 0.0f64, nist::read("nist-nls")?);
    for problem in &problems {
        let (model, began) = (problem.model()?, Instant::now());
        let fit = FitConfig::new().fit_model(&model)?;
        let (seconds, is_reached) = (began.elapsed().as_secs_f64(), problem.is_reached_by(&fit)?);
        println!(
            "{:10}{seconds:8.3} s{:14.6e}  {}",
            problem.name,
            fit.rss,
            if is_reached { "" } else { "missed" }
        );
        (reached, longest) = (reached + usize::from(is_reached), longest.max(seconds));
    }
    println!(
        "{reached} of {} reach the certified sum of squares; the longest takes {longest:.2} s",
        problems.len()
    );
    Ok(())
}

fn common(is_held_out: bool) -> Result<()> {
    println!(
        "\n{:58}{:>8}{:>12}{:>14}{:>9}",
        if is_held_out { "held out" } else { "tuned on" },
        "as good",
        "but warned",
        "wrong, silent",
        "mean ms"
    );
    let mut totals = [0; 4];
    for (index, family) in
        (0..).zip(&FAMILIES).filter(|(_, family)| family.is_held_out == is_held_out)
    {
        let (mut counts, began) = ([0; 4], Instant::now());
        for seed in index * DRAWS..(index + 1) * DRAWS {
            let (model, truth) = family.draw(seed)?;
            let fit = FitConfig::new().fit_model(&model)?;
            let (is_good, is_silent) =
                (fit.rss <= truth, fit.converged() && fit.warnings.is_empty());
            let outcomes = [true, is_good, is_good && !is_silent, !is_good && is_silent];
            counts = std::array::from_fn(|k| counts[k] + usize::from(outcomes[k]));
        }
        let mean = 1e3 * began.elapsed().as_secs_f64() / DRAWS as f64;
        println!("{:58}{:8}{:12}{:14}{mean:9.1}", family.formula, counts[1], counts[2], counts[3]);
        totals = std::array::from_fn(|k| totals[k] + counts[k]);
    }
    println!("{:58}{:8}{:12}{:14}", format!("of {}", totals[0]), totals[1], totals[2], totals[3]);
    Ok(())
}

pub fn run(filters: &[String]) -> Result<()> {
    crate::run_parts(
        filters,
        &[("nist", certified), ("tuning", || common(false)), ("held", || common(true))],
    )
}
