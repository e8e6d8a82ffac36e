//! The times that no step may cross and that follow from the formula: where a test on the time changes, and
//! where a pulse may have its centre.

use std::f64::consts::FRAC_PI_2;

use super::system::OdeSystem;
use super::tape::Tape;
use crate::model::graph::{Binary, Graph, Id, Node, Unary};
use crate::roots::narrow;

/// A test that is not a straight line in time is looked at this often over a run.
const SCAN: usize = 4096;

/// Break points closer than this share of the run are one.
const CLOSEST: f64 = 1e-12;

const MOST_BREAKS: usize = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Break {
    pub time: f64,
    /// The surface that is crossed. Without one, the rates are continuous here.
    pub surface: Option<usize>,
}

/// What the formula does with the time alone, as nodes of the graph.
#[derive(Debug, Default)]
pub(super) struct TimeStructure {
    /// Surfaces that are straight lines in time between the crossings of others, and the rest.
    straight: Vec<usize>,
    curved: Vec<usize>,
    /// Straight sums, and the differences of the sides of `min` and `max`: a pulse or a corner may
    /// lie where one passes 0.
    centres: Vec<[Id; 2]>,
    /// The straight angles of waves, and the sums that have such waves in them.
    angles: Vec<Id>,
    wave_sums: Vec<Id>,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Shape {
    Constant,
    Straight,
    Curved,
    /// It depends on a state or an input.
    Unknown,
}

impl TimeStructure {
    pub fn new(graph: &Graph, system: &OdeSystem) -> Self {
        let (mut found, mut shapes) = (Self::default(), vec![Shape::Constant; graph.nodes.len()]);
        let mut has_wave = vec![false; graph.nodes.len()];
        let gaps = system.surfaces.iter().map(|surface| surface.gap.root);
        for id in graph.parts(system.states.iter().map(|state| state.rate.root).chain(gaps)) {
            let node = graph.nodes[id];
            let most = node
                .operands()
                .map(|it| shapes[it])
                .fold(Shape::Constant, |a, b| if a < b { b } else { a });
            let is_constant = |id: Id| shapes[id] == Shape::Constant;
            shapes[id] = match node {
                _ if id == system.time_node => Shape::Straight,
                Node::State(_) => Shape::Unknown,
                Node::Column(column) if system.inputs.contains(&column) => Shape::Unknown,
                _ if most == Shape::Constant || most == Shape::Unknown => most,
                _ if node.is_step() && most == Shape::Straight => Shape::Constant,
                Node::Unary(Unary::Negate, _)
                | Node::Binary(Binary::Add | Binary::Subtract, ..) => most,
                Node::Binary(Binary::Multiply | Binary::Divide, _, b) if is_constant(b) => most,
                Node::Binary(Binary::Multiply, a, _) | Node::Where(a, ..) if is_constant(a) => most,
                _ => Shape::Curved,
            };
            has_wave[id] = node.operands().any(|it| has_wave[it]);
            match (node, most) {
                (Node::Binary(Binary::Add | Binary::Subtract, ..), Shape::Straight) => {
                    found.centres.push([id, id])
                }
                (Node::Binary(Binary::Min | Binary::Max, a, b), Shape::Straight) => {
                    found.centres.push([a, b])
                }
                (Node::Binary(Binary::Add | Binary::Subtract, ..), Shape::Curved)
                    if has_wave[id] =>
                {
                    found.wave_sums.push(id)
                }
                (Node::Unary(Unary::Sin | Unary::Cos, angle), Shape::Straight) => {
                    has_wave[id] = true;
                    found.angles.push(angle);
                }
                _ => {}
            }
        }
        for (index, surface) in system.surfaces.iter().enumerate().filter(|(_, it)| it.is_timed) {
            let list = if shapes[surface.gap.root] <= Shape::Straight {
                &mut found.straight
            } else {
                &mut found.curved
            };
            list.push(index);
        }
        found
    }

    /// Those from `start` to `end`, in order. A curved test is looked at `density` times as often as usual.
    pub fn breaks(
        &self,
        tape: &Tape,
        system: &OdeSystem,
        values: &[f64],
        [start, end]: [f64; 2],
        density: f64,
    ) -> Result<Vec<Break>, String> {
        let (mut found, mut clock) =
            (Vec::new(), Clock { tape, values: Vec::new(), gap: closeness(start, end) });
        if self.straight.len() + self.curved.len() + self.centres.len() + self.angles.len() == 0 {
            return Ok(found);
        }
        clock.values = values.to_vec();
        self.walk(&mut clock, system, [start - 2.0 * closeness(start, end), end], &mut found)?;
        let between = |count: usize| {
            (0..=count).map(move |k| start + (end - start) * k as f64 / count as f64)
        };
        let scan = if self.curved.is_empty() { 0 } else { (SCAN as f64 * density) as usize };
        // With the centres among them, so that `abs(t - 5) < 0.001` is seen.
        let mut times: Vec<f64> =
            between(scan.max(1)).chain(found.iter().map(|it| it.time)).collect();
        times.sort_by(f64::total_cmp);
        for &surface in &self.curved {
            let at = tape.places[system.surfaces[surface].switches[0].0];
            let changes = clock.changes(&times, &|values| values[at]);
            found.extend(changes.into_iter().map(|time| Break { time, surface: Some(surface) }));
        }
        for at in self.wave_sums.iter().map(|id| tape.places[*id]) {
            let changes = clock.changes(&times, &|values| f64::from(values[at] > 0.0));
            found.extend(changes.into_iter().map(|time| Break { time, surface: None }));
        }
        found.retain(|it| it.time <= end + clock.gap);
        found.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok(found)
    }

