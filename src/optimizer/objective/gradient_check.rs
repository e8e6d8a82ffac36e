//! A closure's gradient against finite differences of its loss.

use std::fmt;

use burn::module::Module;
use burn::optim::GradientsParams;

use crate::error::Error;
use crate::optimizer::flatten::FlatModule;

/// Of a larger tensor, this many elements are checked singly, and all together along one direction.
const MOST_ELEMENTS: usize = 64;

/// Multiples of the usual difference step, tried in turn, since the right one depends on the loss.
const STEP_FACTORS: [f64; 6] = [1.0, 30.0, 1e-2, 1e4, 1e-5, 1e-10];

/// A derivative on which the closure and finite differences disagree.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Disagreement {
    /// An element, such as `layer.weight[3]`, or a large tensor as a whole.
    pub name: String,
    /// What the closure's gradient gives.
    pub gradient: f64,
    /// What differences of its loss give.
    pub finite_difference: f64,
}

/// The result of [`check_gradient`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GradientCheck {
    /// How many derivatives were compared.
    pub checked: usize,
    /// Those that differ by more than the error of the differences explains.
    pub disagreements: Vec<Disagreement>,
}

impl GradientCheck {
    /// Whether every derivative agrees.
    pub fn passed(&self) -> bool {
        self.disagreements.is_empty()
    }
}

impl fmt::Display for GradientCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} of {} derivatives disagree with finite differences",
            self.disagreements.len(),
            self.checked
        )?;
        for Disagreement { name, gradient, finite_difference } in self.disagreements.iter().take(10)
        {
            write!(
                f,
                "\n  {name}: the gradient is {gradient:.6e}, but the loss changes at {finite_difference:.6e}"
            )?;
        }
        Ok(())
    }
}

/// Compares the gradient that `closure` returns for `model` with central differences of its loss,
/// and names the parameters that disagree. It takes about four calls for each element checked.
///
/// # Errors
/// If the model has no trainable parameter, or the loss is not finite at or around it.
pub fn check_gradient<M: Module>(
    model: &M,
    mut closure: impl FnMut(M) -> (f64, GradientsParams),
) -> Result<GradientCheck, Error> {
    let mut flat = FlatModule::new(model.clone())?;
    let (point, epsilon, names) = (flat.numbers(None), flat.layout.epsilon(), flat.layout.names());
    let (loss, gradients) = closure(flat.at(&point, true));
    let gradient = flat.flatten(gradients)?;

    let mut directions: Vec<(String, Vec<(usize, f64)>)> = Vec::new();
    for segment in &flat.layout.segments {
        let stride = segment.range.len().div_ceil(MOST_ELEMENTS);
        directions.extend(
            segment
                .range
                .clone()
                .step_by(stride)
                .map(|index| (names[index].clone(), vec![(index, 1.0)])),
        );
        if stride > 1 {
            // Weights with no pattern, so that errors do not cancel.
            directions.push((
                segment.name.clone(),
                segment.range.clone().map(|index| (index, (index as f64).powi(2).cos())).collect(),
            ));
        }
    }

    let mut check = GradientCheck { checked: directions.len(), disagreements: Vec::new() };
    for (name, direction) in directions {
        let claimed: f64 = direction.iter().map(|&(index, weight)| gradient[index] * weight).sum();
        let size = direction.iter().map(|&(index, _)| point[index].abs()).fold(0.0, f64::max);
        let mut difference = |step: f64| {
            let [ahead, behind] = [step, -step].map(|step| {
                let mut moved = point.clone();
                direction.iter().for_each(|&(index, weight)| moved[index] += step * weight);
                closure(flat.at(&moved, true)).0
            });
            (ahead - behind) / (2.0 * step)
        };
        let tolerance = 10.0 * epsilon.powf(0.4) * claimed.abs();
        let mut best: Option<(f64, f64)> = None;
        for factor in STEP_FACTORS {
            let step = factor * epsilon.cbrt() * if size > 0.0 { size } else { 1.0 };
            if step <= 16.0 * epsilon * size {
                continue;
            }
            let (wide, narrow) = (difference(step), difference(0.5 * step));
            let uncertainty =
                (wide - narrow).abs() + 8.0 * epsilon * (loss.abs() + narrow.abs() * size) / step;
            // Agreement is no accident, whereas a step far too long can seem the most certain.
            let agrees = (narrow - claimed).abs() < tolerance;
            if agrees || uncertainty < best.map_or(f64::INFINITY, |(_, least)| least) {
                best = Some((narrow, uncertainty));
            }
            if agrees {
                break;
            }
        }
        let (measured, uncertainty) = best.ok_or_else(|| {
            input_error!(
                "the loss is not finite around `{name}`, so its gradient cannot be checked"
            )
        })?;
        if !claimed.is_finite() || (measured - claimed).abs() > tolerance + 4.0 * uncertainty {
            check.disagreements.push(Disagreement {
                name,
                gradient: claimed,
                finite_difference: measured,
            });
        }
    }
    Ok(check)
}
