//! Has each task's environment made where the task runs, once for all tasks that share it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use playbook_agent::actions::environment::{decode, find_tool, settings};
use playbook_format::paths::{locate, resolve};
use playbook_format::spec::Grid;
use playbook_protocol::{
    Action, Cause, Digest, EnvironmentAccess, Failure, Goal, HopKind, Job, MadeEnvironment,
    Outcome, ProbeSubject, Query, Tool,
};
use tokio::sync::OnceCell;

use super::branch::Branch;
use super::task::{Ending, Task};
use super::{Scheduler, TaskInfo, TaskNote};
use crate::environment::{CONTENTS_ITEM, Environment, SourceDigests, Use, files_of};
use crate::plan::{ResolvedTask, environment_query, with_files};
use crate::store::Items;

/// An environment, or the number of the step for which it could not be made and the reason.
type Making = OnceCell<Result<Rc<MadeEnvironment>, (usize, Failure)>>;

/// The environments that the run has asked for, by a digest of the query.
#[derive(Default)]
pub struct Environments(RefCell<HashMap<Digest, Rc<Making>>>);

/// What a task's environment adds to the task's key.
#[derive(Default)]
pub struct EnvironmentKey {
    pub items: Items,
    /// Why `items` are not known without making the environment.
    pub doubt: Option<&'static str>,
}

