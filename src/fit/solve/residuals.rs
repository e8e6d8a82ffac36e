//! The user's residuals as a function of plain numbers, and their Jacobian.

use std::time::Instant;

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Gradients, Tensor, TensorData};
use nalgebra::DMatrix;

use crate::error::Error;
use crate::fit::result::JacobianSource;
use crate::jet::tape::{self, LayerUse};
use crate::optimizer::flatten::{FlatModule, numbers};
use crate::solver::active_set::BoxLimits;
use crate::solver::vector::max_norm;

/// A backward pass for each row takes time as the square of the rows; above this many, differences
/// are used whatever they lose.
pub(crate) const MOST_PASSES: usize = 1000;

/// Below this many rows for each parameter, passes cost little more than differences.
const ROWS_PER_PARAMETER: usize = 6;

/// How a Jacobian is to be taken, where one pass cannot give it.
#[derive(Clone, Copy)]
pub(crate) struct JacobianOptions<'a> {
    pub epsilon: f64,
    /// Differences stay within these.
    pub limits: Option<&'a BoxLimits>,
    /// Whether differences have proved too coarse.
    pub needs_passes: bool,
    /// After it, passes give way to differences.
    pub deadline: Option<Instant>,
}

/// Turns residuals into the factors of their gradients.
pub(crate) type Weigh<'a> = &'a mut dyn FnMut(&[f64]) -> Vec<f64>;

pub(crate) trait Residuals {
    /// The residuals, with no graph.
    fn values(&mut self, point: &[f64]) -> Result<Vec<f64>, Error>;

    /// The residuals `r`, and `Jᵀ weigh(r)`.
    fn vector_jacobian_product(
        &mut self,
        point: &[f64],
        weigh: Weigh<'_>,
    ) -> Result<(Vec<f64>, Vec<f64>), Error>;

    /// The residuals and their Jacobian, if one backward pass can give it.
    fn in_one_pass(&mut self, _point: &[f64]) -> Result<Option<Derivatives>, Error> {
        Ok(None)
    }

    /// The layers that its jets pass through, and the gradients of `weigh(r) · r` by their outputs.
    fn layer_uses(
        &mut self,
        _point: &[f64],
        _weigh: Weigh<'_>,
    ) -> Result<Option<(Vec<LayerUse>, Gradients)>, Error> {
        Ok(None)
    }

    /// Checks that one pass gave the right `jacobian` here. If not, it is not offered again.
    fn confirm(&mut self, _point: &[f64], _jacobian: &DMatrix<f64>) -> Result<bool, Error> {
        Ok(true)
    }
}

/// Residuals and their Jacobian at one point.
pub(crate) struct Derivatives {
    pub residuals: Vec<f64>,
    pub jacobian: DMatrix<f64>,
    pub source: JacobianSource,
}

/// The Jacobian, by the cheapest means that is right.
pub(crate) fn differentiate(
    function: &mut dyn Residuals,
    point: &[f64],
    options: JacobianOptions<'_>,
) -> Result<Derivatives, Error> {
    if let Some(derivatives) = function.in_one_pass(point)? {
        return Ok(derivatives);
    }
    let residuals = function.values(point)?;
    let rows = residuals.len();
    let mut jacobian = DMatrix::zeros(rows, point.len());
    let JacobianOptions { needs_passes, deadline, .. } = options;
    let is_overdue = || deadline.is_some_and(|deadline| Instant::now() >= deadline);
    if rows <= MOST_PASSES && (needs_passes || rows <= ROWS_PER_PARAMETER * point.len()) {
        for row in (0..rows).take_while(|_| !is_overdue()) {
            jacobian.row_mut(row).copy_from_slice(&gradient_of_row(function, point, row)?);
        }
        if !is_overdue() {
            return Ok(Derivatives { residuals, jacobian, source: JacobianSource::PassPerRow });
        }
    }
    let size = max_norm(&residuals);
    for (k, mut column) in jacobian.column_iter_mut().enumerate() {
        difference_column(function, point, k, size, options, column.as_mut_slice())?;
    }
    Ok(Derivatives { residuals, jacobian, source: JacobianSource::Differences })
}

pub(crate) fn gradient_of_row(
    function: &mut dyn Residuals,
    point: &[f64],
    row: usize,
) -> Result<Vec<f64>, Error> {
    let mut select = |all: &[f64]| (0..all.len()).map(|other| f64::from(other == row)).collect();
    Ok(function.vector_jacobian_product(point, &mut select)?.1)
}

