//! Decides when a run has stalled, and whether it has stalled at a minimum.
//!
//! [`Monitor`] watches the iterations. Once it reports a stall, [`Check`] takes the point `x` through
//! these stages, each of which evaluates the loss around it:
//!
//! 1. [`noise`]: the rounding error `η` of the loss;
//! 2. [`runaway`] and [`collapse`]: whether rounding has ended a fall that would have no end;
//! 3. [`slope_test`]: whether the loss has a slope that the gradient lacks;
//! 4. [`ray`]: whether the infimum lies at infinity;
//! 5. [`hidden`]: whether the loss is too coarse to show that some variables have further to go;
//! 6. [`equilibration`]: a diagonal estimate `h` of the Hessian;
//! 7. [`quadratic_model`]: the decrease `δ = −min (gᵀp + ½ pᵀA p)` that is still available;
//! 8. [`step_test`]: whether the step `p` achieves it, and if not, what is in the way;
//! 9. [`saddle`]: if [`criteria`] finds `δ + η` negligible, whether the point is a saddle.
//!
//! A budget may interrupt a check at any
//! evaluation, so a stage changes its state only after one, and resumes in the next call.

mod collapse;
mod criteria;
mod drift;
mod equilibration;
mod finding;
mod hidden;
mod monitor;
mod noise;
mod oracle;
mod probe;
mod quadratic_model;
mod ray;
mod runaway;
mod saddle;
mod slope_test;
mod step_test;
#[cfg(test)]
mod tests;

use super::active_set::ActiveSet;
use super::iterate::Iterate;
use super::vector::{Slot, Vectors};
use collapse::CollapseTest;
use criteria::Evidence;
pub(crate) use drift::Drift;
use equilibration::Equilibration;
pub(crate) use finding::Finding;
use hidden::HiddenTest;
pub(crate) use monitor::{Monitor, SlopeDescent, StepSize};
use monitor::{Rounding, relative_tolerance};
use noise::NoiseEstimate;
pub(crate) use oracle::{Interrupted, Oracle};
use probe::Prober;
use quadratic_model::QuadraticModel;
use ray::{RayShape, RayTest};
use runaway::RunawayTest;
use saddle::{SaddleOutcome, SaddleTest};
use slope_test::SlopeTest;
use step_test::{StepOutcome, StepTest, StepTestRules};

/// After this many checks in a row have led to a negligible decrease, the next one is final.
const MOST_FRUITLESS_CHECKS: usize = 2;

/// A step that is accepted by its slopes alone must promise at least this share of the noise.
const LEAST_DECREASE_BY_SLOPES: f64 = 0.25;

/// What a check is told of the run.
#[derive(Clone, Copy)]
pub(crate) struct CheckInput<'a> {
    pub at: Iterate,
    pub active_set: Option<ActiveSet>,
    pub monitor: &'a Monitor,
    pub drift: Option<Drift>,
    /// The run's search direction, which the check of a stalled run overwrites.
    pub direction: Slot,
    /// The most pairs that the quadratic model may keep.
    pub history_size: usize,
}

