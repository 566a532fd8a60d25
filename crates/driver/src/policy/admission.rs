//! Has the admission plugins judge a task: first the playbook's plugins, and then the operator's.

use std::sync::Arc;

use playbook_agent::actions::host_call;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span, escape_controls};
use playbook_format::paths::locate;
use playbook_format::spec::PluginDeclaration;
use playbook_protocol::{Failure, Fault, Plugin};
use playbook_sandbox::{Decision, Description};

use super::listed::ListedPlugin;
use super::{Candidate, Policy, host_calls};

/// A plugin that exports `admission`, with its `config` expanded.
#[derive(Clone)]
pub struct AdmissionPlugin {
    plugin: Plugin,
    span: Span,
    takes_partial_tasks: bool,
    /// The index of the policy file that names the plugin, or `None` for a playbook's plugin. Only
    /// earlier files limit an operator's plugin.
    file: Option<usize>,
}

/// What is the same for all tasks of a step.
pub struct AdmissionStep {
    pub id: Option<String>,
    pub action: Option<String>,
    /// The plugins that the step's playbook, and those around it, declare.
    pub plugins: Arc<[AdmissionPlugin]>,
}

/// Why a task may not run.
pub struct Denial {
    failure: Failure,
    /// Where the plugin that denies the task is declared.
    declared_at: Option<Span>,
    /// Whether a plugin gave no decision, and is likely to give none for other tasks.
    pub is_malfunction: bool,
}

impl AdmissionPlugin {
    pub fn new(plugin: Plugin, description: &Description, declaration: &PluginDeclaration) -> Self {
        Self {
            plugin,
            span: declaration.locate("src", None).clone(),
            takes_partial_tasks: description.takes_partial_tasks,
            file: None,
        }
    }
}

impl Denial {
    /// Returns an error at the step's `span`, which also points at the plugin's declaration.
    pub fn at(self, span: &Span) -> Diagnostic {
        let error = Diagnostic::from(self.failure).at(span);
        match &self.declared_at {
            Some(declared_at) => error.related(declared_at, "the plugin is declared here"),
            None => error,
        }
    }
}

/// A task that cannot be judged is denied.
impl From<Failure> for Denial {
    fn from(failure: Failure) -> Self {
        let message = format!("it is denied, since {}", failure.message);
        let failure = Failure { hints: failure.hints, ..Failure::new(Fault::Refused, message) };
        Self { failure, declared_at: None, is_malfunction: true }
    }
}

impl From<Denial> for Failure {
    fn from(Denial { failure, declared_at, .. }: Denial) -> Self {
        match declared_at {
            Some(span) => failure.hint(format!("the plugin is declared at {span}")),
            None => failure,
        }
    }
}

impl Policy {
    /// Whether the operator lists any admission plugin.
    pub fn has_admission(&self) -> bool {
        self.files.iter().any(|rules| !rules.admission.is_empty())
    }

    /// Loads the operator's admission plugins. Returns whether all of them can be used.
    pub async fn expect_admission(&self, problems: &mut Diagnostics) -> bool {
        let broken = self.operator_admission().await.as_ref().err();
        broken.into_iter().flatten().for_each(|problem| problems.push(problem.clone()));
        broken.is_none()
    }

    async fn operator_admission(&self) -> &Result<Vec<AdmissionPlugin>, Vec<Diagnostic>> {
        self.admission.get_or_init(|| Box::pin(self.load_operator_admission())).await
    }

    async fn load_operator_admission(&self) -> Result<Vec<AdmissionPlugin>, Vec<Diagnostic>> {
        let (listed, refusals) =
            self.load_listed(|rules| &rules.admission, "admission", "an admission plugin").await;
        let plugin = |ListedPlugin { plugin, description, declaration, file }: ListedPlugin| {
            AdmissionPlugin {
                file: Some(file),
                ..AdmissionPlugin::new(plugin, &description, declaration)
            }
        };
        if refusals.is_empty() {
            Ok(listed.into_iter().map(plugin).collect())
        } else {
            Err(refusals)
        }
    }

    /// Fails unless every admission plugin allows `task`.
    pub async fn ask_admission(&self, task: &Candidate<'_>) -> Result<(), Denial> {
        let imposed = self.operator_admission().await.as_ref().map_err(|problems| {
            let first = problems.iter().find(|problem| problem.fault.is_some());
            let why = first.map(ToString::to_string).unwrap_or_default();
            Failure::invalid(format!("the policy is broken: {why}"))
        })?;
        // A command that only inspects a playbook starts none of the playbook's programs.
        let declared = task.step.map_or(&[][..], |step| &step.plugins[..]).iter();
        let is_inspecting = self.run().only_inspects();
        let plugins: Vec<_> = declared
            .filter(|declared| !is_inspecting || declared.plugin.grant.exec.is_empty())
            .chain(imposed)
            .filter(|plugin| plugin.takes_partial_tasks || !task.is_partial)
            .collect();
        if plugins.is_empty() {
            return Ok(());
        }
        let json = task.to_json(self.run().mask())?;
        for plugin in plugins {
            let denial = match self.ask_plugin(plugin, &json).await {
                Ok(Decision::Allow) => continue,
                Ok(Decision::Deny(why)) => {
                    let why = if why.trim().is_empty() { "it gives no reason" } else { &why };
                    let name = &plugin.plugin.name;
                    let message =
                        format!("the plugin `{name}` denies this step: {}", escape_controls(why));
                    let failure = Failure::new(Fault::Refused, message);
                    Denial { failure, declared_at: None, is_malfunction: false }
                }
                Err(failure) => failure.into(),
            };
            return Err(Denial { declared_at: Some(plugin.span.clone()), ..denial });
        }
        Ok(())
    }

    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    async fn ask_plugin(&self, asked: &AdmissionPlugin, task: &str) -> Result<Decision, Failure> {
        let ceiling = self.ceiling_before(asked.file.unwrap_or(self.files.len()));
        let (mut plugin, link, log) = host_calls::admit(ceiling, &asked.plugin)?;
        // A plugin that also has actions may be granted folders that exist only in a container.
        let grant = &mut plugin.grant;
        for paths in [&mut grant.read, &mut grant.write] {
            paths.retain(|name| locate(&grant.base, name).exists());
        }
        log.during(host_call(&plugin, &link)?.admit(task.into())).await
    }
}
