use std::collections::HashMap;
use std::sync::Arc;

use playbook_format::context::Layer;
use playbook_format::diagnostic::{Span, shorten};
use playbook_format::spec::{StepOptions, Work};
use playbook_format::yaml::Key;
use playbook_protocol::HopKind;

use super::Role;
use crate::load;

const MAX_LABEL: usize = 60;

/// A step of the playbook. A matrix or a fork makes several runs of it.
pub struct Step {
    /// From 1, in the playbook's order.
    pub number: usize,
    pub role: Role,
    /// The indices of the steps that it waits for directly, and of those that wait for it.
    pub waits: Vec<usize>,
    pub followers: Vec<usize>,
    /// What it is known by from one run to the next, even if steps are added around it.
    pub key: String,
    pub(super) context: Arc<Layer>,
    pub(super) loaded: load::LoadedStep,
}

impl Step {
    pub(super) fn new(number: usize, mut loaded: load::LoadedStep) -> Self {
        let context = Layer::own(&std::mem::take(&mut loaded.spec.context));
        Self {
            number,
            role: Role::Runs,
            waits: Vec::new(),
            followers: Vec::new(),
            key: String::new(),
            context,
            loaded,
        }
    }

    pub fn id(&self) -> Option<&str> {
        self.loaded.spec.id.as_ref().map(|(id, _)| id.as_str())
    }

    /// As far as they are known before the run.
    pub fn details(&self) -> &Arc<StepOptions> {
        &self.loaded.spec.details
    }

    /// One line to know it by: its name, else its id, else what it does.
    pub fn label(&self, details: &StepOptions) -> String {
        match (details.name.as_deref().or(self.id()), &self.loaded.spec.work) {
            (Some(name), _) => shorten(name, 4 * MAX_LABEL).into(),
            (None, Work::Action(name, ..)) => shorten(name, MAX_LABEL).into(),
            (None, Work::Run(run)) => {
                shorten(run.texts().collect::<Vec<_>>().join(" ").trim(), MAX_LABEL).into()
            }
        }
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
        !self.loaded.runs_in_driver() && self.details().may_have_hop(HopKind::has_queue)
    }

    pub fn has_matrix(&self) -> bool {
        self.loaded.spec.matrix.is_some()
    }

    /// Whether it has a variable of that name, of its own or from its matrix.
    pub fn defines(&self, name: &str) -> bool {
        let matrix = self.loaded.spec.matrix.as_ref();
        self.context.get(&Key::text(name)).is_some()
            || matrix.is_some_and(|matrix| matrix.entry(name).is_some())
    }

    pub fn is_fork(&self) -> bool {
        self.action() == Some("sys_fork")
    }

    /// Whether the steps after it may count on it, whichever of them are chosen.
    pub fn prepares_others(&self) -> bool {
        self.sets_state() || matches!(self.action(), Some("sys_log" | "sys_login"))
    }

    /// Whether it changes the context of the steps after it.
    pub fn sets_state(&self) -> bool {
        matches!(self.action(), Some("sys_fork" | "sys_vars"))
    }
}

pub(super) fn give_keys(steps: &mut [Step]) {
    let mut seen: HashMap<String, usize> = HashMap::new();
    for step in steps {
        let label = step.label(step.details());
        step.key = step.id().map_or_else(
            || {
                let count = seen.entry(label.clone()).or_default();
                *count += 1;
                format!("{label}#{count}")
            },
            Into::into,
        );
    }
}
