//! The variables that bound the history.

use playbook_format::spec;
use playbook_protocol::{Failure, Fault};
use playbook_system::run_context::RunContext;

#[derive(Clone, Copy)]
pub struct Limits {
    /// The size of all folders' history, in bytes, past which the oldest output is removed.
    pub(super) total: u64,
    /// How many bytes are kept of the start of a task's output, and how many of its end.
    pub(super) output: u64,
}

impl Limits {
    /// Returns `None` if runs are not to be recorded.
    pub fn of(run: &RunContext) -> Result<Option<Self>, Failure> {
        let given = |name: &str| run.var(name).filter(|text| !text.is_empty());
        let wrong = |name: &str, text: &str, expected: &str| {
            Failure::new(Fault::Usage, format!("{name} must be {expected}, not `{text}`"))
        };
        let size = |name: &str, default: u64| match given(name).as_deref() {
            None => Ok(default),
            Some("0") => Ok(0),
            Some(text) => spec::size(text).ok_or_else(|| wrong(name, text, "a size such as 64MiB")),
        };
        match given("PLAYBOOK_HISTORY").as_deref() {
            None | Some("on") => Ok(Some(Self {
                total: size("PLAYBOOK_HISTORY_SIZE", 2 << 30)?,
                output: size("PLAYBOOK_HISTORY_OUTPUT", 8 << 20)?,
            })),
            Some("off") => Ok(None),
            Some(text) => Err(wrong("PLAYBOOK_HISTORY", text, "`on` or `off`")),
        }
    }

    /// How much the history may grow between two checks of its size.
    pub(super) fn slack(self) -> u64 {
        (self.total / 64).max(1)
    }
}
