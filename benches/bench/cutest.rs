//! The default method and six peers on the CUTEst unconstrained problems, and beside L-BFGS-B on
//! those with bounds.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::Result;
use burn_ncg::Bounds;

use crate::geometric_mean;
use crate::peers::{Claim, Recorder};
use crate::pipe::Pipe;
use crate::support::chart::{self, Chart};

const SOLVERS: [&str; 7] =
    ["burn-ncg", "Burn L-BFGS", "argmin L-BFGS", "argmin CG", "L-BFGS-B", "CG", "CG_DESCENT"];
/// The indices of those that take bounds.
const WITH_BOUNDS: [usize; 2] = [0, 4];
const BUDGET: usize = 1000;

struct Outcome {
    is_held_out: bool,
    /// For each solver, the evaluations to reach the target.
    evaluations: [Option<usize>; 7],
    false_claims: [bool; 7],
}

fn lowest(losses: &[f64]) -> f64 {
    losses.iter().copied().filter(|loss| loss.is_finite()).fold(f64::INFINITY, f64::min)
}

/// The loss of each evaluation, and the solver's claim.
fn solve(
    pipe: &mut Pipe,
    solver: usize,
    start: &[f64],
    budget: usize,
) -> Result<(Vec<f64>, Claim)> {
    let Some(run) =
        [Recorder::ours, Recorder::burn_lbfgs, Recorder::argmin_lbfgs, Recorder::argmin_cg]
            .into_iter()
            .nth(solver)
    else {
        let mut answer = pipe.numbers(&format!("peer {} {budget}", SOLVERS[solver]), start)?;
        return Ok((
            answer.split_off(1 + start.len()),
            (answer[0] > 0.0).then(|| answer[1..].to_vec()),
        ));
    };
    let limits = pipe.numbers("bounds", &[])?;
    let bounds = match limits.split_at(limits.len() / 2) {
        ([], _) => Bounds::new(),
        (lower, upper) => Bounds::new().with_elements("value", lower, upper),
    };
    let mut fault = Ok(());
    let mut function = |x: &[f64]| {
        let answer = pipe
            .numbers("eval", x)
            .map_err(|error| fault = Err(error))
            .unwrap_or_else(|()| vec![f64::NAN; x.len() + 1]);
        (answer[0], answer[1..].to_vec())
    };
    let mut recorder = Recorder {
        function: &mut function,
        budget,
        bounds,
        losses: Vec::new(),
        calls: 0,
        last: Default::default(),
    };
    // A panic ends a solver's run like any other failure.
    let claim = catch_unwind(AssertUnwindSafe(|| run(&mut recorder, start))).ok().flatten();
    let losses = recorder.losses;
    fault.map(|()| (losses, claim))
}

fn compare(
    pipe: &mut Pipe,
    solvers: &[usize],
    start: &[f64],
    is_held_out: bool,
) -> Result<Outcome> {
    let runs = (0..SOLVERS.len())
        .map(|solver| match solvers.contains(&solver) {
            true => solve(pipe, solver, start, BUDGET),
            false => Ok(Default::default()),
        })
        .collect::<Result<Vec<_>>>()?;
    let best = runs.iter().map(|(losses, _)| lowest(losses)).fold(f64::INFINITY, f64::min);
    let tolerance = 1e-6 * (runs[0].0[0] - best).min(best.abs().max(1.0));
    let evaluations = std::array::from_fn(|solver| {
        runs[solver].0.iter().position(|loss| *loss <= best + tolerance).map(|index| index + 1)
    });

    // A claim short of the target may be at another minimum. It is false if, started there, either
    // of two solvers still lowers the loss by more than the same relative tolerance.
    let mut false_claims = [false; 7];
    for (solver, (_, claim)) in
        runs.iter().enumerate().filter(|(solver, _)| evaluations[*solver].is_none())
    {
        let Some(point) = claim else { continue };
        for judge in WITH_BOUNDS {
            let (losses, _) = solve(pipe, judge, point, 200)?;
            false_claims[solver] |= !losses
                .first()
                .is_some_and(|first| first - lowest(&losses) <= tolerance.max(1e-6 * first.abs()));
        }
    }
    Ok(Outcome { is_held_out, evaluations, false_claims })
}

