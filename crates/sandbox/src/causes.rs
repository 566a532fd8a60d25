//! Classifies wasmtime's errors. wasmtime keeps the types of some errors private, so this file
//! matches their text. No other file does.

use wasmtime::component::ResourceTableError;
use wasmtime::{Error, Trap};
use wasmtime_wasi::I32Exit;

/// Why a call into a plugin ended without an answer.
pub enum Crash {
    Exit(i32),
    Abort,
    StackOverflow,
    TooManyHandles,
    TooMuchData,
    /// Any other error, with the text of its root cause.
    Other(String),
}

impl Crash {
    pub fn of(error: &Error) -> Self {
        if let Some(exit) = error.downcast_ref::<I32Exit>() {
            return Self::Exit(exit.0);
        }
        let cause = error.root_cause().to_string();
        let is_table_full = matches!(error.downcast_ref(), Some(ResourceTableError::Full));
        match error.downcast_ref::<Trap>() {
            Some(Trap::UnreachableCodeReached) => Self::Abort,
            Some(Trap::StackOverflow) => Self::StackOverflow,
            _ if is_table_full || cause.contains("handle limit") => Self::TooManyHandles,
            _ if cause.starts_with("too much data") => Self::TooMuchData,
            _ => Self::Other(cause),
        }
    }
}

/// The first of `imports` that an error of the linker blames.
pub fn unmet_import<'a>(
    error: &Error,
    mut imports: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    let message = format!("{error:#}");
    imports.find(|name| message.contains(&format!("`{name}`")))
}