    /// From one crossing of a straight surface to the next. In between, all that is straight stays so.
    fn walk(
        &self,
        clock: &mut Clock<'_>,
        system: &OdeSystem,
        [mut time, end]: [f64; 2],
        found: &mut Vec<Break>,
    ) -> Result<(), String> {
        let (tape, reach) = (clock.tape, end - time);
        while time <= end {
            let from = time + clock.gap;
            let near = clock.at(from).to_vec();
            clock.ahead(&near, from + reach);
            // When a straight value meets a level.
            let line = |of: &dyn Fn(&[f64]) -> f64| {
                let (first, last) = (of(&near), of(&clock.values));
                (first, last, move |level: f64| from + reach * ((level - first) / (last - first)))
            };
            let crossings: Vec<Break> = (self.straight.iter())
                .map(|&surface| {
                    let (first, last, meets) = line(&|values| values[tape.gaps[surface].at]);
                    let level = if system.surfaces[surface].is_floor {
                        first.floor() + f64::from(last > first)
                    } else {
                        0.0
                    };
                    Break { time: meets(level), surface: Some(surface) }
                })
                .filter(|it| it.time >= from)
                .collect();
            time = crossings.iter().map(|it| it.time).fold(f64::INFINITY, f64::min);
            found.extend(
                crossings.iter().filter(|it| it.time <= (time + clock.gap).min(end + clock.gap)),
            );
            let is_inside = |it: &f64| (from..time.min(end)).contains(it);
            for [a, b] in self.centres.iter().map(|it| it.map(|id| tape.places[id])) {
                let centre =
                    line(&|values| if a == b { values[a] } else { values[a] - values[b] }).2(0.0);
                found.extend(is_inside(&centre).then_some(Break { time: centre, surface: None }));
            }
            for at in self.angles.iter().map(|id| tape.places[*id]) {
                let (first, last, meets) = line(&|values| values[at] / FRAC_PI_2);
                let quarters = (1..=MOST_BREAKS + 1).map(|k| match last > first {
                    true => meets(first.floor() + k as f64),
                    false => meets(first.ceil() - k as f64),
                });
                found.extend(
                    quarters.take_while(is_inside).map(|time| Break { time, surface: None }),
                );
            }
            if found.len() > MOST_BREAKS {
                return Err("the rates switch or oscillate over a million times".into());
            }
        }
        Ok(())
    }
}

/// Times of a run that differ by less are the same.
pub(super) fn closeness(start: f64, end: f64) -> f64 {
    (CLOSEST * (end - start)).max(8.0 * f64::EPSILON * start.abs().max(end.abs()))
}

/// The values that depend on the time alone.
struct Clock<'a> {
    tape: &'a Tape,
    values: Vec<f64>,
    gap: f64,
}

impl Clock<'_> {
    fn at(&mut self, time: f64) -> &[f64] {
        self.values[self.tape.time()] = time;
        self.tape.run(&self.tape.for_time, &mut self.values);
        &self.values
    }

    /// At a later `time`, were the switches to stay as they are in `now`.
    fn ahead(&mut self, now: &[f64], time: f64) {
        self.values[self.tape.time()] = time;
        for (at, now) in now.iter().enumerate().skip(self.tape.time() + 1) {
            self.values[at] = if self.tape.switches[at].is_some() {
                *now
            } else {
                self.tape.value(at, &self.values)
            };
        }
    }

    /// When a value changes between the `times`.
    fn changes(&mut self, times: &[f64], of: &dyn Fn(&[f64]) -> f64) -> Vec<f64> {
        let (mut found, mut before) = (Vec::new(), of(self.at(times[0])));
        for pair in times.windows(2) {
            let (mut early, after) = (pair[0], of(self.at(pair[1])));
            while before != after
                && !before.is_nan()
                && !after.is_nan()
                && found.len() < MOST_BREAKS
            {
                let (ends, width) = ([(early, -1.0), (pair[1], 1.0)], 0.25 * self.gap);
                let [_, (late, _)] =
                    narrow(
                        ends,
                        width,
                        0.0,
                        |time| if of(self.at(time)) == before { -1.0 } else { 1.0 },
                    );
                found.push(late);
                (early, before) = (late, of(self.at(late)));
            }
            before = after;
        }
        found
    }
}
