//! The solver's state, to and from the checkpoint's schema.

use super::audit::Audit;
use super::drift::Drift;
use super::monitor::Monitor;
use super::{Iterate, State, Verdict};
use crate::active_set::ActiveSet;
use crate::direction::{DirectionRule, LastStep, SearchHint};
use crate::stored::checkpoint::schema::{self, VariantName};
use crate::stored::checkpoint::{Damage, Recorder, Restorer};
use crate::vector::Limits;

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
            repeats: self.repeats,
            verdict: self.verdict.as_ref().map(|verdict| VariantName::of(verdict.stop)),
            detail: self.verdict.as_ref().and_then(|verdict| verdict.detail.clone()),
            drift: self.drift.map(|Drift { anchor, loss, iterations }| schema::DriftRecord {
                anchor: out.keep(anchor),
                loss,
                iterations,
                is_due: self.audit.is_some() && self.repeats.is_none(),
            }),
            iterations: self.iterations,
            evaluations: self.evaluations,
        }
    }

    pub fn restore(stored: schema::StateRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::IterateRecord { point, gradient, loss, gradient_norm, size } = stored.at;
        let (point, gradient) = (from.slot(point)?, from.slot(gradient)?);
        let stop = stored.verdict.map(|verdict| verdict.parse()).transpose()?;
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
            repeats: stored.repeats,
            verdict: stop.map(|stop| Verdict { stop, detail: stored.detail }),
            audit: stored.drift.as_ref().filter(|drift| drift.is_due).map(|_| Audit::new(false)),
            drift: stored.drift.map(|drift| Drift::restore(drift, from)).transpose()?,
            iterations: stored.iterations,
            evaluations: stored.evaluations,
        })
    }
}

impl Drift {
    fn restore(stored: schema::DriftRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let schema::DriftRecord { anchor, loss, iterations, .. } = stored;
        Ok(Self { anchor: from.slot(anchor)?, loss, iterations })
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
