//! Values for the nonlinear parameters, on the scales that the formula gives them.
//!
//! A value is drawn for the end of a parameter's path, in some row, and the operations on the way are
//! undone to give the parameter's.

use std::f64::consts::PI;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::hints::Hints;
use super::periodogram::Periodogram;
use super::scale_path::{ScalePath, ScaleRule};
use crate::model::graph::{Binary, Id, Node, Unary};

/// Tries for one parameter, before it gets a value of no particular scale.
const ATTEMPTS: usize = 4;

/// Of more parameters than this, the members of a group always share their value.
const MOST_LUCKY: usize = 100;

fn log_uniform(rng: &mut StdRng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(rng.random())
}

fn sign(rng: &mut StdRng, positive_share: f64) -> f64 {
    if rng.random_bool(positive_share) { 1.0 } else { -1.0 }
}

impl Hints<'_> {
    /// `base`, with new values for the `parameters`, which must rise.
    pub fn draw(&self, base: &[f64], parameters: &[usize], rng: &mut StdRng) -> Vec<f64> {
        let (structure, core) = (self.structure, self.structure.model.formula());
        let mut draw = Draw { hints: self, point: base.to_vec(), values: Vec::new(), rng };
        structure.linear.iter().chain(parameters).for_each(|k| draw.point[*k] = 1.0);
        // Groups are often alike, and many could not all be lucky at once.
        let shares_values = draw.rng.random_bool(0.5) || parameters.len() > MOST_LUCKY;
        let leader = |k: usize| {
            let first = core.members(structure.grouped_of[k]).start;
            if shares_values { parameters[parameters.partition_point(|it| *it < first)] } else { k }
        };
        let mut scale_paths: Vec<ScalePath> = parameters
            .iter()
            .filter(|k| leader(**k) == **k)
            .map(|k| ScalePath::choose(structure, *k, draw.rng))
            .collect();
        scale_paths.sort_by_key(|scale_path| {
            (scale_path.path[scale_path.path.len() - 1], scale_path.is_offset)
        });
        for scale_path in scale_paths {
            let value = draw.value(&scale_path);
            let members = core.members(structure.grouped_of[scale_path.parameter]);
            for k in members.filter(|k| {
                parameters.binary_search(k).is_ok() && leader(*k) == scale_path.parameter
            }) {
                draw.point[k] = draw.within_bounds(k, value);
            }
        }
        for wave in 0..structure.waves.len() {
            draw.share_frequency(wave, parameters);
        }
        draw.point
    }
}

struct Draw<'a> {
    hints: &'a Hints<'a>,
    point: Vec<f64>,
    /// Of every node, in the row last evaluated.
    values: Vec<f64>,
    rng: &'a mut StdRng,
}

