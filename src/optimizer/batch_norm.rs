//! Running statistics that belong to the parameters beside them.
//!
//! One pass over the data takes a running mean from `r` to `a r + (1 − a) m`, where `m` is the mean
//! of the data at these parameters. Burn does not show `a`, so it is measured once, by a pass from a
//! huge `r`. After that every evaluation starts from `r = 0`, and gives `m` at no cost.

use std::collections::HashMap;

use burn::module::Module;
use burn::tensor::Tensor;

use super::flatten::buffers::{BufferValues, Buffers};
use crate::solver::vector::Slot;

/// Dwarfs any statistic, and still fits an f32.
const HUGE: f64 = (1u128 << 90) as f64;

/// Losses that differ by less than this share are the same, on any device.
const SAME_LOSS: f64 = 1e-5;

/// What a pass does to one buffer.
#[derive(Clone, Copy, Debug, PartialEq)]
enum BufferKind {
    /// Nothing, as in a frozen layer.
    Fixed,
    /// It keeps this share `a`.
    Average(f64),
    /// Something else, or the loss depends on it. Every pass starts from the caller's value.
    Other,
}

/// The pass that is due before the kinds are known.
#[derive(Clone, Copy, Debug, PartialEq)]
enum CalibrationPass {
    /// Tells a fixed buffer from one that already has its statistic.
    Perturbed,
    Huge,
}

/// What is known of a model's buffers, from call to call.
#[derive(Clone, Debug)]
pub(super) struct Calibration {
    buffers: Buffers,
    kinds: Vec<BufferKind>,
    due: Option<CalibrationPass>,
    /// At the parameters that the last call returned.
    loss: f64,
}

/// The buffers in one call. Its first evaluation starts from the caller's values.
pub(super) struct RunningStatistics {
    buffers: Buffers,
    given: BufferValues,
    calibration: Option<Calibration>,
    /// The loss of the first evaluation, once that is made.
    first_loss: Option<f64>,
    /// Whether the statistics of the caller's parameters are in hand.
    has_start_statistics: bool,
    /// For each evaluation, by the slot of its gradient: the buffers of a model at that point.
    found: HashMap<Slot, BufferValues>,
}

fn bits(tensor: &Tensor<1>) -> Vec<u8> {
    tensor.to_data().as_bytes().to_vec()
}

fn numbers(tensor: &Tensor<1>) -> Vec<f64> {
    tensor.to_data().iter().collect()
}

fn is_same_loss(a: f64, b: f64) -> bool {
    (a - b).abs() <= SAME_LOSS * a.abs()
}

impl RunningStatistics {
    pub fn of<M: Module>(module: &M, known: Option<Calibration>) -> Option<Self> {
        let buffers = Buffers::of(module)?;
        Some(Self {
            given: buffers.read(module),
            calibration: known.filter(|known| known.buffers == buffers),
            buffers,
            first_loss: None,
            has_start_statistics: false,
            found: HashMap::new(),
        })
    }

    /// What to keep for the next call, after one that ended at `loss`.
    pub fn into_calibration(self, loss: f64) -> Option<Calibration> {
        self.calibration.map(|known| Calibration { loss, ..known })
    }

    /// Whether the start has to be evaluated again.
    pub fn needs_pass(&self) -> bool {
        !self.has_start_statistics
    }

    /// While a pass measures the buffers, and its own loss and gradient mean nothing: the real loss.
    pub fn loss_while_measuring(&self) -> Option<f64> {
        self.first_loss
            .filter(|_| self.calibration.as_ref().is_some_and(|known| known.due.is_some()))
    }

    fn starts(&self) -> BufferValues {
        let Some(known) = self.calibration.as_ref().filter(|_| self.first_loss.is_some()) else {
            return self.given.clone();
        };
        let start = |(given, kind): (&Tensor<1>, &BufferKind)| match (known.due, kind) {
            (Some(CalibrationPass::Perturbed), BufferKind::Fixed) => {
                given.clone().abs() * 2.0 + 1.0
            }
            (Some(CalibrationPass::Huge), BufferKind::Other) => given.full_like(HUGE),
            (None, BufferKind::Average(_)) => given.zeros_like(),
            _ => given.clone(),
        };
        self.given.iter().zip(&known.kinds).map(start).collect()
    }

    /// A copy of `module` for the next evaluation.
    pub fn trial<M: Module>(&self, module: &M) -> M {
        self.with(module, &self.starts())
    }

    /// A copy of `module` with the buffers that belong to the evaluation that wrote `gradient`.
    pub fn at<M: Module>(&self, module: &M, gradient: Slot) -> M {
        self.with(module, self.found.get(&gradient).unwrap_or(&self.given))
    }

