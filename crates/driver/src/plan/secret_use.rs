//! Which secrets a run needs, and whether a step may create a secret's file.

use std::path::Path;

use playbook_format::diagnostic::Diagnostic;
use playbook_format::spec::{Secret, SecretSource, StepOptions};
use playbook_format::yaml::Node;
use playbook_protocol::{Action, Container, HopKind};

use super::makers::Wanted;
use super::{Operation, Plan, ResolvedTask, Role, Step};
use crate::load::StepKind;
use crate::reuse::passed_variables;

/// Commands that write only the files that their command line names.
const PLAIN_COMMANDS: [&str; 12] = [
    "cat", "date", "echo", "exit", "false", "ls", "mkdir", "printf", "sleep", "test", "touch",
    "true",
];

/// The first step that uses a secret.
pub struct SecretUse {
    pub name: String,
    /// The step's number.
    pub step: usize,
    /// Whether the run cannot succeed without the secret.
    pub is_certain: bool,
}

impl Plan {
    /// The secret whose source is the environment variable `name`.
    pub(super) fn secret_from_variable(&self, name: &str) -> Option<&Secret> {
        let is_source = |source: &_| matches!(source, SecretSource::Env(own) if own == name);
        self.secrets.iter().find(|secret| is_source(&secret.source))
    }

    /// Refuses a name without a value that stands for a secret's variable, since the run removes
    /// that variable and the container would get nothing.
    pub(super) fn check_passed_variables(
        &self,
        step: &Step,
        task: &ResolvedTask,
    ) -> Result<(), Diagnostic> {
        if self.secrets.is_empty() {
            return Ok(());
        }
        let unknown = Action::Command(Vec::new());
        let action = match &task.operation {
            Some(Operation::Job(action)) => action,
            _ => &unknown,
        };
        let job = task.job_without_context(action, self, step);
        // A remote machine passes its own variable of that name.
        if job.route.any(HopKind::is_remote) {
            return Ok(());
        }
        for name in passed_variables(&job) {
            if let Some(secret) = self.secret_from_variable(&name) {
                let listed = task.options.node.get("docker").and_then(|own| own.get("environment"));
                let span = listed.map_or(step.span(), |listed| listed.span_of(Some(&name)));
                let message = format!("`{name}` holds a secret, so its name alone passes nothing");
                return Err(Diagnostic::error(span, message)
                    .related(&secret.span, "no step inherits the variable of this secret")
                    .help(format!("write `{name}: ${{{{ secrets.{} }}}}`", secret.name)));
            }
        }
        Ok(())
    }

    /// Whether a step that runs before the step `number` may write the file `path`.
    pub fn may_be_made_before(&self, number: usize, path: &Path) -> bool {
        let wanted = Wanted::file(&path.to_string_lossy(), ".".as_ref());
        let is_earlier =
            |step: &&Step| step.role == Role::Runs && self.may_run_before(step.number, number);
        let mut earlier = self.steps.iter().filter(is_earlier);
        earlier.any(|step| wanted.is_named_by(step) || self.may_make_unnamed(step))
    }

    /// Whether a step that runs before the step `number` may leave a server running.
    pub fn may_be_served_before(&self, number: usize) -> bool {
        self.steps.iter().any(|step| {
            step.role == Role::Runs
                && (step.options().background.is_some()
                    || matches!(step.action(), Some("sys_run" | "sys_deploy" | "sys_serve")))
                && self.may_run_before(step.number, number)
        })
    }

    /// Whether the text of `step` gives it a secret, or a transformer's private values.
    pub fn names_secret(&self, step: &Step) -> bool {
        let names_one = |step| self.paths_named_by(step).iter().any(|path| path[0] == "secrets");
        let mut with_includers = std::iter::successors(Some(step), |step| self.includer_of(step));
        let mut plugins = step.loaded.plugin.iter().chain(&step.loaded.transformers);
        plugins.any(|plugin| plugin.description.is_private || plugin.names_secret())
            || !self.secrets.is_empty() && with_includers.any(names_one)
    }

    /// Whether a task of `step` may leave something for later steps that its `generates` and
    /// `artifacts` do not list. A step with `generates` is taken at its word.
    pub fn may_write_undeclared(&self, step: &Step, options: &StepOptions) -> bool {
        let is_sealed = |container: &Container| {
            !container.reuse
                && container.caches.is_empty()
                && !container.with_services().any(can_write)
        };
        if options.node.get("generates").is_some()
            || self.container(step, options).is_some_and(is_sealed)
        {
            return false;
        }
        match &step.loaded.kind {
            StepKind::Group => false,
            StepKind::Run(_) => true,
            StepKind::Call(action) => may_write(action),
            StepKind::BuiltIn(name, parameters) => step.sets_state() || runs_code(name, parameters),
        }
    }

    /// Whether `step` may write a file whose name it does not spell out.
    pub(super) fn may_make_unnamed(&self, step: &Step) -> bool {
        let options = step.options();
        if !options.generates.is_empty()
            || options.keep.artifacts.is_some()
            || options.node.has_templates()
        {
            return true;
        } else if self
            .container(step, options)
            .is_some_and(|container| !container.with_services().any(can_write))
        {
            return false;
        }
        match &step.loaded.kind {
            StepKind::Group => false,
            StepKind::Run(run) => options.shell.is_some() || !is_plain(run),
            StepKind::Call(action) => may_write(action),
            StepKind::BuiltIn(name, parameters) => {
                parameters.has_templates() || runs_code(name, parameters)
            }
        }
    }
}

fn may_write(call: &Action) -> bool {
    match call {
        Action::Plugin { plugin, .. } => {
            !plugin.grant.write.is_empty() || !plugin.grant.exec.is_empty()
        }
        _ => true,
    }
}

/// Whether the built-in action `name` runs code of the user's that can reach the host's files.
fn runs_code(name: &str, parameters: &Node) -> bool {
    ["sys_shell", "sys_command", "sys_run", "sys_deploy"].contains(&name)
        || parameters.get("extract").is_some()
}

fn can_write(container: &Container) -> bool {
    let in_workspace = container.workspace.as_ref().is_some_and(|workspace| {
        workspace.writable && !workspace.is_copy || !workspace.writable_folders.is_empty()
    });
    in_workspace
        || container.engine_socket.is_some()
        || !container.volumes_from.is_empty()
        || container.volumes.iter().any(|volume| volume.writable)
}

/// Whether a script uses only `PLAIN_COMMANDS`, and spells out every file name.
fn is_plain(run: &Node) -> bool {
    let script = run.texts().collect::<Vec<_>>().join(" ");
    let mut programs =
        script.split(['\n', ';', '&', '|']).filter_map(|command| command.split_whitespace().next());
    !script.contains(['$', '`', '(', '*', '?', '[', '{', '\\'])
        && programs.all(|program| PLAIN_COMMANDS.contains(&program))
}
