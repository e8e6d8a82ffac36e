//! Cells as numbers, under both conventions for the decimal mark.

use crate::model::dates::{self, CellKind, Interpretations};

const MISSING: [&str; 14] = [
    "", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "null", "none", "missing", "-", "--", "?", ".",
];

#[derive(Clone, Copy)]
pub enum Cell {
    Number(CellKind, Interpretations),
    Missing,
    Text,
}

impl Cell {
    pub fn parse(text: &str) -> Self {
        match short_decimal(text.as_bytes()) {
            Some((number, len)) if len == text.len() => Self::Number(CellKind::Plain, number),
            _ => Self::parse_any(text),
        }
    }

    pub(super) fn parse_any(text: &str) -> Self {
        if text.bytes().any(|byte| byte.is_ascii_digit()) {
            let percent =
                || Some((CellKind::Percent, interpretations(text.strip_suffix('%')?.trim_end())?));
            let plain =
                interpretations(text).map(|interpretations| (CellKind::Plain, interpretations));
            let found = plain.or_else(percent).or_else(|| dates::read(text));
            return found
                .map_or(Self::Text, |(kind, interpretations)| Self::Number(kind, interpretations));
        }
        if MISSING.iter().any(|mark| mark.eq_ignore_ascii_case(text)) || matches!(text, "–" | "—")
        {
            Self::Missing
        } else {
            Self::Text
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Self::Number(..))
    }
}

/// The [`interpretations`] of the number that `text` begins with, and its bytes, if it is of the commonest form. Up to 15
/// digits and a power of ten are exact in f64, so their quotient is rounded correctly (Clinger 1990).
#[inline(always)]
pub fn short_decimal(text: &[u8]) -> Option<(Interpretations, usize)> {
    const POWERS: [f64; 15] =
        [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14];
    let (first, mut whole) = (usize::from(text.first() == Some(&b'-')), 0i64);
    let mut digits_from = |mut index: usize| {
        while let Some(digit @ 0..10) = text.get(index).map(|byte| byte.wrapping_sub(b'0')) {
            (whole, index) = (whole.wrapping_mul(10).wrapping_add(digit.into()), index + 1);
        }
        index
    };
    let point = digits_from(first);
    let end = if text.get(point) == Some(&b'.') { digits_from(point + 1) } else { point };
    (point > first && end - first <= 15).then_some(())?;
    let value = if first == 1 { -(whole as f64) } else { whole as f64 };
    let Some(decimals) = end.checked_sub(point + 1) else {
        return Some((Interpretations([value; 2]), end));
    };
    let groups_digits = decimals == 3 && point - first <= 3 && text[first] != b'0';
    Some((
        Interpretations([value / POWERS[decimals], if groups_digits { value } else { f64::NAN }]),
        end,
    ))
}

fn interpretations(text: &str) -> Option<Interpretations> {
    // Most cells are plain, and a point can only group digits if exactly three follow it.
    if let Some(value) = text.parse::<f64>().ok().filter(|value| value.is_finite()) {
        match text.bytes().position(|byte| byte == b'.') {
            None => return Some(Interpretations([value; 2])),
            Some(point) if text.len() != point + 4 => {
                return Some(Interpretations([value, f64::NAN]));
            }
            Some(_) => {}
        }
    }
    let interpretations = [read(text, '.', ','), read(text, ',', '.')];
    (interpretations != [None; 2])
        .then(|| Interpretations(interpretations.map(|reading| reading.unwrap_or(f64::NAN))))
}

fn read(text: &str, decimal: char, grouping: char) -> Option<f64> {
    let finite = |text: &str| text.parse::<f64>().ok().filter(|value| value.is_finite());
    if !text.contains(grouping)
        && let Some(value) = finite(text)
    {
        return Some(value);
    }
    let unsigned = text.trim_start_matches(['+', '-', '−']);
    let (whole, rest) =
        unsigned.split_at(unsigned.find([decimal, 'e', 'E', 'd', 'D']).unwrap_or(unsigned.len()));
    let mut groups = whole.split([grouping, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']);
    let first = groups.next()?;
    if first.len() < whole.len() {
        let has_exponent = rest.contains(char::is_alphabetic);
        if has_exponent
            || !(1..=3).contains(&first.len())
            || first.starts_with('0')
            || !groups.clone().all(|group| group.len() == 3)
        {
            return None;
        }
    }
    if rest.contains(grouping) {
        return None;
    }
    let sign = &text[..text.len() - unsigned.len()];
    let plain = |letter: char| match letter {
        '−' => '-',
        // Fortran's exponent.
        'd' | 'D' => 'e',
        _ if letter == decimal => '.',
        _ => letter,
    };
    finite(
        &[sign, first]
            .into_iter()
            .chain(groups)
            .chain([rest])
            .flat_map(str::chars)
            .map(plain)
            .collect::<String>(),
    )
}

/// The mark between the whole part of a number and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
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