    fn with<M: Module>(&self, module: &M, contents: &[Tensor<1>]) -> M {
        let copy = self.buffers.fork(module);
        self.buffers.write(&copy, contents);
        copy
    }

    /// Reads what an evaluation has left in the buffers of its [`Self::trial`].
    pub fn record<M: Module>(&mut self, trial: &M, loss: f64, gradient: Slot) {
        let after = self.buffers.read(trial);
        let Some(first_loss) = self.first_loss else {
            self.first_loss = Some(loss);
            return self.classify(after, loss, gradient);
        };
        let starts = self.loss_while_measuring().map(|_| self.starts());
        let Some(known) = &mut self.calibration else { return };
        if let Some(starts) = starts {
            return known.learn(&starts, &after, is_same_loss(first_loss, loss));
        }
        let statistic = |(after, kind): (Tensor<1>, &BufferKind)| match *kind {
            BufferKind::Average(kept) => after / (1.0 - kept),
            BufferKind::Fixed | BufferKind::Other => after,
        };
        self.found.insert(gradient, after.into_iter().zip(&known.kinds).map(statistic).collect());
        self.has_start_statistics = true;
    }

    /// The first evaluation shows which buffers move, and whether they are right already.
    fn classify(&mut self, after: BufferValues, loss: f64, gradient: Slot) {
        // A NaN stays as it is in either case, and is best replaced.
        let moved: Vec<bool> = (self.given.iter().zip(&after))
            .map(|(given, after)| {
                bits(given) != bits(after) || numbers(after).iter().any(|x| !x.is_finite())
            })
            .collect();
        // An average that stands still may have been dropped from the loss, unless that is the same.
        let holds = |known: &Calibration| {
            known.kinds.iter().zip(&moved).all(|(kind, moved)| match kind {
                BufferKind::Fixed => !moved,
                BufferKind::Average(_) | BufferKind::Other => {
                    *moved || is_same_loss(known.loss, loss)
                }
            })
        };
        let known = self.calibration.take().filter(holds).unwrap_or_else(|| Calibration {
            buffers: self.buffers.clone(),
            kinds: moved
                .iter()
                .map(|moved| if *moved { BufferKind::Other } else { BufferKind::Fixed })
                .collect(),
            due: Some(if moved.contains(&false) {
                CalibrationPass::Perturbed
            } else {
                CalibrationPass::Huge
            }),
            loss,
        });
        let settled = |((given, after), kind): ((&Tensor<1>, Tensor<1>), &BufferKind)| match *kind {
            BufferKind::Average(kept) => is_settled(given, &after, kept).then(|| given.clone()),
            BufferKind::Fixed | BufferKind::Other => Some(after),
        };
        let contents: Option<BufferValues> =
            self.given.iter().zip(after).zip(&known.kinds).map(settled).collect();
        if let Some(contents) = contents.filter(|_| known.due.is_none()) {
            self.found.insert(gradient, contents);
            self.has_start_statistics = true;
        }
        self.calibration = Some(known);
    }
}

/// Whether an average was at its statistic before the pass.
fn is_settled(before: &Tensor<1>, after: &Tensor<1>, kept: f64) -> bool {
    let (before, after) = (numbers(before), numbers(after));
    let floor = 1e-3 * before.iter().fold(0.0, |largest, value| value.abs().max(largest));
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-4 * (1.0 - kept) * (a.abs() + floor);
    floor.is_finite() && before.iter().zip(&after).all(is_close)
}

impl Calibration {
    fn learn(&mut self, starts: &[Tensor<1>], after: &[Tensor<1>], is_same_loss: bool) {
        for (kind, (start, after)) in self.kinds.iter_mut().zip(starts.iter().zip(after)) {
            match (self.due, *kind) {
                (Some(CalibrationPass::Perturbed), BufferKind::Fixed)
                    if bits(start) != bits(after) =>
                {
                    *kind = BufferKind::Other
                }
                (Some(CalibrationPass::Huge), BufferKind::Other) if is_same_loss => {
                    *kind = average(&numbers(after))
                }
                _ => {}
            }
        }
        let goes_on =
            self.due == Some(CalibrationPass::Perturbed) && self.kinds.contains(&BufferKind::Other);
        self.due = goes_on.then_some(CalibrationPass::Huge);
    }
}

/// The kind of a buffer that a pass took from [`HUGE`] to `after`.
fn average(after: &[f64]) -> BufferKind {
    let kept = after.first().map_or(0.0, |first| first / HUGE);
    let is_even = after.iter().all(|value| (value / HUGE - kept).abs() <= 1e-6);
    if is_even && (-1e-6..1.0).contains(&kept) {
        BufferKind::Average(kept)
    } else {
        BufferKind::Other
    }
}
