//! What a cell's value means under its format: the number that it would be if the sheet were saved as text.

use calamine::Data;
use jiff::SignedDuration;

use crate::model::dates::{self, CellKind};
use crate::table::grid::Content;

/// The formats that change a number's meaning, besides those of dates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Percent,
    /// With no day or year.
    Time,
}

impl Format {
    /// Of a number format by its `id`, or by its `code` if it is not built in.
    pub fn of(id: u32, code: Option<&str>) -> Option<Self> {
        let Some(code) = code else {
            return match id {
                9 | 10 => Some(Self::Percent),
                18..=21 | 45..=47 => Some(Self::Time),
                _ => None,
            };
        };
        // Only the first section counts, without its literal text, colours and conditions.
        let (mut letters, mut marks) = (code.chars(), String::new());
        while let Some(letter) = letters.next().filter(|it| *it != ';') {
            match letter {
                '\\' | '_' | '*' => _ = letters.next(),
                '"' => _ = letters.find(|it| *it == '"'),
                '[' => {
                    let inner: String = letters.by_ref().take_while(|it| *it != ']').collect();
                    marks.extend(inner.chars().all(|it| "hmsHMS".contains(it)).then_some('h'));
                }
                _ => marks.push(letter.to_ascii_lowercase()),
            }
        }
        match () {
            _ if marks.contains('%') => Some(Self::Percent),
            _ if marks.contains(['h', 's']) && !marks.contains(['d', 'y']) => Some(Self::Time),
            _ => None,
        }
    }
}

/// To the 15 digits that a spreadsheet keeps, which removes what a change of unit adds.
fn rounded(value: f64) -> f64 {
    format!("{value:.14e}").parse().unwrap_or(value)
}

fn shown(number: f64) -> String {
    match number.abs() {
        0.0 | 1e-5..1e16 => number.to_string(),
        _ => format!("{number:e}"),
    }
}

fn time(seconds: f64) -> (String, Content) {
    let (seconds, sign) = (rounded(seconds), if seconds < 0.0 { "-" } else { "" });
    let nanoseconds = (seconds.abs() * 1e9).round() as u128;
    let (whole, fraction) = (nanoseconds / 1_000_000_000, nanoseconds % 1_000_000_000);
    let text =
        format!("{sign}{}:{:02}:{:02}.{fraction:09}", whole / 3600, whole / 60 % 60, whole % 60);
    (
        text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        Content::Number(CellKind::Time, seconds),
    )
}

/// Its text and its content, unless it is empty.
pub(super) fn read(value: Data, format: Option<Format>) -> Option<(String, Content)> {
    let number = |number: f64| match format {
        _ if !number.is_finite() => (number.to_string(), Content::Text),
        Some(Format::Percent) => {
            let percent = rounded(100.0 * number);
            (shown(percent) + "%", Content::Number(CellKind::Percent, percent))
        }
        _ => (shown(number), Content::Number(CellKind::Plain, number)),
    };
    Some(match value {
        Data::Int(whole) => number(whole as f64),
        Data::Float(value) => number(value),
        Data::Bool(value) => number(value.into()),
        Data::DateTime(date)
            if date.is_duration() || date.as_f64() < 1.0 || format == Some(Format::Time) =>
        {
            time(date.as_f64() * dates::DAY)
        }
        Data::DateTime(date) => match date.to_ymd_hms_milli() {
            (year, month, day, 0, 0, 0, 0) => {
                (format!("{year:04}-{month:02}-{day:02}"), Content::Text)
            }
            (year, month, day, hour, minute, second, rest) => (
                format!(
                    "{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{rest:03}"
                ),
                Content::Text,
            ),
        },
        Data::DateTimeIso(text) | Data::DurationIso(text) => match duration(&text) {
            Some(seconds) => time(seconds),
            None => (text, Content::Text),
        },
        Data::String(text) if text.trim().is_empty() => return None,
        Data::String(text) => (text.replace(char::is_control, " "), Content::Text),
        Data::Error(error) => (error.to_string(), Content::Text),
        Data::Empty => return None,
    })
}

/// The seconds of a duration of ISO 8601, such as `PT1H30M` or `P1DT2H`.
fn duration(text: &str) -> Option<f64> {
    let (sign, text) = text.strip_prefix('-').map_or((1.0, text), |rest| (-1.0, rest));
    let (days, rest) = text.strip_prefix('P')?.split_once('D').unwrap_or(("0", &text[1..]));
    let rest =
        if rest.is_empty() { SignedDuration::ZERO } else { format!("P{rest}").parse().ok()? };
    Some(sign * (days.parse::<f64>().ok()? * dates::DAY + rest.as_secs_f64()))
}
