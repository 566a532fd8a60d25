//! The key `hooks`: steps that are inserted before or after the step with a given id.

use super::StepSpec;
use crate::diagnostic::{Diagnostic, Diagnostics, did_you_mean};
use crate::yaml::{Entry, Node};

const MAX_DEPTH: usize = 32;

/// A playbook's hooks, while they are inserted among its steps.
pub struct Hooks<'a> {
    /// The hooks whose step has not been found yet.
    waiting: Vec<&'a Entry>,
    /// How many hooks enclose the step that is being read.
    depth: usize,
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
        Self { waiting, depth: 0 }
    }

    /// Adds the steps of `nodes` to `steps`, each with its hooks around it.
    pub fn splice(
        &mut self,
        nodes: &[Node],
        steps: &mut Vec<StepSpec>,
        read: &mut dyn FnMut(&Node, &mut Diagnostics) -> Option<StepSpec>,
        problems: &mut Diagnostics,
    ) {
        for node in nodes {
            let Some(step) = read(node, problems) else { continue };
            let id =
                step.id.as_ref().filter(|_| self.depth < MAX_DEPTH && !self.waiting.is_empty());
            let [before, after] = ["before", "after"]
                .map(|side| id.map_or(&[][..], |(id, _)| self.take(&format!("{side}_{id}"))));
            let first = steps.len();
            self.depth += 1;
            self.splice(before, steps, read, problems);
            let anchor = steps.len();
            steps.push(step);
            self.splice(after, steps, read, problems);
            self.depth -= 1;
            for index in (first..steps.len()).filter(|index| *index != anchor) {
                let tags = steps[anchor].tags.clone();
                steps[index].tags.extend(tags);
                steps[index].hook_of.get_or_insert(anchor);
            }
        }
    }

    fn take(&mut self, name: &str) -> &'a [Node] {
        let index = self.waiting.iter().position(|entry| entry.name() == name);
        index.map_or(&[], |index| self.waiting.remove(index).value.items())
    }

    pub fn report_unused(self, steps: &[StepSpec], problems: &mut Diagnostics) {
        for entry in self.waiting {
            let id = target_id(entry).unwrap_or_default();
            let ids = steps.iter().filter_map(|step| Some(step.id.as_ref()?.0.as_str()));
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
