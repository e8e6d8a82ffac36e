//! The direction rules, to and from the checkpoint's schema.

use super::conjugate::{Conjugate, RestartDirection};
use super::learned::Learned;
use super::long_run::{HANDOVER, LongRun};
use super::restart::{Cycle, RestartCause};
use super::{DirectionRule, LastStep, SearchHint};
use crate::solver::preconditioner::{Broyden, Lbfgs};
use crate::stored::checkpoint::schema::{self, BreakRecord, VariantName};
use crate::stored::checkpoint::{Damage, Recorder, Restorer};

impl DirectionRule {
    pub fn store(&self, out: &mut Recorder<'_>) -> schema::RuleRecord {
        match self {
            Self::Learned(rule) => schema::RuleRecord::Learned {
                preconditioner: rule.preconditioner.store(out),
                cycle: rule.cycle.store(out),
                long_run: Some(rule.long_run.store(out)),
            },
            Self::Conjugate(rule) => schema::RuleRecord::Conjugate {
                method: VariantName::of(rule.method),
                nash_steps: rule.nash_steps,
                cycle: rule.cycle.store(out),
                last_norm: rule.last_norm,
                restart: rule.restart.map(|restart| restart.store(out)),
            },
        }
    }

    pub fn restore(stored: schema::RuleRecord, from: &mut Restorer) -> Result<Self, Damage> {
        Ok(match stored {
            schema::RuleRecord::Learned { preconditioner, cycle, long_run } => {
                Self::Learned(Learned {
                    preconditioner: Lbfgs::restore(preconditioner, from)?,
                    cycle: Cycle::restore(cycle, from)?,
                    long_run: long_run
                        .map(|it| LongRun::restore(it, from))
                        .transpose()?
                        .unwrap_or_default(),
                })
            }
            schema::RuleRecord::Conjugate { method, nash_steps, cycle, last_norm, restart } => {
                Self::Conjugate(Conjugate {
                    method: method.parse()?,
                    nash_steps,
                    cycle: Cycle::restore(cycle, from)?,
                    last_norm,
                    restart: restart
                        .map(|restart| RestartDirection::restore(restart, from))
                        .transpose()?,
                })
            }
        })
    }
}

impl LongRun {
    fn store(&self, out: &mut Recorder<'_>) -> schema::LongRunRecord {
        let matrix = self.matrix.as_ref().map(|matrix| Box::new(matrix.store(out)));
        schema::LongRunRecord {
            countdown: self.countdown,
            decreases: self.decreases,
            handover_loss: self.handover_loss,
            matrix,
        }
    }

    fn restore(stored: schema::LongRunRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let matrix = stored.matrix.map(|matrix| Broyden::restore(*matrix, from).map(Box::new));
        Ok(Self {
            countdown: stored.countdown.min(HANDOVER),
            decreases: stored.decreases,
            handover_loss: stored.handover_loss,
            matrix: matrix.transpose()?,
        })
    }
}

impl Cycle {
    fn store(&self, out: &mut Recorder<'_>) -> schema::CycleRecord {
        let centre = self.centre.map(|(centre, distance)| (out.keep(centre), distance));
        schema::CycleRecord { length: self.length, centre }
    }

    fn restore(stored: schema::CycleRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let centre = stored.centre.map(|(centre, distance)| Ok((from.slot(centre)?, distance)));
        Ok(Self { length: stored.length, centre: centre.transpose()? })
    }
}

impl RestartDirection {
    fn store(self, out: &mut Recorder<'_>) -> schema::RestartDirectionRecord {
        let (direction, change) = (out.keep(self.direction), out.keep(self.change));
        schema::RestartDirectionRecord { direction, change, curvature: self.curvature }
    }

    fn restore(
        stored: schema::RestartDirectionRecord,
        from: &mut Restorer,
    ) -> Result<Self, Damage> {
        let (direction, change) = (from.slot(stored.direction)?, from.slot(stored.change)?);
        Ok(Self { direction, change, curvature: stored.curvature })
    }
}

impl LastStep {
    pub fn store(self, out: &mut Recorder<'_>) -> schema::LastStepRecord {
        let Self { step, change, step_length, slope, has_decreased, decrease, break_cause } = self;
        let break_cause = break_cause.map(|cause| {
            if cause == RestartCause::Bounds { BreakRecord::Bounds } else { BreakRecord::Changed }
        });
        let (step, change) = (out.keep(step), out.keep(change));
        schema::LastStepRecord {
            step,
            change,
            step_length,
            slope,
            has_decreased,
            decrease,
            break_cause,
        }
    }

    pub fn restore(stored: schema::LastStepRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::LastStepRecord {
            step,
            change,
            step_length,
            slope,
            has_decreased,
            decrease,
            break_cause,
        } = stored;
        let break_cause = break_cause.map(|cause| match cause {
            BreakRecord::Bounds => RestartCause::Bounds,
            BreakRecord::Changed => RestartCause::Changed,
        });
        let (step, change) = (from.slot(step)?, from.slot(change)?);
        Ok(Self { step, change, step_length, slope, has_decreased, decrease, break_cause })
    }
}

impl SearchHint {
    pub fn store(self, out: &mut Recorder<'_>) -> schema::HintRecord {
        let Self { guess, capped, is_newton, second_axis, is_fresh } = self;
        let second_axis = second_axis.map(|axis| out.keep(axis));
        schema::HintRecord { guess, capped, is_newton, second_axis, is_fresh }
    }

    pub fn restore(stored: schema::HintRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::HintRecord { guess, capped, is_newton, second_axis, is_fresh } = stored;
        let second_axis = second_axis.map(|axis| from.slot(axis)).transpose()?;
        Ok(Self { guess, capped, is_newton, second_axis, is_fresh })
    }
}
