//! Fetches a secret from its plugin, and the secrets that the `config` of such a plugin or of an
//! observer needs.

use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::expression::{Root, Unresolved};
use playbook_format::spec::Secret;
use playbook_format::yaml::Node;
use playbook_protocol::{Failure, Fault, Plugin};

use super::secrets::{Moment, Secrets, check_content, decode, unreadable};
use crate::load::{LoadedPlugin, RunHistory};
use crate::plan::{Plan, needs_itself};

/// The history in which a `config` is expanded.
struct ConfigSecrets<'a, 's> {
    secrets: &'a Secrets,
    plan: &'a Plan,
    within: Option<usize>,
    moment: Moment<'a, 's>,
    /// The names of the secrets that wait for this `config`.
    waiting: Vec<String>,
}

impl RunHistory for ConfigSecrets<'_, '_> {
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        let secret = self.plan.secret_for_config(self.within, root, key, span)?;
        Ok(Some(Node::new_text(span, &self.secrets.value(secret, false)?)))
    }

    fn names(&self, _: Root) -> Vec<String> {
        Vec::new()
    }

    async fn fetch_secret(&self, name: &str) -> Result<(), Unresolved> {
        let Self { secrets, plan, within, moment, .. } = *self;
        let is_named = |secret: &&Secret| secret.within == within && secret.name == name;
        let secret = plan.secrets.iter().find(is_named).ok_or(Unresolved::Unknown)?;
        if self.waiting.contains(&secret.name) {
            return Err(needs_itself(secret).into());
        }
        secrets.obtain(secret, plan, moment, &self.waiting).await
    }
}

impl Secrets {
    /// Returns an observer with its `config` expanded, and reads the secrets that this takes.
    pub async fn configure_observer(
        &self,
        plan: &Plan,
        observer: &LoadedPlugin,
    ) -> Result<Plugin, Diagnostic> {
        let moment = Moment::Start;
        let history = ConfigSecrets { secrets: self, plan, within: None, moment, waiting: vec![] };
        let configured = plan.configure_at_top(observer, None, &history);
        self.forgetting_files(plan, configured).await.map_err(|why| match why {
            Unresolved::Error(error) => *error,
            _ => Failure::invalid("its `config` is not known before the first step").into(),
        })
    }

    /// Reads and keeps the secrets that an observer's `config` takes, as far as that succeeds.
    pub(super) async fn read_for_observer(&self, plan: &Plan, observer: &LoadedPlugin) {
        let moment = Moment::Start;
        let history = ConfigSecrets { secrets: self, plan, within: None, moment, waiting: vec![] };
        let _ = plan.configure_at_top(observer, None, &history).await;
    }

    /// Asks the plugin of `secret`. `waiting` names the secrets that wait for this one.
    pub(super) async fn ask_plugin(
        &self,
        secret: &Secret,
        reference: &Node,
        plan: &Plan,
        moment: Moment<'_, '_>,
        waiting: &[String],
    ) -> Result<String, Unresolved> {
        let source = plan.run_plugins.source_of(secret).ok_or(Unresolved::Unknown)?;
        // A plugin that starts programs is as good as a command, which waits for the run.
        if matches!(moment, Moment::Ahead(_)) && !source.plugin.grant.exec.is_empty() {
            return Err(Unresolved::Unknown);
        }
        let within = secret.within;
        let waiting = waiting.iter().chain([&secret.name]).cloned().collect();
        let history = ConfigSecrets { secrets: self, plan, within, moment, waiting };
        let plugin = plan.configure_at_top(source, within, &history).await?;
        let fetch = async {
            let reference = json::to_string(&reference.to_value())?;
            let value = decode(plan.policy.fetch_secret(&plugin, &reference).await?.into())?;
            check_content(secret, &value).map(|()| value)
        };
        fetch.await.map_err(|failure: Failure| {
            let fault = if failure.fault == Fault::Step { Fault::System } else { failure.fault };
            unreadable(secret, Failure { fault, ..failure }).into()
        })
    }
}
