//! Jumps of the rates and of the states. If a jump `y ← h(t, y, θ)` happens at a time `τ(θ)` at which a gap
//! `g` is 0, the sensitivities jump too (Galán, Feehery and Barton 1999):
//!
//! ```text
//! τ′ = −(g_y S⁻ + g_θ) / (g_y f⁻ + g_t),      S⁺ = h_y (S⁻ + f⁻ τ′) + h_θ + h_t τ′ − f⁺ τ′.
//! ```

use super::field::Field;
use super::tape::Output;
use crate::model::experiment::DoseRow;
use crate::model::graph::Node;

/// Events may set one another off this many times at one moment.
const MOST_ROUNDS: usize = 20;

/// The margin of a surface is this share of what the tolerances of the states allow its gap.
const MARGIN: f64 = 1e-4;

/// Why a solve ended early.
pub(super) enum Halt {
    /// The solution slides along a surface, which the sensitivity equations do not follow.
    Slides,
    /// At this surface.
    Chatters(usize),
    Fault(String),
}

impl Field<'_> {
    /// The level that a gap has by itself.
    pub fn literal_level(&self, surface: usize, gap: f64) -> f64 {
        literal(self.system.surfaces[surface].is_floor, gap)
    }

    /// Sets the surfaces that depend on the time alone as they are at `time`, but for those that are `held`.
    pub fn set_timed_levels(&mut self, time: f64, held: &[usize]) {
        let (surfaces, at) = (&self.system.surfaces, self.tape.time());
        let now = std::mem::replace(&mut self.values[at], time);
        self.refresh_with(|it, gap, level| {
            if surfaces[it].is_timed && (level.is_nan() || !held.contains(&it)) {
                literal(surfaces[it].is_floor, gap)
            } else {
                level
            }
        });
        self.values[at] = now;
    }

    /// Sets the other surfaces from their gaps, unless those are within their margins.
    pub fn update_levels(&mut self, time: f64, states: &[f64]) {
        self.place(time, states);
        let (surfaces, margins) = (&self.system.surfaces, std::mem::take(&mut self.margins));
        self.refresh_with(|it, gap, level| {
            let distance =
                if surfaces[it].is_floor { (gap - gap.round()).abs() } else { gap.abs() };
            let keeps = surfaces[it].is_timed || (distance < 2.0 * margins[it]);
            if keeps && !level.is_nan() { level } else { literal(surfaces[it].is_floor, gap) }
        });
        self.margins = margins;
    }

    /// Puts a surface that a step has reached on its other side.
    pub fn cross(&mut self, surface: usize) {
        let (gap, level) = (self.values[self.tape.gaps[surface].at], self.levels[surface]);
        self.levels[surface] = match level {
            _ if self.system.surfaces[surface].is_floor => level + (gap - level - 0.5).signum(),
            _ if self.sliding == Some(surface) => {
                let [(_, up), (_, down)] = self.sides(surface);
                self.sliding = None;
                if up < -down { -1.0 } else { 1.0 }
            }
            0.0 => self.literal_level(surface, gap),
            _ => -level,
        };
        self.margins[surface] = self.margins[surface]
            .max(if self.system.surfaces[surface].is_floor { 0.0 } else { gap.abs() });
    }

    /// The sensitivities of an output, given those of the states and of the time.
    fn total_derivatives(
        &self,
        output: &Output,
        sensitivities: &[f64],
        delays: &[f64],
    ) -> Vec<f64> {
        let (width, drift) = (delays.len(), self.drift(output));
        let mut total: Vec<f64> = delays.iter().map(|delay| drift * delay).collect();
        for &(state, at) in &output.by_state {
            let own = &sensitivities[state * width..][..width];
            total.iter_mut().zip(own).for_each(|(total, it)| *total += self.derivative(at) * it);
        }
        for &(column, at) in output.by_parameter.iter().filter(|it| it.0 < width) {
            total[column] += self.derivative(at) * self.units[column];
        }
        total
    }

    fn assign(&self, assignments: &[(usize, Output)], all: &mut [f64], delays: &[f64]) {
        let (states, sensitivities) = all.split_at_mut(self.count());
        let new: Vec<Vec<f64>> = assignments
            .iter()
            .map(|(_, it)| self.total_derivatives(it, sensitivities, delays))
            .collect();
        for ((state, value), new) in assignments.iter().zip(new) {
            states[*state] = self.values[value.at];
            sensitivities[state * new.len()..][..new.len()].copy_from_slice(&new);
        }
    }

    /// Adds a dose, with the columns as they are in its own row.
    pub fn give(&mut self, dose: &DoseRow, all: &mut [f64]) {
        let (kept, columns) = (self.values.clone(), &self.system.doses[dose.dose].columns);
        for (at, node) in self.tape.nodes.iter().enumerate() {
            if let Some(index) = columns.iter().position(|column| *node == Node::Column(*column)) {
                self.values[at] = dose.values[index];
            }
        }
        (self.tape.time() + 1..kept.len())
            .for_each(|at| self.values[at] = self.tape.value(at, &self.values));
        self.assign(&self.tape.doses[dose.dose], all, &vec![0.0; self.units.len()]);
        self.values = kept;
    }

    fn tests(&self) -> Vec<bool> {
        self.system
            .events
            .iter()
            .map(|event| self.values[self.tape.places[event.test]] != 0.0)
            .collect()
    }

    /// Takes the states and their sensitivities, `all`, across whatever `change` does at this time, and
    /// the events that it sets off. The time follows the `causes`, if one of them moves.
    pub fn jump(
        &mut self,
        time: f64,
        all: &mut [f64],
        causes: &[usize],
        tolerances: &[f64],
        change: impl FnOnce(&mut Self, &mut [f64]),
    ) -> Result<(), Halt> {
        let (count, width) = (self.count(), self.units.len());
        self.place(time, &all[..count]);
        if self.system.surfaces.is_empty() && self.system.events.is_empty() {
            self.refresh();
            change(self, all);
            self.place(time, &all[..count]);
            self.refresh();
            return Ok(());
        }
        self.refresh();
        let (rates, mut before, mut delays) =
            (self.current_rates(), self.tests(), vec![0.0; width]);
        for &surface in causes {
            let (moved, flow) = (
                self.total_derivatives(&self.tape.gaps[surface], &all[count..], &vec![0.0; width]),
                self.flow(surface, &rates),
            );
            if flow.is_normal() && moved.iter().any(|it| *it != 0.0) {
                delays = moved.iter().map(|it| -it / flow).collect();
            }
        }
        let shift = |all: &mut [f64], rates: &[f64], sign: f64| {
            for (own, rate) in all[count..].chunks_exact_mut(width.max(1)).zip(rates) {
                own.iter_mut().zip(&delays).for_each(|(it, delay)| *it += sign * rate * delay);
            }
        };
        shift(all, &rates, 1.0);
        change(self, all);
        for round in 0.. {
            self.update_levels(time, &all[..count]);
            let mut now = self.tests();
            if now == before {
                self.choose_sides(tolerances)?;
                now = self.tests();
            }
            if now == before {
                break;
            }
            if round == MOST_ROUNDS {
                return Err(Halt::Fault("events set one another off without end".into()));
            }
            for event in (0..now.len()).filter(|event| now[*event] && !before[*event]) {
                self.assign(&self.tape.events[event], all, &delays);
                self.place(time, &all[..count]);
                self.refresh();
            }
            before = now;
        }
        shift(all, &self.current_rates(), -1.0);
        if self.sliding.is_some() && width > 0 { Err(Halt::Slides) } else { Ok(()) }
    }

    /// On each surface that it lies on, goes to the side that the flow leads to, or slides. Sets the margins.
    fn choose_sides(&mut self, tolerances: &[f64]) -> Result<(), Halt> {
        self.sliding = None;
        for (surface, own) in self.system.surfaces.iter().enumerate().filter(|(_, it)| !it.is_timed)
        {
            let gap = &self.tape.gaps[surface];
            let allowed = gap
                .by_state
                .iter()
                .map(|(state, at)| self.derivative(*at).abs() * tolerances[*state]);
            let sides = self.tape.nodes[self.tape.places[own.switches[0].0]]
                .operands()
                .map(|at| self.values[at].abs());
            let least =
                MARGIN * allowed.sum::<f64>() + 64.0 * f64::EPSILON * sides.sum::<f64>() + 1e-100;
            if !own.is_floor && self.values[gap.at].abs() < 2.0 * self.margins[surface].max(least) {
                let [(_, below), (_, above)] = self.sides(surface);
                match (below > 0.0, above < 0.0) {
                    (true, true) if self.sliding.is_some() => return Err(Halt::Chatters(surface)),
                    (true, true) => self.sliding = Some(surface),
                    (true, false) => self.levels[surface] = 1.0,
                    (false, true) => self.levels[surface] = -1.0,
                    (false, false) => {}
                }
                self.refresh();
            }
            self.margins[surface] = least
                + if self.sliding == Some(surface) { 0.0 } else { (-self.depth(surface)).max(0.0) };
        }
        Ok(())
    }
}

fn literal(is_floor: bool, gap: f64) -> f64 {
    if is_floor { gap.floor() } else { f64::from(gap > 0.0) - f64::from(gap < 0.0) }
}
