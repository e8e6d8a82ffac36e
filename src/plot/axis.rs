//! An even or logarithmic axis, with round ticks at any scale.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

#[derive(Clone)]
pub struct Axis {
    pub range: Range<f64>,
    pub is_log: bool,
}

impl Axis {
    /// With a margin around the finite `values`, and on a logarithmic axis the positive ones.
    pub fn around(values: impl Iterator<Item = f64>, is_log: bool) -> Self {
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
        Self { range: start..end, is_log }
    }

    /// 0 at its start, and 1 at its end.
    pub fn share(&self, value: f64) -> f64 {
        let [value, start, end] = [value, self.range.start, self.range.end]
            .map(|it| if self.is_log { it.max(0.0).log10() } else { it });
        if value.is_nan() { value } else { (value - start) / (end - start) }
    }

    pub fn clamp(&self, value: f64) -> f64 {
        value.clamp(self.range.start, self.range.end)
    }

    fn ticks(&self, most: usize) -> Vec<f64> {
        let Range { start, end } = self.range;
        // From text, so that each is the float nearest to a round number.
        let round =
            |digits: i64, power: i64| format!("{digits}e{power}").parse().unwrap_or(f64::NAN);
        let ticks: Vec<f64> = if self.is_log && end > 10.0 * start {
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
        ticks.into_iter().filter(|tick| (start..=end).contains(tick)).collect()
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
        if *tick == 0.0 || (is_plain(start.max(end)) && (!self.is_log || start > 1e-4)) {
            format!("{tick}")
        } else {
            format!("{tick:e}")
        }
    }
}
