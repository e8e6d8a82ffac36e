//! The outer loop: rounds of the solver, with a change of the multipliers or a verdict after each.

use std::convert::Infallible;

use burn::module::Module;

use super::call::{ConstrainedCall, Position};
use super::lagrangian::Summary;
use super::objective::Ending;
use super::verdict::{self, Halt};
use crate::optimizer::conjugate_gradient::Purpose;
use crate::solver::{Report, Stop};

impl<M: Module> ConstrainedCall<'_, M> {
    pub fn run_rounds(&mut self) -> Result<Infallible, Halt> {
        let mut here = self.start()?;
        loop {
            let (before, schedule) = (self.model.clone(), &self.objective.schedule);
            let (start, is_restoring) = (self.summarize(&here), schedule.lagrangian.is_restoring);
            let is_last = start.relative_residual <= schedule.tolerance();
            let is_near = start.relative_residual <= schedule.loose_tolerance();
            let purpose = Purpose::Round {
                // A check is costly, so it waits for a verdict, or for rounds that are stuck.
                checks_stalls: is_last || is_restoring || schedule.setbacks > 0 && !is_near,
                noise: schedule.noise(&start),
                earlier_decrease: schedule.lagrangian.loss_weight() * schedule.loss_slope,
            };
            let round = self.solve(purpose, is_last)?;
            here = self.move_to(self.model.clone())?;
            let (end, schedule) = (self.summarize(&here), &mut self.objective.schedule);
            let has_diverged = self.objective.round.ending == Some(Ending::Diverged)
                || round.stop == Stop::Unbounded && end.scaled_violation > 1.0;
            if !is_restoring
                && has_diverged
                && !schedule.is_dragged(&here.point, end.scaled_violation)
            {
                schedule.hold_back(&start, &end);
                (self.model, self.summary) = (before, Some(start));
                here = self.move_to(self.model.clone())?;
            } else if !is_restoring && schedule.has_escaped(&here.point) {
                return Err(verdict::escaped());
            } else {
                here = self.decide(here, round, is_last)?;
            }
            if self.objective.schedule.is_exhausted() {
                return Err(verdict::exhausted());
            }
        }
    }

    fn summarize(&self, here: &Position) -> Summary {
        self.objective.schedule.lagrangian.evaluate(&here.values).0
    }

    /// Halts with a verdict, or prepares the next round and returns its start.
    fn decide(
        &mut self,
        mut here: Position,
        round: Report,
        was_last: bool,
    ) -> Result<Position, Halt> {
        let (schedule, has_verdict) = (&self.objective.schedule, round.stop != Stop::Interrupted);
        let (summary, is_restoring) = (self.summarize(&here), schedule.lagrangian.is_restoring);
        let is_near = summary.relative_residual <= schedule.loose_tolerance();
        // A verdict rests on the sizes at its own point.
        if is_near && !schedule.are_sizes_measured
            || has_verdict && (is_near || is_restoring)
            || self.objective.has_reached_target(&summary)
        {
            self.measure_sizes(&here)?;
        }
        let (summary, multipliers) = self.objective.schedule.lagrangian.evaluate(&here.values);
        if self.objective.has_reached_target(&summary) {
            return Err(Stop::TargetLoss.into());
        }
        let schedule = &mut self.objective.schedule;
        if is_restoring {
            if has_verdict && summary.relative_violation > schedule.loose_tolerance() {
                return Err(verdict::infeasible(&schedule.lagrangian, &here.values, round));
            }
            schedule.set_restoring(false);
            self.measure_scales(&here)?;
            return Ok(here);
        }
        // After others, the last round may move the residuals by their rounding error.
        let is_polished = was_last && schedule.norms.is_some();
        let tolerance = if is_polished { schedule.loose_tolerance() } else { schedule.tolerance() };
        // Scales from far away could make the penalty so large that it hides the loss.
        let are_scales_stale =
            schedule.has_moved(&here.point) && !here.values.constraints.is_empty();
        if has_verdict && summary.relative_residual <= tolerance && !are_scales_stale {
            let is_by_user = matches!(round.stop, Stop::GradientTolerance | Stop::ChangeTolerance);
            let is_in_doubt =
                round.converged() && !is_by_user && !schedule.is_stationary(round.gradient_norm);
            if schedule.was_softened || !(is_in_doubt || schedule.is_too_stiff()) {
                return Err(verdict::feasible(schedule, round, is_in_doubt, multipliers));
            }
            schedule.soften();
            return Ok(here);
        }
        if summary.relative_residual > schedule.tolerance() {
            schedule.update(&summary, multipliers);
        }
        if schedule.doubts_feasibility(&summary) {
            schedule.set_restoring(true);
            if let Some((_, model)) = self.least_violating.take() {
                here = self.move_to(model)?;
            }
            self.measure_scales(&here)?;
        } else if are_scales_stale && (is_near || schedule.setbacks > 0) {
            self.measure_scales(&here)?;
            if is_near {
                self.measure_sizes(&here)?;
            }
        }
        self.objective.schedule.set_offset(here.values.loss);
        Ok(here)
    }
}
