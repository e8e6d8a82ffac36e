//! The constrained CUTEst problems.

use anyhow::Result;
use burn::tensor::{DType, Device};
use burn_ncg::{Bounds, ConjugateGradientConfig, Constrained};

use super::{FEASIBLE, Trace, tolerance};
use crate::cutest::for_each_problem;
use crate::geometric_mean;
use crate::pipe::Pipe;
use crate::support::point::{Point, numbers, point, tensor};

const SOLVERS: [&str; 3] = ["burn-ncg", "SLSQP", "AUGLAG"];
const BUDGET: usize = 1000;

struct Problem<'a> {
    pipe: &'a mut Pipe,
    equalities: usize,
    inequalities: usize,
    bounds: Bounds,
}

struct Outcome {
    is_held_out: bool,
    is_hock_schittkowski: bool,
    evaluations: [Option<usize>; 3],
    false_claims: [bool; 3],
}

/// A run's evaluations, and the point at which it claims to have converged.
type Run = (Trace, Option<Vec<f64>>);

impl Problem<'_> {
    /// The loss and the constraints, and their Jacobian.
    fn evaluate(&mut self, x: &[f64]) -> Result<(Vec<f64>, Vec<f64>)> {
        let mut rows = self.pipe.numbers("eval", x)?;
        let elements = rows.split_off(1 + self.equalities + self.inequalities);
        let mut jacobian = vec![0.0; rows.len() * x.len()];
        elements.chunks(2).for_each(|pair| jacobian[pair[0] as usize] = pair[1]);
        Ok((rows, jacobian))
    }

    fn ours(&mut self, start: &[f64], budget: usize) -> Result<Run> {
        let device = Device::flex().autodiff();
        let double = |values: &[f64]| tensor(values, &device, DType::F64);
        let config = ConjugateGradientConfig::new().with_evaluation_budget(budget);
        let mut optimizer = config.init().with_bounds(self.bounds.clone())?;
        let (mut trace, mut fault) = (Trace::default(), Ok(()));
        let closure = |model: &Point| {
            let x = numbers(model.val());
            let Ok((rows, jacobian)) = self.evaluate(&x).map_err(|error| fault = Err(error)) else {
                return Constrained::new(double(&[f64::NAN]));
            };
            trace.record(&rows, self.equalities);
            // The step is 0, so autodiff sees the script's values and its Jacobian.
            let step = (model.val() - double(&x)).reshape([x.len(), 1]);
            let change = double(&jacobian).reshape([rows.len(), x.len()]).matmul(step);
            let all = double(&rows) + change.reshape([rows.len()]);
            let part = |first: usize, len: usize| match len {
                0 => double(&[]),
                _ => all.clone().narrow(0, first, len),
            };
            Constrained::new(part(0, 1))
                .with_equality("h", part(1, self.equalities))
                .with_inequality("g", part(1 + self.equalities, self.inequalities))
        };
        let (end, report) =
            optimizer.minimize_constrained(point(start, &device, DType::F64), closure);
        fault.map(|()| (trace, report.converged().then(|| numbers(end.val()))))
    }

    fn solve(&mut self, solver: usize, start: &[f64], budget: usize) -> Result<Run> {
        if solver == 0 {
            return self.ours(start, budget);
        }
        let answer = self.pipe.numbers(&format!("peer {} {budget}", SOLVERS[solver]), start)?;
        let (end, trace) = answer[1..].split_at(start.len());
        Ok((Trace(trace.as_chunks().0.to_vec()), (answer[0] > 0.0).then(|| end.to_vec())))
    }

    /// A claim is false if its point is not feasible. One above the best loss may be at another minimum: it is false
    /// if, started there, this crate or SLSQP still lowers the loss by more than the tolerance, and not by violating the constraints more.
    fn is_false(&mut self, claim: &[f64], best: f64) -> Result<bool> {
        let mut there = Trace::default();
        there.record(&self.evaluate(claim)?.0, self.equalities);
        let [loss, violation] = there.0[0];
        if violation >= FEASIBLE || !loss.is_finite() {
            return Ok(true);
        }
        for judge in (0..2).filter(|_| there.solution(best).is_none()) {
            let Trace(mut points) = self.solve(judge, claim, 200)?.0;
            points.retain(|it| it[1] <= violation.max(1e-3 * FEASIBLE));
            if Trace(points).lowest() < loss - tolerance(loss) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn compare(pipe: &mut Pipe, name: &str, is_held_out: bool, loaded: &[f64]) -> Result<Outcome> {
    let (counts, vectors) = loaded.split_at(2);
    let (start, limits) = vectors.split_at(vectors.len() / 3);
    let (lower, upper) = limits.split_at(start.len());
    let bounds = match limits.iter().any(|limit| limit.is_finite()) {
        true => Bounds::new().with_elements("value", lower, upper),
        false => Bounds::new(),
    };
    let mut problem =
        Problem { pipe, equalities: counts[0] as usize, inequalities: counts[1] as usize, bounds };
    let runs = (0..3).map(|it| problem.solve(it, start, BUDGET)).collect::<Result<Vec<_>>>()?;
    let best = runs.iter().map(|(trace, _)| trace.lowest()).fold(f64::INFINITY, f64::min);
    let evaluations = std::array::from_fn(|solver| Some(runs[solver].0.solution(best)? + 1));
    let mut false_claims = [false; 3];
    for (is_false, (_, claim)) in false_claims.iter_mut().zip(&runs) {
        *is_false = claim.as_ref().map_or(Ok(false), |claim| problem.is_false(claim, best))?;
    }
    let cell = |solver: usize| {
        let count = evaluations[solver].map_or("-".into(), |count: usize| count.to_string());
        format!("{:>14}", count + if false_claims[solver] { " FALSE" } else { "" })
    };
    let label = format!("{name}{}", if is_held_out { "*" } else { "" });
    let constraints = counts[0] + counts[1];
    println!("{label:14}{:5}{constraints:5}{}", start.len(), [0, 1, 2].map(cell).concat());
    Ok(Outcome {
        is_held_out,
        is_hock_schittkowski: name.starts_with("HS"),
        evaluations,
        false_claims,
    })
}

fn summarize(part: &str, outcomes: &[&Outcome]) {
    let count = |holds: &dyn Fn(&Outcome) -> bool| outcomes.iter().filter(|it| holds(it)).count();
    println!(
        "\n{part}: {} problems, of which some solver finds {} feasible",
        outcomes.len(),
        count(&|it| it.evaluations.iter().any(Option::is_some))
    );
    println!("{:12}{:>8}{:>28}{:>18}", "", "solved", "our evaluations over its", "false converged");
    for (solver, name) in SOLVERS.iter().enumerate() {
        let ratio =
            |it: &&Outcome| Some(it.evaluations[0]? as f64 / it.evaluations[solver]? as f64);
        println!(
            "{name:12}{:8}{:28.2}{:18}",
            count(&|it| it.evaluations[solver].is_some()),
            geometric_mean(outcomes.iter().filter_map(ratio)),
            count(&|it| it.false_claims[solver])
        );
    }
}

pub fn run(filters: &[&String]) -> Result<()> {
    println!(
        "{:14}{:>5}{:>5}{}",
        "problem",
        "n",
        "m",
        SOLVERS.map(|it| format!("{it:>14}")).concat()
    );
    let outcomes = for_each_problem("cutest_constrained.py", "list", filters, compare)?;
    let part = |holds: fn(&&Outcome) -> bool| outcomes.iter().filter(holds).collect::<Vec<_>>();
    summarize("Hock and Schittkowski", &part(|it| it.is_hock_schittkowski));
    summarize("tuning", &part(|it| !it.is_held_out));
    summarize("held out", &part(|it| it.is_held_out));
    Ok(())
}
