//! The label of a task whose step has no name, with the values of the script's expressions in it.

use indexmap::IndexMap;
use playbook_format::diagnostic::shorten;
use playbook_format::expression::{is_whole, map_expressions};
use playbook_format::mask::{MASK, Mask, has_private_part};
use playbook_format::spec::{StepOptions, Work};
use playbook_format::yaml::Node;

use super::step::MAX_LABEL;
use super::{ResolvedTask, Step};

impl Step {
    /// Keeps the label of the step's only task, for the case that the run does not reach the step.
    pub(super) fn foresee_label(&self, task: &ResolvedTask, mask: &Mask) {
        let label = self.task_label(task, mask);
        if label != self.label(self.options())
            && self.label_without_variables(&task.options).is_none()
        {
            let _ = self.foreseen_label.set(label);
        }
    }

    /// The `name` as it is written, if the one in `options` must not be stored.
    pub fn label_without_variables(&self, options: &StepOptions) -> Option<String> {
        options.node.get("name").is_some_and(is_hidden).then(|| self.label(self.options()))
    }

    /// The `key` under `hop` as it is written, if the one in `options` must not be stored. The
    /// key's value may also stand for the whole of `hop`.
    pub fn setting_without_variables(
        &self,
        options: &StepOptions,
        hop: &str,
        key: &str,
    ) -> Option<String> {
        let whole = options.node.get(hop)?;
        if !whole.span.is_sensitive && !whole.get_or_self(key).is_some_and(is_hidden) {
            return None;
        }
        let written = self.options().node.get(hop).and_then(|hop| hop.get_or_self(key));
        Some(written.and_then(Node::text).unwrap_or(MASK).into())
    }

    /// The label of one task. A step's key comes from `label` instead, which no value changes.
    pub fn task_label(&self, task: &ResolvedTask, mask: &Mask) -> String {
        let is_named = task.options.name.is_some() || self.id().is_some();
        match &self.loaded.spec.work {
            Work::Run(run) if !is_named && run.has_templates() => {
                let words = if run.is_list() { run.items() } else { std::slice::from_ref(run) };
                let words: Vec<_> = words.iter().map(|word| fill(word, &task.evaluated)).collect();
                // A secret that has been cut short would no longer be found.
                shorten(mask.text(&words.join(" ")).trim(), MAX_LABEL).into()
            }
            _ => self.label(&task.options),
        }
    }
}

/// An expression stays as it is written if its value comes from a secret, a private value or an
/// inherited variable, since labels are printed and stored.
fn fill(word: &Node, values: &IndexMap<String, Node>) -> String {
    let Some(template) = word.text().filter(|_| word.is_template()) else {
        return word.spelled().into();
    };
    map_expressions(template, |source| {
        let value = values.get(source).filter(|value| !is_hidden(value))?;
        if value.is_list() && (is_whole(template) || source.ends_with("words")) {
            return Some(value.items().iter().map(Node::spelled).collect::<Vec<_>>().join(" "));
        }
        Some(value.spelled().into())
    })
}

fn is_hidden(value: &Node) -> bool {
    value.span.is_sensitive || has_private_part(value)
}
