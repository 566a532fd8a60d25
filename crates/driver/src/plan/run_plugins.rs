//! Expands and checks the `config` of observers and secret sources, which belongs to no step.

use std::cell::RefCell;

use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span};
use playbook_format::expression::{Root, Unresolved};
use playbook_format::spec::{Secret, SecretSource};
use playbook_format::yaml::Node;
use playbook_protocol::Plugin;

use super::Plan;
use crate::load::{Arguments, LoadedPlugin, RunHistory, Scope};

/// The history during the check, which notes the secrets that a `config` asks for.
struct AskedSecrets<'a> {
    plan: &'a Plan,
    within: Option<usize>,
    asked: RefCell<Vec<&'a Secret>>,
}

impl RunHistory for AskedSecrets<'_> {
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        let secret = self.plan.secret_for_config(self.within, root, key, span)?;
        if let SecretSource::Run(_) = secret.source
            && let Some(violation) = self.plan.policy.native_code("this secret's `run`")
        {
            return Err(violation.at(&secret.span).into());
        }
        self.asked.borrow_mut().push(secret);
        Err(Unresolved::Unknown)
    }

    fn names(&self, _: Root) -> Vec<String> {
        Vec::new()
    }

    fn hides_variable(&self, name: &str) -> bool {
        self.plan.secret_from_variable(name).is_some()
    }

    async fn fetch_secret(&self, _: &str) -> Result<(), Unresolved> {
        Ok(())
    }
}

impl Plan {
    /// The top-level variables of the main playbook, with the command line's overrides.
    pub fn top_level(&self) -> Context {
        let mut context = self.top.clone();
        // The check of each step reports an override that does not apply.
        let _ = self.overrides.apply(&mut context, &[], &|name| self.run().var(name));
        context
    }

    /// Returns `declared` with its `config` expanded at the top level of its own playbook, which the
    /// step with the index `within` includes.
    pub(crate) async fn configure_at_top(
        &self,
        declared: &LoadedPlugin,
        within: Option<usize>,
        history: &impl RunHistory,
    ) -> Result<Plugin, Unresolved> {
        let (context, arguments): (_, Option<&Arguments>) =
            match within.and_then(|index| self.steps[index].included()) {
                Some(inner) => {
                    let mut context = inner.top.clone();
                    context.push(&inner.file.early.values);
                    (context, Some(&inner.file.early))
                }
                None => (self.top_level(), None),
            };
        let scope = Scope { arguments, ..Scope::new(self.policy.driver(), &context, history) };
        scope.resolve(|expander| declared.configured(expander)).await
    }

    /// Looks up what such a `config` names under `root`, which can only be a secret.
    pub(crate) fn secret_for_config(
        &self,
        within: Option<usize>,
        root: Root,
        name: &str,
        span: &Span,
    ) -> Result<&Secret, Diagnostic> {
        if root != Root::Secrets {
            let message = "this `config` belongs to no step, so it cannot use `steps` or `status`";
            return Err(Diagnostic::error(span, message));
        }
        self.secret_within(within, name, span)
    }

    /// Checks the observers, and the sources of the secrets that the run uses.
    pub(super) async fn check_run_plugins(&self, problems: &mut Diagnostics) {
        let mut pending = Vec::new();
        for observer in &self.run_plugins.observers {
            pending.extend(self.check_config(observer, None, problems).await);
        }
        for used in &self.secret_uses {
            let step = &self.steps[used.step - 1];
            pending.extend(self.secret(step, &used.name, step.span()));
        }
        let mut checked: Vec<&Secret> = Vec::new();
        while let Some(secret) = pending.pop() {
            let is_same = |other: &&Secret| std::ptr::eq(*other, secret);
            let source = self.run_plugins.source_of(secret);
            let Some(source) = source.filter(|_| !checked.iter().any(is_same)) else { continue };
            let needed = self.check_config(source, secret.within, problems).await;
            if needed.iter().any(is_same) {
                problems.push(needs_itself(secret));
            }
            checked.push(secret);
            pending.extend(needed);
        }
        // A run of the command loads these when it starts them, and has nothing to gain from this.
        if self.run().only_inspects() || self.run().is_embedded() {
            self.policy.imposed_observers(problems).await;
        }
    }

    /// Reports the mistakes in the expressions of a `config`, and returns the secrets that it uses.
    async fn check_config(
        &self,
        declared: &LoadedPlugin,
        within: Option<usize>,
        problems: &mut Diagnostics,
    ) -> Vec<&Secret> {
        let history = AskedSecrets { plan: self, within, asked: RefCell::default() };
        let configured = self.configure_at_top(declared, within, &history).await;
        if let Err(Unresolved::Error(error)) = configured {
            problems.push(*error);
        }
        history.asked.into_inner()
    }
}

/// The error for a secret that the `config` of its own source needs, directly or through others.
pub(crate) fn needs_itself(secret: &Secret) -> Diagnostic {
    let message = format!("the secret `{}` is needed to fetch itself", secret.name);
    Diagnostic::error(&secret.span, message)
        .label("give the `config` of its plugin a secret from another source")
}
