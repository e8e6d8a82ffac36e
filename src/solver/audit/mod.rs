//! Why a run gets no further: a minimum, or one of the things that look like one.
//!
//! The audit measures the rounding of the loss, looks for a floor at infinity, finds the scale of
//! each variable, builds a quadratic model in those scales, and tests the model's step. A budget may
//! cut it off at any evaluation, so each stage changes its state only after one, and goes on from
//! there in the next call.

mod model;
mod noise;
mod rays;
mod scales;
mod site;
mod trial;
mod verdict;

use super::drift::Drift;
use super::evaluator::BudgetedProblem;
use super::explain;
use super::{Halt, State, Stop, Verdict};
use crate::preconditioner::Lbfgs;
use crate::vector::Vectors;
use model::Model;
use noise::Noise;
use rays::{Horizon, Ray};
use scales::Scales;
use site::Site;
use trial::{Outcome, Terms, Trial};
use verdict::Balance;
pub(super) use verdict::tolerance;

/// Audits in a row after which the run may go on for next to no gain.
const MOST_SMALL_LEADS: usize = 2;

#[derive(Clone, Debug)]
enum Stage {
    Noise,
    /// The ray from the origin, then the one from the anchor.
    Rays {
        from_anchor: bool,
        ray: Ray,
    },
    Scales(Scales),
    Model(Model),
    /// Of the model's step, then of the scaled gradient.
    Trial(Model, [Trial; 2]),
}

#[derive(Clone, Debug)]
pub(super) struct Audit {
    /// Otherwise the run is under way, and the only question is whether it will ever end.
    has_stalled: bool,
    noise: Noise,
    best_fall: f64,
    /// The most that the rounding of the variables would explain in the loss, once that is known.
    explained: f64,
    stage: Stage,
}

pub(super) enum Finding {
    Verdict(Verdict),
    /// The run can go on along its direction, by this multiple, in this metric.
    Lead(f64, Lbfgs),
    /// The run is under way, and nothing speaks against that.
    Nothing,
}

/// What the audit saw of rounding.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rounding {
    pub loss: f64,
    pub gradient: f64,
    /// The most that the rounding of the variables would explain in the loss.
    pub explained: f64,
}

impl Audit {
    pub fn new(has_stalled: bool) -> Self {
        let stage = if has_stalled { Stage::Noise } else { Stage::first_ray() };
        Self { has_stalled, noise: Noise::default(), best_fall: 0.0, explained: 0.0, stage }
    }

    pub fn release(self, vectors: &mut Vectors) {
        match self.stage {
            Stage::Noise | Stage::Rays { .. } => {}
            Stage::Scales(scales) => scales.release(vectors),
            Stage::Model(model) | Stage::Trial(model, _) => {
                model.into_metric(vectors).release(vectors)
            }
        }
    }

    /// Goes on to a finding, or until a budget runs out. The model may keep `history_size` pairs.
    pub fn run(
        &mut self,
        evaluator: &mut BudgetedProblem<'_>,
        state: &State,
        history_size: usize,
    ) -> Result<(Finding, Rounding), Halt> {
        let vectors = &mut *evaluator.vectors;
        let (step, change) = (vectors.take(), vectors.take());
        // A stalled run has no further use for its direction.
        let direction = if self.has_stalled { state.direction } else { vectors.take() };
        let State { at, active_set, ref monitor, .. } = *state;
        let mut site = Site {
            evaluator,
            monitor,
            at,
            active_set,
            direction,
            step,
            change,
            best_fall: self.best_fall,
        };
        let finding = self.advance(&mut site, state.drift, history_size);
        self.best_fall = site.best_fall;
        let own = [site.step, site.change].into_iter();
        site.vectors().release(own.chain((!self.has_stalled).then_some(direction)));
        Ok((
            finding?,
            Rounding {
                loss: self.noise.loss,
                gradient: self.noise.gradient,
                explained: self.explained,
            },
        ))
    }