impl Scheduler<'_> {
    /// Makes the environment of `job`, if it has one, and lets the job enter it. A dry run only
    /// looks for the environment.
    pub(super) async fn provide_environment(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &mut Job,
    ) -> Result<(), Ending> {
        if !task.step.may_have_environment() {
            return Ok(());
        }
        let goal = if self.options.dry { Goal::Find } else { Goal::Make };
        Box::pin(self.enter_environment(task, info, resolved, job, goal)).await
    }

    /// Like `provide_environment`, for a task that will not run. Returns whether its key can be known.
    pub(super) async fn find_environment(
        &self,
        task: &Task<'_>,
        resolved: &ResolvedTask,
        job: &mut Job,
    ) -> bool {
        if !task.step.may_have_environment() {
            return true;
        }
        let info = self.describe(task, Some(resolved));
        let found = Box::pin(self.enter_environment(task, &info, resolved, job, Goal::Find)).await;
        found.is_ok() && task.environment.borrow().doubt.is_none()
    }

    async fn enter_environment(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        job: &mut Job,
        goal: Goal,
    ) -> Result<(), Ending> {
        let Some(spec) = resolved.environment_spec(task.step) else { return Ok(()) };
        let doubt = |why| {
            task.environment
                .replace(EnvironmentKey { doubt: Some(why), ..EnvironmentKey::default() });
            Ok(())
        };
        let mut environment = match self.plan.read_environment(task.step, &spec).await {
            Err(playbook_format::expression::Unresolved::Unknown) => {
                return doubt("an earlier step may write the list of its packages");
            }
            environment => environment?,
        };
        let sources = self.hash_local_packages(&mut environment, task).await?;
        let mut request = self.plan.environment_request(&environment, goal.clone())?;
        let query = environment_query(job, &environment, request.clone());
        let made = if goal == Goal::Make {
            self.make_once(task, info, resolved, query).await?
        } else if self.options.dry && !query.route.is_empty() {
            return doubt("its environment is checked only in the run");
        } else {
            let Some(made) = decode(&self.run_query(query, info).await.outcome?) else {
                return doubt("its environment is not made yet");
            };
            Rc::new(made)
        };
        if goal == Goal::Make {
            self.frontend.observer.note(info, TaskNote::Environment(&made.pin));
        }
        job.route = with_files(job.route.hops(), &environment, &job.process.folder);
        let is_queued = job.route.any(HopKind::has_queue);
        if let Some(container) = job.route.container_mut() {
            container.environments = EnvironmentAccess::Read;
            // Another node must not resolve the packages anew.
            if is_queued && environment.needs_pin() {
                request.pin = Some(made.pin.clone());
            }
            job.process.environment = Some(request.into());
        }
        job.process.activation = Some(made.activation.clone().into());
        let packages = made.packages.iter();
        let mut items: Items = packages
            .map(|(name, version)| {
                (ProbeSubject::Package(name.into()).to_string(), format!("={version}"))
            })
            .collect();
        let project = environment.recipe.project.filter(|it| it.is_tied).map(|it| it.digest);
        let contents = format!("{} {sources:?} {project:?}", made.contents);
        items.insert(CONTENTS_ITEM.into(), Digest::of(contents.as_bytes()).to_string());
        task.environment.replace(EnvironmentKey { items, doubt: None });
        Ok(())
    }

    /// Fills in the digests of the recipe's local packages, and returns those of all their sources.
    async fn hash_local_packages(
        &self,
        environment: &mut Environment,
        task: &Task<'_>,
    ) -> Result<Vec<Digest>, Failure> {
        let mut all = Vec::new();
        for package in &mut environment.recipe.local {
            let base = resolve(task.step.folder());
            let root = locate(&base, &package.path.to_string_lossy());
            let own = package.clone();
            let cache = Arc::clone(&self.digests);
            let step = task.step.number;
            let hash = move || -> io::Result<(SourceDigests, Vec<PathBuf>)> {
                let files = files_of(&root, &base, own.is_editable)?;
                Ok((SourceDigests::of(&own, (&root, &files), &cache, step)?, files))
            };
            let (digests, files) = self.blocking(hash).await?;
            for file in files.iter().filter(|_| self.watchlist().is_active()) {
                self.watchlist().add_file(file);
            }
            package.build = Some(digests.build);
            all.push(digests.all);
        }
        Ok(all)
    }

    async fn make_once(
        &self,
        task: &Task<'_>,
        info: &Arc<TaskInfo>,
        resolved: &ResolvedTask,
        query: Job,
    ) -> Result<Rc<MadeEnvironment>, Failure> {
        let step = task.step.number;
        let making = {
            let mut all = self.environments.0.borrow_mut();
            let making = all.entry(identity_of(&query, step)).or_default();
            // The items of a sweep share a failure, and a later step tries again.
            if matches!(making.get(), Some(Err((failed, _))) if *failed != step) {
                *making = Rc::default();
            }
            Rc::clone(making)
        };
        let since = (!making.initialized()).then(Instant::now);
        let ask = async || {
            let answer = self.ask_with_retries(query, info, resolved).await;
            let made =
                answer.and_then(|it| decode(&it).ok_or_else(playbook_agent::backends::own_bug));
            made.map(Rc::new).map_err(|failure| (step, failure))
        };
        let made = making.get_or_init(ask).await.clone();
        if let Some(since) = since {
            task.waits.leave_out(since);
        }
        made.map_err(|(_, failure)| failure)
    }

    async fn ask_with_retries(
        &self,
        query: Job,
        info: &Arc<TaskInfo>,
        task: &ResolvedTask,
    ) -> Outcome {
        let (retries, delay) = task.options.retry;
        for _ in 0..retries {
            match self.run_query(query.clone(), info).await.outcome {
                Err(failure)
                    if failure.fault == playbook_protocol::Fault::System
                        && !self.jobs.is_stopping() =>
                {
                    let message = format!("{}; trying again", failure.message);
                    self.events.log(Some(info), playbook_protocol::Level::Warn, &message);
                    self.jobs.unless_stopped(tokio::time::sleep(delay)).await;
                }
                outcome => return outcome,
            }
        }
        self.run_query(query, info).await.outcome
    }

    /// Fails the first step whose remote machine or image lacks a tool for its environment, and
    /// halts the run. The check has looked at this machine. Any other trouble is left to the step,
    /// since an earlier step may start the machine or build the image.
    pub(super) async fn check_tools_elsewhere(&self, root: &Rc<Branch>) {
        let mut asked = Vec::new();
        for Use { step, environment, query, may_get_tools, .. } in &self.plan.environments {
            let is_here =
                |tools: &&[Tool]| tools.iter().any(|it| find_tool(*it, self.plan.run()).is_some());
            // A container gets the tools of the machine that starts it.
            let may_lack = query.route.any(HopKind::is_remote)
                || !query.route.is_empty() && !environment.recipe.tools().iter().all(is_here);
            let identity = identity_of(query, 0);
            let is_first =
                self.plan.steps[..*step].iter().all(|it| it.role != crate::plan::Role::Runs);
            if !may_lack
                || is_first
                || *may_get_tools
                || query.route.any(HopKind::has_queue)
                || asked.contains(&identity)
            {
                continue;
            }
            asked.push(identity);
            let task = Task::new(root, &self.plan.steps[*step], &Grid::default(), 0);
            let info = self.describe(&task, None);
            if let Err(failure) = self.run_query(query.clone(), &info).await.outcome
                && matches!(failure.cause, Some(Cause::MissingTool))
            {
                self.end(&task, &info, None, failure.into());
                return self.halted.set(true);
            }
        }
    }
}

/// Equal for two queries that are sure to get the same answer.
fn identity_of(query: &Job, step: usize) -> Digest {
    let request = if let Action::Query(Query::Environment(request)) = &query.action {
        Some(request)
    } else {
        None
    };
    let counts = |name: &str| {
        settings::affects_environment(name)
            || request.is_some_and(|request| settings::is_named_in(&request.recipe, name))
    };
    let variables: Vec<_> =
        query.process.variables.iter().filter(|(name, _)| counts(name)).collect();
    // An earlier step may have given the image's name to another image.
    let container = query.route.container().map(|container| (container, step));
    let parts = (request, variables, &query.process.folder, query.route.host(), container);
    Digest::of(&serde_json::to_vec(&parts).unwrap_or_default())
}
