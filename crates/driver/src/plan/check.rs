//! Finds before the first step all that can be found then: wrong expressions, results that are not
//! waited for, sweeps past the limit, and what the operator's policy forbids. The gate holds each
//! job to the policy again, but cannot point at a line, or keep earlier steps from running.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;

use playbook_format::context::Layer;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean};
use playbook_format::expression::{Root, Unresolved};
use playbook_format::spec::{Grid, MAX_STEPS, OnFailure, SecretSource};
use playbook_format::yaml::{Entry, Key, Node};
use playbook_protocol::{Action, Failure};

use super::{
    Fork, Operation, Outputs, Placement, Plan, ResolvedTask, Role, SecretUse, Step, TaskResolver,
};
use crate::load::{History, StepKind};
use crate::policy::{Subject, Violation};

/// So many of a matrix's runs are checked. The rest are as they start.
const MAX_CHECKED_RUNS: usize = 500;

/// A run of which nothing is known, but for which steps it has.
struct UnknownResults<'a> {
    plan: &'a Plan,
    step: &'a Step,
    errors: RefCell<Diagnostics>,
    /// The names of the secrets that the step has asked for.
    secrets: RefCell<Vec<String>>,
    /// The indices of the steps whose results it has asked for.
    results: RefCell<Vec<usize>>,
}

impl History for UnknownResults<'_> {
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        let Self { plan, step, .. } = *self;
        if root == Root::Secrets {
            let secret = plan.secret(key, span)?;
            if let (SecretSource::Run(_), Some(breach)) =
                (&secret.source, plan.policy.native_code("this secret's `run`"))
            {
                return Err(breach.at(&secret.span).into());
            }
            self.secrets.borrow_mut().push(key.into());
        } else {
            let other = plan.visible_step(step, root, key, span)?;
            self.results.borrow_mut().extend(other.filter(|_| root == Root::Steps));
        }
        Err(Unresolved::Unknown)
    }

    fn names(&self, _: Root) -> Vec<String> {
        self.plan.visible_ids(self.step)
    }

    fn failed(&self, error: Diagnostic) -> Unresolved {
        let is_elsewhere =
            error.span.as_ref().is_some_and(|span| span.position() < self.step.span().position());
        self.errors.borrow_mut().push(if is_elsewhere && error.related.is_none() {
            error.related(self.step.span(), "for this step")
        } else {
            error
        });
        Unresolved::Unknown
    }

    async fn fetch_secret(&self, _: &str) -> Result<(), Unresolved> {
        Ok(())
    }
}

/// What the steps so far make of those to come.
#[derive(Default)]
struct CheckState {
    /// The first branches of the forks so far. With no fork, there is one.
    forks: Vec<Branch>,
    unsettled: bool,
    /// How many times each later step runs, and how many runs there are so far.
    branches: usize,
    runs: usize,
    has_containers: bool,
    /// The indices of the steps that are sure to run.
    certain: HashSet<usize>,
    secret_uses: Vec<SecretUse>,
}

impl CheckState {
    /// Notes the secrets that `history` has seen one task ask for. `prepared` is `None` if it is skipped.
    fn note_secrets(&mut self, history: &UnknownResults, prepared: Option<&ResolvedTask>) {
        let (names, results) = (history.secrets.take(), history.results.take());
        let Some(prepared) = prepared else { return };
        // A step is skipped if it uses the result of one that was.
        let has_result = |index: &usize| {
            self.certain.contains(index) || history.plan.steps[*index].role == Role::Recalled
        };
        let runs = prepared.is_certain && results.iter().all(has_result);
        self.certain.extend(runs.then_some(history.step.number - 1));
        let is_certain = runs && prepared.details.on_failure != OnFailure::Continue;
        for name in names {
            match self.secret_uses.iter_mut().find(|known| known.name == name) {
                Some(known) if known.is_certain || !is_certain => {}
                Some(known) => *known = SecretUse { name, step: history.step.number, is_certain },
                None => {
                    self.secret_uses.push(SecretUse {
                        name,
                        step: history.step.number,
                        is_certain,
                    });
                }
            }
        }
    }
}

#[derive(Clone, Default)]
struct Branch {
    state: Vec<Arc<Layer>>,
    labels: Vec<Entry>,
}

impl Branch {
    /// The branch that `fork` makes of this one, for the combination with that index.
    fn forked(&self, fork: &Fork, index: usize) -> Self {
        let own = fork.grid.combination(index);
        let labels = [&self.labels[..], &own].concat();
        let lent = fork.resources.iter().map(|pool| {
            let values = pool.value.items();
            Entry { key: pool.key.clone(), value: values[index % values.len()].clone() }
        });
        let uuid = super::own_entry("fork_uuid", &Fork::uuid(&labels));
        let layer = Layer::own(&own.into_iter().chain(lent).chain([uuid]).collect::<Vec<_>>());
        Self { state: [&self.state[..], &[layer]].concat(), labels }
    }
}

