//! One optimizer on one start of a problem.

use std::cell::RefCell;
use std::time::Instant;

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn::optim::GradientsParams;
use burn::tensor::Tensor;
use burn_ncg::{ConjugateGradientConfig, Stop};

use super::dense_peer;
use super::problems::{LongProblem, Loss};
use crate::model::Model;
use crate::peers::burn_lbfgs;
use crate::support::point::{numbers, tensor, with_gradients};

pub const EVALUATIONS: usize = 3000;
const ITERATIONS_PER_DRAW: usize = 300;

pub struct Run {
    /// The seconds and the lowest loss so far, after each evaluation.
    pub curve: Vec<(f64, f64)>,
    pub model: Model,
    pub stop: Option<Stop>,
}

impl Run {
    /// After this many evaluations, or at its end.
    pub fn after(&self, evaluations: usize) -> (f64, f64) {
        self.curve[evaluations.min(self.curve.len()) - 1]
    }

    pub fn loss(&self) -> f64 {
        self.after(EVALUATIONS).1
    }

    pub fn seconds_to(&self, loss: f64) -> Option<f64> {
        self.curve.iter().find(|(_, own)| *own <= loss).map(|(seconds, _)| *seconds)
    }

    pub fn seconds(&self) -> f64 {
        self.after(EVALUATIONS).0
    }

    pub fn loss_at(&self, seconds: f64) -> f64 {
        self.after(self.curve.partition_point(|(own, _)| *own <= seconds).max(1)).1
    }
}

struct Stopwatch {
    began: Instant,
    curve: RefCell<Vec<(f64, f64)>>,
}

impl Stopwatch {
    fn new() -> Self {
        Self { began: Instant::now(), curve: RefCell::default() }
    }

    fn evaluate(&self, loss: &Loss, model: &Model) -> (f64, GradientsParams) {
        let ((loss, gradients), mut curve) =
            (with_gradients(model, loss(model)), self.curve.borrow_mut());
        let lowest = curve.last().map_or(loss, |(_, lowest)| loss.min(*lowest));
        curve.push((self.began.elapsed().as_secs_f64(), lowest));
        (loss, gradients)
    }

    fn count(&self) -> usize {
        self.curve.borrow().len()
    }

    fn finish(self, model: Model, stop: Option<Stop>) -> Run {
        Run { curve: self.curve.into_inner(), model, stop }
    }
}

pub fn ours(problem: &LongProblem, config: ConjugateGradientConfig) -> Run {
    let (loss, watch) = ((problem.loss)(0), Stopwatch::new());
    let mut optimizer = config.with_evaluation_budget(EVALUATIONS).init();
    let (model, report) =
        optimizer.minimize(problem.start.clone(), |it| watch.evaluate(&loss, &it));
    watch.finish(model, Some(report.stop))
}

/// With as many draws of the collocation points as fit whole into the budget.
pub fn redrawn(problem: &LongProblem) -> Run {
    let (watch, mut model) = (Stopwatch::new(), problem.start.clone());
    let mut optimizer = ConjugateGradientConfig::new().with_max_iter(ITERATIONS_PER_DRAW).init();
    for draw in 0.. {
        let (loss, before) = ((problem.loss)(draw), watch.count());
        (model, _) = optimizer.step(1.0, model, |it| watch.evaluate(&loss, &it));
        if 2 * watch.count() - before > EVALUATIONS {
            break;
        }
    }
    watch.finish(model, None)
}

pub fn lbfgs(problem: &LongProblem) -> Run {
    let (loss, watch, mut optimizer) = ((problem.loss)(0), Stopwatch::new(), burn_lbfgs(100));
    let (mut model, mut lowest, mut idle_steps) = (problem.start.clone(), f64::INFINITY, 0);
    while watch.count() < EVALUATIONS && idle_steps < 3 {
        let reached;
        (model, reached) = optimizer.step(1.0, model, |it| watch.evaluate(&loss, &it));
        idle_steps = if reached < lowest { 0 } else { idle_steps + 1 };
        lowest = lowest.min(reached);
    }
    watch.finish(model, None)
}

pub fn dense(problem: &LongProblem) -> Run {
    let (start, loss, watch) = (&problem.start, (problem.loss)(0), Stopwatch::new());
    let mut function = |x: &[f64]| {
        let model = start.clone().map(&mut Unflatten(x));
        let (loss, gradients) = watch.evaluate(&loss, &model);
        (loss, flatten(&model, Some(gradients)))
    };
    let end =
        dense_peer::minimize(&mut function, flatten(start, None), &|| watch.count() < EVALUATIONS);
    let model = start.clone().map(&mut Unflatten(&end));
    watch.finish(model, None)
}

/// The gradients if there are any, or else the parameters.
fn flatten(model: &Model, gradients: Option<GradientsParams>) -> Vec<f64> {
    struct Flatten(Vec<f64>, Option<GradientsParams>);
    impl ModuleVisitor for Flatten {
        fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
            let values = match &mut self.1 {
                Some(gradients) => gradients.remove(param.id).unwrap_or_else(|| param.zeros_like()),
                None => param.val(),
            };
            self.0.extend(numbers(values));
        }
    }
    let mut flat = Flatten(Vec::new(), gradients);
    model.visit(&mut flat);
    flat.0
}

struct Unflatten<'a>(&'a [f64]);

impl ModuleMapper for Unflatten<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let values = self.0.split_off(..param.shape().num_elements()).expect("the lengths agree");
        param.map(|old| {
            tensor(values, &old.device(), old.dtype()).reshape(old.shape()).require_grad()
        })
    }
}
