//! A request that the policy forbids, and how it is reported.

use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_protocol::{Failure, Fault};

/// Something that a playbook asks for and the policy forbids.
pub struct Violation {
    pub subject: Subject,
    message: String,
    fix: String,
    /// The location of the rule in a policy file. `None` for what is always forbidden.
    rule: Option<Span>,
}

/// The part of the playbook that causes a violation. An `item` is an element of the list under
/// `key`.
pub enum Subject {
    Step,
    /// A key of the step itself.
    Key(&'static str),
    Docker {
        service: Option<String>,
        key: &'static str,
        item: String,
    },
    Plugin {
        key: &'static str,
        item: Option<String>,
    },
}

impl Violation {
    pub(super) fn new(subject: Subject, message: String, fix: &str) -> Self {
        Self { subject, message, fix: fix.into(), rule: None }
    }

    pub(super) fn by(self, rule: &Span) -> Self {
        Self { rule: Some(rule.clone()), ..self }
    }

    pub(super) fn is_by(&self, rule: &Span) -> bool {
        self.rule.as_ref() == Some(rule)
    }

    pub(super) fn about(self, subject: Subject) -> Self {
        Self { subject, ..self }
    }

    pub(super) fn fixed_by(self, fix: &str) -> Self {
        Self { fix: fix.into(), ..self }
    }

    /// Returns an error at `span` in the playbook, which also points at the policy's rule.
    pub fn at(self, span: &Span) -> Diagnostic {
        let error = Diagnostic::error(span, self.message).fault(Fault::Refused).label(self.fix);
        match &self.rule {
            Some(rule) => error.related(rule, "the policy's limit"),
            None => error,
        }
    }

    /// Fails with the first of `violations`, for a task that was about to start.
    pub(super) fn refuse(violations: Vec<Self>) -> Result<(), Failure> {
        violations.into_iter().next().map_or(Ok(()), |violation| Err(violation.into()))
    }
}

impl From<Violation> for Failure {
    fn from(violation: Violation) -> Self {
        let place = violation.rule.map(|rule| format!(" ({rule})")).unwrap_or_default();
        Self::new(Fault::Refused, violation.message + &place).hint(violation.fix)
    }
}
