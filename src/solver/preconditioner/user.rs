//! The user's own preconditioner.

use std::sync::Arc;

use burn::tensor::{Device, Shape, Tensor};

use super::{Location, Precondition, StepKind};
use crate::error::Error;
use crate::solver::vector::{Slot, Vectors};

/// A symmetric positive definite estimate `P` of the **inverse** of the Hessian (or, for
/// [`linear`](crate::linear), of the matrix).
///
/// For a model it acts on one flat vector: the trainable tensors in the order of the module's
/// fields, each in row-major order.
#[derive(Clone)]
pub struct Preconditioner(UserKind);

#[derive(Clone)]
enum UserKind {
    Diagonal(Box<Tensor<1>>),
    Closure(Arc<dyn Fn(Tensor<1>) -> Tensor<1> + Send + Sync>),
}

impl std::fmt::Debug for Preconditioner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self.0 {
            UserKind::Diagonal(_) => "Preconditioner::diagonal",
            UserKind::Closure(_) => "Preconditioner::closure",
        })
    }
}

impl Preconditioner {
    /// `P = diag(factors)`. For Jacobi's preconditioner, pass the reciprocals of the Hessian's diagonal.
    ///
    /// # Errors
    /// If a factor is not positive and finite.
    pub fn diagonal(factors: Tensor<1>) -> Result<Self, Error> {
        let factors = factors.without_autodiff();
        match factors
            .to_data()
            .iter::<f64>()
            .enumerate()
            .find(|(_, factor)| !(factor.is_finite() && *factor > 0.0))
        {
            Some((index, factor)) => Err(input_error!(
                "element {index} of the diagonal preconditioner is {factor}; each must be positive and finite"
            )),
            None => Ok(Self(UserKind::Diagonal(Box::new(factors)))),
        }
    }

    /// `P v = apply(v)`. The argument is not on an autodiff device.
    pub fn closure(apply: impl Fn(Tensor<1>) -> Tensor<1> + Send + Sync + 'static) -> Self {
        Self(UserKind::Closure(Arc::new(apply)))
    }

    pub(crate) fn multiply(&self, vector: Tensor<1>) -> Result<Tensor<1>, Error> {
        let ([len], device, dtype) = (vector.dims(), vector.device(), vector.dtype());
        let conform = |tensor: Tensor<1>| match tensor.dims() {
            [found] if found == len => Ok(tensor.without_autodiff().to_device(&device).cast(dtype)),
            [found] => Err(input_error!(
                "the preconditioner has {found} elements, but the problem has {len}"
            )),
        };
        match &self.0 {
            UserKind::Diagonal(factors) => Ok(conform(Tensor::clone(factors))? * vector),
            UserKind::Closure(apply) => conform(apply(vector)),
        }
    }
}

/// A [`Preconditioner`] and the device that it works on.
pub(crate) struct UserPreconditioner<'a> {
    pub preconditioner: &'a Preconditioner,
    pub device: Device,
}

impl Precondition for UserPreconditioner<'_> {
    fn apply(
        &mut self,
        vectors: &mut Vectors,
        location: Location,
        out: Slot,
    ) -> Result<StepKind, Error> {
        let gradient = vectors.extract(
            location.gradient,
            0,
            Shape::new([vectors.len()]),
            (&self.device, vectors.dtype()),
        );
        vectors.insert(out, 0, self.preconditioner.multiply(gradient)?);
        let product = vectors.dot(location.gradient, out);
        match vectors.get(product) {
            product if product >= 0.0 => Ok(StepKind::Unscaled),
            product => {
                Err(input_error!("the preconditioner is not positive definite: gᵀPg = {product:e}"))
            }
        }
    }
}