/// Writes the `column` of variable `k` by central differences. `size` is that of the largest residual.
pub(crate) fn difference_column(
    function: &mut dyn Residuals,
    point: &[f64],
    k: usize,
    size: f64,
    JacobianOptions { epsilon, limits, .. }: JacobianOptions<'_>,
    column: &mut [f64],
) -> Result<(), Error> {
    let rows = column.len();
    let mut step = epsilon.cbrt() * if point[k] == 0.0 { 1.0 } else { point[k].abs() };
    // A parameter that happens to be near 0 needs a longer step than its own size suggests.
    for _ in 0..4 {
        let ends = [-step, step].map(|step| {
            limits.map_or(point[k] + step, |limits| {
                (point[k] + step).clamp(limits.lower[k], limits.upper[k])
            })
        });
        let ends = ends.map(|end| if epsilon > f64::EPSILON { f64::from(end as f32) } else { end });
        let [behind, ahead] =
            ends.map(|end| function.values(&[&point[..k], &[end], &point[k + 1..]].concat()));
        let (behind, ahead) = (behind?, ahead?);
        check_rows(behind.len(), rows).and(check_rows(ahead.len(), rows))?;
        column.iter_mut().enumerate().for_each(|(row, entry)| {
            *entry = if ends[1] > ends[0] {
                (ahead[row] - behind[row]) / (ends[1] - ends[0])
            } else {
                0.0
            }
        });
        if column.iter().any(|entry| entry.abs() * step >= 0.1 * epsilon.cbrt() * size) {
            break;
        }
        step *= 100.0;
    }
    Ok(())
}

/// [`differentiate`], with a Jacobian from one pass confirmed.
pub(crate) fn differentiate_checked(
    function: &mut dyn Residuals,
    point: &[f64],
    options: JacobianOptions<'_>,
) -> Result<Derivatives, Error> {
    let derivatives = differentiate(function, point, options)?;
    if derivatives.source != JacobianSource::OnePass
        || function.confirm(point, &derivatives.jacobian)?
    {
        Ok(derivatives)
    } else {
        differentiate(function, point, options)
    }
}

pub(crate) fn check_rows(found: usize, expected: usize) -> Result<(), Error> {
    if found == expected {
        Ok(())
    } else {
        Err(input_error!("the closure returned {found} values, but there are {expected} rows"))
    }
}

/// The residuals, and the gradients of their weighted sum, if they depend on anything.
fn backward(
    residuals: Tensor<1>,
    weigh: Option<Weigh<'_>>,
) -> Result<(Vec<f64>, Option<Gradients>), Error> {
    let values = numbers(residuals.clone())?;
    if !residuals.is_tracked() {
        return Ok((values, None));
    }
    let Some(weigh) = weigh else {
        // A backward pass starts from ones, so it is that of the sum.
        return Ok((values, Some(residuals.backward())));
    };
    let weights = weigh(&values);
    check_rows(values.len(), weights.len())?;
    let weights = Tensor::from_data(
        TensorData::new(weights, [values.len()]),
        (&residuals.device(), residuals.dtype()),
    );
    Ok((values, Some((residuals * weights).backward())))
}

pub(crate) struct ModuleResiduals<M, F> {
    pub flat: FlatModule<M>,
    pub closure: F,
}

impl<M: Module, F: FnMut(&M) -> Result<Tensor<1>, Error>> Residuals for ModuleResiduals<M, F> {
    fn values(&mut self, point: &[f64]) -> Result<Vec<f64>, Error> {
        numbers((self.closure)(&self.flat.at(point, false))?)
    }

    fn layer_uses(
        &mut self,
        point: &[f64],
        weigh: Weigh<'_>,
    ) -> Result<Option<(Vec<LayerUse>, Gradients)>, Error> {
        let model = self.flat.at(point, false);
        let (residuals, uses) = tape::record(|| (self.closure)(&model));
        Ok(backward(residuals?, Some(weigh))?.1.map(|gradients| (uses, gradients)))
    }

