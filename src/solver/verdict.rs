//! Why a call of the solver ends.

use super::report::Stop;
use crate::error::Error;

/// A reason to stop, and what was seen, if there is more to say than the reason does.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub stop: Stop,
    pub detail: Option<String>,
}

impl From<Stop> for Verdict {
    fn from(stop: Stop) -> Self {
        Self { stop, detail: None }
    }
}

/// Why a call ends.
#[derive(Debug)]
pub(crate) enum Halt {
    Verdict(Verdict),
    Error(Error),
}

impl From<Verdict> for Halt {
    fn from(verdict: Verdict) -> Self {
        Self::Verdict(verdict)
    }
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Self {
        Self::Verdict(stop.into())
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}
