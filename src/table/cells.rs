//! The cells of a column under both decimal marks. Few have two values, so most take nine bytes.

use super::numbers::Decimal;
use crate::model::dates::Interpretations;

/// The marks that can read a cell.
#[derive(Clone, Copy, PartialEq)]
enum Marks {
    Point,
    Comma,
    BothAlike,
    BothApart,
}

#[derive(Clone, Default)]
pub struct Cells {
    /// Under the first mark that reads each.
    values: Vec<f64>,
    marks: Vec<Marks>,
    /// Under the comma, for those that the marks read apart.
    others: Vec<f64>,
}

impl Cells {
    pub fn with_capacity(rows: usize) -> Self {
        Self {
            values: Vec::with_capacity(rows),
            marks: Vec::with_capacity(rows),
            others: Vec::new(),
        }
    }

    #[inline]
    pub fn push(&mut self, cell: Interpretations) {
        let Interpretations([point, comma]) = cell;
        let marks = match () {
            _ if comma.is_nan() => Marks::Point,
            _ if point.is_nan() => Marks::Comma,
            _ if point.to_bits() == comma.to_bits() => Marks::BothAlike,
            _ => Marks::BothApart,
        };
        self.values.push(cell.either());
        self.marks.push(marks);
        if marks == Marks::BothApart {
            self.others.push(comma);
        }
    }

    pub fn append(&mut self, next: Self) {
        self.values.extend(next.values);
        self.marks.extend(next.marks);
        self.others.extend(next.others);
    }

    /// Under the first mark that reads each.
    pub fn either(&self) -> &[f64] {
        &self.values
    }

    pub fn iter(&self) -> impl Iterator<Item = Interpretations> {
        let mut others = self.others.iter();
        self.values
            .iter()
            .zip(&self.marks)
            .map(move |(value, marks)| marks.read(*value, &mut others))
    }

    pub fn under(mut self, decimal: Decimal) -> Vec<f64> {
        let mut others = self.others.iter();
        for (value, marks) in self.values.iter_mut().zip(self.marks) {
            *value = marks.read(*value, &mut others).under(decimal);
        }
        self.values
    }
}

impl Marks {
    #[inline]
    fn read(self, value: f64, others: &mut std::slice::Iter<'_, f64>) -> Interpretations {
        Interpretations(match self {
            Self::Point => [value, f64::NAN],
            Self::Comma => [f64::NAN, value],
            Self::BothAlike => [value; 2],
            Self::BothApart => [value, others.next().copied().unwrap_or(f64::NAN)],
        })
    }
}
