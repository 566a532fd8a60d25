//! A step of a plan, and its stable key.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use playbook_format::context::Layer;
use playbook_format::diagnostic::{Span, shorten};
use playbook_format::spec::{StepOptions, Work};
use playbook_format::yaml::Key;
use playbook_protocol::{HopKind, Plugin};

use super::Role;
use crate::load;
use crate::policy::AdmissionPlugin;

pub(super) const MAX_LABEL: usize = 60;

/// A step of the playbook. A matrix or a fork makes several tasks of one step.
pub struct Step {
    /// The step's position in the playbook, counted from 1.
    pub number: usize,
    pub role: Role,
    /// Whether the step, or a group around it, is an entry of a `finally`.
    pub is_final: bool,
    /// The indices of the steps of the same list that this step waits for directly.
    pub waits: Vec<usize>,
    /// The indices of the steps that wait directly for this step.
    pub followers: Vec<usize>,
    /// Identifies the step from one run to the next, even if steps are added around it.
    pub key: String,
    /// The volume policies that the step's playbook, and those around it, declare.
    pub volume_policies: Arc<[Plugin]>,
    /// The admission plugins that the step's playbook, and those around it, declare.
    pub admission_plugins: Arc<[AdmissionPlugin]>,
    /// The name of the step's default folder under `artifacts`, if the step has any.
    pub artifacts_name: String,
    /// The label of the step's only task, as far as the check knows its values.
    pub foreseen_label: OnceLock<String>,
    pub(super) context: Arc<Layer>,
    pub(super) loaded: load::LoadedStep,
}

impl Step {
    pub(super) fn new(number: usize, mut loaded: load::LoadedStep) -> Self {
        let entries = std::mem::take(&mut loaded.spec.context);
        let is_group = matches!(loaded.spec.work, Work::Group { .. });
        let context = if is_group { Layer::shared(&entries) } else { Layer::own(&entries) };
        Self {
            number,
            role: Role::Runs,
            is_final: false,
            waits: Vec::new(),
            followers: Vec::new(),
            key: String::new(),
            volume_policies: Arc::default(),
            admission_plugins: Arc::default(),
            artifacts_name: String::new(),
            foreseen_label: OnceLock::new(),
            context,
            loaded,
        }
    }

    pub fn index(&self) -> usize {
        self.number - 1
    }

    /// The index of the first step that is neither this one nor inside it.
    pub fn end(&self) -> usize {
        if let Work::Group { end, .. } = self.loaded.spec.work { end } else { self.number }
    }

    /// The index of the group that the step stands in.
    pub fn group(&self) -> Option<usize> {
        self.loaded.spec.group
    }

    pub fn is_group(&self) -> bool {
        matches!(self.loaded.spec.work, Work::Group { .. })
    }

    /// The variables that the step itself sets.
    pub fn context(&self) -> &Arc<Layer> {
        &self.context
    }

    /// The id that is unique in the playbook, such as `each.trim` for a step in a group.
    pub fn id(&self) -> Option<&str> {
        self.loaded.spec.full_id.as_deref()
    }

    /// The id as it is written, by which the step's siblings know it.
    pub fn own_id(&self) -> Option<&str> {
        self.loaded.spec.id.as_ref().map(|(id, _)| id.as_str())
    }

    /// The step's options, as far as they are known before the run.
    pub fn options(&self) -> &Arc<StepOptions> {
        &self.loaded.spec.options
    }

    /// A one-line label: the step's name, or else its id, or else its action or script.
    pub fn label(&self, options: &StepOptions) -> String {
        match (options.name.as_deref().or(self.id()), &self.loaded.spec.work) {
            (Some(name), _) => shorten(name, 4 * MAX_LABEL).into(),
            (None, Work::Group { .. }) => {
                let file = self.loaded.spec.written.get("include");
                shorten(
                    file.and_then(|file| file.get_or_self("src")?.text()).unwrap_or("group"),
                    MAX_LABEL,
                )
                .into()
            }
            (None, Work::Action(name, ..)) => shorten(name, MAX_LABEL).into(),
            (None, Work::Run(run)) => {
                shorten(run.texts().collect::<Vec<_>>().join(" ").trim(), MAX_LABEL).into()
            }
        }
    }

    /// The folders of the step's whitelisted code.
    pub(crate) fn code(&self) -> &[std::path::PathBuf] {
        &self.loaded.code
    }

    pub fn span(&self) -> &Span {
        &self.loaded.spec.span
    }

