//! A local fit: Levenberg–Marquardt on a streaming QR factorization, within the solver.
pub(crate) mod bordered;
pub(crate) mod factor;
pub(crate) mod levenberg_marquardt;
pub(crate) mod linearization;
pub(crate) mod local;
pub(crate) mod model_residuals;
pub(crate) mod problem;
pub(crate) mod qr;
pub(crate) mod residuals;
pub(crate) mod sample;
mod svd;
