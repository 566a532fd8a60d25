//! The check before the first step. It finds wrong expressions, results that are not waited for,
//! sweeps past the limit, and violations of the operator's policy.

use std::cell::RefCell;
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::expression::Unresolved;
use playbook_format::spec::{Grid, MAX_STEPS};
use playbook_format::yaml::{Key, Node};
use playbook_protocol::Failure;

use super::check_state::{CheckState, CheckedBranch, CheckedScope, UnknownResults};
use super::environments::FoundEnvironments;
use super::walk::Walk;
use super::{ClaimedOutputs, Operation, Placement, Plan, SecretUse, Step, TaskResolver};
use crate::policy::Stage;

/// How many tasks of one step are checked. The others are checked as they start.
const MAX_CHECKED_TASKS: usize = 500;

impl Plan {
    /// Checks every selected step, and returns the uses of secrets that were found.
    pub(super) async fn check(
        &self,
        environments: &mut FoundEnvironments,
        problems: &mut Diagnostics,
    ) -> Vec<SecretUse> {
        let is_variable = |name: &str| {
            self.top.get(&Key::text(name)).is_some()
                || self.steps_of(None).any(|step| step.defines(name))
        };
        self.overrides.check_names(is_variable, problems);
        self.check_unread(problems);
        let flag = match self.mode.placement {
            Placement::AsWritten => None,
            Placement::NoDocker => Some("--no-docker"),
            Placement::Resume(_) => Some("--arg-resume"),
        };
        if let Some(violation) = flag.and_then(|flag| self.policy.native_code(flag)) {
            problems.push(Failure { hints: vec!["leave the flag out".into()], ..violation.into() });
            return Vec::new();
        }
        let mut state = CheckState::at_start(self.pinning.main_walk());
        state.is_admission_broken = !self.policy.expect_admission(problems).await;
        self.check_level(None, &mut state, problems).await;
        *environments = state.environments;
        if state.tasks > MAX_STEPS {
            return Vec::new();
        }
        if state.has_containers {
            self.policy.expect_containers(problems).await;
        }
        state.secret_uses
    }

    /// Resolves the tasks as `check` does, for a `survey`, and reports nothing.
    pub(super) async fn walk_quietly(&self, survey: Walk) -> FoundEnvironments {
        let mut state = CheckState::at_start(survey);
        self.check_level(None, &mut state, &mut Diagnostics::default()).await;
        state.environments
    }

    /// Checks the steps of the top level or of a group. Stops at the step that passes the limit.
    async fn check_level(
        &self,
        group: Option<usize>,
        state: &mut CheckState,
        problems: &mut Diagnostics,
    ) {
        let level = self.level(group);
        let entered = state.scope.clone();
        let steps = self.siblings(level.steps.start..level.finally.end);
        let walk = state.walk;
        for step in steps.filter(|step| walk.visits(step)) {
            if level.finally.contains(&step.index()) {
                // `finally` runs once, whatever has forked before it.
                let scope = &mut state.scope;
                scope.branches = entered.branches;
                scope.forks.truncate(usize::from(scope.branches == 1));
                match scope.forks.first_mut().zip(entered.forks.first()) {
                    Some((first, entered)) => {
                        first.labels.clone_from(&entered.labels);
                        first.place.clone_from(&entered.place);
                    }
                    None => scope.forks.clone_from(&entered.forks),
                }
            }
            let history = UnknownResults {
                plan: self,
                step,
                errors: RefCell::default(),
                secrets: RefCell::default(),
                results: RefCell::default(),
            };
            let checked = if step.is_group() {
                self.check_group(&history, state).await.map(Some)
            } else {
                self.check_step(&history, state, problems).await.map(|()| None)
            };
            problems.append(&history.errors.borrow());
            match checked {
                Err(Unresolved::Error(error)) if error.span.is_none() => {
                    problems.push(error.at(step.span()));
                }
                Err(Unresolved::Error(error)) => problems.push(*error),
                Err(Unresolved::Skipped(id)) => {
                    problems.ok(self.missed_result(step, &id).map_or(Ok(()), Err));
                }
                Ok(Some(inner)) if !inner.forks.is_empty() => {
                    let outer = std::mem::replace(&mut state.scope, inner);
                    Box::pin(self.check_level(Some(step.index()), state, problems)).await;
                    state.scope = outer;
                }
                _ => {}
            }
            if state.tasks > MAX_STEPS && !step.is_group() {
                let message = format!(
                    "with its sweeps, the playbook is past the limit of {MAX_STEPS} steps here"
                );
                let error = Diagnostic::error(step.span(), message);
                problems.push(error.help("use fewer values, or loop inside one step"));
            }
            if state.tasks > MAX_STEPS {
                return;
            }
        }
    }

