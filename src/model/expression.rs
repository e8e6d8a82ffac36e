//! An expression of columns and numbers.

use super::binder::Binder;
use super::data::Data;
use super::parsed::Model;
use super::parser;
use super::syntax::{Item, Postfix, distinct, flattened};
use crate::error::Error;

/// An expression with no parameters, such as `sqrt(y)`, `log(300)` or `x > 2 and kind == "treated"`.
#[derive(Clone, Debug)]
pub struct Expression(Postfix);

impl Expression {
    /// Reads an expression.
    ///
    /// # Errors
    /// As for [`Model::parse`].
    pub fn parse(text: &str) -> Result<Self, Error> {
        parser::expression(text).map(Self)
    }

    /// The columns of numbers that it reads.
    pub fn names(&self) -> Vec<&str> {
        distinct(flattened(&self.0).into_iter().filter_map(Item::name).filter(|name| *name != "pi"))
    }

    /// The columns that it compares with text.
    pub fn labels(&self) -> Vec<&str> {
        distinct(flattened(&self.0).into_iter().flat_map(Item::labels))
    }

    /// Its value in each row: 1 or 0 for a test, and NaN where a value is missing. Data with no
    /// columns count as one row.
    ///
    /// # Errors
    /// If a name is no column, or text is compared with a column that never has it.
    pub fn evaluate(&self, data: &Data) -> Result<Vec<f64>, Error> {
        let (model, count) = (Model::of("", Vec::new()), data.rows()?);
        let mut binder = Binder::new(&model, data, None);
        let root = binder.build(&self.0)?;
        if let Some(grouped) = binder.core.grouped_parameters.first() {
            return Err(data.lacks(&grouped.name));
        }
        let (rows, mut values) = (binder.core.complete_rows([root], count), vec![f64::NAN; count]);
        rows.iter()
            .zip(binder.core.evaluate(root, &rows, &[]))
            .for_each(|(row, value)| values[*row] = value);
        Ok(values)
    }
}
