//! Preconditioned conjugate gradients (Nocedal and Wright 2006, algorithm 5.3):
//!
//! ```text
//! z = P r,   d ← z + (rᵀz / r₋ᵀz₋) d,   α = rᵀz / dᵀA d,   x ← x + α d,   r ← r − α A d
//! ```
//!
//! The recurred `r` drifts from `b − A x`, so convergence is tested on the latter, and the iteration
//! restarts from it if need be.

use burn::tensor::{Device, Shape, Tensor};

use super::report::{LinearReport, LinearStop};
use crate::error::Error;
use crate::solver::preconditioner::Preconditioner;
use crate::solver::vector::{Map, Reduce, Slot, Vectors, epsilon, is_cheaper_on};
use crate::stored::Version;

/// The recurred residual falls for ever, so it is followed only down to this multiple of `ε ‖b‖`.
const SMALLEST_GOAL: f64 = 0.25;

/// Each restart aims at this share of the true residual or less. If that then keeps `STAGNATION` of
/// its size, it is rounding error.
const RESTART_GOAL: f64 = 0.5;
const STAGNATION: f64 = 0.9;

pub(super) struct LinearSystem<'a> {
    operator: &'a mut dyn FnMut(Tensor<1>) -> Tensor<1>,
    preconditioner: Option<&'a Preconditioner>,
    device: Device,
    vectors: Vectors,
    /// `b` and `x` are held divided by this power of two, so that no square overflows or vanishes.
    unit: f64,
    b: Slot,
    x: Slot,
    residual: Slot,
    report: LinearReport,
}

impl<'a> LinearSystem<'a> {
    pub fn new(
        operator: &'a mut dyn FnMut(Tensor<1>) -> Tensor<1>,
        preconditioner: Option<&'a Preconditioner>,
        rhs: Tensor<1>,
        start: Option<Tensor<1>>,
    ) -> Result<Self, Error> {
        let device = rhs.device();
        let [len] = rhs.dims();
        let mut vectors =
            Vectors::new(len, rhs.dtype(), is_cheaper_on(&device, len).then_some(&device));
        let [b, x, residual] = std::array::from_fn(|_| vectors.take());
        let report = LinearReport {
            version: Version,
            stop: LinearStop::Converged,
            relative_residual: 0.0,
            iterations: 0,
            products: 0,
        };
        let mut system =
            Self { operator, preconditioner, device, vectors, unit: 1.0, b, x, residual, report };

        system.vectors.map(x, Map::Fill(0.0));
        for (name, slot, tensor) in [("the right-hand side", b, Some(rhs)), ("the start", x, start)]
        {
            if let Some(tensor) = tensor {
                system.store(name, slot, tensor)?;
                refuse_unless!(
                    system.vectors.measure(Reduce::Largest(slot)).is_finite(),
                    "{name} has an element that is not finite"
                );
            }
        }
        Ok(system)
    }

    fn store(&mut self, name: &str, slot: Slot, tensor: Tensor<1>) -> Result<(), Error> {
        let ([found], len) = (tensor.dims(), self.vectors.len());
        refuse_unless!(
            found == len,
            "{name} has {found} elements, but the right-hand side has {len}"
        );
        self.vectors.insert(slot, 0, tensor.without_autodiff());
        Ok(())
    }

    fn tensor(&mut self, slot: Slot) -> Tensor<1> {
        self.vectors.extract(
            slot,
            0,
            Shape::new([self.vectors.len()]),
            (&self.device, self.vectors.dtype()),
        )
    }

    fn multiply(&mut self, vector: Slot, out: Slot) -> Result<(), Error> {
        self.report.products += 1;
        let vector = self.tensor(vector);
        let product = (self.operator)(vector);
        self.store("the operator's product", out, product)
    }

    /// Sets the residual to `b − A x`, and returns its norm.
    fn true_residual(&mut self) -> Result<f64, Error> {
        if self.vectors.measure(Reduce::Largest(self.x)) == 0.0 {
            self.vectors.combine(self.residual, [(1.0, self.b)]);
        } else {
            self.multiply(self.x, self.residual)?;
            self.vectors.combine(self.residual, [(1.0, self.b), (-1.0, self.residual)]);
        }
        Ok(self.vectors.measure(Reduce::Dot(self.residual, self.residual)).sqrt())
    }

