//! Turns a path and options into a plan, for the library and for every command that needs one.

use std::path::Path;
use std::sync::Arc;

use playbook_driver::load::{
    Composer, Composition, Document, InputFile, LockFile, LockMode, ReadOutcome, StepExit,
};
use playbook_driver::plan::{Placement, Plan, PlanRequest, RunMode, Selection};
use playbook_driver::policy::Policy;
use playbook_driver::{DriverContext, load};
use playbook_format::context::Overrides;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::paths;
use playbook_format::yaml::Node;

use crate::observing::About;
use crate::{Options, observing, shared_cache};

pub struct Planner<'a> {
    pub path: &'a Path,
    pub options: &'a Options,
    pub driver: &'a DriverContext,
}

/// A playbook that has been read, but whose plugins are not loaded.
pub struct Composed {
    /// The playbook with its includes and profiles.
    pub root: Node,
    pub policy: Arc<Policy>,
    document: Document,
    pub overrides: Overrides,
    composition: Composition,
}

/// Why a file has given no playbook.
pub enum NoPlaybook {
    /// The diagnostics have the reason.
    Invalid,
    /// An importer has returned text instead, such as its help.
    Text(String),
}

impl Planner<'_> {
    /// Plans the playbook. The plan may run only if no errors were added to `problems`. If a run
    /// is refused, the policy's observers hear of it.
    pub async fn plan(
        &self,
        mut mode: RunMode,
        problems: &mut Diagnostics,
    ) -> Result<(Plan, Document), NoPlaybook> {
        let Self { path, options, driver } = *self;
        let started_in = paths::resolve(".".as_ref());
        mode.started_in.clone_from(&started_in);
        let policy = self.policy(problems);
        let planned = match &policy {
            Some(policy) => Box::pin(self.plan_under(Arc::clone(policy), mode, problems)).await,
            None => Err(NoPlaybook::Invalid),
        };
        if problems.fault().is_some() && !driver.run.only_inspects() {
            let valid = || Policy::of_valid_files(driver, &options.policies, options.offline);
            let policy = policy.unwrap_or_else(|| Arc::new(valid()));
            let about = || {
                let path = path.to_string_lossy();
                let command = crate::options::command_line(&driver.run, options, &path);
                match &planned {
                    Ok((plan, _)) => About::plan(plan, &command),
                    Err(_) => About::new(&driver.run, &path, &started_in, &command),
                }
            };
            Box::pin(observing::report_refusals(&policy, about, problems)).await;
        }
        planned
    }

    async fn plan_under(
        &self,
        policy: Arc<Policy>,
        mut mode: RunMode,
        problems: &mut Diagnostics,
    ) -> Result<(Plan, Document), NoPlaybook> {
        let lock = self.lock_file();
        // An importer may change the working directory.
        mode.agent_binary = self.options.foreign_agent_binary.as_deref().map(paths::resolve);
        let composed = self.compose_under(policy, problems).await?;
        Ok(self.plan_composed(composed, &lock, mode, problems).await)
    }

    pub async fn plan_composed(
        &self,
        Composed { root, policy, document, overrides, composition }: Composed,
        lock: &LockFile,
        mut mode: RunMode,
        problems: &mut Diagnostics,
    ) -> (Plan, Document) {
        let options = self.options;
        if options.no_docker {
            mode.placement = Placement::NoDocker;
        }
        problems.ok(shared_cache::choose(&mut mode, options, &policy));
        mode.source = Some(Arc::clone(&document.root.span.source));
        mode.variables.clone_from(&document.variables);
        mode.step_exit = if mode.shell { StepExit::Own } else { document.step_exit };
        let loaded = load::playbook(&root, &overrides, &policy, lock, problems).await;
        let selection = Selection {
            targets: options.targets.clone(),
            steps: options.steps.clone(),
            tags: options.tags.clone(),
            skip_tags: options.skip_tags.clone(),
            skips_finally: mode.shell,
        };
        let path = self.path.to_string_lossy().into();
        let request = PlanRequest { path, overrides, composition, selection, mode, policy };
        (Plan::new(loaded, request, problems).await, document)
    }

    pub async fn compose(&self, problems: &mut Diagnostics) -> Result<Composed, NoPlaybook> {
        let policy = self.policy(problems).ok_or(NoPlaybook::Invalid)?;
        self.compose_under(policy, problems).await
    }

    /// Reads the policy, and notes the files that `--watch` is to watch whether or not they are valid.
    fn policy(&self, problems: &mut Diagnostics) -> Option<Arc<Policy>> {
        let Self { path, options, driver } = *self;
        let driver = &driver.with_args(&options.args);
        let lock = path.with_file_name("playbook.lock");
        for file in options.vars.iter().chain(&options.policies).chain([&lock]) {
            driver.watchlist.add_file(file);
        }
        driver.watchlist.add_file(path);
        Policy::read(driver, &options.policies, options.offline, problems).map(Arc::new)
    }

    async fn compose_under(
        &self,
        policy: Arc<Policy>,
        problems: &mut Diagnostics,
    ) -> Result<Composed, NoPlaybook> {
        let Self { path, options, .. } = *self;
        let overrides = Overrides::read(&options.vars, &options.set, problems);
        let origin = InputFile {
            path,
            from: options.importer.as_deref(),
            importer_args: &options.importer_args,
        };
        let document = match origin.read(&policy, problems).await.ok_or(NoPlaybook::Invalid)? {
            ReadOutcome::Playbook(document) => document,
            ReadOutcome::Text(text) => return Err(NoPlaybook::Text(text)),
        };
        let (root, composition) = Composer::new(policy.driver(), &overrides, problems)
            .compose(&document.root, &options.profiles)
            .await;
        Ok(Composed { root, policy, document, overrides, composition })
    }

    /// The lock file, which knows the flags that can change what the playbook needs.
    /// Call this before an importer can change the working directory.
    pub fn lock_file(&self) -> LockFile {
        let Options { vars, profiles, set, importer, importer_args, locked, .. } = self.options;
        let vars = vars.iter().map(|path| ("--vars", path.display().to_string()));
        let texts = [("-p", &profiles[..]), ("--set", set), ("--from", importer.as_slice())];
        let texts = texts
            .into_iter()
            .flat_map(|(flag, values)| values.iter().map(move |value| (flag, value.clone())));
        let mut flags: Vec<_> =
            vars.chain(texts).flat_map(|(flag, value)| [flag.into(), value]).collect();
        if !importer_args.is_empty() {
            flags.extend(["--".into()].into_iter().chain(importer_args.iter().cloned()));
        }
        let mode = if *locked { LockMode::Locked } else { LockMode::Usual };
        LockFile::beside(self.path, &flags).in_mode(mode)
    }
}
