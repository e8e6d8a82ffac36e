//! The vector field `y′ = f(t, y, θ)` of one run, with its forward sensitivities `S′ = (∂f/∂y) S + ∂f/∂θ`.
//! Its switches stay as they are set, so it is smooth within a step.
//!
//! Where the flow runs into a surface from both sides, it slides along it with Filippov's (1988) field:
//! the mixture of the two sides' that leaves the gap unchanged.

use super::system::OdeSystem;
use super::tape::{Output, Pass, Tape};
use crate::model::experiment::Knot;
use crate::model::graph::Node;

/// It stands for a rate that is not finite. The solver takes a step with NaN in it for a good one.
const REJECTED: f64 = 1e100;

pub(super) struct Field<'a> {
    pub tape: &'a Tape,
    pub system: &'a OdeSystem,
    pub values: Vec<f64>,
    /// For each sensitivity, the change of its parameter that it is for. In a vector, the states come
    /// first, and then the sensitivities of each in turn.
    pub units: &'a [f64],
    /// The current piece of each input.
    pub pieces: Vec<Knot>,
    /// For each surface: −1, 0 or 1 for the side of it, or the value of its `floor`.
    pub levels: Vec<f64>,
    /// How far past each surface a step may go before that counts as a crossing.
    pub margins: Vec<f64>,
    pub sliding: Option<usize>,
    /// A time at which the rates are infinite. That lasts an instant, so they count as 0 there.
    pub singular_time: f64,
    /// Whether a rate was not finite, since this was last cleared.
    pub was_non_finite: bool,
    /// Of the bases that the last evaluation found below 0: the index and the value of one.
    pub negative_base: Option<(usize, f64)>,
    /// The time and the states at which `values` has the derivatives.
    known: Vec<f64>,
}

