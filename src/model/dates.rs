//! Dates as days since 1970, and times as seconds, in tables and in formulas alike.
#![cfg_attr(not(feature = "table"), allow(dead_code))]

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};

use crate::error::Error;

pub const DAY: f64 = 86_400.0;

fn whole<T: std::str::FromStr>(text: &str, digits: std::ops::RangeInclusive<usize>) -> Option<T> {
    text.parse()
        .ok()
        .filter(|_| digits.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit()))
}

/// `h:mm:ss`, with any number of hours and a fraction. After a date, `h:mm` and AM or PM will do.
fn seconds(text: &str, follows_date: bool) -> Option<f64> {
    let (text, half) = match text.rsplit_once([' ', '\u{202f}']) {
        Some((text, half)) => {
            (text, Some(["am", "pm"].iter().position(|it| it.eq_ignore_ascii_case(half))?))
        }
        None => (text, None),
    };
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) =
        rest.split_once(':').or((follows_date || half.is_some()).then_some((rest, "00")))?;
    let (seconds, fraction) = seconds.split_once(['.', ',']).unwrap_or((seconds, "0"));
    let [minutes, seconds] =
        [minutes, seconds].map(|part| whole::<f64>(part, 2..=2).filter(|part| *part < 60.0));
    let hours = match (whole::<u32>(hours, 1..=6)?, half) {
        (hours @ 1..=12, Some(half)) => hours % 12 + 12 * half as u32,
        (hours, None) if hours < 24 || !follows_date => hours,
        _ => return None,
    };
    let fraction = whole::<f64>(fraction, 1..=18)? / 10f64.powi(fraction.len() as i32);
    Some(3600.0 * f64::from(hours) + 60.0 * minutes? + seconds? + fraction)
}

fn days(date: DateTime) -> f64 {
    date.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0)).as_secs_f64() / DAY
}

/// For a date with the year last, the readings are with the month first and with the day first.
pub fn read(text: &str) -> Option<(CellKind, Interpretations)> {
    let (sign, unsigned) = text.strip_prefix('-').map_or((1.0, text), |rest| (-1.0, rest));
    if let Some(seconds) = seconds(unsigned, false).map(|seconds| sign * seconds) {
        return Some((CellKind::Time, Interpretations([seconds; 2])));
    }
    let (date, time) =
        text.split_once([' ', 'T']).map_or((text, None), |(date, time)| (date, Some(time.trim())));
    let mark = date.chars().find(|letter| matches!(letter, '-' | '/' | '.'))?;
    let [first, second, third] = date.splitn(3, mark).collect::<Vec<_>>()[..] else { return None };
    if let (4, Ok(instant)) = (first.len(), text.parse::<Timestamp>()) {
        return Some((
            CellKind::Instant,
            Interpretations([instant.as_duration().as_secs_f64() / DAY; 2]),
        ));
    }
    let share = time.map_or(Some(0.0), |time| seconds(time, true))? / DAY;
    let on = |year: &str, month: &str, day: &str| {
        Some(
            days(
                Date::new(whole(year, 4..=4)?, whole(month, 1..=2)?, whole(day, 1..=2)?)
                    .ok()?
                    .into(),
            ) + share,
        )
    };
    match (on(first, second, third), [on(third, first, second), on(third, second, first)]) {
        (Some(days), _) => Some((CellKind::Date, Interpretations([days; 2]))),
        (None, [None, None]) => None,
        (None, either) => Some((
            CellKind::LocalDate,
            Interpretations(either.map(|days| days.unwrap_or(f64::NAN))),
        )),
    }
}

/// The value of a quoted name in a formula, if that is a date or a time.
pub fn literal(text: &str) -> Result<Option<f64>, Error> {
    let fault = |advice: &str| Err(input_error!("{text:?} cannot be read: {advice}"));
    match read(text).map(|it| it.1.0) {
        Some([a, b]) if (a - b).abs() > 0.0 => {
            fault("its day and month could be either, so write it as 2024-03-31")
        }
        Some([a, b]) => Ok(Some(a.max(b))),
        // The rarer forms of ISO 8601.
        None => match text.parse().map(days) {
            Ok(days) => Ok(Some(days)),
            Err(_) => advice(text).map_or(Ok(None), fault),
        },
    }
}

/// Why text that resembles a date or a time cannot be read.
pub fn advice(text: &str) -> Option<&'static str> {
    let count = |marks: &[char]| text.matches(marks).count();
    match (count(&[':']), count(&['/', '-', '.'])) {
        _ if !text.starts_with(|letter: char| letter.is_ascii_digit()) => None,
        (_, 2..) => Some("if it is a date, write it as 2024-03-31"),
        (1, _) => {
            Some("it could be hours and minutes, or minutes and seconds, so write it as h:mm:ss")
        }
        _ => None,
    }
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
    pub fn is_date(self) -> bool {
        matches!(self, Self::Date | Self::Instant | Self::LocalDate)
    }
}
