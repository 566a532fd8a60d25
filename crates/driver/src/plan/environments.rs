//! Which environment a task asks for, and what can be checked about it before the run.

use std::borrow::Cow;
use std::path::Path;

use playbook_agent::actions::environment::{check_tools, credentials, settings};
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Source, Span};
use playbook_format::expression::{Need, Unresolved};
use playbook_format::spec::{ENVIRONMENT_KEYS, EnvironmentSpec};
use playbook_format::{paths, yaml};
use playbook_protocol::{
    Action, Digest, EnvironmentRequest, Failure, Goal, Hop, Job, ProcessOptions, Query,
};

use super::data_files::located;
use super::makers::Wanted;
use super::walk::Walk;
use super::{Plan, ResolvedTask, Role, Step, StepFiles};
use crate::environment::{Environment, Reader, Text, Use};
use crate::load::StepKind;

/// The environments that the check has found so far.
#[derive(Default)]
pub(super) struct FoundEnvironments {
    pub uses: Vec<Use>,
    /// Where a step asks for an environment that is known only in the run.
    pub unforeseen: Vec<Span>,
    /// The specs of the last step's tasks that have been checked, each with its place.
    checked: Vec<(usize, EnvironmentSpec, Vec<String>)>,
}

impl Step {
    /// Whether the step starts programs, which an environment can supply.
    fn starts_programs(&self) -> bool {
        match &self.loaded.kind {
            StepKind::Group => false,
            StepKind::Run(_) => true,
            StepKind::BuiltIn(name, _) => name == "sys_shell" || name == "sys_command",
            StepKind::Call(action) => action.plugin().is_none_or(|it| !it.grant.exec.is_empty()),
        }
    }

    /// Whether a task of the step may have an environment that playbook makes.
    pub fn may_have_environment(&self) -> bool {
        let python = self.options().node.get("python");
        let lists_packages = python.is_some_and(|python| {
            python.is_template() || ENVIRONMENT_KEYS.iter().any(|key| python.get(key).is_some())
        });
        self.starts_programs() && (lists_packages || self.loaded.script.is_some())
    }
}

impl ResolvedTask {
    pub fn environment_spec(&self, step: &Step) -> Option<Cow<'_, EnvironmentSpec>> {
        let options = &self.options;
        if let Some(spec) = &options.environment {
            return step.starts_programs().then_some(Cow::Borrowed(spec));
        }
        let script = step.loaded.script.clone().filter(|_| options.python.is_none())?;
        Some(Cow::Owned(EnvironmentSpec {
            script: Some(script),
            ..EnvironmentSpec::empty(step.span())
        }))
    }
}

impl StepFiles<'_> {
    fn text(&self, written: &Path) -> Result<Text, Unresolved> {
        let name = written.to_string_lossy();
        let path = self.allowed(&paths::locate(self.folder(), &name))?;
        if self.is_watched(|| Wanted::file(&name, self.folder())) {
            self.plan.policy.driver().watchlist.add_file(&self.folder().join(written));
        }
        let parse = |bytes: Vec<u8>| {
            // A Python file may declare another encoding, which leaves its header readable.
            let source = if written.extension().is_some_and(|ending| ending == "py") {
                Source::file(written, yaml::normalize(String::from_utf8_lossy(&bytes).into()))
            } else {
                yaml::decode(written, bytes).map_err(|error| Failure::invalid(error.to_string()))?
            };
            if credentials::are_in(&source.text) {
                self.plan.run().add_private_file(&path);
            }
            Ok(Text { digest: Digest::of(source.text.as_bytes()), source })
        };
        Ok(self.plan.files.texts.get(&path, &name, &(), parse)?)
    }
}

impl Plan {
    /// Reads the files of `spec` as they are now. The environment is unknown if a file is missing or
    /// wrong, and an earlier step may still write it.
    pub async fn read_environment(
        &self,
        step: &Step,
        spec: &EnvironmentSpec,
    ) -> Result<Environment, Unresolved> {
        let files = StepFiles { plan: self, step };
        loop {
            match Reader::environment(spec, step.folder(), &|path| files.text(path)) {
                Err(Unresolved::Need(Need::Review(path))) => files.review(path).await,
                Err(Unresolved::Error(error))
                    if error.fault != Some(playbook_protocol::Fault::Refused)
                        && self.awaits_files(step, spec) =>
                {
                    return Err(Unresolved::Unknown);
                }
                read => return read.map_err(|unresolved| located(unresolved, &spec.span)),
            }
        }
    }

    /// Whether a step that has yet to run may write a file that `spec` names.
    fn awaits_files(&self, step: &Step, spec: &EnvironmentSpec) -> bool {
        let files = StepFiles { plan: self, step };
        spec.files().iter().any(|file| {
            let makers = files.makers_to_come(|| Wanted::file(file, files.folder()));
            let is_missing = !paths::locate(files.folder(), file).exists();
            makers.is_named || makers.is_possible && is_missing && spec.project.is_none()
        }) || spec.project.is_some() && self.is_tool_named_before(step, &["uv", "pixi"])
    }

    fn is_tool_named_before(&self, step: &Step, tools: &[&str]) -> bool {
        let is_earlier = |other: &&Step| {
            other.role == Role::Runs
                && !other.is_group()
                && self.may_run_before(other.number, step.number)
        };
        let is_tool = |word: &str| tools.contains(&word);
        self.steps.iter().filter(is_earlier).any(|other| {
            let StepKind::Run(run) = &other.loaded.kind else { return false };
            run.texts().any(|text| text.split(|c: char| !c.is_alphanumeric()).any(is_tool))
        })
    }

