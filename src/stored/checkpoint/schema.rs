//! What a checkpoint's header holds. The serialized names of these fields and variants are the format:
//! a new field needs a default, and any other change a new version with a migration.

use burn::store::RecordError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The number of one of the checkpoint's vectors.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct VectorId(pub(super) usize);

/// The same, for one of any length and float type. None stands for an empty one.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ArrayId(pub(super) Option<usize>);

/// A variant of a public enum, by the name that configs and reports store.
#[derive(Serialize, Deserialize)]
pub(crate) struct VariantName(ciborium::Value);

impl VariantName {
    pub fn of(variant: impl Serialize) -> Self {
        Self(ciborium::Value::serialized(&variant).expect("a unit variant is a string"))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Damage> {
        self.0.deserialized().map_err(|_| Damage(format!("the name {:?} is unknown", self.0)))
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct CheckpointHeader {
    pub shapes: Vec<Vec<usize>>,
    pub is_double: bool,
    /// For each number, whether the checkpoint has that vector.
    pub slots_in_use: Vec<bool>,
    pub state: Option<StateRecord>,
    #[serde(default)]
    pub constraints: Option<ConstraintsRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ConstraintsRecord {
    /// The name of each, whether it is an equality, and its shape.
    pub signatures: Vec<(String, bool, Vec<usize>)>,
    pub is_restoring: bool,
    pub multipliers: ArrayId,
    pub penalty: f64,
    pub offset: f64,
    pub scales: ArrayId,
    pub sizes: ArrayId,
    /// The point at which the scales were measured, and the scales of the start.
    pub origin: Option<[ArrayId; 2]>,
    pub magnitude: f64,
    pub first_magnitude: f64,
    pub loss_slope: f64,
    pub are_sizes_measured: bool,
    pub stiffness: f64,
    pub inexactness: f64,
    pub norms: Option<[f64; 2]>,
    pub setbacks: usize,
    pub previous: Option<[ArrayId; 2]>,
    pub is_at_rounding: bool,
    pub was_softened: bool,
    pub end: Option<[f64; 2]>,
    pub iterations: usize,
    pub evaluations: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StateRecord {
    /// The `Method`, and whether the problem supplied a preconditioner.
    pub method: (VariantName, bool),
    pub at: IterateRecord,
    #[serde(rename = "confinement")]
    pub active_set: Option<ActiveSetRecord>,
    pub direction: VectorId,
    pub rule: RuleRecord,
    pub rescued: bool,
    pub last: Option<LastStepRecord>,
    #[serde(rename = "heading")]
    pub hint: Option<HintRecord>,
    pub monitor: MonitorRecord,
    pub repeats: Option<usize>,
    /// A `Stop`.
    pub verdict: Option<VariantName>,
    pub iterations: usize,
    pub evaluations: usize,
    #[serde(default)]
    pub detail: Option<String>,
    #[serde(default)]
    pub drift: Option<DriftRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DriftRecord {
    #[serde(rename = "anchor")]
    pub origin: VectorId,
    pub loss: f64,
    pub iterations: usize,
    /// Whether the rays through the point have yet to be tested.
    pub is_due: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct IterateRecord {
    pub point: VectorId,
    pub gradient: VectorId,
    pub loss: f64,
    pub gradient_norm: f64,
    pub size: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ActiveSetRecord {
    pub limits: LimitsRecord,
    pub free: VectorId,
    pub gradient: VectorId,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LimitsRecord {
    pub lower: VectorId,
    pub upper: VectorId,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum RuleRecord {
    Learned {
        #[serde(rename = "metric")]
        preconditioner: LbfgsRecord,
        cycle: CycleRecord,
        /// Since version 3. An older run counts its steps to the handover from where it is resumed.
        #[serde(default)]
        long_run: Option<LongRunRecord>,
    },
    Conjugate {
        method: VariantName,
        nash_steps: bool,
        cycle: CycleRecord,
        last_norm: Option<f64>,
        #[serde(rename = "anchor")]
        restart: Option<RestartDirectionRecord>,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LbfgsRecord {
    pub diagonal: VectorId,
    pub scale: Option<f64>,
    #[serde(rename = "boost")]
    pub overscaling: f64,
    pub pairs: Vec<PairRecord>,
    #[serde(rename = "settled")]
    pub applied: usize,
    /// Since version 2. A run from version 1 starts with none, and learns them as it goes on.
    #[serde(default)]
    #[serde(rename = "factored")]
    pub kronecker: KroneckerRecord,
    #[serde(default)]
    #[serde(rename = "depth")]
    pub history_size: Option<HistorySizeRecord>,
    /// Pairs dropped so far, which fixes the order of the tensor kernels' sums.
    #[serde(default)]
    pub dropped: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HistorySizeRecord {
    pub pairs: usize,
    pub asymmetry: [f64; 2],
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct KroneckerRecord {
    #[serde(rename = "matrices")]
    pub layers: Vec<LayerRecord>,
    pub age: usize,
    pub norms: [[f64; 2]; 2],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LayerRecord {
    pub start: usize,
    pub sides: [FactorRecord; 2],
    pub pairs: usize,

    pub units: [f64; 2],
    pub gain: f64,
    #[serde(rename = "misfit")]
    pub score: f64,
    pub is_used: bool,
    /// The rest since version 3. Before it, `score` was against the diagonal and not a scalar.
    #[serde(default)]
    pub is_scalar: bool,

    #[serde(default)]
    pub shrinkage: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FactorRecord {
    pub width: usize,
    pub moments: [Vec<f32>; 2],
    pub roots: [Vec<f32>; 2],
    pub diagonal: Vec<f32>,
    /// Since version 3, with a `width` of 1. Without it, a `width` below the side's length means blocks.
    #[serde(default)]
    pub low_rank: Option<LowRankRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LowRankRecord {
    pub basis: Vec<f32>,
    pub moments: [Vec<f32>; 2],
    pub vectors: Vec<f32>,
    pub shrinks: Vec<f32>,
    pub typical: f32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PairRecord {
    pub step: VectorId,
    pub change: VectorId,
    pub products: Vec<f64>,
    #[serde(rename = "stretch")]
    pub biggs_factor: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LongRunRecord {
    pub countdown: usize,
    pub decreases: [f64; 2],
    pub matrix: Option<Box<BroydenRecord>>,
    #[serde(default)]
    pub handover_loss: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BroydenRecord {
    pub matrix: TriangleRecord,
    pub subspace: Option<SubspaceRecord>,
    pub previous: Option<ProductRecord>,
    pub log_step: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TriangleRecord {
    pub len: usize,
    /// The lower triangle, row by row.
    pub rows: ArrayId,
    pub pending: Option<RankTwoRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RankTwoRecord {
    pub scale: f64,
    pub left: [ArrayId; 2],
    pub right: [ArrayId; 2],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ProductRecord {
    pub gradient: ArrayId,
    pub product: ArrayId,
    pub expanded: ArrayId,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SubspaceRecord {
    pub diagonal: ArrayId,
    pub layers: Vec<LayerRootRecord>,
    /// In f32, one vector after another.
    pub basis: ArrayId,
    pub overlaps: TriangleRecord,
    pub capacity: usize,
    pub outside: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LayerRootRecord {
    pub start: usize,
    pub sides: [SideRootRecord; 2],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SideRootRecord {
    pub len: usize,
    pub width: usize,
    pub entries: ArrayId,
    #[serde(default)]
    pub basis: Option<ArrayId>,
    #[serde(default)]
    pub shrinks: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CycleRecord {
    pub length: usize,
    pub centre: Option<(VectorId, f64)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RestartDirectionRecord {
    pub direction: VectorId,
    pub change: VectorId,
    pub curvature: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LastStepRecord {
    pub step: VectorId,
    pub change: VectorId,
    #[serde(rename = "multiple")]
    pub step_length: f64,
    pub slope: f64,
    #[serde(rename = "gained")]
    pub has_decreased: bool,
    #[serde(rename = "fall")]
    pub decrease: Option<f64>,
    pub break_cause: Option<BreakRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum BreakRecord {
    Bounds,
    Changed,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HintRecord {
    pub guess: Option<f64>,
    pub capped: bool,
    pub is_newton: bool,
    pub second_axis: Option<VectorId>,
    pub is_fresh: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MonitorRecord {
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
    #[serde(default, rename = "audits")]
    pub checks: Option<(f64, usize)>,
    #[serde(default)]
    pub rounding: NoiseRecord,
    /// Whether the descent by slopes is under way, once it has begun.
    #[serde(default)]
    pub follows_slopes: Option<bool>,
    #[serde(default)]
    pub has_jitter: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct NoiseRecord {
    pub loss: f64,
    pub gradient: f64,
    pub explained: f64,
}

/// What is wrong with a checkpoint.
pub(crate) struct Damage(pub String);

impl From<Damage> for RecordError {
    fn from(Damage(fault): Damage) -> Self {
        Self::Validation(format!("the checkpoint is damaged: {fault}"))
    }
}