    fn advance(
        &mut self,
        site: &mut Site<'_, '_>,
        drift: Option<Drift>,
        history_size: usize,
    ) -> Result<Finding, Halt> {
        loop {
            let noise =
                if self.has_stalled { self.noise.loss } else { site.monitor.noise(site.at.loss) };
            match &mut self.stage {
                Stage::Noise => {
                    self.noise.measure(site)?;
                    self.stage = Stage::first_ray();
                }
                Stage::Rays { from_anchor, ray } => {
                    let horizon = ray.follow(site, drift.filter(|_| *from_anchor), noise)?;
                    if let Some(verdict) = judge_horizon(site, horizon, *from_anchor) {
                        return Ok(Finding::Verdict(verdict));
                    } else if !*from_anchor && drift.is_some() {
                        self.stage = Stage::Rays { from_anchor: true, ray: Ray::default() };
                    } else if !self.has_stalled {
                        return Ok(Finding::Nothing);
                    } else if site.at.gradient_norm == 0.0 {
                        return Ok(Finding::Verdict(Stop::GradientTolerance.into()));
                    } else {
                        self.stage = Stage::Scales(Scales::new(site));
                    }
                }
                Stage::Scales(scales) => {
                    scales.balance(site, noise)?;
                    let model = Stage::Model(Model::new(site, scales));
                    let stage = std::mem::replace(&mut self.stage, model);
                    Self { stage, ..*self }.release(site.vectors());
                }
                Stage::Model(model) => {
                    model.build(site, noise, history_size)?;
                    self.stage = Stage::Trial(model.clone(), Default::default());
                }
                Stage::Trial(model, trial) => {
                    let balance = Balance::new(site, model, noise);
                    self.explained = balance.rounding;
                    let outcome = test(site, model, trial, &balance)?;
                    let Outcome::Lower(multiple) = outcome else {
                        return Ok(Finding::Verdict(judge(site, model, outcome, &balance)));
                    };
                    let preconditioner = model.clone().into_metric(site.vectors());
                    self.stage = Stage::Noise;
                    return Ok(Finding::Lead(multiple, preconditioner));
                }
            }
        }
    }
}

impl Stage {
    fn first_ray() -> Self {
        Self::Rays { from_anchor: false, ray: Ray::default() }
    }
}

fn judge_horizon(site: &mut Site<'_, '_>, horizon: Horizon, from_anchor: bool) -> Option<Verdict> {
    match horizon {
        Horizon::Infinite => Some(explain::floor_at_infinity(site.evaluator, site.direction)),
        Horizon::Flat if !from_anchor => Some(explain::plateau()),
        Horizon::Flat | Horizon::Finite => None,
    }
}

/// Tries the model's step, if it promises anything. Kinks can bend that step out of true, so before
/// a stall is left unexplained the scaled gradient is tried too.
fn test(
    site: &mut Site<'_, '_>,
    model: &Model,
    [of_step, of_gradient]: &mut [Trial; 2],
    balance: &Balance,
) -> Result<Outcome, Halt> {
    let may_go_on = site.monitor.small_leads(site.at.loss) < MOST_SMALL_LEADS;
    let terms = Terms {
        noise: balance.noise,
        is_clean: balance.noise <= balance.rounding,
        accepts_values: may_go_on,
        accepts_slopes: may_go_on
            && (balance.is_worth_having || balance.gain > 0.25 * balance.noise)
            && !balance.is_located(),
    };
    let is_resolved = balance.gain > 2.0 * balance.noise && !balance.has_vanished();
    let mut outcome = Outcome::Nothing;
    if is_resolved || terms.accepts_slopes || model.meets_edge {
        let direction = site.direction;
        site.vectors().combine(direction, [(1.0, model.step)]);
        outcome = of_step.run(site, model, terms)?;
    }
    if outcome == Outcome::Nothing && !balance.is_minimum() {
        model.aim_downhill(site);
        outcome = of_gradient.run(site, model, Terms { accepts_slopes: false, ..terms })?;
    }
    Ok(outcome)
}

fn judge(site: &mut Site<'_, '_>, model: &Model, outcome: Outcome, balance: &Balance) -> Verdict {
    let is_blurred = balance.noise > tolerance(site.epsilon()) * balance.loss;
    match outcome {
        // Only the coarseness of such large variables has ended the fall.
        _ if is_blurred && site.monitor.has_plunged(&site.at) => Stop::Unbounded.into(),
        Outcome::Obstacle(Stop::DomainEdge) => explain::edge(site.evaluator),
        Outcome::Obstacle(stop) => stop.into(),
        _ if balance.is_minimum() => Stop::PrecisionLimit.into(),
        _ if model.curvature.is_hemmed_in => explain::edge(site.evaluator),
        _ => explain::stall(site.epsilon(), balance.loss, balance.noise, balance.gain),
    }
}
