//! Work on a part of a vector in host memory, for the Kronecker factors. On a device they
//! work on the tensors themselves.

use std::ops::Range;

use super::queue::{Reduce, Slot};
use super::{Storage, Vectors};

macro_rules! on_host {
    ($vectors:expr, $name:ident => $body:expr) => {{
        $vectors.flush();
        match &mut $vectors.storage {
            Storage::Single($name) => $body,
            Storage::Double($name) => $body,
            Storage::Device(_) => unreachable!("parts are only taken on the host"),
        }
    }};
}

impl Vectors {
    /// Copies `factor` times the elements from `start` on. Those that come out below `least` become 0.
    pub fn read_scaled(
        &mut self,
        slot: Slot,
        start: usize,
        factor: f64,
        least: f32,
        out: &mut [f32],
    ) {
        let scale = |value: f64| {
            Some((factor * value) as f32).filter(|value| value.abs() >= least).unwrap_or(0.0)
        };
        on_host!(self, storage => storage.read_with(slot, start, out, scale));
    }

    /// Sets the elements from `start` on to `factor` times `values`.
    pub fn write_scaled(&mut self, slot: Slot, start: usize, factor: f64, values: &[f32]) {
        let scale = |value: f32| factor * f64::from(value);
        on_host!(self, storage => storage.write_with(slot, start, values, scale));
    }

    /// Multiplies a part of `out` by `factor` and the same part of `by`, if any.
    pub fn multiply_over(&mut self, range: Range<usize>, out: Slot, factor: f64, by: Option<Slot>) {
        if !range.is_empty() {
            on_host!(self, storage => storage.multiply_over(range, out, factor, by));
        }
    }

    /// Reductions that are sums, over a part of the elements. The queue runs first.
    pub fn sums_over<const N: usize>(
        &mut self,
        range: Range<usize>,
        sums: [Reduce; N],
    ) -> [f64; N] {
        if range.is_empty() {
            return [0.0; N];
        }
        on_host!(self, storage => storage.sums_over(range, sums))
    }
}
