//! One run of an experiment: its start, its measured inputs and its doses.
#![cfg_attr(not(feature = "dynamics"), allow(dead_code))]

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
pub(crate) struct Timeline {
    pub start: f64,
    /// Of each input, before its first row.
    pub first_values: Vec<f64>,
    /// Both are in the order of time.
    pub knots: Vec<Knot>,
    pub doses: Vec<DoseRow>,
}