    /// Returns the resolver of the step in `branch`, and the step's items. If no item is known,
    /// the grid has one for which no variable counts as known.
    async fn items_in<'a>(
        &'a self,
        branch: &CheckedBranch,
        history: &'a UnknownResults<'a>,
        state: &CheckState,
    ) -> Result<(TaskResolver<'a, UnknownResults<'a>>, Grid), Unresolved> {
        let mut resolver = TaskResolver {
            plan: self,
            step: history.step,
            arguments: branch.arguments.clone(),
            outer: branch.outer.clone(),
            layers: branch.state.clone(),
            labels: branch.labels.clone(),
            history,
            has_unknown_state: state.scope.has_unknown_state,
            transforms: false,
            ignores_when: state.walk.is_survey(),
        };
        let grid = match resolver.matrix().await {
            Err(Unresolved::Unknown) => {
                resolver.has_unknown_state = true;
                Grid::default()
            }
            grid => grid?,
        };
        if grid.search().is_some()
            && let Err(error @ Unresolved::Error(_)) = resolver.sampler().await
        {
            return Err(error);
        }
        // A matrix that is empty has no values for the expressions that name its axes.
        resolver.has_unknown_state |= grid.is_empty();
        Ok((resolver, grid))
    }

    /// Checks a group's `matrix` and `when`, and returns the scope of the steps inside.
    async fn check_group(
        &self,
        history: &UnknownResults<'_>,
        state: &mut CheckState,
    ) -> Result<CheckedScope, Unresolved> {
        let group = history.step;
        let mut inner = CheckedScope { forks: Vec::new(), ..state.scope.clone() };
        let limit = self.pinning.tasks_to_check(group).unwrap_or(MAX_CHECKED_TASKS);
        let mut checked = 0;
        for (number, branch) in state.scope.forks.iter().enumerate() {
            let (mut resolver, grid) = self.items_in(branch, history, state).await?;
            inner.has_unknown_state |= resolver.has_unknown_state;
            if number == 0 {
                inner.branches = inner.branches.saturating_mul(grid.planned());
            }
            for index in 0..grid.len().max(1).min(limit - checked) {
                checked += 1;
                let own = branch.give_item(&mut resolver, &grid, index);
                let holds = resolver.condition().await?;
                inner.may_be_skipped |= holds.is_none() || grid.is_empty();
                if holds != Some(false) {
                    let outer = [&branch.outer[..], &[Arc::clone(&group.context), own]].concat();
                    let labels = resolver.labels.clone();
                    let place = branch.place_of(group, index);
                    inner.forks.push(match resolver.pass(&grid.combination(index)).await? {
                        None => CheckedBranch { outer, labels, place, ..branch.clone() },
                        arguments => {
                            CheckedBranch { arguments, labels, place, ..CheckedBranch::default() }
                        }
                    });
                }
            }
        }
        // A group is skipped if its `matrix` or `when` uses the result of a skipped step.
        inner.may_be_skipped |=
            !history.results.take().iter().all(|index| state.certain.contains(index));
        state.note_secret_names(history, !inner.may_be_skipped);
        if !inner.may_be_skipped && !inner.forks.is_empty() {
            state.certain.insert(group.index());
        }
        Ok(inner)
    }

    async fn check_step(
        &self,
        history: &UnknownResults<'_>,
        state: &mut CheckState,
        problems: &mut Diagnostics,
    ) -> Result<(), Unresolved> {
        let step = history.step;
        let walk = state.walk;
        let for_pins = self.pinning.tasks_to_check(step);
        let limit = for_pins.unwrap_or(MAX_CHECKED_TASKS);
        // Most mistakes are the same in every branch, so the first branch stands for all.
        let differs = step.is_fork()
            || for_pins.is_some()
            || step.group().is_some()
            || step.options().node.get("python").is_some_and(Node::has_templates)
            || step.options().node.get("generates").is_some();
        let branches =
            state.scope.forks[..if differs { state.scope.forks.len() } else { 1 }].to_vec();
        let mut own_outputs = ClaimedOutputs::default();
        // `playbook check` looks at all `never` steps, of which a run may choose only one.
        let is_optional = self.mode.checks_all_steps && self.with_groups(step).any(Step::is_never);
        let mut forks = Vec::new();
        let mut checked = 0;
        for (number, branch) in branches.iter().enumerate() {
            let (mut resolver, grid) = self.items_in(branch, history, state).await?;
            if number == 0 {
                state.tasks =
                    state.tasks.saturating_add(grid.planned().saturating_mul(state.scope.branches));
            }
            for index in 0..grid.len().max(1).min(limit - checked) {
                checked += 1;
                branch.give_item(&mut resolver, &grid, index);
                let task = match resolver.prepare().await {
                    // A task that cannot be resolved must not hide the others from a survey.
                    Err(_) if walk.is_survey() => None,
                    task => task?,
                };
                state.note_secrets(history, task.as_ref());
                let Some(task) = task else { continue };
                self.check_pins(step, &task, walk, problems);
                if step.may_have_environment() && walk.looks_at_environments() {
                    Box::pin(self.check_environment(
                        step,
                        &task,
                        walk,
                        &mut state.environments,
                        problems,
                    ))
                    .await;
                }
                if !walk.judges() && !step.sets_state() {
                    continue;
                }
                if resolver.labels.is_empty() && !step.has_matrix() {
                    step.foresee_label(&task, self.run().mask());
                }
                self.check_permission(step, &task, problems);
                problems.ok(state.unpushed.follow(self, step, &task));
                if self.has_admission(step) && !walk.is_survey() && !state.is_admission_broken {
                    // A transformer or an earlier step may still add to the context.
                    let is_partial = !task.is_known
                        || resolver.has_unknown_state
                        || !step.loaded.transformers.is_empty();
                    let asked = self.admit(step, &task, Stage::Check, is_partial);
                    if let Err(denial) = Box::pin(asked).await {
                        state.is_admission_broken = denial.is_malfunction;
                        problems.push(denial.at(step.span()));
                    }
                }
                state.has_containers |=
                    step.loaded.is_delivery() || self.container(step, &task.options).is_some();
                if task.is_certain && !state.scope.may_be_skipped {
                    let at =
                        task.options.node.get("generates").map_or(step.span(), |paths| &paths.span);
                    let is_certain = !is_optional && state.certain.contains(&step.index());
                    let outputs = if is_certain { &mut state.outputs } else { &mut own_outputs };
                    let place = branch.place_of(step, index);
                    outputs
                        .claim(self, step, place, &task.options.generates, &resolver.labels)
                        .map_err(|clash| Diagnostic::from(clash).at(at))?;
                }
                if let Some(Operation::Fork(fork)) = &task.operation {
                    let count = fork.grid.len().max(1).min(limit - forks.len());
                    forks.extend((0..count).map(|index| branch.forked(step, fork, index)));
                    if number == 0 {
                        state.scope.branches = state.scope.branches.saturating_mul(fork.grid.len());
                    }
                } else {
                    state.scope.has_unknown_state |= step.sets_state();
                }
            }
        }
        if !forks.is_empty() {
            state.scope.forks = forks;
        }
        Ok(())
    }
}
