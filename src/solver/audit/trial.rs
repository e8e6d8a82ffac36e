//! The model's step, put to the test: ever shorter soundings along it either find a lower loss, or
//! show why there is none.

use super::model::Model;
use super::site::{Site, Sounding};
use crate::solver::{Halt, Stop};

const MOST_SOUNDINGS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    /// This multiple of the step leads lower.
    Lower(f64),
    Obstacle(Stop),
    /// The soundings are evidence of nothing.
    Nothing,
}

/// What the trial may accept as a way on.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub noise: f64,
    /// Whether the rounding of the variables explains that noise.
    pub is_clean: bool,
    pub accepts_values: bool,
    /// Whether a slope that flattens as predicted will do, where the loss cannot show the gain.
    pub accepts_slopes: bool,
}

/// The multiples of the step that were tried, longest first, and what they showed.
#[derive(Clone, Debug, Default)]
pub(super) struct Trial(Vec<(f64, Sounding)>);

impl Trial {
    /// Tries the site's direction.
    pub fn run(
        &mut self,
        site: &mut Site<'_, '_>,
        model: &Model,
        terms: Terms,
    ) -> Result<Outcome, Halt> {
        let Terms { noise, accepts_values, accepts_slopes, .. } = terms;
        while let Some(t) = self.next_multiple(noise) {
            let sounding = site.sound(t)?;
            self.0.push((t, sounding));
            let flattens =
                sounding.rise <= noise && sounding.slope().abs() < -0.5 * sounding.linear;
            if (accepts_values && sounding.rise < -noise) || (accepts_slopes && flattens) {
                return Ok(Outcome::Lower(t));
            }
        }
        Ok(self.obstacle(site, model, terms).map_or(Outcome::Nothing, Outcome::Obstacle))
    }

    /// None once a shorter sounding could show nothing.
    fn next_multiple(&self, noise: f64) -> Option<f64> {
        let Some(&(t, last)) = self.0.last() else { return Some(1.0) };
        if last.linear > 0.0 {
            return None;
        }
        let shrink = if self.0.len() < 3 { 6.0 } else { 64.0 };
        let is_resolved = last.linear.abs().max(last.rise.abs()) > shrink * noise;
        (self.0.len() < MOST_SOUNDINGS && (last.is_blocked || is_resolved)).then_some(t / shrink)
    }

    fn obstacle(&self, site: &Site<'_, '_>, model: &Model, terms: Terms) -> Option<Stop> {
        let noise = terms.noise;
        let soundings = || self.0.iter().map(|(_, sounding)| sounding);
        let turns = soundings().any(|sounding| sounding.slope() > 0.0);
        if self.0[0].1.is_blocked && !turns {
            return Some(Stop::DomainEdge);
        }
        // A difference of large terms may be too coarse to move at all over a few last places.
        let coarse =
            (16.0 * noise.max(site.monitor.noise(site.at.loss))).max(0.25 * model.curvature.energy);
        let falls = soundings().any(|sounding| sounding.rise < -noise);
        if let Some(shortest) = soundings().rposition(|sounding| -sounding.linear > coarse)
            && !falls
            && self.0[shortest].1.rise >= 0.0
            && soundings().skip(shortest).all(|sounding| sounding.slope() <= 0.0)
        {
            return Some(Stop::GradientMismatch);
        }
        // Past a smooth minimum the slope grows with the step; past a kink it has jumped and stays.
        // A saturated loss looks like that from afar, so only the shortest steps count.
        let mut jumps = self.0.iter().rev().filter(|(_, sounding)| sounding.energy > noise);
        let ((short, near), (long, far)) = (jumps.next()?, jumps.next()?);
        let stays = (0.5..2.0).contains(&(near.energy / short / (far.energy / long)));
        // Rounding makes the gradient jump too, but the loss does not follow such a jump, and unless
        // the loss is noisy it is no larger than a few last places of the variables would cause.
        let follows = |end: &Sounding| (end.rise - end.slope()).abs() <= 0.2 * end.rise + noise;
        let is_real = far.rise > 4.0 * noise && follows(near) && follows(far);
        let rounding = 100.0 * site.epsilon().powi(2) * model.curvature.size;
        let is_large = terms.is_clean && model.curvature.steepness > rounding.max(2.0 * noise);
        // A slope that only fades away, as when a unit saturates, has not jumped.
        let is_upturn = far.slope() > -0.25 * far.linear && far.rise <= far.energy + noise;
        (stays && (is_real || (is_large && is_upturn))).then_some(Stop::NotSmooth)
    }
}
