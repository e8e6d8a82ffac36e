//! The variables whose terms are too small for the loss to show, but whose gradient is still accurate.
//!
//! A step of `√ε` times every variable changes the gradient by `y`. Where `|g| > |y|`, a variable is
//! further than that from its best value. If the loss cannot show the way there, the slopes can, as long as
//! the other variables stay where they are.

use super::oracle::Interrupted;
use super::probe::Prober;
use crate::solver::preconditioner::Lbfgs;
use crate::solver::vector::{Map, Reduce, Slot, Vectors};

/// The terms of one probe may cancel.
const PROBES: usize = 2;

/// Keeps these random directions apart from those of the other stages.
const FIRST_SEED: usize = 400;

/// The loss hides a variable if the effect of doubling it is below this multiple of the noise.
const NOISE_MULTIPLE: f64 = 1e3;
/// The first step changes no variable by more than this share, since no value would show an overshoot.
const FIRST_STEP: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
pub(super) struct HiddenTest {
    /// `Σ |y|`
    pub response: Slot,
    probes: usize,
}

/// Two vectors of 1 and 0, which last until the next probe.
#[derive(Clone, Copy)]
pub(super) struct Hidden {
    all: Slot,
    /// Those of them that are short of their best value.
    short: Slot,
}

impl HiddenTest {
    pub fn new(vectors: &mut Vectors) -> Self {
        let response = vectors.take();
        vectors.map(response, Map::Fill(0.0));
        Self { response, probes: 0 }
    }

    /// None unless some hidden variable is short of its best value.
    pub fn run(
        &mut self,
        prober: &mut Prober<'_>,
        noise: f64,
    ) -> Result<Option<Hidden>, Interrupted> {
        let (point, gradient, epsilon) = (prober.at.point, prober.gradient(), prober.epsilon());
        let (all, short, response) = (prober.step, prober.change, self.response);
        let (tiny, outward) = (prober.tiny(), prober.direction);
        while self.probes < PROBES {
            prober.aim_at_random(point, FIRST_SEED + self.probes);
            let probe = prober.probe(epsilon.sqrt())?;
            self.probes += 1;
            let vectors = prober.vectors();
            vectors.map(response, Map::Sizes(1.0, response, short));
            vectors.combine(all, [(epsilon.sqrt().recip(), response)]);
            vectors.map(all, Map::Sizes(1.0, all, gradient));
            vectors.map(short, Map::Fill(tiny));
            vectors.map(short, Map::Sizes(1.0, short, point));
            vectors.map(all, Map::Product(1.0, all, short));
            // The second term is the rise from rounding the variables.
            let least = NOISE_MULTIPLE * (noise + epsilon * probe.curvature.abs());
            vectors.map(short, Map::Fill(least));
            vectors.map(all, Map::Exceeds(short, 1.0, all));
            // A variable that is all but 0, and is heading there, has arrived.
            vectors.map(outward, Map::Product(-least.recip().min(f64::MAX), gradient, point));
            vectors.map(short, Map::Sizes(0.5, outward, outward));
            vectors.combine(outward, [(1.0, outward), (1.0, short)]);
            vectors.map(short, Map::Fill(tiny));
            vectors.map(short, Map::Exceeds(point, 1.0, short));
            vectors.map(outward, Map::Sizes(1.0, outward, short));
            vectors.map(outward, Map::Exceeds(outward, 0.0, short));
            vectors.map(short, Map::Exceeds(gradient, 1.0, response));
            vectors.map(short, Map::Product(1.0, short, outward));
            vectors.map(short, Map::Product(1.0, short, all));
            if probe.is_outside_domain || vectors.measure(Reduce::Largest(short)) == 0.0 {
                return Ok(None);
            }
        }
        Ok(Some(Hidden { all, short }))
    }
}

impl Hidden {
    /// A preconditioner that scales each hidden variable by its size, and holds the others. The direction
    /// becomes its first step.
    pub fn preconditioner(&self, prober: &mut Prober<'_>) -> Lbfgs {
        let (point, gradient, direction) = (prober.at.point, prober.gradient(), prober.direction);
        let (floor, vectors) = (prober.epsilon() * prober.monitor.extent(), prober.vectors());
        let sizes = vectors.take();
        vectors.map(sizes, Map::Fill(floor));
        vectors.map(sizes, Map::Sizes(1.0, sizes, point));
        vectors.map(sizes, Map::Product(1.0, sizes, self.all));
        vectors.map(direction, Map::Product(1.0, sizes, gradient));
        let [size, effect] = [sizes, direction].map(|it| vectors.measure(Reduce::Largest(it)));
        vectors.map(direction, Map::Product(-FIRST_STEP / effect, direction, sizes));
        vectors.map(sizes, Map::SquaredScale(size.recip(), sizes));
        Lbfgs::with_diagonal(sizes)
    }

    /// The largest that is short of its best value, unless it is on its way to 0.
    pub fn largest(&self, prober: &mut Prober<'_>) -> Option<usize> {
        let (values, point) = (self.short, prober.at.point);
        let tiny = prober.tiny();
        let vectors = prober.vectors();
        vectors.map(values, Map::Product(1.0, values, point));
        (vectors.measure(Reduce::Largest(values)) > tiny).then(|| vectors.index_of_largest(values))
    }
}
