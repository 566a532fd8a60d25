//! The values that a step with `include` passes to its sub-workflow.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::context::{Context, Layer};
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::expression::{Bindings, Expander, Unresolved, paths_in};
use playbook_format::spec::{Inclusion, StepSpec};
use playbook_format::yaml::{Entry, Node};

/// What an including step passes, as it is written.
pub struct Parameters {
    /// The step's context keys, apart from those in `forwarded`.
    own: Vec<Entry>,
    /// The context keys whose values use their own names, as `size: ${{ size }}` does. They are
    /// left out of the step's context, so that the name means the including playbook's value.
    forwarded: Vec<Entry>,
    /// See `Inclusion::defaults_in`.
    pub defaults: Node,
    /// The folder that the sub-workflow's steps run in.
    folder: PathBuf,
}

/// What one item of an including step passes, evaluated in the including playbook.
pub struct Arguments {
    /// The values that override those at the sub-workflow's top level.
    pub values: Arc<Layer>,
    pub bindings: Bindings,
    /// The folder that the sub-workflow's steps run in.
    pub folder: PathBuf,
    /// How many labels the item has. They describe its tasks, and mean nothing in the sub-workflow.
    pub labels: usize,
}

impl Parameters {
    /// Reads the parameters of `step`, and removes the forwarded keys from the step's context.
    pub fn take_from(step: &mut StepSpec) -> Self {
        let forwarded = step.context.extract_if(.., |entry| uses_own_name(entry)).collect();
        // The step's `name` is its label, unless it stands under `vars`.
        let label = step.written.entry("name").map(|entry| &entry.key.span);
        let own = step.context.iter().filter(|entry| Some(&entry.key.span) != label);
        Self {
            own: own.cloned().collect(),
            forwarded,
            defaults: Inclusion::defaults_in(&step.written),
            folder: PathBuf::new(),
        }
    }

    #[must_use]
    pub fn in_folder(self, folder: &Path) -> Self {
        Self { folder: folder.into(), ..self }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.forwarded.iter().chain(&self.own)
    }

    /// Evaluates the parameters and the `axes` of the step's matrix. `context` is the step's, in
    /// which a higher layer may have overridden them. An axis that `context` lacks is unknown.
    pub fn bind(
        &self,
        axes: &[Entry],
        context: &Context,
        expander: &mut Expander,
    ) -> Result<Arguments, Unresolved> {
        let mut bindings = Bindings::default();
        let mut values = Vec::new();
        let own = self.own.iter().filter_map(|entry| context.get(&entry.identity()));
        for entry in self.forwarded.iter().chain(own) {
            values.push(bindings.bind_entry(entry, expander)?);
        }
        for axis in axes {
            values.push(match context.get(&axis.identity()) {
                Some(entry) => bindings.bind_entry(entry, expander)?,
                None => bindings.unknown(&axis.key),
            });
        }
        bindings.bind(&self.defaults, expander)?;
        Ok(Arguments {
            values: Layer::shared(&values),
            bindings,
            folder: self.folder.clone(),
            labels: 0,
        })
    }
}

/// Returns the written `step` without the keys that it forwards to a sub-workflow.
pub(super) fn without_forwarded(step: &Node) -> Node {
    if step.get("include").is_none() {
        return step.clone();
    }
    let keep = |holder: &Node| {
        let kept = holder.entries().iter().filter(|entry| !uses_own_name(entry));
        Node::new_map(&holder.span, kept.cloned())
    };
    step.get("vars").map_or_else(|| keep(step), |vars| keep(step).with("vars", keep(vars)))
}

fn uses_own_name(entry: &Entry) -> bool {
    let mut paths = Vec::new();
    paths_in(&entry.value, &mut paths);
    paths.iter().any(|path| path[0] == entry.name())
}

/// The error for an early key of a sub-workflow, at `span`, that uses an unknown argument.
pub(crate) fn not_known_yet(span: &Span) -> Diagnostic {
    let message = "this key is read before the run, when a value that the including step passes is not known yet";
    Diagnostic::error(span, message)
        .label("pass a value that uses no `matrix`, file, result or secret")
}