impl Draw<'_> {
    /// The index of a row of the observation in which `parameter` counts: the one that misses
    /// most of so many `contenders`.
    fn pick(&mut self, parameter: usize, observation: usize, contenders: usize) -> usize {
        let (structure, residuals) = (self.hints.structure, &self.hints.residuals[observation]);
        let (core, grouped) = (structure.model.formula(), structure.grouped_of[parameter]);
        let rows = &structure.model.observations[observation].rows;
        let draws = (0..(20 + contenders) * core.members(grouped).len())
            .map(|_| self.rng.random_range(0..rows.len()));
        let own = draws
            .filter(|index| core.member(grouped, rows[*index]) == Some(parameter))
            .take(contenders);
        own.max_by(|a, b| residuals[*a].abs().total_cmp(&residuals[*b].abs())).unwrap_or(0)
    }

    /// Evaluates the model in a row, with `parameter` in place of every other member of its group.
    fn evaluate(&mut self, parameter: usize, observation: usize, index: usize) -> &[f64] {
        let structure = self.hints.structure;
        let (core, row) =
            (structure.model.formula(), structure.model.observations[observation].rows[index]);
        let own = Node::GroupedParameter(structure.grouped_of[parameter]);
        // An integral is taken from one point just off its middle, and a first pass finds that.
        let mut middles = [1.0; u8::BITS as usize];
        for _ in 0..2 {
            let known = middles;
            self.values.clear();
            for node in &core.graph.nodes[..core.written] {
                let leaf = |leaf: Node| match leaf {
                    Node::State(state) => self.hints.states[state],
                    // Most rows have no dose.
                    Node::Column(column) if self.hints.doses[column].is_normal() => {
                        self.hints.doses[column]
                    }
                    Node::Variable(level) => known[usize::from(level)],
                    Node::Integral(level, integrand, from, to) => {
                        let [from, to] = [self.values[from], self.values[to]];
                        middles[usize::from(level)] = from + 0.51 * (to - from);
                        self.values[integrand] * (to - from)
                    }
                    // One member, which only derived values read.
                    Node::GroupedParameter(it) if core.grouped_parameters[it].level.is_some() => {
                        f64::NAN
                    }
                    _ if leaf == own => self.point[parameter],
                    _ => core.leaf(leaf, row, &self.point),
                };
                self.values.push(node.value(&self.values, leaf));
            }
            if middles == known {
                break;
            }
        }
        &self.values
    }

    /// The parameter's value that gives the end of the path the value `target` in the row last
    /// evaluated. An even power is undone with the sign of `target`.
    fn invert(&self, scale_path: &ScalePath, target: f64) -> f64 {
        let structure = self.hints.structure;
        let graph = &structure.model.formula().graph;
        scale_path.path.windows(2).rev().fold(target, |value, pair| {
            let (own, user) = (pair[0], graph.nodes[pair[1]]);
            let other = user.operands().find(|id| *id != own).unwrap_or(own);
            let (is_first, known) = (user.operands().next() == Some(own), self.values[other]);
            let root = |exponent: f64| value.abs().powf(exponent.recip());
            // Only an offset can take the rest of a sum into account, and no phase needs to.
            let addend = if scale_path.is_offset
                && !matches!(scale_path.rule, ScaleRule::Angle | ScaleRule::Rate(_))
                && !structure.has_linear[other]
            {
                known
            } else {
                0.0
            };
            match user {
                Node::Unary(Unary::Negate, _) => -value,
                Node::Unary(Unary::Sqrt, _) => value * value,
                Node::Unary(Unary::Reciprocal, _) => value.recip(),
                Node::Unary(Unary::WholePower(exponent), _) if exponent % 2 == 0 => {
                    root(exponent.into()).copysign(target)
                }
                Node::Unary(Unary::WholePower(exponent), _) => {
                    root(exponent.into()).copysign(value)
                }
                Node::Unary(Unary::Log, _) => value.exp(),
                Node::Unary(Unary::Log10, _) => 10f64.powf(value),
                Node::Unary(Unary::Log2, _) => value.exp2(),
                Node::Unary(Unary::Exp, _) => value.abs().ln(),
                Node::Binary(Binary::Multiply, ..) if other == own => root(2.0),
                Node::Binary(Binary::Multiply, ..) => value / known,
                Node::Binary(Binary::Divide, ..) if is_first => value * known,
                Node::Binary(Binary::Divide, ..) => known / value,
                Node::Binary(Binary::Power, ..) if is_first => root(known),
                Node::Binary(Binary::Power, ..) => value.abs().ln() / known.ln(),
                Node::Binary(Binary::Add, ..) => value - addend,
                Node::Binary(Binary::Subtract, ..) if is_first => value + addend,
                Node::Binary(Binary::Subtract, ..) => addend - value,
                _ => value,
            }
        })
    }

    /// [`Self::invert`] for a target of either sign. Most parameters are meant to be positive.
    fn invert_size(&mut self, scale_path: &ScalePath, size: f64) -> f64 {
        let target = size * sign(self.rng, 0.5);
        let [first, second] = [target, -target].map(|target| self.invert(scale_path, target));
        if first < 0.0 && second > 0.0 && self.rng.random_bool(0.5) { second } else { first }
    }

    /// The value that makes the end of the path differ by `change` between two rows.
    fn spread(
        &mut self,
        scale_path: &ScalePath,
        observation: usize,
        rows: [usize; 2],
        change: f64,
    ) -> f64 {
        let (k, end) = (scale_path.parameter, scale_path.path[scale_path.path.len() - 1]);
        // Any row will do in which the parameter has an effect.
        let anchor = rows.into_iter().find(|row| {
            self.evaluate(k, observation, *row);
            self.invert(scale_path, 1.0).is_normal()
        });
        self.point[k] = self.invert(scale_path, 1.0);
        let [a, b] = rows.map(|row| self.evaluate(k, observation, row)[end]);
        self.evaluate(k, observation, anchor.unwrap_or(rows[0]));
        self.invert_size(scale_path, change / (a - b).abs())
    }

    fn value(&mut self, scale_path: &ScalePath) -> f64 {
        let attempts = if self.rng.random_bool(0.04) { 0 } else { ATTEMPTS };
        let found = (0..attempts).map(|_| self.attempt(scale_path)).find(|value| value.is_normal());
        found.unwrap_or_else(|| sign(self.rng, 0.8) * log_uniform(self.rng, 1e-4, 1e4))
    }

    fn attempt(&mut self, scale_path: &ScalePath) -> f64 {
        let (k, hints, structure) = (scale_path.parameter, self.hints, self.hints.structure);
        let varies = |id: Id| structure.model.formula().graph.dependencies[id].on_columns;
        self.point[k] = 1.0;
        let Some(&observation) = structure.leaves[structure.grouped_of[k]].1.choose(self.rng)
        else {
            return f64::NAN;
        };
        let contenders = if matches!(scale_path.rule, ScaleRule::Like { .. }) {
            [1, 1, 4, 16, 200][self.rng.random_range(0..5)]
        } else {
            1
        };
        let rows = [self.pick(k, observation, contenders), self.pick(k, observation, 1)];
        let both = |draw: &mut Self, id: Id| {
            let second = draw.evaluate(k, observation, rows[1])[id];
            [draw.evaluate(k, observation, rows[0])[id], second]
        };
        let end = scale_path.path[scale_path.path.len() - 1];
        self.evaluate(k, observation, rows[0]);
        match scale_path.rule {
            ScaleRule::Whole => {
                let target = structure.model.observations[observation].values[rows[0]];
                let factor =
                    if self.rng.random_bool(0.5) { 1.0 } else { log_uniform(self.rng, 0.1, 10.0) };
                self.invert(scale_path, target * factor)
            }
            ScaleRule::Rate(state) => {
                let core = structure.model.formula();
                let row = structure.model.observations[observation].rows[rows[0]];
                let elapsed = core.elapsed(row) * hints.horizon;
                let reach = if self.rng.random_bool(0.25) { 1e3 } else { 10.0 };
                let value = self.invert(scale_path, hints.states[state] / elapsed).abs()
                    * log_uniform(self.rng, 2.0 / reach, 2.0 * reach);
                value * sign(self.rng, 0.97)
            }
            ScaleRule::Jump(state) => {
                let size = hints.states[state] * log_uniform(self.rng, 0.1, 2.0);
                self.invert(scale_path, size).abs() * sign(self.rng, 0.9)
            }
            ScaleRule::Initial(state) => {
                let core = structure.model.formula();
                let own = structure
                    .model
                    .observations
                    .iter()
                    .find(|it| core.graph.nodes[it.root] == Node::State(state));
                let earliest = own.zip(core.system.as_ref()).and_then(|(own, system)| {
                    let time = |index: &usize| core.columns[system.time].values[own.rows[*index]];
                    let is_own = |index: &usize| {
                        core.member(structure.grouped_of[k], own.rows[*index]) == Some(k)
                    };
                    (0..own.rows.len())
                        .filter(is_own)
                        .min_by(|a, b| time(a).total_cmp(&time(b)))
                        .map(|index| own.values[index])
                });
                let target = match earliest.filter(|_| self.rng.random_bool(0.7)) {
                    Some(value) => value * log_uniform(self.rng, 0.8, 1.25),
                    None => hints.states[state] * log_uniform(self.rng, 0.01, 3.0),
                };
                self.invert(scale_path, target)
            }
            // As in `f/f0 - 1`, where the difference is 0 at a position.
            ScaleRule::Like { other, sign: 1.0, position_share }
                if varies(end)
                    && !varies(other)
                    && scale_path.is_product(structure)
                    && self.rng.random_bool(position_share) =>
            {
                self.point[k] = self.invert(scale_path, self.values[other]);
                let edges: Vec<f64> = hints.edges[observation]
                    .iter()
                    .map(|row| self.evaluate(k, observation, *row)[end])
                    .collect();
                let [here, there] = both(self, end);
                let position =
                    self.position(&edges, here, there, hints.residuals[observation].len());
                self.invert(scale_path, here * here / position)
            }
            ScaleRule::Like { other, sign, position_share } => {
                let target = if !self.rng.random_bool(position_share) || !varies(other) {
                    // As in `K + x` and `1 + b*x`; or a difference of constants, which may go either way.
                    let side = if sign < 0.0 { 1.0 } else { self::sign(self.rng, 0.7) }
                        * self::sign(self.rng, 0.85);
                    side * self.values[other] * log_uniform(self.rng, 0.02, 30.0)
                } else {
                    let edges: Vec<f64> = hints.edges[observation]
                        .iter()
                        .map(|row| self.evaluate(k, observation, *row)[other])
                        .collect();
                    let [here, there] = both(self, other);
                    sign * self.position(&edges, here, there, hints.residuals[observation].len())
                };
                self.invert(scale_path, target)
            }
            ScaleRule::OrderOne if scale_path.is_offset => {
                let size = log_uniform(self.rng, 0.05, 8.0);
                self.invert_size(scale_path, size)
            }
            ScaleRule::OrderOne if self.rng.random_bool(0.35) => {
                let change = log_uniform(self.rng, 0.05, 10.0);
                self.spread(scale_path, observation, rows, change)
            }
            ScaleRule::OrderOne => {
                let most = if self.rng.random_bool(0.3) { 1e4 } else { 30.0 };
                let size = log_uniform(self.rng, 0.1, most);
                self.invert_size(scale_path, size)
            }
            ScaleRule::Angle => match structure
                .waves
                .iter()
                .position(|(angle, _)| *angle == end)
                .filter(|_| !scale_path.is_offset)
            {
                Some(wave) => self.frequency(scale_path, wave),
                None => {
                    let phase = self.rng.random_range(-PI..PI);
                    self.invert(scale_path, phase)
                }
            },
            ScaleRule::Exponent(base) => {
                let ([a, b], size) = (both(self, base), log_uniform(self.rng, 0.1, 6.0));
                if varies(end) && !scale_path.is_offset {
                    self.spread(scale_path, observation, rows, size / a.abs().ln().abs())
                } else if varies(base) && self.rng.random_bool(0.25) {
                    self.invert_size(scale_path, size / (a / b).abs().ln().abs())
                } else {
                    self.invert_size(scale_path, size)
                }
            }
            ScaleRule::Base(exponent) => {
                let ([a, b], change) =
                    (both(self, exponent), sign(self.rng, 0.5) * log_uniform(self.rng, 0.05, 10.0));
                self.invert(scale_path, (change / (a - b)).exp())
            }
        }
    }

    /// Near the value `here`, of one of so many `rows`, or now and then beyond the `edges`.
    fn position(&mut self, edges: &[f64], here: f64, there: f64, rows: usize) -> f64 {
        let finite = edges.iter().copied().filter(|edge| edge.is_finite());
        let (least, most) =
            finite.fold((here, here), |(least, most), edge| (least.min(edge), most.max(edge)));
        if self.rng.random_bool(0.8) {
            // Not on a row itself, where there may be a pole or a corner.
            return here
                + (there - here) * self.rng.random::<f64>()
                    / (rows as f64).sqrt().max(0.1 * rows as f64);
        }
        let beyond = (most - least) * log_uniform(self.rng, 0.003, 3.0);
        if self.rng.random_bool(0.5) { least - beyond } else { most + beyond }
    }

    /// How far the angle of a wave runs between two rows, and those rows.
    fn angle(&mut self, wave: usize) -> Option<(f64, [usize; 2])> {
        let Periodogram { ends, peaks, highest } = self.hints.periodograms[wave].as_ref()?;
        let rank = [0, 0, 0, 0, 1, 1, 2, 3, 4, 5][self.rng.random_range(0..10)];
        // The square of a wave, or its size, has twice its frequency.
        let doubled = if self.hints.structure.is_rectified(wave) { 0.8 } else { 0.12 };
        let angle = match peaks.get(rank).filter(|_| self.rng.random_bool(0.7)) {
            Some(peak) => {
                (peak + self.rng.random_range(-0.7..0.7))
                    * if self.rng.random_bool(doubled) { 0.5 } else { 1.0 }
            }
            None => log_uniform(self.rng, 0.5, highest.max(1.0)),
        };
        Some((angle, *ends))
    }

    fn frequency(&mut self, scale_path: &ScalePath, wave: usize) -> f64 {
        let Some((angle, ends)) = self.angle(wave) else { return f64::NAN };
        self.spread(scale_path, self.hints.structure.waves[wave].1, ends, angle).abs()
    }

    /// Several parameters may set one frequency together, as in a chirp or a dispersion law. Then one
    /// of them mostly gives nearly all of it, and the others correct that.
    fn share_frequency(&mut self, wave: usize, parameters: &[usize]) {
        let structure = self.hints.structure;
        let (node, observation) = structure.waves[wave];
        let inside = structure.model.formula().graph.grouped_parameters([node]);
        let own: Vec<usize> = parameters
            .iter()
            .copied()
            .filter(|k| inside.contains(&structure.grouped_of[*k]))
            .collect();
        let Some((angle, ends)) = ((2..=MOST_LUCKY).contains(&own.len())
            && self.rng.random_bool(0.7))
        .then(|| self.angle(wave))
        .flatten() else {
            return;
        };
        let drawn = self.point.clone();
        let span = |draw: &mut Self, k: usize| {
            let [first, last] = ends.map(|row| draw.evaluate(k, observation, row)[node]);
            last - first
        };
        own.iter().for_each(|k| self.point[*k] = 0.0);
        let (base, mut rates) = (span(self, own[0]), Vec::new());
        for &k in &own {
            self.point[k] = drawn[k];
            let change = span(self, k) - base;
            rates.extend(
                (change.abs() > 1e-9 * angle && change.is_finite()).then(|| (k, change / drawn[k])),
            );
            self.point[k] = 0.0;
        }
        self.point = drawn;
        if rates.len() < 2 {
            return;
        }
        let (leader, rate) = rates.swap_remove(self.rng.random_range(0..rates.len()));
        let mut left = angle.copysign(rate) - base;
        for (k, rate) in rates {
            let part = sign(self.rng, 0.5) * angle * log_uniform(self.rng, 0.01, 1.0);
            self.point[k] = self.within_bounds(k, part / rate);
            left -= self.point[k] * rate;
        }
        self.point[leader] = self.within_bounds(leader, left / rate);
    }

    fn within_bounds(&mut self, parameter: usize, value: f64) -> f64 {
        let [lower, upper] = self.hints.task.range(parameter);
        let is_inside = |value: f64| value > lower && value < upper;
        let is_boxed = (upper - lower).is_finite();
        let value = match [value, -value].into_iter().find(|value| is_inside(*value)) {
            Some(value) if !(is_boxed && self.rng.random_bool(0.2)) => value,
            _ if is_boxed && lower > 0.0 && self.rng.random_bool(0.7) => {
                log_uniform(self.rng, lower, upper)
            }
            _ if is_boxed => lower + (upper - lower) * self.rng.random::<f64>(),
            _ if lower.is_finite() => lower + (lower - value) * log_uniform(self.rng, 0.01, 10.0),
            _ => upper - (value - upper) * log_uniform(self.rng, 0.01, 10.0),
        };
        self.hints.task.clamp(parameter, value)
    }
}
