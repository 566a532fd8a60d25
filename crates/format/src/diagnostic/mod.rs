//! Errors and warnings that say where, why and what to do.

mod source;
mod wording;

use std::fmt;

use playbook_protocol::{Failure, Fault, Level};
pub use source::{Source, Span};
pub use wording::{bytes, count, did_you_mean, escape_controls, one_of, shorten};

use crate::mask::Mask;

/// Logs a line that came from a job.
pub fn log(level: Level, message: &str) {
    match level {
        Level::Debug => tracing::debug!("{message}"),
        Level::Info => tracing::info!("{message}"),
        Level::Warn => tracing::warn!("{message}"),
        Level::Error => tracing::error!("{message}"),
    }
}

/// The `tracing` target of the events that `progress` emits.
pub const PROGRESS: &str = concat!(env!("CARGO_CRATE_NAME"), "::progress");

/// Reports the progress, in bytes, of a transfer that belongs to no job.
pub fn progress(label: &str, done: u64, total: u64) {
    tracing::info!(target: PROGRESS, label, done, total);
}

/// An error or a warning, with its position and advice.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    /// The class of the error, or `None` for a warning.
    pub fault: Option<Fault>,
    pub message: String,
    pub span: Option<Span>,
    /// The text under the span: the fix, if a few words can give it.
    pub label: Option<String>,
    /// A second span that is involved, with its label.
    pub related: Option<(Span, String)>,
    pub help: Vec<String>,
}

impl Diagnostic {
    pub fn error(span: &Span, message: impl Into<String>) -> Self {
        Self::from(Failure::invalid(message)).at(span)
    }

    pub fn warning(span: &Span, message: impl Into<String>) -> Self {
        Self { fault: None, ..Self::error(span, message) }
    }

    #[must_use]
    pub fn at(mut self, span: &Span) -> Self {
        self.span = Some(span.clone());
        self
    }

    #[must_use]
    pub fn fault(mut self, fault: Fault) -> Self {
        self.fault = Some(fault);
        self
    }

    #[must_use]
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.label = Some(label.into());
        self
    }

    #[must_use]
    pub fn related(mut self, span: &Span, label: impl Into<String>) -> Self {
        self.related = Some((span.clone(), label.into()));
        self
    }

    #[must_use]
    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help.push(help.into());
        self
    }

    /// Masks the secrets in each text. Do this before the diagnostic is laid out, which would put
    /// a margin into a secret of several lines.
    #[must_use]
    pub fn masked(&self, mask: &Mask) -> Self {
        let masked = |text: &String| mask.text(text).into_owned();
        Self {
            fault: self.fault,
            message: masked(&self.message),
            span: self.span.clone(),
            label: self.label.as_ref().map(masked),
            related: self.related.as_ref().map(|(span, label)| (span.clone(), masked(label))),
            help: self.help.iter().map(masked).collect(),
        }
    }
}

/// Writes the position and the message, without an excerpt of the source.
impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(span) = &self.span {
            write!(f, "{span}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Diagnostic {}

impl From<Failure> for Diagnostic {
    fn from(failure: Failure) -> Self {
        Self {
            fault: Some(failure.fault),
            message: failure.message,
            span: None,
            label: None,
            related: None,
            help: failure.hints,
        }
    }
}

/// The errors and warnings about an input, collected so that they can be reported together.
#[derive(Debug, Default)]
pub struct Diagnostics {
    kept: Vec<Diagnostic>,
    /// The number of diagnostics beyond `MAX_KEPT`.
    dropped: usize,
    fault: Option<Fault>,
}

impl Diagnostics {
    const MAX_KEPT: usize = 100;

    pub fn push(&mut self, diagnostic: impl Into<Diagnostic>) {
        let new = diagnostic.into();
        self.fault = self.fault.into_iter().chain(new.fault).min();
        // A YAML anchor repeats the same mistake at every alias.
        let same = |old: &Diagnostic| old.span == new.span && old.message == new.message;
        if self.kept.iter().any(same) {
            return;
        }
        if self.kept.len() < Self::MAX_KEPT {
            return self.kept.push(new);
        }
        self.dropped += 1;
        let warning = self.kept.iter().rposition(|old| old.fault.is_none());
        if let (Some(index), Some(_)) = (warning, new.fault) {
            self.kept[index] = new;
        }
    }

    pub fn append(&mut self, other: &Self) {
        other.kept.iter().for_each(|diagnostic| self.push(diagnostic.clone()));
        self.dropped += other.dropped;
    }

    /// Masks the secrets in each diagnostic.
    #[must_use]
    pub fn masked(&self, mask: &Mask) -> Self {
        Self { kept: self.kept.iter().map(|diagnostic| diagnostic.masked(mask)).collect(), ..*self }
    }

    pub fn first_error(&self) -> Option<&Diagnostic> {
        self.kept.iter().find(|diagnostic| diagnostic.fault.is_some())
    }

    /// The first error as a `Failure`, for a step that has already begun.
    pub fn first_failure(&self) -> Failure {
        let first = self.kept.iter().find_map(|first| Some((first.fault?, first)));
        let Some((fault, first)) = first else { return Failure::system("it cannot be prepared") };
        let hints = first.label.iter().chain(&first.help).cloned().collect();
        Failure { hints, ..Failure::new(fault, first.to_string()) }
    }

    /// Returns the value of `result`, or records the error and returns `None`.
    pub fn ok<T>(&mut self, result: Result<T, impl Into<Diagnostic>>) -> Option<T> {
        result.map_err(|error| self.push(error)).ok()
    }

    /// The class of the errors, or `None` if there are only warnings.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    pub fn dropped(&self) -> usize {
        self.dropped
    }

    pub fn in_file_order(&self) -> Vec<&Diagnostic> {
        let mut sorted: Vec<_> = self.kept.iter().collect();
        sorted.sort_by_key(|diagnostic| diagnostic.span.as_ref().map(Span::position));
        sorted
    }
}

/// Writes one line for each diagnostic, in the order of the files.
impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.in_file_order().iter().map(ToString::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Diagnostics {}

impl From<Failure> for Diagnostics {
    fn from(failure: Failure) -> Self {
        let mut problems = Self::default();
        problems.push(failure);
        problems
    }
}
