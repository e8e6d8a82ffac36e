//! The runs of an experiment, as plain values.

use std::sync::Arc;

/// From its time on, an input is a straight line.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Knot {
    pub time: f64,
    /// Among the system's inputs.
    pub input: usize,
    pub value: f64,
    pub slope: f64,
    pub is_jump: bool,
}

impl Knot {
    #[inline]
    pub fn at(&self, time: f64) -> f64 {
        self.value + self.slope * (time - self.time)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct DoseRow {
    pub time: f64,
    /// A reading at the same time comes before it if its row does.
    pub row: usize,
    /// Among the system's doses, and the values of that one's columns.
    pub dose: usize,
    pub values: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Run {
    pub label: String,
    pub start: f64,
    /// Each column that is constant throughout, and its value.
    pub settings: Vec<(usize, f64)>,
    /// Of each input, before its first row.
    pub first_values: Vec<f64>,
    /// Both are in the order of time.
    pub knots: Vec<Knot>,
    pub doses: Vec<DoseRow>,
}

/// The place of a row in its run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RunRow {
    pub run: usize,
    pub doses_before: usize,
    /// Whether the row gives an input or a dose.
    pub is_driving: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Experiment {
    pub runs: Vec<Arc<Run>>,
    /// For each row of the data, unless it lacks a time or a run.
    pub rows: Vec<Option<RunRow>>,
    /// The lines of the file that a filter leaves out, and that still give inputs or doses.
    pub masked_lines: Vec<usize>,
    /// What was assumed.
    pub notes: Vec<String>,
}

impl Experiment {
    pub fn run_of(&self, row: usize) -> Option<&Run> {
        Some(&self.runs[self.rows[row]?.run])
    }
}
