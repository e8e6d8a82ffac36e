//! The optimizer's settings and their ranges.

use std::path::Path;
use std::time::Duration;

use burn::config::{Config, config_to_json};
use burn::optim::LineSearchFn;
use serde::{Deserialize, Serialize};

use super::direction::{LongMemory, LongPlan, Method, Restart};
use super::line_search::{ACCURATE_SLOPE, LineSearch, SUFFICIENT_DECREASE};
use super::preconditioner::{BroydenForm, Factors};
use super::vector::Vectors;
use crate::error::{Error, require};
use crate::stored::{Version, write_whole};

const HISTORY_BYTES: usize = 48 << 20;

/// Where the optimizer keeps its vectors and does its own arithmetic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Kernels {
    /// [`Self::Tensor`] for a model of 2²⁰ parameters or more on a device that is known to be a
    /// graphics card or remote, and [`Self::Host`] for all others.
    #[default]
    Auto,
    /// Fused SIMD loops over host memory. A model on a device is sent one vector for each evaluation,
    /// and its gradient is fetched as one.
    Host,
    /// Burn tensor operations on the model's device, in its float type.
    Tensor,
}

/// Settings for [`ConjugateGradient`](crate::ConjugateGradient). The defaults need no tuning.
///
/// The first six have the names and types of those of Burn's `LBFGSConfig`, whose saved files load too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ConjugateGradientConfig {
    version: Version<1>,
    /// Most iterations in one `step`; 20 by default.
    pub max_iter: usize,
    /// Most calls of the closure in one `step`, of which the first is at the given model. By default only `max_iter` bounds a step, so that
    /// no search is cut short and the iterates do not depend on how the calls are split.
    pub max_eval: Option<usize>,
    /// Most pairs of vectors in the L-BFGS matrix; 100 by default, within `history_bytes`.
    pub history_size: usize,
    /// Stop when no element of the gradient exceeds this. The default, 0, goes on to the precision
    /// of the parameters' type, whatever the scale of the loss.
    pub tolerance_grad: f64,
    /// Stop when an iteration changes the loss, or every parameter, by less than this; 0 by default.
    pub tolerance_change: f64,
    /// Has no effect: conjugate gradients need a search, so `None` gets the default one too.
    pub line_search_fn: LineSearchFn,
    /// Memory for the preconditioner, factors included; 48 MiB by default. The L-BFGS matrix keeps at least
    /// one pair. With `None`, a long run may take 48 MiB or the memory of `history_size` pairs, whichever is more.
    pub history_bytes: Option<usize>,
    /// The rule for the direction.
    pub method: Method,
    /// When to restart; empty for never. By default, the method's own rules.
    pub restarts: Option<Vec<Restart>>,
    /// By default, the search that suits the method.
    pub line_search: Option<LineSearch>,
    /// Most iterations in one `minimize`; 20,000 by default.
    pub iteration_budget: usize,
    /// Most calls of the closure in one `minimize`.
    pub evaluation_budget: Option<usize>,
    /// No evaluation but the first starts later than this after a call began.
    pub time_budget: Option<Duration>,
    /// Stop once the loss is at most this.
    pub target_loss: Option<f64>,
    /// Where the optimizer's own arithmetic runs.
    pub kernels: Kernels,
    /// Whether the L-BFGS matrix has factors for the weight matrices.
    pub factors: Factors,
    /// Whether a long run changes to a self-scaled Broyden matrix.
    pub long_memory: LongMemory,
}

impl Default for ConjugateGradientConfig {
    fn default() -> Self {
        Self {
            version: Version,
            max_iter: 20,
            max_eval: None,
            history_size: 100,
            tolerance_grad: 0.0,
            tolerance_change: 0.0,
            line_search_fn: LineSearchFn::StrongWolfe,
            history_bytes: Some(HISTORY_BYTES),
            method: Method::default(),
            restarts: None,
            line_search: None,
            iteration_budget: 20_000,
            evaluation_budget: None,
            time_budget: None,
            target_loss: None,
            kernels: Kernels::default(),
            factors: Factors::default(),
            long_memory: LongMemory::default(),
        }
    }
}

