//! An even or logarithmic axis, or one of dates, with round ticks at any scale.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use super::calendar;

/// Between the place of 0 and this multiple of it, a logarithmic axis is broken.
pub(crate) const ZERO_GAP: f64 = 3.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Scale {
    #[default]
    Linear,
    /// It may show 0 at this place.
    Log(Option<f64>),
    /// Days since 1970.
    Dates,
}

impl Scale {
    pub fn is_log(self) -> bool {
        matches!(self, Self::Log(_))
    }

    /// Where it shows 0, if it is logarithmic and does.
    pub fn place_of_zero(self) -> Option<f64> {
        if let Self::Log(zero) = self { zero } else { None }
    }
}

#[derive(Clone)]
pub struct Axis {
    pub range: Range<f64>,
    scale: Scale,
}

impl Axis {
    /// With a margin around the finite `values`, and on a logarithmic axis the positive ones.
    pub fn around(values: impl Iterator<Item = f64>, scale: Scale) -> Self {
        let is_log = scale.is_log();
        let even = values
            .map(|value| if is_log { value.log10() } else { value })
            .filter(|value| value.abs() < 1e300);
        let (least, most) = even
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), value| {
                (least.min(value), most.max(value))
            });
        let ends = match 0.04 * (most - least) {
            _ if least > most => [0.0, 1.0],
            margin if margin > 1e-14 * most.abs() + 1e-300 => [least - margin, most + margin],
            _ if most.is_normal() => [least - 0.5 * most.abs(), most + 0.5 * most.abs()],
            _ => [-1.0, 1.0],
        };
        let [start, end] =
            ends.map(|end| if is_log { 10f64.powf(end.clamp(-305.0, 305.0)) } else { end });
        // The calendar ends with the year 9999.
        let is_beyond =
            scale == Scale::Dates && [start, end].iter().any(|it| calendar::moment(*it).is_none());
        Self { range: start..end, scale: if is_beyond { Scale::Linear } else { scale } }
    }

    /// 0 at its start, and 1 at its end.
    pub fn share(&self, value: f64) -> f64 {
        let [value, start, end] = [value, self.range.start, self.range.end]
            .map(|it| if self.scale.is_log() { it.max(0.0).log10() } else { it });
        if value.is_nan() { value } else { (value - start) / (end - start) }
    }

    fn ticks(&self, most: usize) -> Vec<f64> {
        let Range { start, end } = self.range;
        // From text, so that each is the float nearest to a round number.
        let round =
            |digits: i64, power: i64| format!("{digits}e{power}").parse().unwrap_or(f64::NAN);
        let ticks: Vec<f64> = if self.scale == Scale::Dates {
            calendar::ticks(start, end, most)
        } else if self.scale.is_log() && end > 10.0 * start {
            let (first, last) = (start.log10().floor() as i64, end.log10().ceil() as i64);
            let stride = ((last - first - 1) as usize).div_ceil(most).max(1) as i64;
            let digits: &[i64] = if end < 300.0 * start { &[1, 3] } else { &[1] };
            let powers = (first..=last).filter(|power| power % stride == 0);
            powers.flat_map(|power| digits.iter().map(move |digit| round(*digit, power))).collect()
        } else {
            let least = (end - start) / most as f64;
            let power = least.log10().floor() as i64;
            let digit =
                [1, 2, 5].into_iter().find(|digit| round(*digit, power) >= least).unwrap_or(10);
            let first = (start / round(digit, power)).floor() as i64;
            (first..=first + most as i64 + 1).map(|count| round(count * digit, power)).collect()
        };
        let zero = self.scale.place_of_zero();
        let ticks =
            ticks.into_iter().filter(|tick| zero.is_none_or(|zero| *tick > ZERO_GAP * zero));
        zero.into_iter().chain(ticks).filter(|tick| (start..=end).contains(tick)).collect()
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        first + (self.share(*value).clamp(0.0, 1.0) * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            Vec::new()
        } else {
            self.ticks(hint.max_num_points().max(2))
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, tick: &f64) -> String {
        let is_plain = |size: f64| (1e-3..1e6).contains(&size.abs());
        let (start, end) = (self.range.start.abs(), self.range.end.abs());
        if self.scale == Scale::Dates {
            calendar::label(*tick, self.range.end - self.range.start)
        } else if self.scale == Scale::Log(Some(*tick)) {
            "0".into()
        } else if *tick == 0.0
            || (is_plain(start.max(end)) && (!self.scale.is_log() || start > 1e-4))
        {
            format!("{tick}")
        } else {
            format!("{tick:e}")
        }
    }
}
