//! Why nothing lowers the loss any more: a minimum, or one of the things that look like one.

use super::line::Probe;
use super::run::Run;
use super::{Halt, Stop};
use crate::search::{Line, Sample};
use crate::vector::Reduce;

/// How often the loss must repeat itself before a stop is put down to anything but noise. A random
/// closure with few outcomes can fake a zero gradient for several draws, but hardly a whole descent.
const REPEATS_AT_A_MINIMUM: usize = 2;
const REPEATS_IN_DOUBT: usize = 16;

impl Run<'_, '_> {
    pub fn conclude(&mut self) -> Result<Stop, Halt> {
        let stop = match self.state.verdict {
            Some(stop) => stop,
            None if self.state.at.gradient_norm == 0.0 => Stop::GradientTolerance,
            None => self.diagnose()?,
        };
        self.state.verdict = Some(stop);
        let needed =
            if stop == Stop::PrecisionLimit { REPEATS_AT_A_MINIMUM } else { REPEATS_IN_DOUBT };
        while *self.state.repeats.get_or_insert(0) < needed {
            if !self.repeats_itself()? {
                (self.state.verdict, self.state.repeats) =
                    (Some(Stop::NoisyLoss), Some(REPEATS_IN_DOUBT));
                return Ok(Stop::NoisyLoss);
            }
            self.state.repeats = self.state.repeats.map(|repeats| repeats + 1);
        }
        Ok(stop)
    }

    fn repeats_itself(&mut self) -> Result<bool, Halt> {
        let (at, gradient) = (self.state.at, self.evaluator.vectors.take());
        let loss = self.evaluator.evaluate(at.point, gradient);
        let vectors = &mut *self.evaluator.vectors;
        vectors.combine(gradient, [(1.0, gradient), (-1.0, at.gradient)]);
        // Two draws may share a loss. Other gradients at a minimum are rounding, which a device
        // need not repeat, so only a zero one is compared.
        let stays_zero = at.gradient_norm > 0.0
            || self.state.confinement.is_some()
            || vectors.measure(Reduce::Largest(gradient)) == 0.0;
        vectors.release([gradient]);
        Ok((loss? - at.loss).abs() <= self.state.monitor.plausible_noise(at.loss) && stays_zero)
    }

    /// Looks a short way along `−g`.
    fn diagnose(&mut self) -> Result<Stop, Halt> {
        let (at, gradient, noise) = (self.state.at, self.state.free_gradient(), self.noise());
        if self.state.monitor.has_run_away(&at) {
            return Ok(Stop::Unbounded);
        }
        let (vectors, direction) = (&mut *self.evaluator.vectors, self.state.direction);
        vectors.combine(direction, [(-at.gradient_norm.recip().min(f64::MAX), gradient)]);
        let [slope, weight, magnitude] = [
            Reduce::Dot(gradient, direction),
            Reduce::Dot(direction, direction),
            Reduce::AbsDot(direction, at.point),
        ]
        .map(|reduction| vectors.reduce(reduction))
        .map(|pending| vectors.get(pending));
        let origin = Sample { step: 0.0, value: at.loss, slope, cosine: 1.0, deflected: false };

        // First at the scale of the variables that −g moves. They may be 0, so then at that of all.
        let reach = self.evaluator.problem.epsilon().cbrt();
        let extent = if self.state.monitor.extent > 0.0 { self.state.monitor.extent } else { 1.0 };
        let mut probe = Probe::new(self.evaluator, at, self.state.confinement, direction);
        let stop =
            inspect(&mut probe, origin, reach * magnitude / weight, noise).and_then(|near| {
                match near {
                    Stop::PrecisionLimit => Ok(near),
                    _ => inspect(&mut probe, origin, reach * extent, noise).map(|far| {
                        if far == Stop::PrecisionLimit || near == Stop::Stalled {
                            far
                        } else {
                            near
                        }
                    }),
                }
            });
        probe.finish(None);
        stop
    }
}

/// Past a smooth minimum the slope grows with the step; past a kink it has jumped once and stays.
fn inspect(line: &mut Probe<'_, '_>, origin: Sample, step: f64, noise: f64) -> Result<Stop, Halt> {
    if !step.is_normal() {
        return Ok(Stop::Stalled);
    }
    let far = line.sample(step)?;
    if !far.is_finite() {
        return Ok(Stop::DomainEdge);
    }
    if far.slope < 0.0 {
        let expected_fall = -step * origin.slope;
        let contradicts = far.value > origin.value + noise
            || (expected_fall > 16.0 * noise && far.value >= origin.value);
        return Ok(if contradicts { Stop::GradientMismatch } else { Stop::Stalled });
    }
    let near = line.sample(step / 16.0)?;
    let is_smooth = far.deflected || near.slope - origin.slope <= 0.5 * (far.slope - origin.slope);
    Ok(if is_smooth { Stop::PrecisionLimit } else { Stop::NotSmooth })
}
