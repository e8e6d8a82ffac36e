//! The times at which the solve of one run has to stop: its break points, the knots of its inputs, its doses and its readings, in the
//! order of time.

use super::breaks::{Break, closeness};
use super::field::Field;
use super::jumps::Halt;
use crate::model::experiment::{DoseRow, Knot};

/// Tests on the time are set as they are this share of the run after a break point, or halfway to the next.
const AHEAD: f64 = 1e-6;

/// The time of a reading, and how many doses come before it.
pub(super) type Moment = (f64, usize);

/// Each list has what is still to come.
pub(super) struct StopQueue<'a> {
    start: f64,
    pub end: f64,
    pub span: f64,
    gap: f64,
    /// Steps also stop at the ends of so many equal parts of the run.
    parts: f64,
    breaks: &'a [Break],
    knots: &'a [Knot],
    doses: &'a [DoseRow],
    doses_given: usize,
    has_begun: bool,
    readings: &'a [Moment],
    /// The states and their sensitivities at each reading so far.
    pub recorded: Vec<f64>,
}

impl<'a> StopQueue<'a> {
    pub fn new(
        start: f64,
        readings: &'a [Moment],
        breaks: &'a [Break],
        knots: &'a [Knot],
        doses: &'a [DoseRow],
        parts: f64,
    ) -> Self {
        let [end, span] = extent(start, readings);
        let (gap, recorded) = (closeness(start, start + span), Vec::new());
        let knots = &knots[..knots.partition_point(|knot| knot.time <= end)];
        Self {
            start,
            end,
            span,
            gap,
            parts,
            breaks,
            knots,
            doses,
            doses_given: 0,
            has_begun: false,
            readings,
            recorded,
        }
    }

    pub fn is_done(&self) -> bool {
        self.readings.is_empty()
    }

    pub fn stops_left(&self) -> usize {
        self.breaks.len() + self.knots.len() + self.doses.len()
    }

    /// The next time after `time` that a step must end at.
    pub fn next_stop(&self, time: f64) -> f64 {
        let part =
            (((time + self.gap - self.start) / self.span * self.parts).floor() + 1.0) / self.parts;
        let listed = [
            self.breaks.first().map(|it| it.time),
            self.knots.first().map(|it| it.time),
            self.doses.first().map(|it| it.time),
        ];
        let (listed, even) =
            (listed.into_iter().flatten().fold(self.end, f64::min), self.start + part * self.span);
        if even < listed - 1e3 * self.gap { even } else { listed }
    }

    /// The time of the next reading, if it is due by `time` and does not have to wait for the `stop`.
    pub fn next_reading_before(&self, time: f64, stop: f64) -> Option<f64> {
        self.readings.first().map(|it| it.0).filter(|it| *it <= time && *it < stop - self.gap)
    }

    pub fn record(&mut self, all: &[f64]) {
        self.recorded.extend_from_slice(all);
        self.readings = &self.readings[1..];
    }

    /// Takes the field and `all` through what is due at this time, with the readings in their places.
    /// Returns whether anything jumped.
    pub fn arrive(
        &mut self,
        field: &mut Field<'_>,
        time: f64,
        all: &mut [f64],
        tolerances: &[f64],
    ) -> Result<bool, Halt> {
        let now = time + self.gap;
        let breaks = take_while(&mut self.breaks, |it| it.time <= now);
        let knots = take_while(&mut self.knots, |it| it.time <= now);
        let causes: Vec<usize> = breaks.iter().filter_map(|it| it.surface).collect();
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        let switches = is_first || !causes.is_empty();
        // A new slope can turn the flow at a surface.
        let mut has_jumped =
            switches || knots.iter().any(|it| it.is_jump || field.sliding.is_some());
        let set_inputs =
            |field: &mut Field<'_>| knots.iter().for_each(|knot| field.pieces[knot.input] = *knot);
        let next = self.breaks.iter().take_while(|_| switches).find(|it| it.surface.is_some());
        let ahead = time
            + next
                .map_or(f64::INFINITY, |it| 0.5 * (it.time - time))
                .min(AHEAD * self.span)
                .max(self.gap);

        // Each switch whose time depends on a parameter makes its own jump in the sensitivities, as if it came
        // just after all that is fixed. Events have to come before the readings at their time.
        let (fixed, mut moving): (Vec<usize>, Vec<usize>) = causes.iter().partition(|it| {
            field.units.is_empty() || field.tape.gaps[**it].by_parameter.is_empty()
        });
        let switch = |field: &mut Field<'_>, all: &mut [f64], moving: &mut Vec<usize>| {
            while let Some(surface) = moving.pop() {
                field.jump(time, all, &[surface], tolerances, |field, _| {
                    field.set_timed_levels(ahead, moving)
                })?;
            }
            Ok(())
        };
        if has_jumped {
            field.jump(time, all, &fixed, tolerances, |field, _| {
                set_inputs(field);
                if switches {
                    field.set_timed_levels(ahead, &moving);
                }
            })?;
        } else {
            set_inputs(field);
        }
        if !field.system.events.is_empty() {
            switch(field, all, &mut moving)?;
        }
        loop {
            while self.readings.first().is_some_and(|it| it.0 <= now && it.1 <= self.doses_given) {
                self.record(all);
            }
            let Some(dose) = self.doses.first().filter(|dose| dose.time <= now) else {
                return switch(field, all, &mut moving).map(|()| has_jumped);
            };
            field.jump(time, all, &[], tolerances, |field, all| field.give(dose, all))?;
            (self.doses, self.doses_given, has_jumped) =
                (&self.doses[1..], self.doses_given + 1, true);
        }
    }
}

/// The time of the last reading, and a length for the run that is above 0.
pub(super) fn extent(start: f64, readings: &[Moment]) -> [f64; 2] {
    let end = readings.last().map_or(start, |it| it.0);
    [end, if end > start { end - start } else { 1.0 }]
}

fn take_while<'a, T>(list: &mut &'a [T], is_due: impl Fn(&T) -> bool) -> &'a [T] {
    let (due, rest) = list.split_at(list.iter().take_while(|it| is_due(it)).count());
    *list = rest;
    due
}