impl Plan {
    /// Returns the uses of secrets that it has come across.
    pub(super) async fn check(&self, problems: &mut Diagnostics) -> Vec<SecretUse> {
        let is_variable = |name: &str| {
            self.top.get(&Key::text(name)).is_some()
                || self.steps.iter().any(|step| step.defines(name))
        };
        self.overrides.check_names(is_variable, problems);
        self.check_unread(problems);
        let flag = match self.manner.placement {
            Placement::AsWritten => None,
            Placement::NoDocker => Some("--no-docker"),
            Placement::Resume(_) => Some("--arg-resume"),
        };
        if let Some(breach) = flag.and_then(|flag| self.policy.native_code(flag)) {
            problems.push(Failure { hints: vec!["leave the flag out".into()], ..breach.into() });
            return Vec::new();
        }
        let mut outlook =
            CheckState { branches: 1, forks: vec![Branch::default()], ..CheckState::default() };
        for step in self.steps.iter().filter(|step| step.role == Role::Runs) {
            if step.number > self.finally {
                outlook.branches = 1;
                outlook.forks.truncate(1);
                outlook.forks[0].labels.clear();
            }
            let (errors, secrets, results) = Default::default();
            let history = UnknownResults { plan: self, step, errors, secrets, results };
            let checked = self.check_step(&history, &mut outlook, problems).await;
            problems.append(&history.errors.borrow());
            match checked {
                Err(Unresolved::Error(error)) if error.span.is_none() => {
                    problems.push(error.at(step.span()));
                }
                Err(Unresolved::Error(error)) => problems.push(*error),
                _ => {}
            }
            if outlook.runs > MAX_STEPS {
                let error = Diagnostic::error(
                    step.span(),
                    format!(
                        "with its sweeps, the playbook is past the limit of {MAX_STEPS} steps here"
                    ),
                );
                problems.push(error.help("use fewer values, or loop inside one step"));
                return Vec::new();
            }
        }
        if outlook.has_containers {
            self.policy.expect_containers(problems).await;
        }
        outlook.secret_uses
    }

    async fn check_step(
        &self,
        history: &UnknownResults<'_>,
        outlook: &mut CheckState,
        problems: &mut Diagnostics,
    ) -> Result<(), Unresolved> {
        let step = history.step;
        // Most mistakes are the same in every branch, so the first stands for all.
        let differs = step.is_fork() || step.details().node.get("generates").is_some();
        let branches = outlook.forks[..if differs { outlook.forks.len() } else { 1 }].to_vec();
        let (mut outputs, mut forks, mut checked) = (Outputs::default(), Vec::new(), 0);
        for (number, branch) in branches.iter().enumerate() {
            let mut occasion = TaskResolver {
                plan: self,
                step,
                layers: branch.state.clone(),
                labels: branch.labels.clone(),
                history,
                unsettled: outlook.unsettled,
                transforms: false,
            };
            let grid = match occasion.matrix().await {
                Err(Unresolved::Unknown) => {
                    occasion.unsettled = true;
                    Grid::default()
                }
                grid => grid?,
            };
            if number == 0 {
                outlook.runs =
                    outlook.runs.saturating_add(grid.len().saturating_mul(outlook.branches));
            }
            // A matrix that is empty has no values for the expressions that name its axes.
            occasion.unsettled |= grid.len() == 0;
            for index in 0..grid.len().max(1).min(MAX_CHECKED_RUNS - checked) {
                checked += 1;
                let own = grid.combination(index);
                occasion.layers = [&[Layer::own(&own)], &branch.state[..]].concat();
                occasion.labels = [&branch.labels[..], &own].concat();
                let prepared = occasion.prepare().await?;
                outlook.note_secrets(history, prepared.as_ref());
                let Some(prepared) = prepared else { continue };
                self.check_permission(step, &prepared, problems);
                outlook.has_containers |=
                    step.loaded.is_delivery() || self.container(step, &prepared.details).is_some();
                if prepared.is_certain {
                    let at = prepared
                        .details
                        .node
                        .get("generates")
                        .map_or(step.span(), |paths| &paths.span);
                    outputs
                        .claim(&prepared.details.generates, &occasion.labels)
                        .map_err(|clash| Diagnostic::from(clash).at(at))?;
                }
                if let Some(Operation::Fork(fork)) = &prepared.task {
                    let count = fork.grid.len().max(1).min(MAX_CHECKED_RUNS - forks.len());
                    forks.extend((0..count).map(|index| branch.forked(fork, index)));
                    if number == 0 {
                        outlook.branches = outlook.branches.saturating_mul(fork.grid.len());
                    }
                } else {
                    outlook.unsettled |= step.sets_state();
                }
            }
        }
        if !forks.is_empty() {
            outlook.forks = forks;
        }
        Ok(())
    }

