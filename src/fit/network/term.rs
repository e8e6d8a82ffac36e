//! The terms that a network is fitted to, as the user states them, and their values outside the fit.

use burn::tensor::Tensor;

use super::neighbours::Neighbours;
use crate::error::Error;
use crate::fit::config::Sigma;
use crate::fit::solve::residuals::check_rows;
use crate::optimizer::flatten::numbers;
use crate::solver::vector::max_norm;

type Function<'a, M> = Box<dyn Fn(&M, Option<Tensor<2>>) -> Result<Tensor<2>, Error> + 'a>;

/// One part of the loss of [`fit_network`](crate::fit::FitConfig::fit_network).
///
/// Its closure returns a row for each point. Each column has its own σ or weight, so columns may differ in their units.
#[must_use]
pub struct Term<'a, M> {
    pub(super) statement: Statement,
    pub(super) function: Function<'a, M>,
}

/// All of a term but its closure.
#[derive(Clone, Debug)]
pub(super) struct Statement {
    pub name: String,
    pub points: Option<Tensor<2>>,
    /// None for an equation.
    pub measured: Option<Tensor<2>>,
    /// One for all values, or one for each.
    pub sigma: Option<Sigma>,
}

impl<M> std::fmt::Debug for Term<'_, M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Term").field("name", &self.statement.name).finish_non_exhaustive()
    }
}

impl<'a, M> Term<'a, M> {
    /// Noisy values `measured` at some `points`, and the closure that predicts them. A value that is NaN is skipped.
    pub fn readings(
        name: &str,
        points: Tensor<2>,
        measured: Tensor<2>,
        predict: impl Fn(&M, Tensor<2>) -> Result<Tensor<2>, Error> + 'a,
    ) -> Self {
        let mut term = Self::equation(name, points, predict);
        term.statement.measured = Some(measured);
        term
    }

    /// An equation that holds throughout a region, whose `residual` is brought to 0 at these `points`.
    ///
    /// At the end the closure also gets as many points that lie between them, so it must compute everything,
    /// such as a source, from the points that it is given.
    pub fn equation(
        name: &str,
        points: Tensor<2>,
        residual: impl Fn(&M, Tensor<2>) -> Result<Tensor<2>, Error> + 'a,
    ) -> Self {
        let own = points.clone();
        let function = move |model: &M, other: Option<Tensor<2>>| {
            residual(model, other.unwrap_or_else(|| own.clone()))
        };
        let statement =
            Statement { name: name.to_owned(), points: Some(points), measured: None, sigma: None };
        Self { statement, function: Box::new(function) }
    }

    /// An equation that is checked at no other points, such as an initial, boundary or periodic condition.
    pub fn condition(name: &str, residual: impl Fn(&M) -> Result<Tensor<2>, Error> + 'a) -> Self {
        let statement =
            Statement { name: name.to_owned(), points: None, measured: None, sigma: None };
        Self { statement, function: Box::new(move |model, _| residual(model)) }
    }

    /// The known standard deviation of all readings, which is otherwise estimated for each column.
    ///
    /// For an equation it sets the weight, which is otherwise chosen: a residual of this size counts as much
    /// as a reading that is off by its σ.
    pub fn with_sigma(self, sigma: f64) -> Self {
        self.with_sigmas(Sigma::Absolute(vec![sigma]))
    }

    /// The same for each value, row by row. [`Sigma::Relative`] leaves a factor for each column to be found.
    pub fn with_sigmas(mut self, sigma: Sigma) -> Self {
        self.statement.sigma = Some(sigma);
        self
    }
}

/// The order of a term's rows in the fit.
pub(super) fn by_column(values: Tensor<2>) -> Tensor<1> {
    values.transpose().flatten(0, 1)
}

impl<M> Term<'_, M> {
    /// Its values at the start, and their shape.
    pub(super) fn first_values(&self, model: &M) -> Result<([usize; 2], Vec<f64>), Error> {
        let points = self.statement.points.as_ref().map(Tensor::dims);
        refuse_unless!(points.is_none_or(|dims| !dims.contains(&0)), "there are no points");
        let values = (self.function)(model, None)?;
        let shape = values.dims();
        refuse_unless!(!shape.contains(&0), "the closure returned no value");
        if let Some([count, _]) =
            points.filter(|[count, _]| self.statement.measured.is_some() && *count != shape[0])
        {
            refuse!("there are {count} points, but the closure returned {} rows", shape[0]);
        }
        let (values, again) =
            (numbers(by_column(values))?, numbers(by_column((self.function)(model, None)?))?);
        // Sums on a graphics card need not repeat to the last bit.
        let rounding = 1e-4 * max_norm(&values);
        refuse_unless!(
            !values.iter().zip(&again).any(|(a, b)| (a - b).abs() > rounding),
            "the same model gave other values a second time: turn off dropout, and draw no points inside the closure"
        );
        Ok((shape, values))
    }

    /// The values of an equation between its points, of which it has `len` at them.
    pub(super) fn values_between(&self, model: &M, len: usize) -> Result<Option<Vec<f64>>, Error> {
        let Statement { points: Some(points), measured: None, .. } = &self.statement else {
            return Ok(None);
        };
        let between = Neighbours::of(points)?.between(points);
        let values = numbers(by_column((self.function)(model, Some(between))?))?;
        check_rows(values.len(), len).map(|()| Some(values))
    }
}
