//! The optimizer: `step` and `minimize`.

use burn::module::Module;
use burn::optim::{GradientsParams, LearningRate};
use burn::tensor::Device;

use super::batch_norm::{Calibration, RunningStatistics};
use super::constrained::Schedule;
use super::flatten::{Bounds, Layout};
use super::objective::Objective;
use super::problem::{ModuleProblem, model_at};
use crate::error::{Error, require};
use crate::solver::direction::Method;
use crate::solver::preconditioner::{FactorPlan, Preconditioner, UserPreconditioner};
use crate::solver::vector::{Vectors, is_cheaper_on};
use crate::solver::{Call, ConjugateGradientConfig, Finish, Kernels, Report, Solver, Stop};

const NO_PARAMETERS: &str = "no gradients: the model has no parameter, since a plain `Tensor` is a constant; wrap it with `Param::from_tensor`";
const ALL_FROZEN: &str =
    "no gradients: every parameter of the model is frozen; unfreeze those that should be trained";

impl ConjugateGradientConfig {
    /// Builds the optimizer. If a setting is impossible, this logs the error and every call returns
    /// the model untouched with [`Stop::Error`]; [`Self::try_init`] returns the error instead.
    pub fn init(&self) -> ConjugateGradient {
        let mut optimizer = ConjugateGradient {
            config: self.clone(),
            bounds: Bounds::new(),
            preconditioner: None,
            work: None,
            calibration: None,
            report: None,
            logged: None,
        };
        if let Err(error) = self.validate() {
            optimizer.announce(Report::of_error(error));
        }
        optimizer
    }

    /// Builds the optimizer.
    ///
    /// # Errors
    /// Names a setting that is outside its range, or settings that cannot work together.
    pub fn try_init(&self) -> Result<ConjugateGradient, Error> {
        self.validate().map(|()| self.init())
    }
}

/// What a run of the solver is for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Step(LearningRate),
    Minimum,
    /// One of a constrained call, with those terms of its [`Call`], and the least rounding error of its loss.
    Round {
        checks_stalls: bool,
        noise: f64,
        earlier_decrease: f64,
    },
}

/// A solver and the shapes of the parameters that it is working on.
#[derive(Clone)]
pub(super) struct SolverWithShapes {
    pub solver: Solver,
    pub shapes: Vec<Vec<usize>>,
    /// What the last constrained call left.
    pub constraints: Option<Schedule>,
}

/// Nonlinear conjugate gradients over all of a module's trainable parameters together.
///
/// The closure must give the same loss for the same model. Running statistics, such as those of
/// batch normalization, are not variables. The model that is returned has those of its own
/// parameters on the closure's data, so `valid()` predicts as training did; the model that was passed
/// in, and its clones, keep theirs.
///
/// Each call returns the best finite point seen, with the loss that belongs to it. Losses that
/// differ by no more than their rounding error count as equal, and the slope decides between them.
#[derive(Clone)]
pub struct ConjugateGradient {
    pub(crate) config: ConjugateGradientConfig,
    pub(crate) bounds: Bounds,
    pub(super) preconditioner: Option<Preconditioner>,
    pub(super) work: Option<SolverWithShapes>,
    calibration: Option<Calibration>,
    pub(super) report: Option<Report>,
    /// The last failure logged, so that a training loop does not repeat it.
    logged: Option<String>,
}

impl std::fmt::Debug for ConjugateGradient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ConjugateGradient")
            .field("config", &self.config)
            .field("report", &self.report)
            .finish_non_exhaustive()
    }
}

impl ConjugateGradient {
    /// Keeps the parameters within `bounds`. Checkpoints do not store them.
    ///
    /// # Errors
    /// If a lower limit exceeds its upper one, or the method is [`Method::MemoryGradient`]. A name
    /// that the model lacks is reported by the first call.
    pub fn with_bounds(self, bounds: Bounds) -> Result<Self, Error> {
        bounds.validate()?;
        if !bounds.is_empty() {
            self.refuse_plane_search("bounds")?;
        }
        Ok(Self { bounds, ..self })
    }

    /// Searches with `preconditioner`, which takes the place of the learned one.
    /// Checkpoints do not store it.
    ///
    /// # Errors
    /// If the method is [`Method::MemoryGradient`].
    pub fn with_preconditioner(self, preconditioner: Preconditioner) -> Result<Self, Error> {
        self.refuse_plane_search("a preconditioner")?;
        Ok(Self { preconditioner: Some(preconditioner), ..self })
    }

    fn refuse_plane_search(&self, addition: &str) -> Result<(), Error> {
        match self.config.method {
            Method::MemoryGradient => Err(Error::Combination(format!(
                "MemoryGradient searches the whole plane of the gradient and the last step, so it cannot take {addition}"
            ))),
            _ => Ok(()),
        }
    }

    /// Takes up to `max_iter` iterations, and returns the model and its loss. [`Self::report`] says
    /// why it stopped, and a failure is logged once.
    ///
    /// `lr` scales the first trial step of a fresh run, and nothing else: pass 1.0. A schedule may
    /// reach 0, which counts as 1.
    pub fn step<M, F>(&mut self, lr: LearningRate, module: M, mut closure: F) -> (M, f64)
    where
        M: Module,
        F: FnMut(M) -> (f64, GradientsParams),
    {
        self.step_with(lr, module, &mut closure)
    }

    /// [`Self::step`] for any [`Objective`].
    pub fn step_with<M: Module>(
        &mut self,
        lr: LearningRate,
        module: M,
        objective: &mut dyn Objective<M>,
    ) -> (M, f64) {
        let (module, report) = self.run(&self.config.clone(), Purpose::Step(lr), module, objective);
        let loss = report.loss;
        self.announce(report);
        (module, loss)
    }