    fn vector_jacobian_product(
        &mut self,
        point: &[f64],
        weigh: Weigh<'_>,
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let model = self.flat.at(point, true);
        let (values, gradients) = backward((self.closure)(&model)?, Some(weigh))?;
        let gradients = gradients.ok_or_else(|| input_error!("the residuals have no gradient: put the model on an autodiff device, and do not detach them"))?;
        Ok((values, self.flat.flatten(GradientsParams::from_grads(gradients, &model))?))
    }
}

pub(crate) type RowClosure<'a> = &'a mut dyn FnMut(&[Tensor<1>]) -> Tensor<1>;

/// Residuals from a closure in which every row has its own copy of each parameter.
pub(crate) struct RowResiduals<'a> {
    closure: RowClosure<'a>,
    rows: usize,
    device: Device,
    rows_are_independent: bool,
}

impl<'a> RowResiduals<'a> {
    pub fn new(closure: RowClosure<'a>, rows: usize, device: &Device) -> Result<Self, Error> {
        refuse_unless!(rows != 0, "there are no rows");
        refuse_unless!(
            device.supports_dtype(DType::F64),
            "{device:?} has no f64: fit on a CPU device, or fit a module"
        );
        let device = if device.is_autodiff() { device.clone() } else { device.clone().autodiff() };
        Ok(Self { closure, rows, device, rows_are_independent: true })
    }

    fn evaluate(
        &mut self,
        point: &[f64],
        tracked: bool,
    ) -> Result<(Vec<Tensor<1>>, Tensor<1>), Error> {
        let copy = |value: &f64| {
            Tensor::from_data(
                TensorData::new(vec![*value; self.rows], [self.rows]),
                (&self.device, DType::F64),
            )
            .set_require_grad(tracked)
        };
        let copies: Vec<Tensor<1>> = point.iter().map(copy).collect();
        let residuals = (self.closure)(&copies);
        check_rows(residuals.dims()[0], self.rows).map(|()| (copies, residuals))
    }

    /// The residuals, and the gradient of their weighted sum with respect to every copy.
    fn by_copy(
        &mut self,
        point: &[f64],
        weigh: Option<Weigh<'_>>,
    ) -> Result<(Vec<f64>, DMatrix<f64>), Error> {
        let (copies, residuals) = self.evaluate(point, true)?;
        let (values, mut gradients) = backward(residuals, weigh)?;
        let mut entries = Vec::with_capacity(self.rows * point.len());
        for copy in copies {
            match gradients.as_mut().and_then(|gradients| copy.grad_remove(gradients)) {
                Some(gradient) => entries.extend(numbers(gradient)?),
                None => entries.resize(entries.len() + self.rows, 0.0),
            }
        }
        Ok((values, DMatrix::from_vec(self.rows, point.len(), entries)))
    }
}

impl Residuals for RowResiduals<'_> {
    fn values(&mut self, point: &[f64]) -> Result<Vec<f64>, Error> {
        numbers(self.evaluate(point, false)?.1)
    }

    fn vector_jacobian_product(
        &mut self,
        point: &[f64],
        weigh: Weigh<'_>,
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let (values, by_copy) = self.by_copy(point, Some(weigh))?;
        Ok((values, by_copy.column_iter().map(|column| column.sum()).collect()))
    }

    fn in_one_pass(&mut self, point: &[f64]) -> Result<Option<Derivatives>, Error> {
        let found = self.rows_are_independent.then(|| self.by_copy(point, None)).transpose()?;
        Ok(found.map(|(residuals, jacobian)| Derivatives {
            residuals,
            jacobian,
            source: JacobianSource::OnePass,
        }))
    }

    /// If rows are independent, weighting them weights the gradients of their copies alike.
    fn confirm(&mut self, point: &[f64], jacobian: &DMatrix<f64>) -> Result<bool, Error> {
        // Powers of two scale a gradient without rounding it. They follow the golden ratio, so that
        // neighbours always differ and no stride repeats them.
        let weights: Vec<f64> = (0..self.rows as u64)
            .map(|row| f64::from(1 << (row.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 61)))
            .collect();
        let (_, weighted) = self.by_copy(point, Some(&mut |_| weights.clone()))?;
        self.rows_are_independent =
            jacobian.column_iter().zip(weighted.column_iter()).all(|(plain, weighted)| {
                let tolerance = 1e-11 * plain.amax() + f64::MIN_POSITIVE;
                !(0..self.rows)
                    .any(|row| (weighted[row] / weights[row] - plain[row]).abs() > tolerance)
            });
        Ok(self.rows_are_independent)
    }
}
