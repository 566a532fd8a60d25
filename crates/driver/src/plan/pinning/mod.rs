//! Joins a plan and its lock file: gives each job its pins, refuses under `--locked` what has none,
//! and lists for `playbook lock` what needs one.

mod images;
mod packages;

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;

pub use images::NeededImage;
pub use packages::NeededEnvironment;
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::spec::MAX_STEPS;
use playbook_format::yaml::Node;
use playbook_protocol::{Failure, HopKind, Job};

use self::images::ImageUses;
use super::environments::FoundEnvironments;
use super::walk::Walk;
use super::{Plan, ResolvedTask, Step};
use crate::load::{LockFile, LockMode, Pins};

pub(super) struct Pinning {
    lock: LockFile,
    pins: Arc<Pins>,
    /// Whether the tasks of any one step may differ in what they need.
    has_varying_needs: bool,
    images: RefCell<ImageUses>,
    /// The indices of the steps of which a task has been looked at.
    seen: RefCell<HashSet<usize>>,
    /// How many of the plan's environments the check has found. The others are the survey's.
    checked_environments: usize,
}

/// What a playbook needs pinned, apart from its plugins and sub-workflows.
#[derive(Default)]
pub struct Needs {
    pub images: Vec<NeededImage>,
    pub environments: Vec<NeededEnvironment>,
    /// A warning for each thing that is known only in the run.
    pub unknown: Vec<Diagnostic>,
}

impl Pinning {
    /// Reads the lock file, unless no step has a use for it.
    pub fn new(lock: LockFile, steps: &[Step], problems: &mut Diagnostics) -> Self {
        let is_needed = steps.iter().any(Step::may_need_pins);
        let pins = if is_needed { lock.read(problems) } else { None };
        // After an error in the file, it would only mislead to report each pin as missing.
        let lock = if is_needed && pins.is_none() { lock.in_mode(LockMode::Usual) } else { lock };
        Self {
            lock,
            pins: pins.unwrap_or_default(),
            has_varying_needs: steps.iter().any(Step::has_varying_needs),
            images: RefCell::default(),
            seen: RefCell::default(),
            checked_environments: 0,
        }
    }

    fn is_active(&self) -> bool {
        self.lock.mode != LockMode::Usual || !self.pins.images.is_empty()
    }

    /// The walk through the steps that this run has chosen.
    pub fn main_walk(&self) -> Walk {
        if self.lock.mode == LockMode::Locking { Walk::List } else { Walk::Check }
    }

    /// How many tasks of `step` the check must look at, if its usual sample is not enough.
    pub fn tasks_to_check(&self, step: &Step) -> Option<usize> {
        let leads_to_others = step.is_group() || step.is_fork();
        let varies =
            if leads_to_others { self.has_varying_needs } else { step.has_varying_needs() };
        (varies && self.lock.mode != LockMode::Usual).then_some(MAX_STEPS)
    }
}

impl Step {
    pub(super) fn may_need_pins(&self) -> bool {
        self.may_use_images() || self.may_have_environment()
    }

    fn may_use_images(&self) -> bool {
        let has_container = self.options().may_have_hop(HopKind::is_container);
        self.loaded.is_delivery() || has_container && !self.loaded.runs_in_driver()
    }

    fn has_varying_needs(&self) -> bool {
        let varies = |key| self.options().node.get(key).is_some_and(Node::has_templates);
        self.may_need_pins() && (self.loaded.is_delivery() || varies("docker") || varies("python"))
    }
}

impl Plan {
    /// Looks at all steps before the check does. Only that shows which images the playbook makes in
    /// a step that this run leaves out, and what a step needs whose `when` holds only elsewhere.
    pub(super) async fn survey(&self) -> FoundEnvironments {
        if self.pinning.lock.mode == LockMode::Locking {
            self.walk_quietly(Walk::SurveyAll).await
        } else if self.pinning.is_active() && self.steps.iter().any(Step::may_make_images) {
            self.walk_quietly(Walk::SurveyImages).await
        } else {
            FoundEnvironments::default()
        }
    }

    /// Notes what `task` needs and makes. Under `--locked`, reports what has no pin.
    pub(super) fn check_pins(
        &self,
        step: &Step,
        task: &ResolvedTask,
        walk: Walk,
        problems: &mut Diagnostics,
    ) {
        if self.pinning.is_active() && step.may_need_pins() {
            self.pinning.seen.borrow_mut().insert(step.index());
            for refusal in self.check_images(step, task, Some(walk)) {
                problems.push(refusal);
            }
        }
    }

    /// Like `check_pins`, for a task that is about to start.
    pub fn require_pins(&self, step: &Step, task: &ResolvedTask) -> Result<(), Failure> {
        if !self.pinning.is_active() || !step.may_need_pins() {
            return Ok(());
        }
        let Some(refusal) = self.check_images(step, task, None).into_iter().next() else {
            return Ok(());
        };
        Err(Failure { hints: refusal.help, ..Failure::invalid(refusal.message) })
    }

    /// Gives `job` its pins, and under `--offline` forbids its downloads.
    pub(super) fn apply_pins(&self, job: &mut Job, step: &Step) {
        if self.pinning.is_active() || self.policy.is_offline() {
            self.pin_images(job, step);
        }
    }

    /// What the check has found, if the plan was made for `playbook lock`.
    pub fn needs(&self) -> Needs {
        let mut needs = Needs::default();
        self.add_needed_images(&mut needs);
        self.add_needed_environments(&mut needs);
        let seen = self.pinning.seen.borrow();
        for step in self.steps.iter().filter(|step| step.may_need_pins()) {
            if !seen.contains(&step.index()) {
                let message = "what this step needs is known only in the run, so it is not pinned";
                needs.unknown.push(Diagnostic::warning(step.span(), message));
            }
        }
        needs
    }
}