// Not derived: Burn's derive has no defaults for missing fields, which files need to stay readable
// as settings are added, and its `save` truncates the old file first.
impl Config for ConjugateGradientConfig {
    fn save<P: AsRef<Path>>(&self, file: P) -> std::io::Result<()> {
        self.validate()
            .map_err(|error| std::io::Error::new(std::io::ErrorKind::InvalidInput, error))?;
        write_whole(file.as_ref(), config_to_json(self).as_bytes())
    }
}

impl std::fmt::Display for ConjugateGradientConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&config_to_json(self))
    }
}

impl ConjugateGradientConfig {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        with_max_iter(max_iter: usize) = max_iter;
        with_max_eval(max_eval: Option<usize>) = max_eval;
        with_tolerance_grad(tolerance_grad: f64) = tolerance_grad;
        with_tolerance_change(tolerance_change: f64) = tolerance_change;
        with_line_search_fn(line_search_fn: LineSearchFn) = line_search_fn;
        with_history_bytes(history_bytes: usize) = Some(history_bytes);
        with_method(method: Method) = method;
        with_restarts(restarts: impl IntoIterator<Item = Restart>) = Some(restarts.into_iter().collect());
        with_line_search(line_search: LineSearch) = Some(line_search);
        with_iteration_budget(iteration_budget: usize) = iteration_budget;
        with_evaluation_budget(evaluation_budget: usize) = Some(evaluation_budget);
        with_time_budget(time_budget: Duration) = Some(time_budget);
        with_target_loss(target_loss: f64) = Some(target_loss);
        with_kernels(kernels: Kernels) = kernels;
        with_factors(factors: Factors) = factors;
        with_long_memory(long_memory: LongMemory) = long_memory;
    }

    /// Sets [`history_size`](field@Self::history_size), and lifts [`history_bytes`](Self::history_bytes).
    #[must_use]
    pub fn with_history_size(self, history_size: usize) -> Self {
        Self { history_size, history_bytes: None, ..self }
    }

    pub(crate) fn search(&self, method: Method) -> LineSearch {
        self.line_search.unwrap_or(match method {
            Method::LearnedBealePowell => WOLFE,
            Method::BealePowell => LineSearch::Powell,
            Method::MemoryGradient => LineSearch::Exact { tolerance: 1e-6 },
            _ => LineSearch::Wolfe { decrease: SUFFICIENT_DECREASE, curvature: ACCURATE_SLOPE },
        })
    }

    pub(crate) fn rules(&self, method: Method) -> &[Restart] {
        self.restarts.as_deref().unwrap_or(match method {
            Method::LearnedBealePowell | Method::BealePowell => POWELLS_RULES,
            Method::SteepestDescent => &[],
            Method::MemoryGradient => &[Restart::EveryN],
            _ if self.line_search == Some(LineSearch::Nash) => {
                &[Restart::EveryN, Restart::NoProgress]
            }
            _ => &[Restart::Orthogonality(0.1), Restart::EveryN],
        })
    }

    /// How many pairs of vectors of this size the L-BFGS matrix may keep beside its factors.
    pub(crate) fn history_size(&self, vector_bytes: usize, factor_bytes: usize) -> usize {
        self.history_bytes
            .map_or(usize::MAX, |bytes| {
                bytes.saturating_sub(factor_bytes) / (2 * vector_bytes).max(1)
            })
            .min(self.history_size)
            .max(1)
    }

    /// What a long run over these vectors may use beside the factors.
    pub(crate) fn long_plan(
        &self,
        vectors: &Vectors,
        factor_bytes: usize,
    ) -> Result<LongPlan, Error> {
        let (mode, len) = (self.long_memory, vectors.len());
        let pair_bytes = self.history_size.saturating_mul(2 * len * vectors.dtype().size());
        let bytes = self.history_bytes.unwrap_or(pair_bytes.max(HISTORY_BYTES));
        let form = match mode {
            LongMemory::Never => None,
            // The matrix lives on the host, and the tensor kernels are there to keep vectors off it.
            LongMemory::Auto if vectors.device().is_some() => None,
            _ => BroydenForm::within(len, bytes.saturating_sub(factor_bytes)),
        };
        if mode == LongMemory::Always && form.is_none() {
            return Err(Error::Combination(format!(
                "LongMemory::Always needs more than {bytes} bytes for {len} parameters: raise `history_bytes`"
            )));
        }
        Ok(LongPlan { mode, form })
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        for (name, count) in [
            ("max_iter", Some(self.max_iter)),
            ("max_eval", self.max_eval),
            ("history_size", Some(self.history_size)),
            ("iteration_budget", Some(self.iteration_budget)),
            ("evaluation_budget", self.evaluation_budget),
        ] {
            require(count != Some(0), name, "at least 1", 0)?;
        }
        for (name, tolerance) in
            [("tolerance_grad", self.tolerance_grad), ("tolerance_change", self.tolerance_change)]
        {
            require(
                (0.0..f64::INFINITY).contains(&tolerance),
                name,
                "finite and at least 0",
                tolerance,
            )?;
        }
        if let Some(target) = self.target_loss {
            require(target.is_finite(), "target_loss", "finite", target)?;
        }
        let is_fraction = |value: f64| value > 0.0 && value < 1.0;
        let search = self.search(self.method);
        match search {
            LineSearch::Wolfe { decrease, curvature } => require(
                is_fraction(curvature) && is_fraction(decrease / curvature),
                "line_search",
                "Wolfe with 0 < decrease < curvature < 1",
                search,
            )?,
            LineSearch::Exact { tolerance } => require(
                is_fraction(tolerance),
                "line_search",
                "Exact with 0 < tolerance < 1",
                search,
            )?,
            LineSearch::Powell | LineSearch::Nash => {}
        }
        for rule in self.rules(self.method) {
            match *rule {
                Restart::Every(steps) => {
                    require(steps > 0, "restarts", "Every with at least 1 step", rule)?
                }
                Restart::Orthogonality(threshold) => require(
                    is_fraction(threshold),
                    "restarts",
                    "Orthogonality with 0 < threshold < 1",
                    rule,
                )?,
                Restart::Distance(ratio) => require(
                    ratio > 0.0 && ratio <= 1.0,
                    "restarts",
                    "Distance with 0 < ratio ≤ 1",
                    rule,
                )?,
                Restart::EveryN | Restart::NoProgress => {}
            }
        }
        self.conflict(search).map_or(Ok(()), |conflict| {
            Err(Error::Combination(format!("{:?} {conflict}", self.method)))
        })
    }

    fn conflict(&self, search: LineSearch) -> Option<&'static str> {
        let rules = self.rules(self.method);
        match (self.method, search) {
            (
                Method::FletcherReeves | Method::Hybrid,
                LineSearch::Wolfe { curvature, .. } | LineSearch::Exact { tolerance: curvature },
            ) if curvature >= 0.5 => Some(
                "is only sure to point downhill if `line_search` leaves less than 0.5 of the slope",
            ),
            (
                Method::MemoryGradient,
                LineSearch::Wolfe { .. } | LineSearch::Powell | LineSearch::Nash,
            ) => {
                Some("has its own search over a plane: leave `line_search` unset, or choose Exact")
            }
            (Method::BealePowell, _)
                if !rules.iter().any(|rule| {
                    matches!(rule, Restart::Every(_) | Restart::EveryN | Restart::Orthogonality(_))
                }) =>
            {
                Some(
                    "converges to a wrong point unless `restarts` has Orthogonality, Every or EveryN",
                )
            }
            _ if rules.iter().filter(|rule| matches!(rule, Restart::Distance(_))).count() > 1 => {
                Some("keeps one centre, so `restarts` may have only one Distance")
            }
            _ => None,
        }
    }
}

/// The loose search of quasi-Newton methods, which usually accepts the unit step.
pub(crate) const WOLFE: LineSearch =
    LineSearch::Wolfe { decrease: SUFFICIENT_DECREASE, curvature: 0.9 };
/// The restart tests of section 4 of Powell (1977).
pub(crate) const POWELLS_RULES: &[Restart] = &[Restart::Orthogonality(0.2), Restart::EveryN];
