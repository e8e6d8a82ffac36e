//! Where a run stands between descending and stopping.
//!
//! ```text
//! Descending ── stall ──▶ Stalled ──▶ Checking ── verdict ──▶ Confirming ──▶ stop
//!   │  ▲  ▲                              │                        ▲
//!   │  │  └─ Escaping, descent or retry ─┘                        │
//!   ▼  │                                                          │
//! TestingRays ── verdict ─────────────────────────────────────────┘
//! ```

use super::convergence::Check;
use super::vector::Vectors;
use super::verdict::Verdict;

/// `repeats` counts the evaluations at the stalled point that gave the same loss again. Each new
/// call adds one. `pending` is a failure that stands unless a retry lowers the loss.
#[derive(Clone, Debug)]
pub(crate) enum Phase {
    Descending {
        pending: Option<Verdict>,
    },
    /// The loss has almost stopped falling while the variables move on.
    TestingRays {
        check: Box<Check>,
        pending: Option<Verdict>,
    },
    /// The check has yet to begin.
    Stalled {
        repeats: usize,
    },
    Checking {
        check: Box<Check>,
        repeats: usize,
    },
    /// The point is a saddle, and this multiple of the direction leads lower.
    Escaping {
        step_length: f64,
    },
    /// The loss must repeat itself before the verdict is reported.
    Confirming {
        verdict: Verdict,
        repeats: usize,
    },
}

impl Phase {
    pub const DESCENDING: Self = Self::Descending { pending: None };

    /// None unless the run has stalled.
    pub fn repeats(&self) -> Option<usize> {
        match self {
            Self::Descending { .. } | Self::TestingRays { .. } => None,
            Self::Escaping { .. } => Some(0),
            Self::Stalled { repeats }
            | Self::Checking { repeats, .. }
            | Self::Confirming { repeats, .. } => Some(*repeats),
        }
    }

    pub fn count_repeat(&mut self) {
        if let Self::Stalled { repeats }
        | Self::Checking { repeats, .. }
        | Self::Confirming { repeats, .. } = self
        {
            *repeats += 1;
        }
    }

    /// The verdict that is pending or being confirmed.
    pub fn verdict(&self) -> Option<&Verdict> {
        match self {
            Self::Descending { pending } | Self::TestingRays { pending, .. } => pending.as_ref(),
            Self::Confirming { verdict, .. } => Some(verdict),
            Self::Stalled { .. } | Self::Checking { .. } | Self::Escaping { .. } => None,
        }
    }

    /// Ends the descent. A pending verdict needs no second check.
    pub fn stall(&mut self) {
        *self = match self.verdict().cloned() {
            Some(verdict) => Self::Confirming { verdict, repeats: 0 },
            None => Self::Stalled { repeats: 0 },
        };
    }

    pub fn confirm(&mut self, verdict: Verdict) {
        *self = Self::Confirming { verdict, repeats: self.repeats().unwrap_or(0) };
    }

    /// Forgets all about a point or a problem that has changed.
    pub fn reset(&mut self, vectors: &mut Vectors) {
        if let Self::TestingRays { check, .. } | Self::Checking { check, .. } = self {
            check.release(vectors);
        }
        *self = Self::DESCENDING;
    }
}
