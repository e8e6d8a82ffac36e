//! What a check may find.

use crate::solver::preconditioner::Lbfgs;

/// The result of a check.
#[derive(Debug)]
pub(crate) enum Finding {
    /// The point is a minimum, to the precision of the float type. A `hidden` variable may
    /// still be short of its best value, by less than the loss can show.
    Minimum {
        hidden: Option<usize>,
    },
    /// The loss hides some variables. This preconditioner moves them alone.
    Hidden(Lbfgs),
    /// The variable at this index has grown until cancellation spoiled the loss.
    RanAway(usize),
    /// The loss falls without end as a variable shrinks to 0, or at least grows ever steeper.
    Collapsed(Option<usize>),
    /// The gradient is exactly 0, and the loss is not flat.
    ZeroGradient,
    /// This multiple of the direction leads lower, and the run can go on with this preconditioner.
    Descent {
        step_length: f64,
        preconditioner: Lbfgs,
    },
    /// The point is a saddle, and this multiple of the direction leads lower, with no slope at first.
    Saddle {
        step_length: f64,
    },
    /// Neither slope nor curvature tells whether the point is a saddle.
    Degenerate,
    /// The loss changes with variables whose gradient does not show it.
    MissingSlope,
    /// Only the rays were tested, and the loss rises along them.
    Bounded,
    /// The loss approaches its infimum as the variables grow, the one at this index fastest.
    InfimumAtInfinity {
        fastest: usize,
    },
    /// The loss has fallen until the variables were too large to resolve a step.
    Diverged,
    /// The loss is constant all around.
    Plateau,
    DomainEdge,
    GradientMismatch,
    Kink,
    /// No step achieves the predicted decrease, or the noise is large enough to hide one.
    Unresolved {
        loss: f64,
        noise: f64,
        predicted_decrease: f64,
    },
}
