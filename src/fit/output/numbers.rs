//! How numbers are printed. An error has two digits, and its value and its intervals end at the same place.

use std::ops::Range;

/// A float holds no more digits than this.
const MOST_DIGITS: i32 = 17;

/// Numbers whose first digit is at one of these places need no exponent, unless their last is above `HIGHEST_PLAIN_PLACE`.
const PLAIN_PLACES: Range<i32> = -3..7;
const HIGHEST_PLAIN_PLACE: i32 = 2;
/// For the last digit of an error.
const LOWEST_PLAIN_PLACE: i32 = -7;

/// The digits of a value that has no error.
const EXACT_DIGITS: usize = 10;

/// `value` to `digits` significant digits, with an exponent only where that is shorter.
pub(crate) fn significant(value: f64, digits: usize) -> String {
    let scientific = format!("{value:.*e}", digits - 1);
    match scientific.split_once('e').and_then(|(_, exponent)| exponent.parse::<i32>().ok()) {
        Some(exponent) if (-3..digits as i32).contains(&exponent) => {
            format!("{value:.*}", (digits as i32 - 1 - exponent) as usize)
        }
        _ => scientific,
    }
}

/// `value` to at most 7 significant digits.
pub(crate) fn seven_digits(value: f64) -> String {
    let rounded: f64 = format!("{value:.6e}").parse().unwrap_or(value);
    match rounded.abs() {
        size if !size.is_finite() => "-".into(),
        0.0 | 1e-3..1e7 => rounded.to_string(),
        _ => format!("{rounded:e}"),
    }
}

/// The digits of `value` as a whole number, and the power of ten of the first, once it is rounded to so many `decimals`.
fn scientific(value: f64, decimals: usize) -> (i64, i32) {
    let text = format!("{:.decimals$e}", value.abs());
    let (digits, exponent) = text.split_once('e').unwrap_or_default();
    let digits = digits.chars().filter_map(|it| it.to_digit(10));
    (digits.fold(0, |whole, digit| 10 * whole + i64::from(digit)), exponent.parse().unwrap_or(0))
}

fn first_place(value: f64) -> i32 {
    // Formatting is slow, and only needed where the logarithm may round to a whole number.
    match value.abs().log10() {
        place if (place - place.round()).abs() > 1e-9 => place.floor() as i32,
        _ => scientific(value, MOST_DIGITS as usize - 1).1,
    }
}

/// The size of `value` in units of `10^place`, unless a float has too few digits for that.
fn units(value: f64, place: i32) -> Option<i64> {
    let first = first_place(value);
    match first - place {
        _ if value == 0.0 => Some(0),
        ..-1 => Some(0),
        -1 => Some(i64::from(
            scientific(value, MOST_DIGITS as usize - 1).0 >= 5 * 10i64.pow(MOST_DIGITS as u32 - 1),
        )),
        decimals @ 0..=MOST_DIGITS => {
            let (digits, rounded) = scientific(value, decimals as usize);
            Some(if rounded > first { 10 * digits } else { digits })
        }
        _ => None,
    }
}

/// The power of ten of the last digit, and the exponent, that a value and its intervals share.
#[derive(Clone, Copy)]
pub(crate) struct Precision(Option<(i32, i32)>);

impl Precision {
    /// An interval with one of these `ends` may be far narrower than the error suggests, and then needs more digits.
    pub fn new(value: f64, error: Option<f64>, ends: &[Option<f64>]) -> Self {
        let is_usable = |size: &f64| size.is_finite() && *size > 0.0;
        let distances = ends.iter().flatten().map(|end| (end - value).abs()).filter(is_usable);
        let of_error = error.filter(is_usable).map(|error| scientific(error, 1).1 - 1);
        let of_ends = distances.map(|it| first_place(it) - i32::from(of_error.is_none()));
        let place = of_ends.chain(of_error).min().filter(|_| value.is_finite());
        Self(place.map(|place| {
            let first = if value == 0.0 { place + 1 } else { first_place(value).max(place + 1) };
            let place = place.max(first + 1 - MOST_DIGITS);
            let is_plain = PLAIN_PLACES.contains(&first) && place <= HIGHEST_PLAIN_PLACE;
            (place, if is_plain { 0 } else { first })
        }))
    }

