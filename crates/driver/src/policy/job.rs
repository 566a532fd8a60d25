//! Checks a whole job against the policy. Each part of the job is destructured without `..`, so
//! that a new field cannot compile until someone has decided how the policy treats it.

use playbook_agent::actions::readable_folders;
use playbook_format::paths::locate;
use playbook_format::pattern::is_glob;
use playbook_protocol::{
    Action, Artifacts, Background, Failure, Job, Keep, ProcessOptions, Query, Ready,
};

use super::containers::DockerChecker;
use super::{Policy, Subject, Violation, containers, delivery, step_limits};

impl Policy {
    /// Lists the violations of running `job`.
    pub fn violations(&self, job: &Job) -> Vec<Violation> {
        // The context is only data, `step_limits` checks the timeout, and playbook sets the rest.
        let Job {
            action,
            process,
            route,
            keep,
            context: _,
            timeout: _,
            precreate_next: _,
            policy_files: _,
        } = job;
        let Keep { artifacts, commit } = keep;
        let on_host = route.container().is_none();
        let mut violations: Vec<_> =
            route.outer_hops().flat_map(|hop| self.hop_violations(hop)).collect();
        violations.extend(self.action_violations(action, on_host));
        let inner_hops = route.hops().filter(|hop| hop.kind().is_container());
        violations.extend(inner_hops.flat_map(|hop| self.hop_violations(hop)));
        for rules in &self.files {
            violations.extend(step_limits::violations(rules, job));
            let mut checker = DockerChecker::new(rules);
            if let Some(commit) = commit {
                checker.new_name("commit", &commit.image);
            }
            violations.extend(checker.violations);
        }
        if on_host {
            violations.extend(self.process_violation(process));
            violations.extend(
                artifacts.as_ref().and_then(|artifacts| self.artifacts_violation(artifacts, job)),
            );
        }
        self.except_built_images(violations)
    }

    /// Returns `job` with its defaults lowered to the policy's limits, or fails if `job` is
    /// forbidden.
    pub(super) fn admit(&self, mut job: Job) -> Result<Job, Failure> {
        // A job carries both kinds of path in one list, and may be admitted more than once.
        let observer_paths = self.run().observer_paths();
        job.policy_files.retain(|path| !observer_paths.contains(path));
        self.run().add_policy_paths(&job.policy_files);
        Violation::refuse(self.violations(&job))?;
        job.policy_files = [self.run().policy_paths(), observer_paths].concat();
        for plugin in job.action.plugin_mut().into_iter().chain(job.route.launcher_mut()) {
            self.ceiling().apply_limits(plugin);
        }
        if job.route.container().is_none()
            && let Some(artifacts) = &mut job.keep.artifacts
        {
            artifacts.are_confined |= self.no_host_steps().is_some();
            artifacts.are_reviewed |= !is_native(&job.action);
        }
        let asked = if let Action::Query(Query::Environment(it)) = &mut job.action {
            Some(it)
        } else {
            None
        };
        for request in asked.into_iter().chain(&mut job.process.environment) {
            request.is_confined |= self.no_host_steps().is_some() || self.reviews_paths();
        }
        for container in job.route.container_mut().into_iter().chain(job.action.containers()) {
            self.files
                .iter()
                .for_each(|rules| containers::apply_limits(rules, container, self.run()));
        }
        for rules in &self.files {
            step_limits::apply(rules, &mut job);
            if let Some(work) = job.action.delivery_mut() {
                delivery::limit_pins(rules, work);
            }
        }
        Ok(job)
    }

