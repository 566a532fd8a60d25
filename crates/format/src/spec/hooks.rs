//! The key `hooks`: steps that are inserted before or after the step with a given id.

use super::StepSpec;
use crate::diagnostic::{Diagnostic, Diagnostics, did_you_mean};
use crate::yaml::{Entry, Node};

/// A playbook's hooks, while they are inserted among its steps.
pub struct Hooks<'a> {
    /// The hooks whose step has not been found yet.
    waiting: Vec<&'a Entry>,
}

impl<'a> Hooks<'a> {
    pub fn read(root: &'a Node, problems: &mut Diagnostics) -> Self {
        let (waiting, misnamed): (Vec<_>, Vec<_>) =
            root.get_entries("hooks").iter().partition(|entry| target_id(entry).is_some());
        for entry in misnamed {
            problems.push(
                Diagnostic::error(
                    &entry.key.span,
                    format!("`{}` is not the name of a hook", entry.name()),
                )
                .label("write `before_ID` or `after_ID`"),
            );
        }
        Self { waiting }
    }

    /// Removes the hooks of the step `id`, and returns the steps to insert before and after it.
    pub fn take(&mut self, id: &str) -> [&'a [Node]; 2] {
        ["before_", "after_"].map(|side| {
            let is_named = |entry: &&Entry| entry.name().strip_prefix(side) == Some(id);
            let index = self.waiting.iter().position(is_named);
            index.map_or(&[][..], |index| self.waiting.remove(index).value.items())
        })
    }

    pub fn report_unused(self, steps: &[StepSpec], problems: &mut Diagnostics) {
        for entry in self.waiting {
            let id = target_id(entry).unwrap_or_default();
            let ids = steps.iter().filter_map(|step| step.full_id.as_deref());
            let fix = did_you_mean(id, ids).unwrap_or_else(|| format!("give a step `id: {id}`"));
            problems.push(
                Diagnostic::error(
                    &entry.key.span,
                    format!("there is no step with the id `{id}` for this hook"),
                )
                .label(fix),
            );
        }
    }
}

/// The `ID` of a hook named `before_ID` or `after_ID`.
fn target_id(entry: &Entry) -> Option<&str> {
    entry.name().strip_prefix("before_").or(entry.name().strip_prefix("after_"))
}
