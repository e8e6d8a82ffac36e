//! All terms as one list of residuals: the readings first, and each term column by column.

use std::ops::Range;

use super::dense::plus;
use super::derivatives::{TermFunction, Variables};
use super::gram::matrix_bytes;
use super::jacobian::Jacobian;
use super::term::Statement;
use crate::error::Error;
use crate::fit::output::warning::Obstacle;
use crate::fit::result::JacobianSource;
use crate::fit::solve::linearization::NonFiniteTerm;
use crate::fit::solve::problem::{FitProblem, Linearize, Linearized};
use crate::fit::solve::residuals::{JacobianOptions, check_rows};
use crate::optimizer::flatten::Layout;
use crate::solver::vector::max_norm;

/// One column of a term. Each has its own σ or weight.
pub(super) struct TermColumn {
    pub term: usize,
    pub label: String,
    pub rows: Range<usize>,
    pub is_readings: bool,
    /// Whether its σ or weight has to be found.
    pub is_free: bool,
}

pub(super) struct NetworkProblem<'a> {
    pub statements: Vec<Statement>,
    pub functions: Vec<TermFunction<'a>>,
    pub columns: &'a [TermColumn],
    /// For each row of the readings; 0 where one is missing.
    pub measured: &'a [f64],
    pub layout: &'a Layout,
    pub bytes: usize,
}

/// Says which term an error is of.
pub(super) fn in_term(name: &str) -> impl Fn(Error) -> Error {
    move |error| match error {
        Error::Input(fault) => input_error!("in the term {name:?}: {fault}"),
        other => other,
    }
}

impl NetworkProblem<'_> {
    pub fn rows(&self) -> usize {
        self.functions.iter().map(TermFunction::len).sum()
    }

    pub fn has_readings(&self) -> bool {
        !self.measured.is_empty()
    }

    pub fn readings(&self) -> impl Iterator<Item = &TermColumn> {
        self.columns.iter().filter(|column| column.is_readings)
    }

    pub fn equations(&self) -> impl Iterator<Item = &TermColumn> {
        self.columns.iter().filter(|column| !column.is_readings)
    }

    pub fn residuals(&mut self, point: &[f64]) -> Result<Vec<f64>, Error> {
        let mut all = Vec::with_capacity(self.rows());
        for (term, statement) in self.functions.iter_mut().zip(&self.statements) {
            let values = term.function.values(point).map_err(in_term(&statement.name))?;
            check_rows(values.len(), term.len()).map_err(in_term(&statement.name))?;
            all.extend(values);
        }
        all.iter_mut().zip(self.measured).for_each(|(value, measured)| *value -= measured);
        Ok(all)
    }

    /// At a `point` with these `residuals`. With `check`, autodiff confirms it.
    pub fn jacobian(
        &mut self,
        point: &[f64],
        residuals: &[f64],
        task: &FitProblem,
        check: bool,
    ) -> Result<Result<Jacobian, Obstacle>, Error> {
        let (epsilon, limits) = (task.weighting.epsilon, task.limits.as_ref());
        let options = JacobianOptions { epsilon, limits, needs_passes: false, deadline: None };
        let (mut jacobian, mut first) =
            (Jacobian { blocks: Vec::new(), variables: point.len() }, 0);
        for (term, statement) in self.functions.iter_mut().zip(&self.statements) {
            let value = |row: usize| residuals[row] + self.measured.get(row).unwrap_or(&0.0);
            let size = max_norm((first..first + term.len()).map(value));
            let bytes = self.bytes.saturating_sub(jacobian.bytes());
            let variables = Variables { layout: self.layout, options, bytes };
            match term
                .differentiate(point, size, variables, check)
                .map_err(in_term(&statement.name))?
            {
                Some(blocks) => jacobian.blocks.extend(blocks),
                None => {
                    let columns = size_of::<f64>() * term.len() * term.untaped_count();
                    let matrices = matrix_bytes(residuals.len(), point.len());
                    return Ok(Err(Obstacle::NeedsBytes(jacobian.bytes() + columns + matrices)));
                }
            }
            first += term.len();
        }
        Ok(if jacobian.is_finite() { Ok(jacobian) } else { Err(Obstacle::NotFinite) })
    }

    pub fn source(&self) -> JacobianSource {
        if self.functions.iter().any(|term| term.untaped_count() > 0 && !term.takes_passes()) {
            JacobianSource::Differences
        } else if self.functions.iter().any(TermFunction::takes_passes) {
            JacobianSource::PassPerRow
        } else {
            JacobianSource::OnePass
        }
    }
}

/// As the default method sees it.
impl Linearize for NetworkProblem<'_> {
    fn source(&self) -> Option<JacobianSource> {
        None
    }

    fn shapes(&self) -> Vec<Vec<usize>> {
        self.layout.shapes()
    }

    fn linearize(&mut self, _: &[f64], _: &FitProblem) -> Result<Linearized, Error> {
        Ok(Err(NonFiniteTerm::Overflow))
    }

    fn gradient(
        &mut self,
        point: &[f64],
        task: &FitProblem,
    ) -> Result<Option<(f64, Vec<f64>)>, Error> {
        let (weighting, mut gradient, mut end) = (&task.weighting, vec![0.0; point.len()], 0);
        let mut loss = weighting.prior_loss(point, &mut gradient);
        for (term, statement) in self.functions.iter_mut().zip(&self.statements) {
            let rows = end..end + term.len();
            end = rows.end;
            if !rows.clone().any(|row| weighting.is_used(row)) {
                continue;
            }
            let mut weigh = |values: &[f64]| {
                let slope = |(row, value): (usize, &f64)| {
                    let term = weighting.term(row, value - self.measured.get(row).unwrap_or(&0.0));
                    loss += term.cost;
                    2.0 * term.weighted_residual * term.weight
                };
                rows.clone().zip(values).map(slope).collect()
            };
            let found = term.function.vector_jacobian_product(point, &mut weigh);
            gradient = plus(&gradient, 1.0, &found.map_err(in_term(&statement.name))?.1);
        }
        Ok(Some((loss, gradient)))
    }
}
