use std::fmt;

use crate::bindings::base::playbook::plugin::types::Failure;

pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. `?` makes one of any other error.
#[derive(Debug, PartialEq)]
pub struct Error {
    pub message: String,
    /// What the user can do about it.
    pub hint: Option<String>,
}

impl Error {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), hint: None }
    }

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