impl<'a> Field<'a> {
    pub fn new(
        tape: &'a Tape,
        system: &'a OdeSystem,
        values: Vec<f64>,
        units: &'a [f64],
        pieces: Vec<Knot>,
    ) -> Self {
        let surfaces = system.surfaces.len();
        Self {
            tape,
            system,
            values,
            units,
            pieces,
            levels: vec![f64::NAN; surfaces],
            margins: vec![0.0; surfaces],
            sliding: None,
            singular_time: f64::NAN,
            was_non_finite: false,
            negative_base: None,
            known: Vec::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.tape.rates.len()
    }

    #[inline]
    pub fn place(&mut self, time: f64, states: &[f64]) {
        self.known.clear();
        self.values[..states.len()].copy_from_slice(states);
        self.values[states.len()] = time;
        self.tape
            .inputs
            .iter()
            .zip(&self.pieces)
            .for_each(|(at, piece)| self.values[*at] = piece.at(time));
    }

    /// Evaluates every node where it has been placed. `level_of(surface, gap, level)` gives each
    /// surface its new level, in the order in which they depend on one another.
    pub fn refresh_with(&mut self, level_of: impl Fn(usize, f64, f64) -> f64) {
        let (tape, values) = (self.tape, &mut self.values);
        self.known.clear();
        for at in tape.time() + 1..values.len() {
            values[at] = match (tape.switches[at], tape.nodes[at]) {
                (Some(switch), Node::Binary(test, a, b)) => {
                    let level = &mut self.levels[switch.surface];
                    *level = level_of(
                        switch.surface,
                        switch.orientation * (values[a] - values[b]),
                        *level,
                    );
                    test.of(switch.orientation * *level, 0.0)
                }
                (Some(switch), Node::Unary(_, a)) => {
                    let level = &mut self.levels[switch.surface];
                    *level = level_of(switch.surface, values[a], *level);
                    *level
                }
                _ => tape.value(at, values),
            };
        }
    }

    pub fn refresh(&mut self) {
        self.refresh_with(|_, _, level| level);
    }

    #[inline]
    fn evaluate(&mut self, time: f64, states: &[f64], pass: &Pass) {
        self.place(time, states);
        self.tape.run(pass, &mut self.values);
        self.negative_base = None;
        if self.tape.rates.iter().any(|at| self.values[*at].is_nan()) {
            self.evaluate_beyond();
        }
    }

    /// A step may overshoot the end of a formula's domain. There a root is taken at 0, and a switch
    /// that guards the formula gets to act.
    #[cold]
    fn evaluate_beyond(&mut self) {
        let (tape, mut values) = (self.tape, self.values.clone());
        for frees_switches in [false, true] {
            for at in 0..values.len() {
                if at > tape.time() && (frees_switches || tape.switches[at].is_none()) {
                    values[at] = tape.value(at, &values);
                }
                if values[at] < 0.0
                    && let Some(index) = tape.bases.iter().position(|base| *base == at)
                {
                    self.negative_base = Some((index, std::mem::take(&mut values[at])));
                }
            }
            if !tape.rates.iter().any(|at| values[*at].is_nan()) {
                break;
            }
        }
        // What is constant within a step keeps its value.
        tape.for_derivatives.targets().for_each(|at| self.values[at] = values[at]);
    }

    /// 0 for an infinite one, as that of a root at 0: it lasts an instant.
    #[inline]
    pub fn derivative(&self, at: usize) -> f64 {
        if self.values[at].is_finite() { self.values[at] } else { 0.0 }
    }

    /// How fast an output changes with the time and the inputs, at fixed states.
    pub fn drift(&self, output: &Output) -> f64 {
        let of_inputs = output
            .by_input
            .iter()
            .map(|(input, at)| self.derivative(*at) * self.pieces[*input].slope);
        of_inputs.sum::<f64>() + output.by_time.map_or(0.0, |at| self.derivative(at))
    }

    /// The rates, as the last evaluation left them.
    pub fn current_rates(&self) -> Vec<f64> {
        self.tape.rates.iter().map(|at| self.derivative(*at)).collect()
    }

    /// How fast the gap of a surface changes under these `rates`.
    pub fn flow(&self, surface: usize, rates: &[f64]) -> f64 {
        let gap = &self.tape.gaps[surface];
        self.drift(gap)
            + gap
                .by_state
                .iter()
                .map(|(state, at)| self.derivative(*at) * rates[*state])
                .sum::<f64>()
    }

    /// Below a surface and above it: the rates where it has been placed, and the flow through the surface.
    pub fn sides(&mut self, surface: usize) -> [(Vec<f64>, f64); 2] {
        let level = self.levels[surface];
        let sides = [-1.0, 1.0].map(|side| {
            self.levels[surface] = side;
            self.refresh();
            let rates = self.current_rates();
            let flow = self.flow(surface, &rates);
            (rates, flow)
        });
        self.levels[surface] = level;
        self.refresh();
        sides
    }

    /// Times `scale`: of the states, and of as many sensitivities as follow them.
    #[inline]
    pub fn rates(&mut self, time: f64, all: &[f64], scale: f64, out: &mut [f64]) {
        let (tape, count, width) = (self.tape, self.count(), self.units.len());
        let ((states, sensitivities), (rates, out)) =
            (all.split_at(count), out.split_at_mut(count));
        if let Some(surface) = self.sliding {
            self.place(time, states);
            let [(below, up), (above, down)] = self.sides(surface);
            let share = if up == down { 0.5 } else { up / (up - down) };
            return (0..count)
                .for_each(|k| rates[k] = scale * (below[k] + share * (above[k] - below[k])));
        }
        self.evaluate(
            time,
            states,
            if out.is_empty() { &tape.for_rates } else { &tape.for_derivatives },
        );
        for (rate, at) in rates.iter_mut().zip(&tape.rates) {
            *rate = self.values[*at] * scale;
            if !rate.is_finite() {
                self.was_non_finite = true;
                *rate = if time == self.singular_time { 0.0 } else { REJECTED };
            }
        }
        if out.is_empty() {
            return;
        }
        out.fill(0.0);
        for entry in &tape.by_parameter {
            out[entry.row * width + entry.column] =
                self.derivative(entry.at) * self.units[entry.column] * scale;
        }
        for entry in &tape.by_state {
            let (derivative, own) = (
                self.derivative(entry.at) * scale,
                &sensitivities[entry.column * width..][..width],
            );
            out[entry.row * width..][..width]
                .iter_mut()
                .zip(own)
                .for_each(|(out, it)| *out += derivative * it);
        }
    }

    /// Evaluates the derivatives, unless it has them here already.
    #[inline]
    pub fn linearize(&mut self, time: f64, states: &[f64]) {
        if self.known.first() != Some(&time) || self.known[1..] != *states {
            self.evaluate(time, states, &self.tape.for_derivatives);
            self.known.push(time);
            self.known.extend_from_slice(states);
        }
    }

    pub fn by_states(
        &mut self,
        time: f64,
        states: &[f64],
        change: &[f64],
        scale: f64,
        out: &mut [f64],
    ) {
        self.linearize(time, states);
        out.fill(0.0);
        for entry in &self.tape.by_state {
            out[entry.row] += self.derivative(entry.at) * scale * change[entry.column];
        }
    }

    pub fn by_parameters(
        &mut self,
        time: f64,
        states: &[f64],
        change: &[f64],
        scale: f64,
        out: &mut [f64],
    ) {
        self.linearize(time, states);
        out.fill(0.0);
        let entries = &self.tape.by_parameter;
        for (column, change) in change.iter().enumerate().filter(|(_, it)| **it != 0.0) {
            let own = entries[entries.partition_point(|it| it.column < column)..].iter();
            for entry in own.take_while(|it| it.column == column) {
                out[entry.row] += self.derivative(entry.at) * self.units[column] * scale * change;
            }
        }
    }

    /// The fastest rate at which a state decays by itself.
    pub fn fastest_decay(&mut self, time: f64, states: &[f64]) -> f64 {
        self.linearize(time, states);
        let diagonal = self.tape.by_state.iter().filter(|it| it.row == it.column);
        diagonal.fold(0.0, |most, it| most.max(-self.derivative(it.at)))
    }

    /// How far inside its side of a surface it is, after an evaluation of the gaps.
    pub fn depth(&self, surface: usize) -> f64 {
        let (gap, level) = (self.values[self.tape.gaps[surface].at], self.levels[surface]);
        match level {
            _ if self.system.surfaces[surface].is_floor => (gap - level).min(level + 1.0 - gap),
            0.0 => -gap.abs(),
            _ => level * gap,
        }
    }

    /// For each of the `surfaces`, a function that falls through 0 where it is crossed or left.
    pub fn roots(&mut self, time: f64, states: &[f64], surfaces: &[usize], out: &mut [f64]) {
        self.place(time, states);
        self.tape.run(&self.tape.for_gaps, &mut self.values);
        for (out, &surface) in out.iter_mut().zip(surfaces) {
            let root = self.margins[surface]
                + match self.sliding == Some(surface) {
                    true => {
                        let [(_, up), (_, down)] = self.sides(surface);
                        up.min(-down)
                    }
                    false => self.depth(surface),
                };
            *out = if root.is_finite() { root } else { 1.0 };
        }
    }
}
