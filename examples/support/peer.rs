//! The optimizer that the examples and benchmarks compare with.

use burn::optim::{LBFGSConfig, LineSearchFn};

/// Burn's L-BFGS at its best: with a line search, and no tolerance that would stop it early. Its
/// `tolerance_change` is not 0, since its search would then spend every evaluation on a bracket that
/// has collapsed.
pub fn lbfgs_at_its_best() -> LBFGSConfig {
    LBFGSConfig::new()
        .with_line_search_fn(LineSearchFn::StrongWolfe)
        .with_tolerance_grad(0.0)
        .with_tolerance_change(1e-20)
}