    fn action_violations(&self, action: &Action, on_host: bool) -> Vec<Violation> {
        match action {
            Action::Deliver(work) | Action::Query(Query::IdentifyDelivery { work }) => {
                self.files.iter().flat_map(|rules| delivery::violations(rules, work)).collect()
            }
            Action::Plugin { plugin, action: _ }
            | Action::Runner { plugin, function: _, text: _ } => {
                self.ceiling().violations(plugin, on_host)
            }
            Action::Query(
                Query::IdentifyImages
                | Query::Probe { subjects: _ }
                | Query::RemoveLeftovers
                | Query::Capacity,
            ) => Vec::new(),
            Action::Query(
                Query::Noop
                | Query::AwaitPort { host: _, port: _ }
                | Query::CheckPort { port: _ }
                | Query::RemoveEntries { paths: _ }
                | Query::CheckHttp { host: _, port: _, path: _ }
                | Query::ResolvePaths { paths: _ }
                | Query::ListRoot { skips_closed: _ }
                | Query::SendChanges
                | Query::PodFiles(_)
                | Query::Mirror(_)
                // Building a package runs its code.
                | Query::Environment(_),
            )
            | Action::Script { text: _, shell: _ }
            | Action::Command(_)
            | Action::OfImage { captures: _ }
            | Action::Shell
            | Action::File(_)
            | Action::Serve(_)
            | Action::Python(_) => {
                if on_host {
                    Vec::from_iter(self.native_code("this step"))
                } else {
                    Vec::new()
                }
            }
        }
    }

    /// Checks the process options of a job that runs outside a container.
    fn process_violation(&self, process: &ProcessOptions) -> Option<Violation> {
        // The ignored fields affect only a process that the job's action was allowed to start.
        #[rustfmt::skip]
        let ProcessOptions {
            background,
            environment,
            stops_descendants: _, awaits_ranks: _,
            folder: _, resources: _, activation: _,
            variables: _, cwd: _, python: _, merge_output: _, captures: _, stdin: _, gpus: _,
            has_reserved_gpus: _, files: _, memory_limit: _, change_owner: _, retried_task: _,
        } = process;
        if environment.is_some()
            && let Some(violation) = self.native_code("making this environment")
        {
            return Some(violation);
        }
        let Background { ready, stop_signal: _ } = background.as_ref()?;
        // `ports` only connects to loopback, and `healthcheck` belongs to a service.
        let Ready { run, http, ports: _, healthcheck: _, timeout: _ } = ready.as_ref()?;
        let of_run = self.native_code("the `run` of its `ready`").filter(|_| run.is_some());
        let violation = of_run.or_else(|| self.host_request().filter(|_| http.is_some()))?;
        Some(violation.about(Subject::Key("background")))
    }

    /// Checks the artifacts of a job that runs outside a container. The agent checks each matching
    /// file again, with links resolved.
    fn artifacts_violation(&self, artifacts: &Artifacts, job: &Job) -> Option<Violation> {
        // The volume policies review `folder`, and no artifact can overwrite a policy file.
        #[rustfmt::skip]
        let Artifacts {
            paths,
            flatten: _, are_optional: _, modes: _, folder: _, is_shared: _, overwrites: _,
            withheld: _, are_confined: _, are_reviewed: _,
        } = artifacts;
        let rule = self.no_host_steps().filter(|_| !is_native(&job.action))?;
        let allowed = readable_folders(job.action.plugin().map(|plugin| &plugin.grant));
        let cwd = locate(&job.process.folder, job.process.cwd.as_deref().unwrap_or("."));
        let is_outside = |glob: &&String| {
            let start: Vec<_> = glob.split('/').take_while(|part| !is_glob(part)).collect();
            let start = locate(
                &cwd,
                &format!("{}{}", start.join("/"), if start == [""] { "/" } else { "" }),
            );
            !allowed.iter().any(|folder| start.starts_with(folder))
        };
        let glob = paths.iter().find(is_outside)?;
        let message =
            format!("the operator's policy does not let `{glob}` of the host be an artifact");
        let fix = "only the working directory and a plugin's folders can be copied from";
        Some(Violation::new(Subject::Key("artifacts"), message, fix).by(rule))
    }
}

/// Whether the action runs the playbook's own code, which can read whatever its user can.
fn is_native(action: &Action) -> bool {
    matches!(action, Action::Script { .. } | Action::Command(_) | Action::Shell | Action::Python(_))
}
