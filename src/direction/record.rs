//! The direction rules, to and from the checkpoint's schema.

use super::conjugate::Anchor;
use super::restart::Cycle;
use super::{Cause, Conjugate, Direction, Heading, Learned, Move};
use crate::preconditioner::LearnedMetric;
use crate::stored::checkpoint::schema::{self, Break, Name};
use crate::stored::checkpoint::{Damage, Recorder, Restorer};

impl Direction {
    pub fn store(&self, out: &mut Recorder<'_>) -> schema::Rule {
        match self {
            Self::Learned(rule) => schema::Rule::Learned {
                metric: rule.metric.store(out),
                cycle: rule.cycle.store(out),
            },
            Self::Conjugate(rule) => schema::Rule::Conjugate {
                method: Name::of(rule.method),
                nash_steps: rule.nash_steps,
                cycle: rule.cycle.store(out),
                last_norm: rule.last_norm,
                anchor: rule.anchor.map(|anchor| anchor.store(out)),
            },
        }
    }

    pub fn restore(stored: schema::Rule, from: &mut Restorer) -> Result<Self, Damage> {
        Ok(match stored {
            schema::Rule::Learned { metric, cycle } => Self::Learned(Learned {
                metric: LearnedMetric::restore(metric, from)?,
                cycle: Cycle::restore(cycle, from)?,
            }),
            schema::Rule::Conjugate { method, nash_steps, cycle, last_norm, anchor } => {
                Self::Conjugate(Conjugate {
                    method: method.parse()?,
                    nash_steps,
                    cycle: Cycle::restore(cycle, from)?,
                    last_norm,
                    anchor: anchor.map(|anchor| Anchor::restore(anchor, from)).transpose()?,
                })
            }
        })
    }
}

impl Cycle {
    fn store(&self, out: &mut Recorder<'_>) -> schema::Cycle {
        let centre = self.centre.map(|(centre, distance)| (out.keep(centre), distance));
        schema::Cycle { length: self.length, centre }
    }

    fn restore(stored: schema::Cycle, from: &mut Restorer) -> Result<Self, Damage> {
        let centre = stored.centre.map(|(centre, distance)| Ok((from.slot(centre)?, distance)));
        Ok(Self { length: stored.length, centre: centre.transpose()? })
    }
}

impl Anchor {
    fn store(self, out: &mut Recorder<'_>) -> schema::Anchor {
        let (direction, change) = (out.keep(self.direction), out.keep(self.change));
        schema::Anchor { direction, change, curvature: self.curvature }
    }

    fn restore(stored: schema::Anchor, from: &mut Restorer) -> Result<Self, Damage> {
        let (direction, change) = (from.slot(stored.direction)?, from.slot(stored.change)?);
        Ok(Self { direction, change, curvature: stored.curvature })
    }
}

impl Move {
    pub fn store(self, out: &mut Recorder<'_>) -> schema::Move {
        let Self { step, change, multiple, slope, gained, fall, break_cause } = self;
        let break_cause = break_cause
            .map(|cause| if cause == Cause::Bounds { Break::Bounds } else { Break::Changed });
        let (step, change) = (out.keep(step), out.keep(change));
        schema::Move { step, change, multiple, slope, gained, fall, break_cause }
    }

    pub fn restore(stored: schema::Move, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::Move { step, change, multiple, slope, gained, fall, break_cause } = stored;
        let break_cause = break_cause.map(|cause| match cause {
            Break::Bounds => Cause::Bounds,
            Break::Changed => Cause::Changed,
        });
        let (step, change) = (from.slot(step)?, from.slot(change)?);
        Ok(Self { step, change, multiple, slope, gained, fall, break_cause })
    }
}

impl Heading {
    pub fn store(self, out: &mut Recorder<'_>) -> schema::Heading {
        let Self { guess, capped, is_newton, second_axis, is_fresh } = self;
        let second_axis = second_axis.map(|axis| out.keep(axis));
        schema::Heading { guess, capped, is_newton, second_axis, is_fresh }
    }

    pub fn restore(stored: schema::Heading, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::Heading { guess, capped, is_newton, second_axis, is_fresh } = stored;
        let second_axis = second_axis.map(|axis| from.slot(axis)).transpose()?;
        Ok(Self { guess, capped, is_newton, second_axis, is_fresh })
    }
}
