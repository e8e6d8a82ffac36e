//! The tensors of a valid jet, and the operations on them.
//!
//! Each derivative is a tensor of its own, since Burn's gradient of a slice is a tensor of the whole
//! stack's size. Only the fused operations hand a stack from one to the next.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::Tensor;
use burn::tensor::module::linear;

use super::rules::{Derivative, Rules};
use crate::error::Error;

#[derive(Clone, Debug)]
pub(super) struct Components {
    /// One allocation for each set of points, which so identifies them.
    pub rules: Arc<Rules>,
    pub value: Tensor<2>,
    /// One for each rule: none if it is 0, and one row if it is the same at every point.
    pub derivatives: Vec<Option<Tensor<2>>>,
    /// Whether an exponential went into it.
    pub may_overflow: bool,
    /// The tensor that the value and the derivatives are consecutive rows of, if there is one.
    #[cfg_attr(not(any(feature = "fit", feature = "flex")), expect(dead_code))]
    pub stack: Option<Tensor<2>>,
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Input(message())) }
}

fn sum(terms: impl IntoIterator<Item = Option<Tensor<2>>>) -> Option<Tensor<2>> {
    terms.into_iter().flatten().reduce(|sum, term| sum + term)
}

/// `coefficient` times the product, which is none if a factor is.
fn term<'a>(
    coefficient: f64,
    factors: impl IntoIterator<Item = &'a Option<Tensor<2>>>,
) -> Option<Tensor<2>> {
    let factors: Vec<Tensor<2>> = factors.into_iter().cloned().collect::<Option<_>>()?;
    let product = factors.into_iter().reduce(|product, factor| product * factor)?;
    Some(if coefficient == 1.0 { product } else { product * coefficient })
}

fn expanded(tensor: Tensor<2>, shape: [usize; 2]) -> Tensor<2> {
    if tensor.dims() == shape { tensor } else { tensor.expand(shape) }
}

impl Components {
    fn with(
        &self,
        value: Tensor<2>,
        derivatives: impl IntoIterator<Item = Option<Tensor<2>>>,
    ) -> Self {
        let widen = |tensor: Tensor<2>| {
            let rows = tensor.dims()[0];
            expanded(tensor, [rows, value.dims()[1]])
        };
        let derivatives = derivatives.into_iter().map(|derivative| derivative.map(widen)).collect();
        let (rules, may_overflow) = (self.rules.clone(), self.may_overflow);
        Self { rules, value, derivatives, may_overflow, stack: None }
    }

    #[cfg(any(feature = "fit", feature = "flex"))]
    pub fn with_stack(&self, stack: Tensor<2>) -> Self {
        let points = self.value.dims()[0];
        let part = |index: usize| stack.clone().narrow(0, index * points, points);
        let jet = self.with(part(0), (1..=self.derivatives.len()).map(|index| Some(part(index))));
        Self { stack: Some(stack), ..jet }
    }

    /// The value with the derivatives under it. If all of those are the same at every point, they have one row each.
    #[cfg(feature = "flex")]
    pub fn stacked(&self) -> Tensor<2> {
        self.stack.clone().unwrap_or_else(|| {
            let rows = self.derivatives.iter().flatten().map(|it| it.dims()[0]).max().unwrap_or(1);
            let shape = [rows, self.value.dims()[1]];
            let derivatives = self.derivatives.iter().map(|known| match known {
                Some(known) => expanded(known.clone(), shape),
                None => Tensor::zeros(shape, (&self.value.device(), self.value.dtype())),
            });
            Tensor::cat(std::iter::once(self.value.clone()).chain(derivatives).collect(), 0)
        })
    }

    /// The input of a function that is constant far from 0. There `0 · ∞` must not become NaN.
    pub fn saturated(self) -> Self {
        /// `exp(−FAR)` is 0 in f64.
        const FAR: f64 = 1e3;
        if !self.may_overflow {
            return self;
        }
        let is_far = self.value.clone().abs().greater_scalar(FAR);
        let derivatives = (0..self.derivatives.len())
            .map(|index| Some(self.whole(index).mask_fill(is_far.clone(), 0.0)));
        Self { may_overflow: false, ..self.with(self.value.clone().clamp(-FAR, FAR), derivatives) }
    }

