//! Admits a playbook's observers, and loads those that the policy imposes on every run.

use std::time::Duration;

use playbook_agent::actions::host_call;
use playbook_format::diagnostic::{Diagnostics, Span};
use playbook_format::mask::{Echoes, Mask};
use playbook_format::paths::locate;
use playbook_format::spec::PluginDeclaration;
use playbook_protocol::{Failure, Plugin};
use playbook_sandbox::{Description, Session};
use playbook_system::channel::JobLink;

use super::Policy;
use super::ceiling::Ceiling;
use super::host_calls::{self, CallLog};
use super::listed::ListedPlugin;
use crate::load::LoadedPlugin;

/// An observer holds up nothing, so its calls may take longer than those of the other kinds.
const DEFAULT_TIMEOUT: Duration = Duration::from_mins(1);

/// An observer that the policy allows, with its limits applied.
pub struct AdmittedObserver {
    plugin: Plugin,
    link: JobLink,
    log: CallLog,
    /// The secrets that were known before the observer got any event.
    known_secrets: Mask,
    pub(crate) types: Option<Vec<String>>,
    /// Where the observer is declared.
    pub(crate) span: Span,
}

impl AdmittedObserver {
    fn new(
        ceiling: Ceiling,
        plugin: &Plugin,
        description: &Description,
        declaration: &PluginDeclaration,
    ) -> Result<Self, Failure> {
        let (mut plugin, link, log) = host_calls::admit_for(DEFAULT_TIMEOUT, ceiling, plugin)?;
        // A plugin that also serves steps may be granted folders that exist only in a container.
        if description.exports("action") || description.exports("language-runner") {
            let grant = &mut plugin.grant;
            for folders in [&mut grant.read, &mut grant.write] {
                folders.retain(|name| locate(&grant.base, name).exists());
            }
        }
        let span = declaration.locate("src", None).clone();
        let known_secrets = link.run().mask().snapshot();
        Ok(Self { plugin, link, log, known_secrets, types: description.events.clone(), span })
    }

    pub fn name(&self) -> &str {
        &self.plugin.name
    }

    /// What must be hidden in the observer's failures.
    pub(crate) fn echoes(&self) -> Echoes {
        self.log.echoes()
    }

    /// Gives `work` the observer's one instance, and logs what the instance prints meanwhile.
    #[expect(clippy::disallowed_methods, reason = "the policy has been applied")]
    pub(crate) async fn with_session(self, work: impl AsyncFnOnce(Result<Session, Failure>)) {
        let session = host_call(&self.plugin, &self.link)
            .and_then(|call| Session::for_observer(call, self.known_secrets));
        self.log.during(work(session)).await;
    }

    /// Takes the observer through a run that has these `events`, as a test of the plugin. Returns
    /// the first failure, and what the plugin has printed.
    #[expect(clippy::disallowed_methods, reason = "the policy has been applied")]
    pub async fn replay(self, run: &str, events: &[String]) -> (Result<(), Failure>, String) {
        let calls = async {
            let call = host_call(&self.plugin, &self.link)?;
            let mut session = Session::for_observer(call, self.known_secrets)?;
            session.start_observer(run).await?;
            session.observe(events).await?;
            session.finish_observer(0).await
        };
        let (outcome, lines) = self.log.holding(calls).await;
        (outcome, lines.into_iter().map(|(_, line)| line + "\n").collect())
    }
}

impl Policy {
    /// Admits an observer of the playbook. `configured` is its plugin with the `config` expanded.
    pub fn admit_observer(
        &self,
        declared: &LoadedPlugin,
        configured: &Plugin,
    ) -> Result<AdmittedObserver, Failure> {
        let LoadedPlugin { description, declaration, .. } = declared;
        AdmittedObserver::new(self.ceiling(), configured, description, declaration)
    }

    pub fn imposes_observers(&self) -> bool {
        self.files.iter().any(|rules| !rules.observers.is_empty())
    }

    /// Loads the observers of all policy files. Only earlier files limit an observer, so no later
    /// file can switch it off. One that does not load adds a refusal to `problems`.
    pub async fn imposed_observers(&self, problems: &mut Diagnostics) -> Vec<AdmittedObserver> {
        let (listed, refusals) =
            self.load_listed(|rules| &rules.observers, "observer", "an observer").await;
        for refusal in refusals {
            problems.push(refusal);
        }
        let mut observers = Vec::new();
        for ListedPlugin { plugin, description, declaration, file } in listed {
            let ceiling = self.ceiling_before(file);
            observers.extend(problems.ok(AdmittedObserver::new(
                ceiling,
                &plugin,
                &description,
                declaration,
            )));
        }
        observers
    }
}