#[derive(Clone, Debug)]
enum Stage {
    Noise,
    Runaway(RunawayTest),
    Collapse(CollapseTest),
    Slope(SlopeTest),
    /// First the ray from the origin, then the one along which the run has drifted.
    Ray {
        follows_drift: bool,
        test: RayTest,
    },
    Hidden(HiddenTest),
    Equilibration(Equilibration),
    Model(QuadraticModel),
    StepTest {
        model: QuadraticModel,
        of_step: StepTest,
        of_gradient: StepTest,
    },
    /// `is_flat` says that the ray from the origin is.
    Saddle {
        test: SaddleTest,
        is_flat: bool,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct Check {
    /// If not, the run is under way, and only the rays are tested.
    has_stalled: bool,
    noise: NoiseEstimate,

    explained_noise: f64,
    hidden: Option<usize>,
    stage: Stage,
}

impl Stage {
    fn ray(follows_drift: bool) -> Self {
        Self::Ray { follows_drift, test: RayTest::default() }
    }

    fn saddle(prober: &mut Prober<'_>, is_flat: bool) -> Self {
        Self::Saddle { test: SaddleTest::new(prober), is_flat }
    }

    fn release(self, vectors: &mut Vectors) {
        match self {
            Self::Noise
            | Self::Runaway(_)
            | Self::Collapse(_)
            | Self::Slope(_)
            | Self::Ray { .. } => {}
            Self::Hidden(test) => vectors.release([test.response]),
            Self::Saddle { test, .. } => test.release(vectors),
            Self::Equilibration(equilibration) => equilibration.release(vectors),
            Self::Model(model) | Self::StepTest { model, .. } => {
                model.into_preconditioner(vectors).release(vectors)
            }
        }
    }
}

impl Check {
    /// Pairs of vectors that it needs besides those of its quadratic model, and with them.
    pub const OWN_PAIRS: usize = 2;
    pub const MOST_PAIRS: usize = Self::OWN_PAIRS + quadratic_model::MOST_PROBES;

    /// All stages, for a run that has stalled.
    pub fn full() -> Self {
        let noise = NoiseEstimate::default();
        Self { has_stalled: true, noise, explained_noise: 0.0, hidden: None, stage: Stage::Noise }
    }

    /// The rays alone, for a run whose loss has almost stopped falling while its variables move on.
    pub fn rays_only() -> Self {
        Self { has_stalled: false, stage: Stage::ray(false), ..Self::full() }
    }

    pub fn release(&mut self, vectors: &mut Vectors) {
        std::mem::replace(&mut self.stage, Stage::Noise).release(vectors);
    }

    pub fn rounding(&self) -> Rounding {
        Rounding {
            loss: self.noise.loss,
            gradient: self.noise.gradient,
            explained: self.explained_noise,
        }
    }

    /// Continues to a finding, after which the check holds no vectors.
    pub fn run(
        &mut self,
        oracle: &mut dyn Oracle,
        input: CheckInput<'_>,
    ) -> Result<Finding, Interrupted> {
        let CheckInput { at, active_set, monitor, .. } = input;
        let vectors = oracle.vectors();
        let (step, change) = (vectors.take(), vectors.take());
        let direction = if self.has_stalled { input.direction } else { vectors.take() };

        let mut prober = Prober { oracle, monitor, at, active_set, direction, step, change };
        let finding = self.run_stages(&mut prober, input);

        let scratch = [prober.step, prober.change].into_iter();
        prober.vectors().release(scratch.chain((!self.has_stalled).then_some(direction)));
        finding.inspect(|_| self.release(prober.vectors()))
    }

    fn run_stages(
        &mut self,
        prober: &mut Prober<'_>,
        input: CheckInput<'_>,
    ) -> Result<Finding, Interrupted> {
        loop {
            let noise = if self.has_stalled {
                self.noise.loss
            } else {
                prober.monitor.noise(prober.at.loss)
            };
            match &mut self.stage {
                Stage::Noise => {
                    self.noise.measure(prober)?;
                    self.stage = Stage::Runaway(RunawayTest::default());
                }
                Stage::Runaway(test) => {
                    if let Some(index) = test.run(prober)? {
                        return Ok(Finding::RanAway(index));
                    }
                    self.stage = Stage::Collapse(CollapseTest::default());
                }
                Stage::Collapse(test) => {
                    let noise = noise.max(self.noise.change);
                    let index = test.run(prober, noise)?;
                    if index.is_some() || prober.monitor.has_plunged(&prober.at, noise) {
                        return Ok(Finding::Collapsed(index));
                    }
                    self.stage = Stage::Slope(SlopeTest::default());
                }
                Stage::Slope(test) => {
                    if test.run(prober, noise)? {
                        return Ok(Finding::MissingSlope);
                    }
                    self.stage = Stage::ray(false);
                }
                Stage::Ray { follows_drift, test } => {
                    let drift = if *follows_drift { input.drift } else { None };
                    self.stage = match test.run(prober, drift, noise)? {
                        RayShape::Decaying => {
                            let direction = prober.direction;
                            let fastest = prober.vectors().index_of_largest(direction);
                            return Ok(Finding::InfimumAtInfinity { fastest });
                        }
                        RayShape::Flat if !*follows_drift => Stage::saddle(prober, true),
                        _ if !*follows_drift && input.drift.is_some() => Stage::ray(true),
                        _ if !self.has_stalled => return Ok(Finding::Bounded),
                        _ if prober.at.gradient_norm == 0.0 => Stage::saddle(prober, false),
                        _ => Stage::Hidden(HiddenTest::new(prober.vectors())),
                    };
                }
                Stage::Hidden(test) => {
                    if let Some(hidden) = test.run(prober, noise)? {
                        if prober.monitor.may_follow_slopes(prober.at.loss) {
                            return Ok(Finding::Hidden(hidden.preconditioner(prober)));
                        }
                        self.hidden = hidden.largest(prober);
                    }
                    self.release(prober.vectors());
                    self.stage = Stage::Equilibration(Equilibration::new(prober));
                }
                Stage::Equilibration(equilibration) => {
                    equilibration.run(prober, noise)?;
                    let model = Stage::Model(QuadraticModel::new(prober, equilibration));
                    std::mem::replace(&mut self.stage, model).release(prober.vectors());
                }
                Stage::Model(model) => {
                    model.build(prober, noise, input.history_size)?;

                    let (of_step, of_gradient) = Default::default();
                    self.stage = Stage::StepTest { model: model.clone(), of_step, of_gradient };
                }
                Stage::StepTest { model, of_step, of_gradient } => {
                    let evidence = Evidence::new(prober, model, noise);
                    self.explained_noise = evidence.explained_noise;
                    let outcome = test_steps(prober, model, of_step, of_gradient, &evidence)?;
                    let StepOutcome::Lower(step_length) = outcome else {
                        if let Some(failure) = failure(prober, model, outcome, &evidence) {
                            return Ok(failure);
                        }
                        self.release(prober.vectors());
                        self.stage = Stage::saddle(prober, false);
                        continue;
                    };
                    let preconditioner = model.clone().into_preconditioner(prober.vectors());
                    self.stage = Stage::Noise;
                    return Ok(Finding::Descent { step_length, preconditioner });
                }
                Stage::Saddle { test, is_flat } => {
                    return Ok(match test.run(prober, noise)? {
                        SaddleOutcome::Lower(step_length) => Finding::Saddle { step_length },
                        SaddleOutcome::Degenerate => Finding::Degenerate,
                        SaddleOutcome::NoneFound if *is_flat => Finding::Plateau,
                        SaddleOutcome::NoneFound if prober.at.gradient_norm == 0.0 => {
                            Finding::ZeroGradient
                        }
                        SaddleOutcome::NoneFound => Finding::Minimum { hidden: self.hidden },
                    });
                }
            }
        }
    }
}

/// Tests the model's step, if it promises anything. Kinks can distort that step, so the scaled
/// gradient is tested too before a stall is left unexplained.
fn test_steps(
    prober: &mut Prober<'_>,
    model: &QuadraticModel,
    of_step: &mut StepTest,
    of_gradient: &mut StepTest,
    evidence: &Evidence,
) -> Result<StepOutcome, Interrupted> {
    let may_continue = prober.monitor.fruitless_checks(prober.at.loss) < MOST_FRUITLESS_CHECKS
        && !evidence.is_step_rounding();
    let is_promising =
        evidence.is_significant || evidence.decrease > LEAST_DECREASE_BY_SLOPES * evidence.noise;
    let rules = StepTestRules {
        noise: evidence.noise,
        probe_curvature: model.hessian.probe_curvature,

        accepts_values: may_continue,
        accepts_slopes: may_continue && is_promising && !evidence.is_step_negligible(),
    };

    let mut outcome = StepOutcome::Inconclusive;
    if (evidence.is_resolved() && !evidence.has_vanished)
        || rules.accepts_slopes
        || model.meets_edge
    {
        let direction = prober.direction;
        prober.vectors().combine(direction, [(1.0, model.step)]);
        outcome = of_step.run(prober, rules)?;
    }
    if outcome == StepOutcome::Inconclusive && !evidence.is_minimum() {
        model.aim_along_gradient(prober);
        outcome = of_gradient.run(prober, StepTestRules { accepts_slopes: false, ..rules })?;
    }
    Ok(outcome)
}

/// None if the point is stationary.
fn failure(
    prober: &Prober<'_>,
    model: &QuadraticModel,
    outcome: StepOutcome,
    evidence: &Evidence,
) -> Option<Finding> {
    let Evidence { loss, noise, decrease, .. } = *evidence;
    let is_noisy = noise > relative_tolerance(prober.epsilon()) * loss;

    Some(match outcome {
        _ if is_noisy && prober.monitor.has_fallen_far_below_zero(&prober.at) => Finding::Diverged,
        StepOutcome::DomainEdge => Finding::DomainEdge,
        StepOutcome::GradientMismatch => Finding::GradientMismatch,
        StepOutcome::Kink => Finding::Kink,
        _ if evidence.is_minimum() => return None,
        _ if model.hessian.is_near_edge => Finding::DomainEdge,
        _ => Finding::Unresolved { loss, noise, predicted_decrease: decrease },
    })
}