    /// The result of an operation that is `linear` on the derivatives.
    pub fn mapped(&self, value: Tensor<2>, linear: impl Fn(Tensor<2>) -> Tensor<2>) -> Self {
        self.with(value, self.derivatives.iter().map(|derivative| derivative.clone().map(&linear)))
    }

    fn whole(&self, index: usize) -> Tensor<2> {
        let known = self.derivatives[index].clone();
        // Not `zeros_like`: a loss of this alone must still have a graph.
        known.map_or_else(|| self.value.clone() * 0.0, |known| expanded(known, self.value.dims()))
    }

    pub fn get(&self, derivative: &Derivative) -> Result<Tensor<2>, Error> {
        let carried = || self.rules.carried.iter().map(|rule| &rule.derivative);
        let index = carried().position(|it| it == derivative).ok_or_else(|| {
            let names: Vec<String> = carried().map(Derivative::to_string).collect();
            let names = if names.is_empty() { "no derivative".to_owned() } else { names.join(", ") };
            input_error!("`{derivative}` was not carried: add it to the `Derivatives` that made the inputs; this jet has {names}")
        })?;
        Ok(self.whole(index))
    }

    fn check_tensor<const D: usize>(&self, other: &Tensor<D>) -> Result<(), Error> {
        let (own, theirs) = (self.value.dtype(), other.dtype());
        require(own == theirs, || {
            format!(
                "a jet in {} cannot be combined with a tensor in {}: cast one of them",
                own.name(),
                theirs.name()
            )
        })?;
        let (own, theirs) = (self.value.device(), other.device());
        require(own == theirs, || {
            format!("a jet on {own:?} cannot be combined with a tensor on {theirs:?}")
        })
    }

    /// A plain jet is refused beside one with derivatives, since its own would pass for 0.
    fn check_points(&self, other: &Self) -> Result<(), Error> {
        let are_plain = self.derivatives.is_empty() && other.derivatives.is_empty();
        let is_same = Arc::ptr_eq(&self.rules, &other.rules)
            || (are_plain && self.value.dims()[0] == other.value.dims()[0]);
        require(is_same, || {
            "jets of different points cannot be combined: compute both from the result of one call of `Derivatives::at`".into()
        })?;
        self.check_tensor(&other.value)
    }

    fn check_operand(&self, other: &Self) -> Result<(), Error> {
        let (own, theirs) = (self.value.dims()[1], other.value.dims()[1]);
        self.check_points(other)?;
        require(own == theirs || own == 1 || theirs == 1, || {
            format!("operands of {own} and {theirs} columns cannot be combined")
        })
    }

    pub fn constant(&self, values: Tensor<2>) -> Result<Self, Error> {
        let (points, [rows, columns]) = (self.value.dims()[0], values.dims());
        self.check_tensor(&values)?;
        require(columns > 0 && (rows == 1 || rows == points), || {
            format!(
                "a constant of the shape [{rows}, {columns}] does not fit a jet of {points} points"
            )
        })?;
        Ok(self.with(expanded(values, [points, columns]), vec![None; self.derivatives.len()]))
    }

    /// A tensor with a row for each point is most likely a function of the inputs, whose derivatives would be lost.
    pub fn parameter(&self, row: Tensor<2>) -> Result<Self, Error> {
        let rows = row.dims()[0];
        require(rows == 1, || {
            format!(
                "a tensor of {rows} rows cannot be combined with a jet, since its derivatives are unknown: compute it from the input jet, or wrap it with `Jet::constant` if it does not depend on the inputs"
            )
        })?;
        self.constant(row)
    }

    pub fn affine(&self, weight: Tensor<2>, bias: Option<Tensor<1>>) -> Result<Self, Error> {
        let (columns, [inputs, outputs]) = (self.value.dims()[1], weight.dims());
        self.check_tensor(&weight)?;
        require(columns == inputs && outputs > 0, || {
            format!(
                "a jet of {columns} columns cannot be multiplied by a matrix of the shape [{inputs}, {outputs}]"
            )
        })?;
        if let Some(bias) = &bias {
            self.check_tensor(bias)?;
            require(bias.dims() == [outputs], || {
                format!("a layer of {outputs} outputs has a bias of the shape {:?}", bias.dims())
            })?;
        }
        #[cfg(feature = "flex")]
        if let Some(stack) = &self.stack {
            let output = match &bias {
                Some(bias) => super::fused::linear(stack, &weight, bias, self.value.dims()[0]),
                None => Some(stack.clone().matmul(weight.clone())),
            };
            if let Some(output) = output {
                return Ok(self.with_stack(output));
            }
        }
        let value = linear(self.value.clone(), weight.clone(), bias);
        Ok(self.mapped(value, |derivative| derivative.matmul(weight.clone())))
    }

