//! The solvers that run in Rust, on a function of plain numbers.

use std::cell::RefCell;

use argmin::core::{CostFunction, Executor, Gradient, IterState, Solver, State, TerminationReason};
use argmin::solver::conjugategradient::{NonlinearConjugateGradient, beta::PolakRibierePlus};
use argmin::solver::linesearch::MoreThuenteLineSearch;
use argmin::solver::quasinewton::LBFGS as ArgminLbfgs;
use burn::optim::{GradientsParams, LBFGS};
use burn::tensor::{DType, Device};
use burn_ncg::{Bounds, ConjugateGradientConfig};

use crate::support::peer::lbfgs_at_its_best;
use crate::support::point::{Point, numbers, point, tensor};

/// Burn's L-BFGS with nothing to stop a step but its 20 iterations.
pub fn burn_lbfgs(history: usize) -> LBFGS {
    lbfgs_at_its_best().with_history_size(history).with_max_iter(20).with_max_eval(Some(100)).init()
}

pub type Function<'a> = &'a mut dyn FnMut(&[f64]) -> (f64, Vec<f64>);

/// A function that records its losses. A value and a gradient at one point count once.
pub struct Recorder<'a> {
    pub function: Function<'a>,
    pub budget: usize,
    /// Of these solvers, only ours takes any.
    pub bounds: Bounds,
    pub losses: Vec<f64>,
    pub calls: usize,
    pub last: (Vec<f64>, (f64, Vec<f64>)),
}

/// Where a solver claims to have converged, if it does.
pub type Claim = Option<Vec<f64>>;

impl Recorder<'_> {
    fn evaluate(&mut self, x: &[f64]) -> Option<(f64, Vec<f64>)> {
        // A search may ask for one point for ever.
        self.calls += 1;
        if self.calls > 10 * self.budget {
            return None;
        }
        if self.last.0 != x {
            if self.losses.len() >= self.budget {
                return None;
            }
            self.last = (x.to_vec(), (self.function)(x));
            self.losses.push(self.last.1.0);
        }
        Some(self.last.1.clone())
    }

    fn for_burn(&mut self, model: &Point) -> (f64, GradientsParams) {
        let x = numbers(model.val());
        let (loss, gradient) = self.evaluate(&x).unwrap_or((f64::NAN, vec![0.0; x.len()]));
        let mut gradients = GradientsParams::new();
        gradients.register(model.id, tensor(&gradient, &Device::flex(), DType::F64));
        (loss, gradients)
    }

    pub fn ours(&mut self, start: &[f64]) -> Claim {
        let config = ConjugateGradientConfig::new().with_evaluation_budget(self.budget);
        let (model, report) = config
            .init()
            .with_bounds(self.bounds.clone())
            .ok()?
            .minimize(point(start, &Device::flex().autodiff(), DType::F64), |model| {
                self.for_burn(&model)
            });
        report.converged().then(|| numbers(model.val()))
    }

    /// It never says whether it has converged.
    pub fn burn_lbfgs(&mut self, start: &[f64]) -> Claim {
        let (mut optimizer, mut model, mut last) =
            (burn_lbfgs(100), point(start, &Device::flex().autodiff(), DType::F64), f64::INFINITY);
        loop {
            let loss;
            (model, loss) = optimizer.step(1.0, model, |model| self.for_burn(&model));
            if loss.is_nan() || loss >= last {
                return None;
            }
            last = loss;
        }
    }

    pub fn argmin_cg(&mut self, start: &[f64]) -> Claim {
        let search = MoreThuenteLineSearch::new().with_c(1e-4, 0.1).ok()?;
        let solver = NonlinearConjugateGradient::new(search, PolakRibierePlus::new())
            .restart_orthogonality(0.2);
        ForArgmin(RefCell::new(self)).solve(solver, start)
    }

    pub fn argmin_lbfgs(&mut self, start: &[f64]) -> Claim {
        let solver = ArgminLbfgs::new(MoreThuenteLineSearch::new(), 100)
            .with_tolerance_grad(1e-10)
            .ok()?
            .with_tolerance_cost(0.0)
            .ok()?;
        ForArgmin(RefCell::new(self)).solve(solver, start)
    }
}

struct ForArgmin<'a, 'b>(RefCell<&'a mut Recorder<'b>>);

impl ForArgmin<'_, '_> {
    fn solve(
        self,
        solver: impl Solver<Self, IterState<Vec<f64>, Vec<f64>, (), (), (), f64>>,
        start: &[f64],
    ) -> Claim {
        let iterations = self.0.borrow().budget as u64;
        let result = Executor::new(self, solver)
            .configure(|state| state.param(start.to_vec()).max_iters(iterations))
            .ctrlc(false)
            .run()
            .ok()?;
        let state = result.state();
        state
            .get_best_param()
            .filter(|_| state.get_termination_reason() == Some(&TerminationReason::SolverConverged))
            .cloned()
    }

    fn evaluate(&self, x: &[f64]) -> anyhow::Result<(f64, Vec<f64>)> {
        self.0.borrow_mut().evaluate(x).ok_or_else(|| anyhow::anyhow!("out of budget"))
    }
}

impl CostFunction for ForArgmin<'_, '_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, x: &Vec<f64>) -> anyhow::Result<f64> {
        Ok(self.evaluate(x)?.0)
    }
}

impl Gradient for ForArgmin<'_, '_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> anyhow::Result<Vec<f64>> {
        Ok(self.evaluate(x)?.1)
    }
}
