//! A progress bar.

use indicatif::{ProgressFinish, ProgressStyle};

use crate::solver::Progress;

/// A progress bar on standard error. It draws only on a terminal, and clears itself when dropped.
#[derive(Debug)]
pub struct ProgressBar(indicatif::ProgressBar);

impl ProgressBar {
    /// A bar that is full after this many iterations.
    pub fn new(iterations: usize) -> Self {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {elapsed} {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(
            indicatif::ProgressBar::new(iterations as u64)
                .with_style(style)
                .with_finish(ProgressFinish::AndClear),
        )
    }

    /// Shows one iteration.
    pub fn update(&self, progress: &Progress) {
        self.0.set_message(format!(
            "loss {:.6e}, gradient {:.1e}",
            progress.loss, progress.gradient_norm
        ));
        self.0.set_position(progress.iteration as u64);
    }
}