    /// What a function or plugin step calls, as `function@file`.
    pub fn callee(&self) -> Option<&str> {
        self.loaded.callee.as_deref()
    }

    pub fn action(&self) -> Option<&str> {
        if let Work::Action(name, ..) = &self.loaded.spec.work { Some(name) } else { None }
    }

    /// Whether the step's tasks may wait in the queue of a back end.
    pub fn is_queued(&self) -> bool {
        let has_launcher = !self.loaded.launchers.is_empty();
        let queues = |kind: HopKind| kind.has_queue() && (kind != HopKind::Launch || has_launcher);
        // An expression for the whole of `remote` is taken to name a machine, which has no queue.
        let is_pod = |kind| kind == HopKind::Kubernetes;
        let may_queue = self.options().mentions_hop(is_pod)
            || self.options().may_have_hop(|kind| queues(kind) && !is_pod(kind));
        !self.loaded.runs_in_driver() && may_queue
    }

    /// The step's matrix as it is written, without `exclude` and with no expression expanded.
    pub fn written_grid(&self) -> Option<playbook_format::spec::Grid> {
        let matrix = self.loaded.spec.matrix.as_ref()?.without(&["exclude"]);
        playbook_format::spec::Grid::new(matrix.entries(), self.span()).ok()
    }

    pub fn has_matrix(&self) -> bool {
        self.loaded.spec.matrix.is_some()
    }

    /// Where the step names its sampler, or else the step itself.
    pub fn sampler_span(&self) -> &Span {
        self.loaded.spec.sampler.as_ref().map_or(self.span(), |sampler| &sampler.span)
    }

    /// The variables that the `trials` of the step's search reads as a whole.
    pub fn trial_count_variables(&self) -> Vec<String> {
        let mut paths = Vec::new();
        if let Some(trials) = self.loaded.spec.sampler.as_ref().and_then(|it| it.get("trials")) {
            playbook_format::expression::paths_in(trials, &mut paths);
        }
        paths.into_iter().filter(|path| path.len() == 1).flatten().collect()
    }

    /// Whether the step's own context or its matrix has the variable `name`.
    pub fn defines(&self, name: &str) -> bool {
        let matrix = self.loaded.spec.matrix.as_ref();
        self.context.get(&Key::text(name)).is_some()
            || matrix.is_some_and(|matrix| matrix.entry(name).is_some())
    }

    /// Whether the step itself has the tag `never`, and not only its group.
    pub fn is_never(&self) -> bool {
        self.has_own_tag("never")
    }

    pub(super) fn has_own_tag(&self, wanted: &str) -> bool {
        let tags = self.loaded.spec.written.get("tags");
        tags.is_some_and(|tags| tags.texts().any(|tag| tag == wanted))
    }

    pub fn has_condition(&self) -> bool {
        self.loaded.spec.when.is_some()
    }

    /// Whether the step works on an engine's images or containers.
    pub fn works_on_engine(&self) -> bool {
        self.loaded.is_delivery()
    }

    /// Whether the step is a built-in action that writes one file.
    pub fn edits_file(&self) -> bool {
        matches!(self.action(), Some("sys_file" | "sys_replace" | "sys_merge" | "sys_ctxdump"))
    }

    pub fn is_fork(&self) -> bool {
        self.action() == Some("sys_fork")
    }

    /// Whether the step is a built-in action that works on an engine.
    pub fn is_delivery(&self) -> bool {
        self.loaded.is_delivery()
    }

    /// Whether later steps may rely on this step, whichever of them are selected.
    pub fn prepares_others(&self) -> bool {
        self.sets_state() || matches!(self.action(), Some("sys_log" | "sys_login"))
    }

    /// Whether the step changes the context of later steps.
    pub fn sets_state(&self) -> bool {
        matches!(self.action(), Some("sys_fork" | "sys_vars"))
    }
}

/// Sets each step's key: the id, or else the label with a count of the siblings that share the label.
/// In a group, the group's key comes first.
pub(super) fn assign_keys(steps: &mut [Step]) {
    let mut seen: HashMap<_, usize> = HashMap::new();
    for index in 0..steps.len() {
        let step = &steps[index];
        let own = step.own_id().map_or_else(
            || {
                let label = step.label(step.options());
                let count = seen.entry((step.group(), label.clone())).or_default();
                *count += 1;
                format!("{label}#{count}")
            },
            String::from,
        );
        steps[index].key = match step.group() {
            Some(group) => format!("{}.{own}", steps[group].key),
            None => own,
        };
    }
}
