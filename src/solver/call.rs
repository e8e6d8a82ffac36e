//! The terms of one call of the solver, and what it works on.

use std::time::Instant;

use super::active_set::BoxLimits;
use super::config::ConjugateGradientConfig;
use super::direction::LongPlan;
use super::evaluator::BudgetedProblem;
use super::preconditioner::FactorPlan;
use super::state::State;

/// The terms of one call.
pub(crate) struct Call<'a> {
    pub config: &'a ConjugateGradientConfig,
    pub limits: Option<&'a BoxLimits>,
    /// The matrices that the default method gives factors.
    pub plan: FactorPlan,
    pub most_iterations: usize,
    pub most_evaluations: Option<usize>,
    /// Whether those are the budgets of `step`.
    pub is_step: bool,
    /// Scales the first trial step of a fresh run.
    pub learning_rate: f64,
    /// Otherwise a stall ends the call as an interruption, for a caller that is about to change the loss.
    pub checks_stalls: bool,
    /// What the caller counts as gained already. A run that starts close to its minimum would
    /// otherwise take rounding error for a significant part of its decrease.
    pub earlier_decrease: f64,
}

impl<'a> Call<'a> {
    /// A call within the budgets of `minimize`.
    pub fn to_the_end(config: &'a ConjugateGradientConfig, limits: Option<&'a BoxLimits>) -> Self {
        Self {
            config,
            limits,
            plan: FactorPlan::default(),
            most_iterations: config.iteration_budget,
            most_evaluations: config.evaluation_budget,
            is_step: false,
            learning_rate: 1.0,
            checks_stalls: true,
            earlier_decrease: 0.0,
        }
    }
}

pub(super) struct Run<'a, 'b> {
    pub call: &'a Call<'a>,
    pub evaluator: &'a mut BudgetedProblem<'b>,
    pub state: &'a mut State,
    pub long_plan: LongPlan,
    pub began: Instant,
}
