//! The error type of a plugin's functions.

use std::fmt;

use crate::bindings::base::playbook::plugin::types::Failure;

/// What a plugin's functions return.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. `?` converts any other error into this type.
#[derive(Debug, PartialEq)]
pub struct Error {
    /// What went wrong.
    pub message: String,
    /// What the user can do about the error.
    pub hint: Option<String>,
}

impl Error {
    /// Creates an error with no hint.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), hint: None }
    }

    /// Adds a hint, which tells the user what to do about the error.
    #[must_use]
    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub(crate) fn from_host(failure: Failure) -> Self {
        Self { message: failure.message, hint: failure.hint }
    }

    pub(crate) fn into_host(self) -> Failure {
        Failure { message: self.message, hint: self.hint }
    }
}

/// Adds to an error what the plugin was doing when the error occurred.
///
/// ```
/// use playbook_sdk::Explain;
///
/// let error = "x".parse::<u32>().explain("`port` is no number").unwrap_err();
/// assert_eq!(error.message, "`port` is no number: invalid digit found in string");
/// assert_eq!(None::<u32>.explain("no port").unwrap_err().message, "no port");
/// ```
pub trait Explain<T> {
    /// Puts `what` before the error's own message.
    fn explain(self, what: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<Error>> Explain<T> for std::result::Result<T, E> {
    fn explain(self, what: impl fmt::Display) -> Result<T> {
        self.map_err(Into::into)
            .map_err(|error| Error { message: format!("{what}: {error}"), ..error })
    }
}

impl<T> Explain<T> for Option<T> {
    fn explain(self, what: impl fmt::Display) -> Result<T> {
        self.ok_or_else(|| Error::new(what.to_string()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Self::new(causes.fold(error.to_string(), |message, cause| format!("{message}: {cause}")))
    }
}