    pub fn number(self, value: f64) -> String {
        let rounded = self
            .0
            .and_then(|(place, exponent)| Some((units(value, place)?, exponent - place, exponent)));
        let (units, decimals, exponent) = match rounded {
            _ if !value.is_finite() => return "-".into(),
            Some(rounded) => rounded,
            None => return significant(value, EXACT_DIGITS),
        };
        let sign = if value < 0.0 && units > 0 { "-" } else { "" };
        let mut digits =
            (i128::from(units) * 10i128.pow(decimals.min(0).unsigned_abs())).to_string();
        if let Ok(decimals @ 1..) = usize::try_from(decimals) {
            digits = format!("{digits:0>width$}", width = decimals + 1);
            digits.insert(digits.len() - decimals, '.');
        }
        if exponent == 0 { format!("{sign}{digits}") } else { format!("{sign}{digits}e{exponent}") }
    }

    /// An end may be missing, since the interval has none.
    pub fn span(self, ends: [impl Into<Option<f64>>; 2]) -> String {
        ends.map(|end| end.into().map_or("no end".into(), |end| self.number(end))).join(" to ")
    }

    /// Its two digits. Beside a value without an exponent, it has none either, unless that takes many zeros.
    pub fn error(self, error: Option<f64>) -> String {
        let own = match (Self::new(0.0, error, &[]).0, self.0) {
            _ if error == Some(0.0) => return "0".into(),
            (Some((place @ LOWEST_PLAIN_PLACE..0, _)), Some((_, 0))) => Some((place, 0)),
            (own, _) => own,
        };
        Self(own).number(error.unwrap_or(f64::NAN))
    }
}

/// Such as `7.31 ± 0.12`.
pub(crate) fn measured(value: f64, error: Option<f64>) -> String {
    let precision = Precision::new(value, error, &[]);
    match error.filter(|error| error.is_normal()) {
        Some(_) => format!("{} ± {}", precision.number(value), precision.error(error)),
        None => seven_digits(value),
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The number, and the power of ten of its last digit.
    fn read(text: &str) -> (f64, i32) {
        let (digits, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let decimals = digits.split_once('.').map_or(0, |it| it.1.len() as i32);
        (text.parse().unwrap(), exponent.parse::<i32>().unwrap() - decimals)
    }

    #[test]
    fn a_value_and_its_interval_end_where_two_digits_of_the_error_do() {
        let mut rng = StdRng::seed_from_u64(0);
        for _ in 0..20_000 {
            let value =
                10f64.powf(rng.random_range(-15.0..15.0)) * [-1.0, 1.0][rng.random_range(0..2)];
            let error = value.abs() * 10f64.powf(rng.random_range(-12.0..3.0));
            let ends = [value - 2.0 * error, value + 2.0 * error];
            let precision = Precision::new(value, Some(error), &ends.map(Some));
            let (shown, error_place) = read(&precision.error(Some(error)));
            let unit = 10f64.powf((shown * 1.000_001).log10().floor() - 1.0);
            assert_eq!(shown, format!("{error:.1e}").parse::<f64>().unwrap());
            // Whole numbers may end in zeros that are no digits.
            let is_last = |place: i32| {
                (10f64.powi(place) / unit - 1.0).abs() < 1e-9 || (place == 0 && unit > 1.0)
            };
            assert!(is_last(error_place), "{error}");
            let place = read(&precision.number(value)).1;
            for exact in [value, ends[0], ends[1]] {
                let text = precision.number(exact);
                let (shown, own) = read(&text);
                assert!(own == place && is_last(own), "{text} for {exact} ± {error}");
                assert!((shown - exact).abs() <= 0.52 * unit, "{text} for {exact} ± {error}");
            }
        }
    }

    #[test]
    fn rounding_carries_and_leaves_no_negative_zero() {
        for (value, error, text) in [
            (7.314_062_8, 1.2e-8, "7.314062800 ± 1.2e-8"),
            (9.996, 0.0996, "10.00 ± 0.10"),
            (-0.004, 1.0, "0.0 ± 1.0"),
            (999.999_999_999_999_9, 0.5, "1000.00 ± 0.50"),
            (0.07, 1.0, "0.1 ± 1.0"),
            (22_710.97, 194.6, "22710 ± 190"),
            (6.022e23, 3.1e20, "6.0220e23 ± 3.1e20"),
            (0.0, 2.5e-9, "0.0e-9 ± 2.5e-9"),
            (2.0, 1e-300, "2.0000000000000000 ± 1.0e-300"),
        ] {
            assert_eq!(measured(value, Some(error)), text);
        }
        let narrow = [Some(0.0021), None];
        assert_eq!(Precision::new(0.0052, Some(40.0), &narrow).span(narrow), "0.002 to no end");
    }
}