    /// The request for `environment`, which `job` is to run in.
    pub fn environment_request(
        &self,
        environment: &Environment,
        goal: Goal,
    ) -> Result<EnvironmentRequest, Failure> {
        let pin = if environment.needs_pin() { self.pin_of(environment)? } else { None };
        Ok(EnvironmentRequest { pin, ..self.unpinned_request(environment, goal) })
    }

    fn unpinned_request(&self, environment: &Environment, goal: Goal) -> EnvironmentRequest {
        EnvironmentRequest {
            name: environment.identity.name.clone(),
            recipe: environment.recipe.clone(),
            pin: None,
            goal,
            is_offline: self.policy.is_offline(),
            is_confined: false,
            root: None,
            brought: Vec::new(),
        }
    }

    /// Checks the environment of a task, if it has one, and notes it in `found`.
    pub(super) async fn check_environment(
        &self,
        step: &Step,
        task: &ResolvedTask,
        walk: Walk,
        found: &mut FoundEnvironments,
        problems: &mut Diagnostics,
    ) {
        if let Some(python) = task.options.node.get("python").filter(|it| it.has_templates()) {
            return found.add_unforeseen(&python.span);
        }
        let Some(spec) = task.environment_spec(step) else { return };
        let job = task.job_without_context(&Action::Shell, self, step);
        let place = job.route.hops().map(|hop| hop.software().into()).collect();
        let key = (step.index(), spec.clone().into_owned(), place);
        found.checked.retain(|(index, ..)| *index == step.index());
        if found.checked.contains(&key) {
            return;
        }
        found.checked.push(key);
        let environment = match self.read_environment(step, &spec).await {
            Ok(environment) => environment,
            Err(Unresolved::Error(error)) => return problems.push(*error),
            Err(_) => return found.add_unforeseen(&spec.span),
        };
        let at_key = |failure: Failure| Diagnostic::from(failure).at(&spec.span);
        let request =
            problems.ok(self.environment_request(&environment, Goal::Check).map_err(at_key));
        let request = request.unwrap_or_else(|| self.unpinned_request(&environment, Goal::Check));
        let mut query = environment_query(&job, &environment, request.clone());
        let variables = task.options.node.get_entries("env").iter();
        let unknown: Vec<_> =
            variables.filter(|it| it.value.is_template()).map(yaml::Entry::name).collect();
        query.process.variables.retain(|(name, _)| !unknown.contains(&name.as_str()));
        let is_needed = |name: &&str| settings::is_portable(name) && self.run().var(name).is_none();
        let unknown_variable = unknown.iter().copied().find(is_needed).map(String::from);
        let tools = environment.recipe.tools().concat();
        let tools: Vec<_> = tools.into_iter().map(playbook_protocol::Tool::name).collect();
        let may_get_tools = self.is_tool_named_before(step, &tools);
        let is_place_known = !unknown.contains(&"PATH")
            && ["docker", "remote"]
                .iter()
                .all(|key| !task.options.node.get(key).is_some_and(yaml::Node::has_templates));
        let refusal = self.policy.native_code("making this environment");
        match refusal.filter(|_| is_place_known && job.route.container().is_none()) {
            // Any other step has been refused for its own code.
            Some(refusal) if step.loaded.plugin.is_some() => problems.push(refusal.at(&spec.span)),
            // `playbook lock` needs no tool for what is pinned already.
            None if !walk.judges() => {}
            None if is_place_known && query.route.is_empty() && !may_get_tools => {
                problems.ok(check_tools(&request, &query.process, self.run()).map_err(at_key));
            }
            _ => {}
        }
        found.uses.push(Use {
            step: step.index(),
            environment,
            query,
            may_get_tools,
            unknown_variable,
        });
    }
}

impl FoundEnvironments {
    fn add_unforeseen(&mut self, span: &Span) {
        if !self.unforeseen.contains(span) {
            self.unforeseen.push(span.clone());
        }
    }
}

/// The query that sends `request` to where the environment of `job` is made. A cluster's nodes often
/// have no network, so that is the machine which submits the job, unless the job has a container.
pub fn environment_query(job: &Job, environment: &Environment, request: EnvironmentRequest) -> Job {
    let has_container = job.route.container().is_some();
    let hops = job.route.hops().filter(|hop| has_container || !hop.kind().has_queue());
    let route = with_files(hops, environment, &job.process.folder);
    let variables = job.process.variables.clone();
    let process = ProcessOptions { variables, ..ProcessOptions::default() };
    let mut query = Job { route, process, ..Job::query(Query::Environment(request.into())) };
    query.set_folder(&job.process.folder);
    query
}

/// The route of `hops`, on which a remote machine gets the files that the tools read, even those
/// that git ignores or that are outside the step's `folder`.
pub fn with_files<'a>(
    hops: impl Iterator<Item = &'a Hop>,
    environment: &Environment,
    folder: &Path,
) -> playbook_protocol::Route {
    let complete = |mut hop| {
        if let Hop::Kubernetes(pod) = &mut hop {
            let files = environment.needed_paths.iter().filter(|path| folder.join(path).is_file());
            pod.environment_files.extend(files.map(|path| paths::resolve(&folder.join(path))));
        }
        let Hop::Ssh(ssh) = &mut hop else { return hop };
        let base = paths::resolve(folder);
        for written in environment.needed_paths.iter().filter(|path| path.is_relative()) {
            let path = paths::resolve(&base.join(written));
            let is_package = environment.recipe.local.iter().any(|it| it.path == *written);
            if !path.starts_with(&base) {
                ssh.code.extend(path.ancestors().find(|path| path.is_dir()).map(Into::into));
            }
            // A package's folder may be the whole workspace, with all that git ignores for a reason.
            if !is_package || path.is_file() {
                ssh.sources.push(globset::escape(&written.to_string_lossy()));
            }
        }
        hop
    };
    hops.cloned().map(complete).collect()
}