    pub fn solve(
        mut self,
        tolerance: f64,
        most_iterations: usize,
    ) -> Result<(Tensor<1>, LinearReport), Error> {
        let largest = self.vectors.measure(Reduce::Largest(self.b));
        if largest == 0.0 {
            return Ok((self.tensor(self.b), self.report));
        }
        self.unit = largest.log2().floor().max(-1000.0).exp2();
        for slot in [self.b, self.x] {
            self.vectors.combine(slot, [(self.unit.recip(), slot)]);
        }
        let size = self.vectors.measure(Reduce::Dot(self.b, self.b)).sqrt();
        let goal = size * tolerance.max(SMALLEST_GOAL * epsilon(self.vectors.dtype()));

        let (mut norm, mut last_norm, mut halt) = (self.true_residual()?, f64::INFINITY, None);
        self.report.stop = loop {
            match halt {
                _ if norm <= tolerance * size => break LinearStop::Converged,
                Some(stop) => break stop,
                None if !norm.is_finite() => break LinearStop::NotFinite,
                None if norm > STAGNATION * last_norm => break LinearStop::PrecisionLimit,
                None => halt = self.iterate(goal.min(RESTART_GOAL * norm), most_iterations)?,
            }
            last_norm = std::mem::replace(&mut norm, self.true_residual()?);
        };
        self.report.relative_residual = norm / size;
        self.vectors.combine(self.x, [(self.unit, self.x)]);
        if !self.vectors.measure(Reduce::Largest(self.x)).is_finite() {
            self.vectors.map(self.x, Map::Fill(0.0));
            (self.report.stop, self.report.relative_residual) = (LinearStop::NotFinite, 1.0);
        }
        match self.vectors.take_fault() {
            Some(fault) => Err(Error::Evaluation(format!("the device failed: {fault}"))),
            None => Ok((self.tensor(self.x), self.report)),
        }
    }

    /// Iterates until the recurred residual reaches `goal`, or says why it could not.
    fn iterate(&mut self, goal: f64, most_iterations: usize) -> Result<Option<LinearStop>, Error> {
        let (x, residual, direction, product) =
            (self.x, self.residual, self.vectors.take(), self.vectors.take());
        let unless_positive = |value: f64, stop| {
            if value.is_finite() {
                (value <= 0.0).then_some(stop)
            } else {
                Some(LinearStop::NotFinite)
            }
        };
        let mut last_weight = None;
        let halt = loop {
            if self.report.iterations >= most_iterations {
                break Some(LinearStop::IterationLimit);
            }
            let mut scaled = residual;
            if let Some(preconditioner) = self.preconditioner {
                let preconditioned = preconditioner.multiply(self.tensor(residual))?;
                self.vectors.insert(product, 0, preconditioned);
                scaled = product;
            }
            let weight = self.vectors.measure(Reduce::Dot(residual, scaled));
            if let Some(stop) =
                unless_positive(weight, LinearStop::PreconditionerNotPositiveDefinite)
            {
                break Some(stop);
            }
            self.vectors.combine(
                direction,
                [(1.0, scaled)]
                    .into_iter()
                    .chain(last_weight.replace(weight).map(|last| (weight / last, direction))),
            );
            self.multiply(direction, product)?;
            let curvature = self.vectors.measure(Reduce::Dot(direction, product));
            if let Some(stop) = unless_positive(curvature, LinearStop::NotPositiveDefinite) {
                break Some(stop);
            }
            let step = weight / curvature;
            self.vectors.combine(x, [(1.0, x), (step, direction)]);
            self.vectors.combine(residual, [(1.0, residual), (-step, product)]);
            self.report.iterations += 1;
            if self.vectors.measure(Reduce::Dot(residual, residual)).sqrt() <= goal {
                break None;
            }
        };
        self.vectors.release([direction, product]);
        Ok(halt)
    }
}
