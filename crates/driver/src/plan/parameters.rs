//! Holds a task to the schema that its plugin's action declares.

use playbook_format::diagnostic::{Diagnostic, did_you_mean};
use playbook_format::expression::Unresolved;
use playbook_format::json_schema::Schema;
use playbook_format::spec::{foreign, is_reserved};
use playbook_format::yaml::{Entry, Node};

use super::{ResolvedTask, Step, TaskResolver};
use crate::load::RunHistory;

impl<H: RunHistory> TaskResolver<'_, H> {
    /// Validates the context of `task`, and leaves in it only the keys that its action declares.
    /// With `has_unknown_state`, any key may yet be added or replaced, so none is validated.
    pub(super) fn apply_schema(
        &self,
        task: &mut ResolvedTask,
        has_unknown_state: bool,
    ) -> Result<(), Unresolved> {
        let step = self.step;
        let Some((action, schema)) = step.loaded.schema().filter(|_| !self.plan.mode.shell) else {
            return Ok(());
        };
        if !has_unknown_state {
            let is_own = |name: &str| step.defines(name);
            let mask = self.plan.run().mask();
            for error in schema.check_parameters(action, &task.context, step.span(), is_own, mask) {
                // The check collects all errors, and a run stops at the first.
                if let error @ Unresolved::Error(_) = self.history.failed(error) {
                    return Err(error);
                }
            }
        }
        task.context = schema.narrow(&task.context);
        Ok(())
    }
}

/// Lists the keys that `step` itself sets and that its action does not get, each with what to
/// report if no expression reads the key. Inherited keys are meant for other steps too.
pub(super) fn undeclared_keys(step: &Step) -> Vec<(&Entry, Diagnostic)> {
    let Some((action, schema)) = step.loaded.schema() else { return Vec::new() };
    let spec = &step.loaded.spec;
    let loose = spec.written.entries().iter().filter(|entry| !is_reserved(entry.name()));
    // An axis may only repeat the step, and `vars` says that a key is a variable. So a key there
    // is a mistake only if it is misspelt.
    let deliberate =
        spec.matrix.iter().flat_map(Node::entries).chain(spec.written.get_entries("vars"));
    let keys = loose.map(|entry| (entry, true)).chain(deliberate.map(|entry| (entry, false)));
    let mut found = Vec::new();
    for (entry, is_loose) in keys.filter(|(entry, _)| !schema.takes(entry.name())) {
        let error = schema.unknown_parameter(action, entry);
        if is_misspelt(entry.name(), step, schema) {
            found.push((entry, error));
        } else if is_loose && foreign::if_unread(entry, true).is_none() {
            let fault = error.fault.filter(|_| schema.forbids_others());
            found.push((entry, Diagnostic { fault, ..error }));
        }
    }
    found
}

/// Lists the keys that `step` itself sets and that its action has deprecated, each with its error.
pub(super) fn deprecated_keys(step: &Step) -> Vec<(&Entry, Diagnostic)> {
    let Some((action, schema)) = step.loaded.schema() else { return Vec::new() };
    let spec = &step.loaded.spec;
    let loose = spec.written.entries().iter().filter(|entry| !is_reserved(entry.name()));
    loose
        .chain(spec.matrix.iter().flat_map(Node::entries))
        // Null only keeps an inherited value from the action.
        .filter(|entry| !entry.value.is_null())
        .filter_map(|entry| Some((entry, schema.deprecated_parameter(action, entry)?)))
        .collect()
}

/// Whether `name` looks like a key of `schema` that `step` does not set.
pub(super) fn is_misspelt(name: &str, step: &Step, schema: &Schema) -> bool {
    // Any two names of one or two letters are a typo apart.
    let unset = schema.keys().filter(|key| !step.defines(key) && key.len().max(name.len()) > 2);
    did_you_mean(name, unset).is_some()
}