/// Prints one part's table, and returns its performance profile.
fn summarize(part: &str, solvers: &[usize], outcomes: &[&Outcome]) -> Chart {
    println!(
        "\n{:30}{:>8}{:>28}{:>18}",
        format!("{part}: {} problems", outcomes.len()),
        "solved",
        "our evaluations over its",
        "false converged"
    );
    let mut panel = Chart::new(
        &format!("CUTEst, {part}"),
        "log2 of evaluations over the fewest",
        "share solved",
    );
    for &solver in solvers {
        let name = SOLVERS[solver];
        let name = if (4..6).contains(&solver) { format!("SciPy {name}") } else { name.to_owned() };
        let mut excess: Vec<f64> = outcomes
            .iter()
            .filter_map(|outcome| {
                Some(
                    (outcome.evaluations[solver]? as f64
                        / *outcome.evaluations.iter().flatten().min()? as f64)
                        .log2(),
                )
            })
            .collect();
        let ratio = geometric_mean(outcomes.iter().filter_map(|outcome| {
            Some(outcome.evaluations[0]? as f64 / outcome.evaluations[solver]? as f64)
        }));
        println!(
            "{name:30}{:8}{ratio:28.2}{:18}",
            excess.len(),
            outcomes.iter().filter(|outcome| outcome.false_claims[solver]).count()
        );
        excess.sort_by(f64::total_cmp);
        panel = panel.line(
            &name,
            crate::support::span(&[0.0, 4.0], 101).into_iter().map(|x| {
                (x, excess.partition_point(|excess| *excess <= x) as f64 / outcomes.len() as f64)
            }),
        );
    }
    panel
}

/// Runs `compare` on two threads for each problem that the `request` lists and that is small enough, with its name, whether it is
/// held out, and the answer to `load`. `filters` are names of problems, or `tuning` for all but those held out.
pub fn for_each_problem<T: Send>(
    script: &str,
    request: &str,
    filters: &[&String],
    compare: impl Fn(&mut Pipe, &str, bool, &[f64]) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let names = Pipe::open(script)?.ask(request)?;
    let queue = std::sync::Mutex::new(names.split_whitespace().enumerate());
    let work = || {
        let (mut pipe, mut outcomes) = (Pipe::open(script)?, Vec::new());
        while let Some((index, name)) = queue.lock().ok().and_then(|mut queue| queue.next()) {
            let is_held_out = index % 3 == 2;
            let chooses =
                |&filter: &&String| filter == name || (filter == "tuning" && !is_held_out);
            if filters.is_empty() || filters.iter().any(chooses) {
                let loaded = pipe.numbers(&format!("load {name}"), &[])?;
                if !loaded.is_empty() {
                    outcomes.push(compare(&mut pipe, name, is_held_out, &loaded)?);
                }
            }
        }
        anyhow::Ok(outcomes)
    };
    let (first, second) = rayon::join(work, work);
    Ok(first?.into_iter().chain(second?).collect())
}

/// The words `bounds`, `constrained` and `large` among the `filters` each take other problems than the unconstrained ones.
pub fn run(filters: &[String]) -> Result<()> {
    let (kinds, filters): (Vec<&String>, Vec<&String>) =
        filters.iter().partition(|it| ["bounds", "constrained", "large"].contains(&it.as_str()));
    let (request, solvers, file) = match kinds.last().map(|kind| kind.as_str()) {
        Some("constrained") => return crate::constrained::cutest::run(&filters),
        Some("large") => return crate::constrained::large::run(&filters),
        Some(_) => ("list b", WITH_BOUNDS.to_vec(), "cutest-bounds.svg"),
        None => ("list u", (0..SOLVERS.len()).collect(), "cutest.svg"),
    };
    let header: String = solvers.iter().map(|solver| format!("{:>14}", SOLVERS[*solver])).collect();
    println!("{:14}{:>5}{header}", "problem", "n");
    let outcomes =
        for_each_problem("cutest.py", request, &filters, |pipe, name, is_held_out, start| {
            let outcome = compare(pipe, &solvers, start, is_held_out)?;
            let cell = |solver: usize| {
                outcome.evaluations[solver].map_or_else(
                    || if outcome.false_claims[solver] { "FALSE" } else { "-" }.into(),
                    |count| count.to_string(),
                )
            };
            println!(
                "{:14}{:5}{}",
                format!("{name}{}", if is_held_out { "*" } else { "" }),
                start.len(),
                solvers.iter().map(|&solver| format!("{:>14}", cell(solver))).collect::<String>()
            );
            Ok(outcome)
        })?;
    let panels = [("tuning", false), ("held out", true)].map(|(part, is_held_out)| {
        summarize(
            part,
            &solvers,
            &outcomes
                .iter()
                .filter(|outcome| outcome.is_held_out == is_held_out)
                .collect::<Vec<_>>(),
        )
    });
    chart::save(file, &panels, 2)
}
