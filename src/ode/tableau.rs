//! Butcher tableaus. Each row gives a stage's time, as a share of the step, and its weights on the
//! earlier slopes. The last row is the new state, whose slope is the first of the next step.

pub(super) type Tableau = [(f64, &'static [f64])];

pub(super) const RUNGE_KUTTA_4: &Tableau = &[
    (0.5, &[0.5]),
    (0.5, &[0.0, 0.5]),
    (1.0, &[0.0, 0.0, 1.0]),
    (1.0, &[1.0 / 6.0, 1.0 / 3.0, 1.0 / 3.0, 1.0 / 6.0]),
];

pub(super) const DORMAND_PRINCE: &Tableau = &[
    (0.2, &[0.2]),
    (0.3, &[3.0 / 40.0, 9.0 / 40.0]),
    (0.8, &[44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0]),
    (8.0 / 9.0, &[19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0]),
    (1.0, &[9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0]),
    (1.0, &[35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0]),
];

/// The fifth-order weights less the fourth-order ones.
pub(super) const DORMAND_PRINCE_ERROR: &[f64] = &[
    71.0 / 57600.0,
    0.0,
    -71.0 / 16695.0,
    71.0 / 1920.0,
    -17253.0 / 339200.0,
    22.0 / 525.0,
    -1.0 / 40.0,
];
