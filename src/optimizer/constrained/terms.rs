//! What the user's closure returns: a loss and named constraints, and the way from them to numbers and gradients.

use std::ops::Range;

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::{Tensor, TensorData};

use crate::error::Error;
use crate::solver::vector::{fetch, upload};

/// A loss and its constraints, as the closure of
/// [`minimize_constrained`](crate::ConjugateGradient::minimize_constrained) returns them.
#[derive(Clone, Debug)]
#[must_use]
pub struct Constrained {
    loss: Tensor<1>,
    signatures: Vec<Signature>,
    /// Flat, and without those that have no element.
    constraints: Vec<Tensor<1>>,
}

/// What must stay the same of a constraint from one evaluation to the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Signature {
    pub name: String,
    pub is_equality: bool,
    pub shape: Vec<usize>,
}

/// The numbers of one evaluation. The elements of all constraints form one list.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Values {
    pub loss: f64,
    pub constraints: Vec<f64>,
}

impl Constrained {
    /// `loss` has one element.
    pub fn new(loss: Tensor<1>) -> Self {
        Self { loss, signatures: Vec::new(), constraints: Vec::new() }
    }

    /// Requires every element of `values` to be 0.
    pub fn with_equality<const D: usize>(self, name: impl Into<String>, values: Tensor<D>) -> Self {
        self.with(name.into(), true, values)
    }

    /// Requires every element of `values` to be at most 0.
    pub fn with_inequality<const D: usize>(
        self,
        name: impl Into<String>,
        values: Tensor<D>,
    ) -> Self {
        self.with(name.into(), false, values)
    }

    fn with<const D: usize>(mut self, name: String, is_equality: bool, values: Tensor<D>) -> Self {
        let signature = Signature { name, is_equality, shape: values.shape().to_vec() };
        self.constraints.extend((signature.len() > 0).then(|| values.reshape([signature.len()])));
        self.signatures.push(signature);
        self
    }

    pub(super) fn signatures(&self) -> Result<Signatures, Error> {
        for (index, Signature { name, .. }) in self.signatures.iter().enumerate() {
            refuse_unless!(
                self.signatures[..index].iter().all(|other| other.name != *name),
                "two constraints are named {name:?}: give each its own name, or join them with `Tensor::cat`"
            );
        }
        Ok(Signatures(self.signatures.clone()))
    }

    fn tensors(&self) -> impl Iterator<Item = &Tensor<1>> {
        std::iter::once(&self.loss).chain(&self.constraints)
    }

    /// Waits for the device once.
    pub(super) fn values(&self, expected: &Signatures) -> Result<Values, Error> {
        let [count] = self.loss.dims();
        refuse_unless!(count == 1, "the loss has {count} elements, but must have one: sum them");
        expected.require(&self.signatures)?;
        let tensors = self.tensors().map(|it| it.clone().without_autodiff().unsqueeze());
        let data = fetch(tensors.collect())
            .map_err(|fault| Error::Evaluation(format!("the device failed: {fault}")))?;
        let loss = data[0].iter().next().unwrap_or(f64::NAN);
        let mut constraints = Vec::with_capacity(expected.len());
        for data in data.into_iter().skip(1) {
            constraints.extend(data.convert::<f64>().as_slice::<f64>().unwrap_or_default());
        }
        Ok(Values { loss, constraints })
    }

    /// The gradient of `loss_weight f + weightsᵀc`, from one backward pass.
    pub(super) fn gradients<M: Module>(
        self,
        model: &M,
        loss_weight: f64,
        mut weights: &[f64],
    ) -> GradientsParams {
        let mut total = self.loss.is_tracked().then(|| self.loss * loss_weight);
        for values in self.constraints {
            let ([len], device, dtype) = (values.dims(), values.device(), values.dtype());
            let own = weights.split_off(..len).unwrap_or_default();
            if values.is_tracked() {
                let own: Tensor<1> = upload(TensorData::new(own.to_vec(), [len]), (&device, dtype));
                let sum = (values * own).sum();
                total = Some(match total {
                    Some(total) => sum.to_device(&total.device()).cast(total.dtype()) + total,
                    None => sum,
                });
            }
        }
        total.map_or_else(GradientsParams::new, |total| {
            GradientsParams::from_grads(total.backward(), model)
        })
    }
}

impl Signature {
    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    fn describe(&self) -> String {
        let kind = if self.is_equality { "equality" } else { "inequality" };
        format!("the {kind} {:?} of shape {:?}", self.name, self.shape)
    }
}

/// The constraints of a problem, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Signatures(pub Vec<Signature>);

impl Signatures {
    /// The number of elements.
    pub fn len(&self) -> usize {
        self.0.iter().map(Signature::len).sum()
    }

    /// Each constraint with the places of its elements.
    pub fn ranges(&self) -> impl Iterator<Item = (&Signature, Range<usize>)> {
        self.0.iter().scan(0, |end, signature| {
            let start = std::mem::replace(end, *end + signature.len());
            Some((signature, start..*end))
        })
    }

    /// For each element, whether it is an equality.
    pub fn kinds(&self) -> impl Iterator<Item = bool> {
        self.0.iter().flat_map(|it| std::iter::repeat_n(it.is_equality, it.len()))
    }

    /// The constraint that holds the element at `index`, and its place there.
    pub fn locate(&self, index: usize) -> Option<(&Signature, usize)> {
        let (signature, range) = self.ranges().find(|(_, range)| range.contains(&index))?;
        Some((signature, index - range.start))
    }

    /// `"mass"` for a single number, `"stress"[3]` for an element of a tensor.
    pub fn name(&self, index: usize) -> String {
        match self.locate(index) {
            Some((signature, _)) if signature.len() == 1 => format!("{:?}", signature.name),
            Some((signature, element)) => format!("{:?}[{element}]", signature.name),
            None => String::new(),
        }
    }

    fn require(&self, found: &[Signature]) -> Result<(), Error> {
        let differs = |index: &usize| self.0.get(*index) != found.get(*index);
        let Some(index) = (0..self.0.len().max(found.len())).find(differs) else { return Ok(()) };
        let [first, now] = [&self.0[..], found]
            .map(|list| list.get(index).map_or("nothing".into(), Signature::describe));
        refuse!(
            "the closure returned {now} where it first returned {first}: return the same constraints, in the same order and shapes, for every model"
        )
    }
}
