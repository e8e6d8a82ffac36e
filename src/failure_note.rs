//! A way for code inside a closure to tell the solver why the loss is not finite.

use std::cell::Cell;

thread_local! {
    static NOTE: Cell<Option<String>> = const { Cell::new(None) };
}

/// Gives the cause to the solver that is evaluating on this thread, if there is one.
pub(crate) fn set(cause: Option<String>) {
    if cause.is_some() {
        NOTE.set(cause);
    }
}

pub(crate) fn take() -> Option<String> {
    NOTE.take()
}
