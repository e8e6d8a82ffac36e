//! An expression of columns and numbers.

use super::binder::Binder;
use crate::error::Error;
use crate::model::bound::Observation;
use crate::model::data::Data;
use crate::model::language::parsed::Model;
use crate::model::language::parser;
use crate::model::language::syntax::{Item, Postfix, distinct, flattened};

/// An expression with no parameters, such as `sqrt(y)`, `log(300)` or `x > 2 and kind == "treated"`.
#[derive(Clone, Debug)]
pub struct Expression(Postfix);

impl Data {
    /// The column that has `text` for its name, whatever letters are in it, or else that expression.
    pub(crate) fn evaluate(&self, text: &str) -> Result<Vec<f64>, Error> {
        match self.numbers(text) {
            Some(values) => Ok(values.to_vec()),
            None => Expression::parse(text)?.evaluate(self),
        }
    }
}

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

    /// With the definitions of a `model` written out, but for a name of its own that `is_column`.
    #[cfg(feature = "table")]
    pub(crate) fn expanded(
        &self,
        model: &Model,
        is_column: impl Fn(&str) -> bool,
    ) -> Result<Self, Error> {
        /// A definition that depends on itself would have no end.
        const MOST_STEPS: usize = 100_000;
        let mut open: Vec<(&Item, bool)> = self.0.iter().rev().map(|item| (item, true)).collect();
        let mut items = Vec::new();
        for _ in 0..MOST_STEPS {
            let Some((item, is_own)) = open.pop() else { return Ok(Self(items)) };
            let name = item.name().filter(|name| !(is_own && is_column(name)));
            match name.and_then(|name| model.definition(name)) {
                Some(right) => open.extend(right.iter().rev().map(|item| (item, false))),
                None => items.push(item.clone()),
            }
        }
        Err(input_error!("its definitions depend on themselves, or are too long when written out"))
    }

    /// The tests that it joins with `and`, or else itself.
    #[cfg(feature = "table")]
    pub(crate) fn conjuncts(&self) -> Vec<Self> {
        use crate::model::graph::functions::{Binary, Function};
        let (mut open, mut found) = (vec![&self.0[..]], Vec::new());
        while let Some(items) = open.pop() {
            let [operands @ .., Item::Call(Function::Binary(Binary::And))] = items else {
                found.push(Self(items.to_vec()));
                continue;
            };
            // From the end, the second operand is complete once every operation has its arguments.
            let mut wanted = 1;
            let second = operands.iter().rposition(|item| {
                wanted += match item {
                    Item::Call(function) => function.arguments(),
                    Item::Integral { .. } => 2,
                    _ => 0,
                };
                wanted -= 1;
                wanted == 0
            });
            open.extend(<[_; 2]>::from(operands.split_at(second.unwrap_or(0))));
        }
        found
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

impl Observation {
    /// Whether its left side is this column, or reads it.
    pub(crate) fn observes(&self, column: &str) -> bool {
        self.label == column
            || Expression::parse(&self.label).is_ok_and(|left| left.names().contains(&column))
    }
}