    pub fn columns(self, range: Range<usize>) -> Result<Self, Error> {
        let columns = self.value.dims()[1];
        require(!range.is_empty() && range.end <= columns, || {
            format!("a jet of {columns} columns has no columns {range:?}")
        })?;
        let narrow = |tensor: Tensor<2>| tensor.narrow(1, range.start, range.len());
        Ok(self.mapped(narrow(self.value.clone()), narrow))
    }

    pub fn cat(jets: Vec<Self>) -> Result<Self, Error> {
        let first =
            jets.first().ok_or_else(|| input_error!("`Jet::cat` needs at least one jet"))?;
        jets.iter().try_for_each(|jet| first.check_points(jet))?;
        let joined =
            |part: &dyn Fn(&Self) -> Tensor<2>| Tensor::cat(jets.iter().map(part).collect(), 1);
        let derivatives = (0..first.derivatives.len()).map(|index| {
            jets.iter()
                .any(|jet| jet.derivatives[index].is_some())
                .then(|| joined(&|jet| jet.whole(index)))
        });
        let may_overflow = jets.iter().any(|jet| jet.may_overflow);
        Ok(Self { may_overflow, ..first.with(joined(&|jet| jet.value.clone()), derivatives) })
    }

    pub fn add(mut self, other: Self) -> Result<Self, Error> {
        self.may_overflow |= other.may_overflow;
        self.check_operand(&other)?;
        let pairs = self.derivatives.iter().cloned().zip(other.derivatives);
        Ok(self.with(self.value.clone() + other.value, pairs.map(|(a, b)| sum([a, b]))))
    }

    pub fn multiply(mut self, other: Self) -> Result<Self, Error> {
        self.may_overflow |= other.may_overflow;
        self.check_operand(&other)?;
        let (a, b) = (Some(self.value.clone()), Some(other.value.clone()));
        let derivatives = self.rules.carried.iter().enumerate().map(|(index, rule)| {
            let inner = rule.product.iter().map(|([i, j], coefficient)| {
                term(*coefficient, [&self.derivatives[*i], &other.derivatives[*j]])
            });
            sum(inner.chain([
                term(1.0, [&a, &other.derivatives[index]]),
                term(1.0, [&self.derivatives[index], &b]),
            ]))
        });
        Ok(self.with(self.value.clone() * other.value.clone(), derivatives))
    }

    /// `f` of this jet, given `f`, `f′` and so on at its values.
    pub fn compose(self, outer: Vec<Tensor<2>>) -> Result<Self, Error> {
        let (order, shape) = (self.rules.order, self.value.dims());
        require(outer.len() > order, || {
            format!(
                "the function gave {} tensors, but a jet of order {order} needs {}: its value, then each derivative",
                outer.len(),
                order + 1
            )
        })?;
        for tensor in &outer[..=order] {
            self.check_tensor(tensor)?;
            require(tensor.dims() == shape, || {
                format!(
                    "the function gave a tensor of the shape {:?} for one of {shape:?}",
                    tensor.dims()
                )
            })?;
        }
        let derivatives = self.rules.carried.iter().zip(&self.derivatives).map(|(rule, own)| {
            // The terms that share a derivative of `f` are summed first.
            let higher = (2..=order).map(|count| {
                let terms = rule.chain.iter().filter(|(factors, _)| factors.len() == count);
                sum(terms.map(|(factors, coefficient)| {
                    term(*coefficient, factors.iter().map(|index| &self.derivatives[*index]))
                }))
            });
            let inner = std::iter::once(own.clone()).chain(higher);
            sum(inner.zip(&outer[1..]).map(|(inner, outer)| Some(outer.clone() * inner?)))
        });
        Ok(self.with(outer[0].clone(), derivatives))
    }
}
