//! The solver's state, to and from the checkpoint's schema.

use super::active_set::ActiveSet;
use super::convergence::{Check, Drift, Monitor};
use super::direction::{DirectionRule, LastStep, SearchHint};
use super::iterate::Iterate;
use super::phase::Phase;
use super::state::State;
use super::vector::Limits;
use super::verdict::Verdict;
use crate::stored::checkpoint::schema::{self, VariantName};
use crate::stored::checkpoint::{Damage, Recorder, Restorer};

impl State {
    pub fn store(&self, out: &mut Recorder<'_>) -> schema::StateRecord {
        let Iterate { point, gradient, loss, gradient_norm, size } = self.at;
        let (point, gradient) = (out.keep(point), out.keep(gradient));
        schema::StateRecord {
            method: (VariantName::of(self.method.0), self.method.1),
            at: schema::IterateRecord { point, gradient, loss, gradient_norm, size },
            active_set: self.active_set.map(|active_set| active_set.store(out)),
            direction: out.keep(self.direction),
            rule: self.rule.store(out),
            rescued: self.rescued,
            last: self.last.map(|last| last.store(out)),
            hint: self.hint.map(|hint| hint.store(out)),
            monitor: self.monitor.store(),
            repeats: self.phase.repeats(),
            verdict: self.phase.verdict().map(|verdict| VariantName::of(verdict.stop)),
            detail: self.phase.verdict().and_then(|verdict| verdict.detail.clone()),
            drift: self.drift.map(|Drift { origin, loss, iterations }| schema::DriftRecord {
                origin: out.keep(origin),
                loss,
                iterations,
                is_due: matches!(self.phase, Phase::TestingRays { .. }),
            }),
            iterations: self.iterations,
            evaluations: self.evaluations,
        }
    }

    pub fn restore(stored: schema::StateRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::IterateRecord { point, gradient, loss, gradient_norm, size } = stored.at;
        let (point, gradient) = (from.slot(point)?, from.slot(gradient)?);
        let stop = stored.verdict.map(|verdict| verdict.parse()).transpose()?;
        let verdict = stop.map(|stop| Verdict { stop, detail: stored.detail });
        // A check that was under way is not stored, and begins again.
        let phase = match (stored.repeats, verdict) {
            (Some(repeats), Some(verdict)) => Phase::Confirming { verdict, repeats },
            (Some(repeats), None) => Phase::Stalled { repeats },
            (None, pending) if stored.drift.as_ref().is_some_and(|drift| drift.is_due) => {
                Phase::TestingRays { check: Box::new(Check::rays_only()), pending }
            }
            (None, pending) => Phase::Descending { pending },
        };
        Ok(Self {
            method: (stored.method.0.parse()?, stored.method.1),
            at: Iterate { point, gradient, loss, gradient_norm, size },
            active_set: stored.active_set.map(|it| ActiveSet::restore(it, from)).transpose()?,
            direction: from.slot(stored.direction)?,
            rule: DirectionRule::restore(stored.rule, from)?,
            rescued: stored.rescued,
            last: stored.last.map(|last| LastStep::restore(last, from)).transpose()?,
            hint: stored.hint.map(|hint| SearchHint::restore(hint, from)).transpose()?,
            monitor: Monitor::restore(stored.monitor),
            phase,
            drift: stored.drift.map(|drift| Drift::restore(drift, from)).transpose()?,
            lowest: None,
            iterations: stored.iterations,
            evaluations: stored.evaluations,
        })
    }
}

impl Drift {
    fn restore(stored: schema::DriftRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::DriftRecord { origin, loss, iterations, .. } = stored;
        Ok(Self { origin: from.slot(origin)?, loss, iterations })
    }
}

impl ActiveSet {
    fn store(self, out: &mut Recorder<'_>) -> schema::ActiveSetRecord {
        let Limits { lower, upper } = self.limits;
        schema::ActiveSetRecord {
            limits: schema::LimitsRecord { lower: out.keep(lower), upper: out.keep(upper) },
            free: out.keep(self.free),
            gradient: out.keep(self.gradient),
        }
    }

    fn restore(stored: schema::ActiveSetRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::LimitsRecord { lower, upper } = stored.limits;
        Ok(Self {
            limits: Limits { lower: from.slot(lower)?, upper: from.slot(upper)? },
            free: from.slot(stored.free)?,
            gradient: from.slot(stored.gradient)?,
        })
    }
}