    fn check_permission(&self, step: &Step, prepared: &ResolvedTask, problems: &mut Diagnostics) {
        let native = Action::Command(Vec::new());
        let action = match (&prepared.task, &step.loaded.deed) {
            (Some(Operation::Job(action)), _) => action,
            (None, StepKind::Call(action)) => action,
            (None, _) if !step.loaded.runs_in_driver() => &native,
            _ => return,
        };
        // An expression may yet turn out to be a container, or an image that is allowed.
        let docker = prepared.details.node.get("docker");
        let job = prepared.job_without_context(action, self, step);
        let is_open = |breach: &Violation| match &breach.subject {
            Subject::Docker { key: "image", item, .. } => item.is_empty(),
            _ => false,
        };
        if !docker.is_some_and(Node::is_template) {
            for breach in self.policy.breaches(&job).into_iter().filter(|breach| !is_open(breach)) {
                problems.push(locate(breach, step, docker));
            }
        }
    }

    pub fn secret(
        &self,
        name: &str,
        span: &Span,
    ) -> Result<&playbook_format::spec::Secret, Diagnostic> {
        self.secrets.iter().find(|secret| secret.name == name).ok_or_else(|| {
            let fix = did_you_mean(name, self.secrets.iter().map(|secret| secret.name.as_str()));
            Diagnostic::error(span, format!("there is no secret `{name}`")).label(
                fix.unwrap_or_else(|| {
                    format!("declare it as `secrets: {{{name}: {{env: NAME}}}}`")
                }),
            )
        })
    }

    /// The index of the step `id`, if `step` may know how it went. `None` for `status.run`.
    pub fn visible_step(
        &self,
        step: &Step,
        root: Root,
        id: &str,
        span: &Span,
    ) -> Result<Option<usize>, Diagnostic> {
        let is_final = step.number > self.finally;
        match self.index_of(id) {
            _ if root == Root::Status && id == "run" && is_final => Ok(None),
            None if root == Root::Status && id == "run" => {
                Err(Diagnostic::error(span, "only a step of `finally` has `status.run`"))
            }
            None => Err(self.unknown_id(id, span)),
            Some(other)
                if is_final
                    && other < self.finally
                    && self.steps[..other].iter().any(Step::is_fork) =>
            {
                Err(Diagnostic::error(
                    span,
                    format!("`{id}` runs once for each branch of a fork, and `finally` only once"),
                )
                .label("use `matrix` instead of `sys_fork`"))
            }
            Some(other) if self.waits_for(step.number - 1, other) => Ok(Some(other)),
            Some(other) => Err(Diagnostic::error(
                span,
                format!("this step uses `{id}` without waiting for it"),
            )
            .label(format!("add `{id}` to its `needs`, or move it below"))
            .related(self.steps[other].span(), format!("`{id}`"))),
        }
    }

    pub fn visible_ids(&self, step: &Step) -> Vec<String> {
        let ids = self.steps.iter().filter_map(Step::id);
        ids.filter(|id| self.visible_step(step, Root::Steps, id, step.span()).is_ok())
            .map(Into::into)
            .collect()
    }
}

fn locate(breach: Violation, step: &Step, docker: Option<&Node>) -> Diagnostic {
    let docker = match &step.loaded.deed {
        StepKind::BuiltIn(_, parameters) if step.loaded.is_delivery() => {
            Some(parameters.get("container").unwrap_or(parameters))
        }
        _ => docker,
    };
    match (&breach.subject, &step.loaded.plugin, docker) {
        (Subject::Plugin { .. }, Some(plugin), _) => breach.in_declaration(&plugin.declaration),
        (Subject::Docker { service, key, item }, _, Some(docker)) => {
            let docker = service
                .as_ref()
                .and_then(|name| docker.get("services")?.get(name))
                .unwrap_or(docker);
            let span = docker.get(key).unwrap_or(docker).span_of(Some(item));
            breach.at(span)
        }
        (Subject::Key(key), ..) => {
            let span = step.details().node.get(key).map_or(step.span(), |node| &node.span);
            breach.at(span)
        }
        _ => breach.at(step.span()),
    }
}
