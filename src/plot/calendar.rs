//! The ticks of an axis of dates, whose numbers are days since 1970.

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime, date};

const DAY: f64 = 86_400.0;
const MONTH_IN_DAYS: f64 = 30.44;
const EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);

const STEPS_IN_SECONDS: [f64; 10] = [1.0, 2.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 900.0, 1800.0];
const STEPS_IN_HOURS: [f64; 10] = [1.0, 2.0, 3.0, 6.0, 12.0, 24.0, 48.0, 96.0, 168.0, 336.0];
const STEPS_IN_MONTHS: [usize; 14] =
    [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 6000, 24_000, 120_000];

/// An axis of fewer days than this has the time of day in its labels, and ticks within a day.
const SHORT: f64 = 3.0;

pub fn moment(days: f64) -> Option<DateTime> {
    EPOCH.checked_add(SignedDuration::from_secs((days * DAY).round() as i64)).ok()
}

/// At most so many within the range, and perhaps some beyond it.
pub fn ticks(start: f64, end: f64, most: usize) -> Vec<f64> {
    // Labels with the time of day are twice as wide.
    let least = if end - start < SHORT {
        (end - start) / most.div_ceil(2) as f64
    } else {
        ((end - start) / most as f64).max(1.0)
    };
    let mut steps = STEPS_IN_SECONDS.into_iter().chain(STEPS_IN_HOURS.map(|hours| 3600.0 * hours));
    if let Some(step) = steps.find(|step| *step >= least * DAY) {
        let first = (start * DAY / step).floor();
        return (0..=most + 1).map(|count| (first + count as f64) * step / DAY).collect();
    }
    let step = STEPS_IN_MONTHS.into_iter().find(|months| *months as f64 * MONTH_IN_DAYS >= least);
    let (Some(step), Some(start)) = (step, moment(start)) else { return Vec::new() };
    let first =
        (12 * i32::from(start.year()) + i32::from(start.month()) - 1).div_euclid(step as i32);
    let tick = |count: i32| {
        let month = (first + count) * step as i32;
        let day =
            Date::new(month.div_euclid(12).try_into().ok()?, month.rem_euclid(12) as i8 + 1, 1)
                .ok()?;
        Some(day.duration_since(EPOCH.date()).as_secs_f64() / DAY)
    };
    (0..=most as i32 + 1).filter_map(tick).collect()
}

/// On an axis that spans so many days.
pub fn label(days: f64, span: f64) -> String {
    let format = match span {
        _ if span * DAY < 600.0 => "%Y-%m-%d %H:%M:%S",
        ..SHORT => "%Y-%m-%d %H:%M",
        ..120.0 => "%Y-%m-%d",
        ..1500.0 => "%Y-%m",
        _ => "%Y",
    };
    moment(days).map_or(String::new(), |it| it.strftime(format).to_string())
}
