//! What a user may set in a plot.

use crate::fit::config::FitConfig;

/// How an axis spaces its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AxisScale {
    /// Evenly.
    Linear,
    /// By their logarithms. The caption counts the values that it cannot show.
    Log,
}

/// The title, labels and scales of the plot of a fit. What is not set comes from the model and the data.
#[derive(Clone, Debug, Default)]
pub struct PlotConfig {
    pub(crate) title: Option<String>,
    pub(crate) x_label: Option<String>,
    pub(crate) y_label: Option<String>,
    pub(crate) x_scale: Option<AxisScale>,
    pub(crate) y_scale: Option<AxisScale>,
}

impl PlotConfig {
    /// With nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// In place of the formula. An empty one leaves the title out.
        with_title(title: &str) = Some(title.to_owned());
        /// In place of the predictor's name in the file.
        with_x_label(x_label: &str) = Some(x_label.to_owned());
        /// In place of the name of each observation.
        with_y_label(y_label: &str) = Some(y_label.to_owned());
        /// The scale of the horizontal axis.
        with_x_scale(x_scale: AxisScale) = Some(x_scale);
        /// The scale of the vertical axis, except for the residuals.
        with_y_scale(y_scale: AxisScale) = Some(y_scale);
    }
}

impl FitConfig {
    setters! {
        /// For [`Self::plot`] and [`Self::plot_each`].
        with_plot(plot: PlotConfig) = plot.into();
    }
}
