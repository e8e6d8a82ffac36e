//! The one error type, and short ways to make it.

/// Why a request was refused or could not be finished.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is outside its range.
    #[error("`{name}` must be {range}, but is {value}")]
    #[non_exhaustive]
    Setting {
        /// The setting, as the config names it.
        name: &'static str,
        /// The values that it may take.
        range: &'static str,
        /// The value given.
        value: String,
    },
    /// Settings that are each valid cannot work together.
    #[error("{0}")]
    Combination(String),
    /// A model, bound, tensor or data set cannot be used.
    #[error("{0}")]
    Input(String),
    /// One row of a fit's data cannot be used.
    #[error("at row index {row}, {fault}")]
    #[non_exhaustive]
    Row {
        /// Counted from 0.
        row: usize,
        /// What is wrong, and what to try.
        fault: String,
    },
    /// The loss could not be computed: a data source, a device or a server failed.
    #[error("{0}")]
    Evaluation(String),
    /// A file could not be written.
    #[error("{0}")]
    Output(String),
}

/// Refuses a setting unless it `holds`.
pub(crate) fn require(
    holds: bool,
    name: &'static str,
    range: &'static str,
    value: impl std::fmt::Debug,
) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Setting { name, range, value: format!("{value:?}") }) }
}

/// The `names` with commas, or of a long list the first ones and the number of the others.
pub(crate) fn some_names<S: AsRef<str>>(names: impl IntoIterator<Item = S>) -> String {
    const MOST_NAMES: usize = 40;
    first_names(names, MOST_NAMES)
}

/// The same, with at `most` so many written out.
pub(crate) fn first_names<S: AsRef<str>>(
    names: impl IntoIterator<Item = S>,
    most: usize,
) -> String {
    let mut names = names.into_iter();
    let first: Vec<String> = names.by_ref().take(most).map(|it| it.as_ref().into()).collect();
    match names.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}

/// An [`Error::Input`], from a format string or from text.
macro_rules! input_error {
    ($format:literal $($rest:tt)*) => { $crate::error::Error::Input(format!($format $($rest)*)) };
    ($text:expr) => { $crate::error::Error::Input(String::from($text)) };
}

macro_rules! refuse {
    ($($message:tt)+) => { return Err(input_error!($($message)+).into()) };
}

macro_rules! refuse_unless {
    ($holds:expr, $($message:tt)+) => { if !$holds { refuse!($($message)+) } };
}
