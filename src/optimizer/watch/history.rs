//! The course of a run.

use serde::{Deserialize, Serialize};

use crate::solver::Progress;
use crate::stored::Version;

/// The [`Progress`] of each iteration. It serializes, and with the feature `plot` it draws.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct History {
    version: Version<1>,
    /// In the order recorded.
    pub iterations: Vec<Progress>,
}

impl History {
    /// An empty history.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds one iteration.
    pub fn record(&mut self, progress: &Progress) {
        self.iterations.push(*progress);
    }

    /// Writes an SVG of the loss and the gradient norm against evaluations.
    ///
    /// # Errors
    /// If the file cannot be written; an earlier one is then left as it was.
    #[cfg(feature = "plot")]
    pub fn plot(&self, path: impl AsRef<std::path::Path>) -> Result<(), crate::Error> {
        use crate::plot::{Panel, stacked};

        let panel = |label: &str, value: fn(&Progress) -> f64| {
            let is_logarithmic = self.iterations.iter().all(|progress| value(progress) >= 0.0);
            let points = self.iterations.iter().map(|progress| {
                (
                    progress.evaluations as f64,
                    if is_logarithmic { value(progress).log10() } else { value(progress) },
                )
            });
            Panel::new(
                "evaluations",
                &format!("{}{label}", if is_logarithmic { "log10 " } else { "" }),
            )
            .line("", points)
        };
        let path = path.as_ref();
        stacked(
            "Convergence",
            &[
                panel("loss", |progress| progress.loss),
                panel("gradient norm", |progress| progress.gradient_norm),
            ],
        )
        .and_then(|svg| crate::stored::write_whole(path, svg.as_bytes()))
        .map_err(|fault| crate::Error::Output(format!("cannot write {path:?}: {fault}")))
    }
}