    /// Runs until the minimum is found, a budget runs out, or something is wrong.
    pub fn minimize<M, F>(&mut self, module: M, mut closure: F) -> (M, Report)
    where
        M: Module,
        F: FnMut(M) -> (f64, GradientsParams),
    {
        self.minimize_with(module, &mut closure)
    }

    /// [`Self::minimize`] for any [`Objective`].
    pub fn minimize_with<M: Module>(
        &mut self,
        module: M,
        objective: &mut dyn Objective<M>,
    ) -> (M, Report) {
        let (module, report) = self.run(&self.config.clone(), Purpose::Minimum, module, objective);
        self.report = Some(report.clone());
        (module, report)
    }

    /// The report of the last call.
    pub fn report(&self) -> Option<&Report> {
        self.report.as_ref()
    }

    /// Moves the state to `device`. It would follow the model at the next call in any case.
    #[must_use]
    pub fn to_device(mut self, device: &Device) -> Self {
        if let Some(SolverWithShapes { solver: Solver { vectors, .. }, .. }) = &mut self.work {
            vectors.relocate(placement(self.config.kernels, device, vectors.len()));
        }
        self
    }

    /// Makes the next call a fresh start.
    pub(crate) fn forget(&mut self) {
        self.work = None;
    }

    /// Keeps a report that the caller is not handed. A failure goes to the log, or to standard
    /// error if there is no logger: a loop that silently did nothing would be worse.
    pub(super) fn announce(&mut self, report: Report) {
        let failure = report.stop.failed().then(|| report.verdict());
        if let Some(failure) = failure.filter(|failure| self.logged.as_ref() != Some(failure)) {
            if log::max_level() == log::LevelFilter::Off {
                eprintln!("burn-ncg {failure}");
            } else {
                log::warn!("{failure}");
            }
            self.logged = Some(failure);
        }
        self.report = Some(report);
    }

    pub(super) fn run<M: Module>(
        &mut self,
        config: &ConjugateGradientConfig,
        purpose: Purpose,
        module: M,
        objective: &mut dyn Objective<M>,
    ) -> (M, Report) {
        let prepared = config.validate().and_then(|()| {
            if let Purpose::Step(lr) = purpose {
                require(lr >= 0.0 && lr.is_finite(), "lr", "finite and at least 0", lr)?;
            }
            let mut layout = Layout::of(&module)?;
            Ok((self.bounds.resolve(&mut layout)?, layout))
        });
        let (limits, layout) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => return (module, Report::of_error(error)),
        };
        let Some(device) = layout.device().cloned() else {
            // The closure is not called: its `backward` would panic on a loss that tracks nothing.
            let cause = if module.num_params() == 0 { NO_PARAMETERS } else { ALL_FROZEN };
            return (module, Report::of_stop(Stop::NoGradients, cause));
        };

        let (shapes, place) = (layout.shapes(), placement(config.kernels, &device, layout.len()));
        self.work
            .take_if(|work| work.shapes != shapes || work.solver.vectors.dtype() != layout.dtype());
        let plan = FactorPlan::new(&shapes, config.factors, config.history_bytes);
        let solver = &mut self
            .work
            .get_or_insert_with(|| SolverWithShapes {
                solver: Solver::new(Vectors::new(layout.len(), layout.dtype(), place)),
                shapes,
                constraints: None,
            })
            .solver;
        solver.vectors.relocate(place);

        let call = Call { plan, ..Call::to_the_end(config, limits.as_ref()) };
        let call = match purpose {
            Purpose::Step(learning_rate) => Call {
                most_iterations: config.max_iter,
                most_evaluations: config.max_eval,
                is_step: true,
                learning_rate: if learning_rate > 0.0 { learning_rate } else { 1.0 },
                ..call
            },
            Purpose::Minimum => call,
            Purpose::Round { checks_stalls, earlier_decrease, .. } => {
                Call { checks_stalls, earlier_decrease, ..call }
            }
        };
        let preconditioner = self
            .preconditioner
            .as_ref()
            .map(|preconditioner| UserPreconditioner { preconditioner, device: device.clone() });
        let statistics = RunningStatistics::of(&module, self.calibration.take());
        let noise = if let Purpose::Round { noise, .. } = purpose { noise } else { 0.0 };
        let mut problem =
            ModuleProblem { module, layout, objective, preconditioner, statistics, noise };
        let Finish { mut report, at } = solver.run(&mut problem, &call);
        let ModuleProblem { mut module, layout, statistics, .. } = problem;
        if let Some(at) = at {
            if let Some(limits) = &limits {
                report.active_bounds =
                    layout.active_bounds(limits, &solver.vectors.read_all(at.point));
            }
            module = match &statistics {
                Some(_) => model_at(&module, &layout, statistics.as_ref(), &mut solver.vectors, at),
                // Consumed, so that each old tensor is freed as its successor is made.
                None => layout.write(module, &mut solver.vectors, at.point, true),
            };
        }
        self.calibration = statistics.and_then(|known| known.into_calibration(report.loss));
        (module, report)
    }
}

/// The device for the solver's vectors of `len` elements, or none for host memory.
fn placement(kernels: Kernels, device: &Device, len: usize) -> Option<&Device> {
    Some(device).filter(|device| match kernels {
        Kernels::Auto => is_cheaper_on(device, len),
        Kernels::Host => false,
        Kernels::Tensor => true,
    })
}

#[cfg(test)]
#[test]
#[allow(deprecated)]
fn both_cpu_backends_get_the_host_kernels() {
    for device in [Device::flex(), Device::ndarray(), Device::flex().autodiff()] {
        assert_eq!(placement(Kernels::Auto, &device, usize::MAX), None);
        assert_eq!(placement(Kernels::Tensor, &device, 1), Some(&device));
    }
}
