use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_protocol::{Failure, Fault};

/// Something that is asked for, and forbidden.
pub struct Violation {
    pub subject: Subject,
    message: String,
    fix: String,
    /// Where a policy says so. `None` for what is always forbidden.
    rule: Option<Span>,
}

/// Which part of the playbook asks for it. An item is one of the key's list.
pub enum Subject {
    Step,
    /// One of the step's own.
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

    pub(super) fn about(self, subject: Subject) -> Self {
        Self { subject, ..self }
    }

    /// With the lines of both files.
    pub fn at(self, span: &Span) -> Diagnostic {
        let error = Diagnostic::error(span, self.message).fault(Fault::Refused).label(self.fix);
        match &self.rule {
            Some(rule) => error.related(rule, "the policy's limit"),
            None => error,
        }
    }

    /// The first of `breaches` as the failure of a step that was about to start.
    pub(super) fn refuse(breaches: Vec<Self>) -> Result<(), Failure> {
        breaches.into_iter().next().map_or(Ok(()), |breach| Err(breach.into()))
    }
}

impl From<Violation> for Failure {
    fn from(breach: Violation) -> Self {
        let place = breach.rule.map(|rule| format!(" ({rule})")).unwrap_or_default();
        Self::new(Fault::Refused, breach.message + &place).hint(breach.fix)
    }
}
