//! What a checkpoint's header holds. The names of these fields and variants are the format: a new
//! field needs a default, and any other change a new version with a migration.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Damage;

/// The number of one of the checkpoint's vectors.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Vector(pub(super) usize);

/// A variant of a public enum, by the name that configs and reports store.
#[derive(Serialize, Deserialize)]
pub(crate) struct Name(ciborium::Value);

impl Name {
    pub fn of(variant: impl Serialize) -> Self {
        Self(ciborium::Value::serialized(&variant).expect("a unit variant is a string"))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Damage> {
        self.0.deserialized().map_err(|_| Damage(format!("the name {:?} is unknown", self.0)))
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    pub shapes: Vec<Vec<usize>>,
    pub is_double: bool,
    /// For each number, whether the checkpoint has that vector.
    pub slots_in_use: Vec<bool>,
    pub state: Option<State>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    /// The `Method`, and whether the problem supplied a metric.
    pub method: (Name, bool),
    pub at: Iterate,
    pub confinement: Option<Confinement>,
    pub direction: Vector,
    pub rule: Rule,
    pub rescued: bool,
    pub last: Option<Move>,
    pub heading: Option<Heading>,
    pub monitor: Monitor,
    pub repeats: Option<usize>,
    /// A `Stop`.
    pub verdict: Option<Name>,
    pub iterations: usize,
    pub evaluations: usize,
    #[serde(default)]
    pub detail: Option<String>,
    #[serde(default)]
    pub drift: Option<Drift>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Drift {
    pub anchor: Vector,
    pub loss: f64,
    pub iterations: usize,
    /// Whether the rays through the point have yet to be followed.
    pub is_due: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Iterate {
    pub point: Vector,
    pub gradient: Vector,
    pub loss: f64,
    pub gradient_norm: f64,
    pub size: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Confinement {
    pub limits: Limits,
    pub free: Vector,
    pub gradient: Vector,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Limits {
    pub lower: Vector,
    pub upper: Vector,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Rule {
    Learned {
        metric: LearnedMetric,
        cycle: Cycle,
    },
    Conjugate {
        method: Name,
        nash_steps: bool,
        cycle: Cycle,
        last_norm: Option<f64>,
        anchor: Option<Anchor>,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LearnedMetric {
    pub diagonal: Vector,
    pub scale: Option<f64>,
    pub boost: f64,
    pub pairs: Vec<Pair>,
    pub settled: usize,
    /// Since version 2. A run from version 1 starts with none, and learns them as it goes on.
    #[serde(default)]
    pub factored: Factored,
    #[serde(default)]
    pub depth: Option<Depth>,
    /// Pairs dropped so far, which fixes the order of the tensor kernels' sums.
    #[serde(default)]
    pub dropped: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Depth {
    pub pairs: usize,
    pub asymmetry: [f64; 2],
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Factored {
    pub matrices: Vec<Matrix>,
    pub age: usize,
    pub norms: [[f64; 2]; 2],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Matrix {
    pub start: usize,
    pub sides: [Side; 2],
    pub pairs: usize,
    pub weight: f64,
    pub units: [f64; 2],
    pub gain: f64,
    pub misfit: f64,
    pub is_used: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Side {
    pub width: usize,
    pub moments: [Vec<f32>; 2],
    pub roots: [Vec<f32>; 2],
    pub diagonal: Vec<f32>,
    pub misfit: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Pair {
    pub step: Vector,
    pub change: Vector,
    pub products: Vec<f64>,
    pub stretch: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Cycle {
    pub length: usize,
    pub centre: Option<(Vector, f64)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub direction: Vector,
    pub change: Vector,
    pub curvature: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Move {
    pub step: Vector,
    pub change: Vector,
    pub multiple: f64,
    pub slope: f64,
    pub gained: bool,
    pub fall: Option<f64>,
    pub break_cause: Option<Break>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Break {
    Bounds,
    Changed,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Heading {
    pub guess: Option<f64>,
    pub capped: bool,
    pub is_newton: bool,
    pub second_axis: Option<Vector>,
    pub is_fresh: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Monitor {
    pub epsilon: f64,
    pub start_loss: f64,
    pub start_gradient: f64,
    pub start_size: f64,
    pub lowest_loss: f64,
    pub extent: f64,
    pub measured_noise: f64,
    pub loss_mark: f64,
    pub gradient_mark: f64,
    pub iterations: usize,
    pub idle: usize,
    pub negligible: usize,
    pub stalls: usize,
    pub saw_minus_infinity: bool,
    #[serde(default)]
    pub audits: Option<(f64, usize)>,
    #[serde(default)]
    pub rounding: Rounding,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Rounding {
    pub loss: f64,
    pub gradient: f64,
    pub explained: f64,
}
