//! A sheet of small plots, one for each of many curves.

use std::path::Path;

use rayon::prelude::*;

use super::{Figure, title, write};
use crate::error::Error;
use crate::fit::config::FitConfig;
use crate::fit::each::{Curves, Fits};
use crate::fit::result::Fit;
use crate::model::BoundModel;
use crate::plot::{Panel, Tile, sheet};

pub(super) const CURVE_POINTS: usize = 100;

/// The wells of the largest common plate.
const MOST_PLOTS: usize = 1536;

/// A label, and the model with its fit unless that failed.
type Labelled<'a> = (&'a str, Option<(&'a BoundModel, &'a Fit)>);

impl FitConfig {
    /// Writes an SVG with a small plot for each of the first 1,536 curves, of its first observation.
    /// Those whose fit failed or has a warning are marked.
    ///
    /// # Errors
    /// As for [`Self::plot`].
    pub fn plot_each(
        &self,
        curves: &Curves,
        fits: &Fits,
        path: impl AsRef<Path>,
    ) -> Result<(), Error> {
        refuse_unless!(
            curves.0.iter().map(|it| &it.label).eq(fits.fits.iter().map(|it| &it.label)),
            "the fits are not those of these curves"
        );
        let pairs = curves.0.iter().zip(&fits.fits);
        let all = pairs.map(|(curve, it)| {
            (curve.label.as_str(), curve.model.as_ref().ok().zip(it.fit.as_ref().ok()))
        });
        write(path.as_ref(), &self.sheet_svg(&all.collect::<Vec<_>>())?)
    }

    pub(crate) fn sheet_svg(&self, curves: &[Labelled<'_>]) -> Result<String, Error> {
        let tile = |&(label, fitted): &Labelled<'_>| {
            let label = label.to_owned();
            let Some((model, fit)) = fitted else {
                return Ok(Tile { label, remark: "failed", panel: Panel::default() });
            };
            let [panel, _] =
                Figure { is_small: true, ..Figure::new(self, model, fit, None)? }.panels(0)?;
            let remark = match fit.warnings.is_empty() {
                _ if !fit.converged() => "not converged",
                true => "",
                false => "warning",
            };
            Ok(Tile { label, remark, panel })
        };
        let tiles: Vec<Tile> =
            curves.par_iter().take(MOST_PLOTS).map(tile).collect::<Result<_, Error>>()?;
        let formula = curves
            .iter()
            .find_map(|it| it.1)
            .map_or(String::new(), |(model, _)| title(model, &self.plot));
        let shown = if tiles.len() < curves.len() {
            format!("{} of {} curves: ", tiles.len(), curves.len())
        } else {
            String::new()
        };
        sheet(&(shown + &formula), &tiles).map_err(|fault| Error::Output(fault.to_string()))
    }
}
