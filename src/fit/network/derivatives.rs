//! The Jacobian of one term, by the cheapest means that autodiff confirms.
//!
//! Dense layers of jets give their rows in one backward pass for each column of the term, which holds only if a point
//! reaches no row but its own. Other variables get their columns from central differences, or their rows from a
//! pass each if that is cheaper.

use burn::module::ParamId;
use burn::tensor::Gradients;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::jacobian::{JacobianBlock, OuterProducts};
use crate::error::Error;
use crate::fit::solve::residuals::{
    JacobianOptions, Residuals, check_rows, difference_column, gradient_of_row,
};
use crate::jet::tape::LayerUse;
use crate::optimizer::flatten::{Layout, numbers};
use crate::solver::vector::max_norm;

/// A backward pass with its forward one takes about as long as so many forward passes.
const PASS_COST: usize = 3;

/// A term's values, column by column.
pub(super) struct TermFunction<'a> {
    pub function: &'a mut dyn Residuals,
    pub rows: usize,
    pub columns: usize,
    /// The variables that the tape does not give.
    pub untaped: Vec<bool>,
    /// Whether some of those are of layers that jets pass through.
    pub rows_mix: bool,
}

/// What taking a Jacobian needs to know of the variables.
#[derive(Clone, Copy)]
pub(super) struct Variables<'a> {
    pub layout: &'a Layout,
    pub options: JacobianOptions<'a>,
    /// The most that whole columns may take.
    pub bytes: usize,
}

impl<'a> TermFunction<'a> {
    pub fn new(function: &'a mut dyn Residuals, [rows, columns]: [usize; 2]) -> Self {
        Self { function, rows, columns, untaped: Vec::new(), rows_mix: false }
    }

    pub fn len(&self) -> usize {
        self.rows * self.columns
    }

    pub fn untaped_count(&self) -> usize {
        self.untaped.iter().filter(|it| **it).count()
    }

    /// The forward passes that the variables beyond the tape take.
    pub fn untaped_cost(&self) -> usize {
        (2 * self.untaped_count()).min(PASS_COST * self.len())
    }

    pub fn takes_passes(&self) -> bool {
        self.untaped_cost() < 2 * self.untaped_count()
    }

    /// A block for each column, or none if they would take too much memory. `size` is that of the largest value.
    /// With `check`, it finds out anew which variables the tape gives.
    pub fn differentiate(
        &mut self,
        point: &[f64],
        size: f64,
        variables: Variables<'_>,
        check: bool,
    ) -> Result<Option<Vec<JacobianBlock>>, Error> {
        self.untaped.resize(point.len(), false);
        let mut blocks = (0..self.columns)
            .map(|column| self.taped_block(column, point, variables.layout))
            .collect::<Result<Vec<_>, _>>()?;
        if check {
            self.check(&blocks, point, variables.layout)?;
        }
        for layer in blocks.iter_mut().flat_map(|block| &mut block.layers) {
            layer.weight.take_if(|first| self.untaped[*first]);
            layer.bias.take_if(|(first, _)| self.untaped[*first]);
        }
        for block in &mut blocks {
            block.layers.retain(|layer| layer.weight.is_some() || layer.bias.is_some());
        }
        if size_of::<f64>() * self.len() * self.untaped_count() > variables.bytes {
            return Ok(None);
        }
        let wanted: Vec<usize> = (0..point.len()).filter(|k| self.untaped[*k]).collect();
        let mut columns = vec![vec![0.0; self.len()]; wanted.len()];
        if self.takes_passes() {
            for row in 0..self.len() {
                let gradient = gradient_of_row(self.function, point, row)?;
                columns.iter_mut().zip(&wanted).for_each(|(column, k)| column[row] = gradient[*k]);
            }
        } else {
            for (column, k) in columns.iter_mut().zip(&wanted) {
                difference_column(self.function, point, *k, size, variables.options, column)?;
            }
        }
        for (column, k) in columns.into_iter().zip(wanted) {
            for (block, part) in blocks.iter_mut().zip(column.chunks(self.rows)) {
                block.columns.push((k, part.to_vec()));
            }
        }
        Ok(Some(blocks))
    }

    fn taped_block(
        &mut self,
        column: usize,
        point: &[f64],
        layout: &Layout,
    ) -> Result<JacobianBlock, Error> {
        let (rows, len) = (self.rows, self.len());
        let mut select = |_: &[f64]| (0..len).map(|it| f64::from(it / rows == column)).collect();
        let mut block = JacobianBlock { rows, ..JacobianBlock::default() };
        if let Some((uses, mut gradients)) = self.function.layer_uses(point, &mut select)? {
            for layer in uses {
                block.layers.extend(outer_products(layer, &mut gradients, layout)?);
            }
        }
        Ok(block)
    }

    /// Compares `Jᵀv` with autodiff's, for a random `v`.
    fn check(
        &mut self,
        blocks: &[JacobianBlock],
        point: &[f64],
        layout: &Layout,
    ) -> Result<(), Error> {
        let mut rng = StdRng::seed_from_u64(0);
        let v: Vec<f64> = (0..self.len()).map(|_| rng.random_range(-1f32..1.0).into()).collect();
        let (values, exact) = self.function.vector_jacobian_product(point, &mut |_| v.clone())?;
        check_rows(values.len(), self.len())?;
        let mut taped = vec![0.0; point.len()];
        for (block, part) in blocks.iter().zip(v.chunks(self.rows)) {
            block.add_transposed_product(part, &mut taped);
        }
        let rounding = 1e2 * layout.epsilon() * max_norm(&taped);
        for range in layout.segments.iter().map(|segment| segment.range.clone()) {
            let (exact, taped) = (&exact[range.clone()], &taped[range.clone()]);
            let is_taped = max_norm(taped) > 0.0;
            let tolerance =
                if is_taped { layout.epsilon().sqrt() * max_norm(exact) + rounding } else { 0.0 };
            if exact.iter().zip(taped).any(|(a, b)| (a - b).abs() > tolerance) {
                self.rows_mix |= is_taped;
                self.untaped[range].fill(true);
            }
        }
        Ok(())
    }
}

/// None if the term does not depend on that use of the layer, or if it is frozen.
fn outer_products(
    LayerUse { weight, bias, input, zeros }: LayerUse,
    gradients: &mut Gradients,
    layout: &Layout,
) -> Result<Option<OuterProducts>, Error> {
    let first = |id: ParamId| Some(layout.segments.iter().find(|it| it.id == id)?.range.start);
    let (weight, bias) = (first(weight), bias.and_then(|(id, rows)| Some((first(id)?, rows))));
    let Some(deltas) = zeros.grad_remove(gradients).filter(|_| weight.is_some() || bias.is_some())
    else {
        return Ok(None);
    };
    let ([len, fan_out], [rows, fan_in]) = (deltas.dims(), input.dims());
    let inputs = if rows == len { numbers(input)? } else { numbers(input)?.repeat(len) };
    Ok(Some(OuterProducts { weight, bias, inputs, deltas: numbers(deltas)?, fan_in, fan_out }))
}
