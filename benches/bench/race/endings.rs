//! How many evaluations a run spends after its last real gain.

use burn::tensor::DType;
use burn_ncg::{ConjugateGradientConfig, Report};

use super::draw::Problem;
use crate::model::Model;
use crate::support::point::with_gradients;

/// A problem gets this multiple of its budget to end by itself.
const LONGER: usize = 20;

/// A gain is real if it exceeds this many units in the last place of the loss.
const ROUNDING: f64 = 8.0;

/// A run may spend this many evaluations after its last real gain, or this share of all.
const ALLOWED: usize = 200;
const ALLOWED_SHARE: usize = 10;

pub struct Ending {
    pub report: Report,
    pub idle: usize,
}

impl Ending {
    pub fn run(problem: &Problem, dtype: DType) -> Self {
        let config = ConjugateGradientConfig::new().with_evaluation_budget(LONGER * problem.budget);
        let mut losses = Vec::new();
        let (_, report) = config.init().minimize(problem.start.clone(), |model: Model| {
            let (loss, gradients) = with_gradients(&model, (problem.loss)(&model));
            losses.push(loss);
            (loss, gradients)
        });
        let epsilon = if dtype == DType::F64 { f64::EPSILON } else { f32::EPSILON.into() };
        // A loss of 0 has no last place, so the square of that of the start takes over.
        let rounding = ROUNDING * epsilon * report.loss.abs().max(epsilon * losses[0].abs());
        let gained = losses.iter().position(|loss| *loss <= report.loss + rounding);
        Self { idle: losses.len() - gained.map_or(0, |index| index + 1), report }
    }

    pub fn is_too_late(&self) -> bool {
        self.idle >= ALLOWED.max(self.report.evaluations / ALLOWED_SHARE)
    }
}
