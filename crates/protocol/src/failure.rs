//! The error of a job, in a form that can be sent between processes.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

/// Why a job did not succeed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub fault: Fault,
    pub message: String,
    /// Advice for the user on how to fix the error.
    pub hints: Vec<String>,
    pub cause: Option<Cause>,
}

/// A kind of failure that the driver may act on, beside reporting it to the user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Cause {
    /// The step's process ended with this code.
    Exit(u8),
    /// This interpreter cannot load the built-in Python runner. The step has not begun.
    OldPython(String),
    /// An image is missing and could not be pulled.
    NoImage,
    /// Another container has the name that a new one was to get.
    NameTaken,
    /// A command was to run in a container that has stopped.
    NotRunning,
    /// A tool that makes environments is not installed.
    MissingTool,
}

/// The category of an error, which decides the exit code. Of several faults, the one listed first
/// here wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fault {
    Usage,
    System,
    Invalid,
    Refused,
    Step,
}

impl Failure {
    pub fn new(fault: Fault, message: impl Into<String>) -> Self {
        Self { fault, message: message.into(), hints: Vec::new(), cause: None }
    }

    pub fn system(message: impl Into<String>) -> Self {
        Self::new(Fault::System, message)
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Fault::Invalid, message)
    }

    pub fn step(message: impl Into<String>) -> Self {
        Self::new(Fault::Step, message)
    }

    #[must_use]
    pub fn cause(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    #[must_use]
    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hints.push(hint.into());
        self
    }
}

/// Writes the message without the hints.
impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// A failure travels between processes, so it holds its source as text and as a [`Cause`].
impl std::error::Error for Failure {}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::system(error.to_string())
    }
}
