//! The values that a cell has under each convention, and its kind.

/// The mark between the whole part of a number and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// What a cell means under each convention; NaN under one that it breaks.
#[derive(Clone, Copy)]
pub struct Interpretations(pub [f64; 2]);

#[derive(Clone, Copy, PartialEq)]
pub enum CellKind {
    Plain,
    Percent,
    /// With the year first.
    Date,
    /// The same, with an offset from UTC.
    Instant,
    /// With the year last.
    LocalDate,
    Time,
}

impl CellKind {
    /// For one, and for several.
    pub fn names(self) -> [&'static str; 2] {
        match self {
            Self::Plain => ["a plain number", "plain numbers"],
            Self::Percent => ["a percentage", "percentages"],
            Self::Date | Self::Instant => {
                ["a date with the year first", "dates with the year first"]
            }
            Self::LocalDate => ["a date with the year last", "dates with the year last"],
            Self::Time => ["a time", "times"],
        }
    }
}

impl Interpretations {
    pub const NONE: Self = Self([f64::NAN; 2]);

    pub fn under(self, decimal: Decimal) -> f64 {
        self.0[decimal as usize]
    }

    /// Under the first convention that reads it.
    pub fn either(self) -> f64 {
        self.0[usize::from(self.0[0].is_nan())]
    }

    /// The convention that this cell proves.
    pub fn evidence(self) -> Option<Decimal> {
        match self.0.map(f64::is_nan) {
            [false, true] => Some(Decimal::Point),
            [true, false] => Some(Decimal::Comma),
            _ => None,
        }
    }

    /// If both conventions read it, but differently: the one that takes its mark for a decimal one.
    pub fn ambiguity(self) -> Option<Decimal> {
        self.0[0]
            .abs()
            .partial_cmp(&self.0[1].abs())
            .filter(|order| order.is_ne())
            .map(|order| if order.is_lt() { Decimal::Point } else { Decimal::Comma })
    }
}
