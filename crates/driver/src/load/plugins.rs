//! Loads the plugins that a playbook declares, and looks them up by name.

use std::path::PathBuf;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean, one_of};
use playbook_format::expression::{Expander, Unresolved};
use playbook_format::paths::expand_home;
use playbook_format::spec::{PluginDeclaration, PluginSource};
use playbook_protocol::{Action, Failure, Plugin};
use playbook_sandbox::{Description, bundled};

use super::{Callee, CalleeLookup};
use crate::policy::Policy;

/// A compiled plugin, with the declaration that it was loaded from.
pub struct LoadedPlugin {
    pub plugin: Plugin,
    pub description: Description,
    pub declaration: PluginDeclaration,
}

/// A playbook's plugins by name. `None` stands for a plugin that did not load.
#[derive(Default)]
pub struct Plugins(IndexMap<String, Option<Arc<LoadedPlugin>>>);

impl LoadedPlugin {
    pub async fn load(
        declaration: PluginDeclaration,
        policy: &Policy,
        problems: &mut Diagnostics,
    ) -> Option<Self> {
        if let Some(PluginSource::File(path)) = &declaration.source {
            policy.driver().watchlist.add_file(path);
        }
        let (plugin, description) = policy.load(&declaration, problems).await?;
        Some(Self { plugin, description, declaration })
    }

    /// Loads the bundled `interpreters` plugin, with a grant to start only `program`. Errors point
    /// at `span`.
    pub async fn interpreters(
        program: &str,
        span: &Span,
        policy: &Policy,
        problems: &mut Diagnostics,
    ) -> Option<Self> {
        let source = PluginSource::Bundled(bundled::INTERPRETERS.into());
        let mut declaration = PluginDeclaration::implied(bundled::INTERPRETERS, source, span);
        declaration.grant.exec = vec![program.into()];
        Self::load(declaration, policy, problems).await
    }

    pub fn has_templates(&self) -> bool {
        self.declaration.node.has_templates()
    }

    /// Whether an expression in the plugin's `config` names a secret.
    pub fn names_secret(&self) -> bool {
        let mut paths = Vec::new();
        playbook_format::expression::paths_in(&self.declaration.node, &mut paths);
        paths.iter().any(|path| path[0] == "secrets")
    }

    /// Returns the plugin with the expressions in its `config` expanded.
    pub fn configured(&self, expander: &mut Expander) -> Result<Plugin, Unresolved> {
        let mut plugin = self.plugin.clone();
        if let Some(config) =
            self.declaration.node.get("config").filter(|config| config.has_templates())
        {
            let config = expander.expand(config)?;
            if let Some(schema) = &self.description.schemas.config
                && let Some(error) =
                    schema.check_config(&plugin.name, &config, expander.mask()).into_iter().next()
            {
                return Err(error.into());
            }
            if config.has_templates() {
                return Err(Unresolved::Unknown);
            }
            plugin.config = json::to_string(&config.to_value()).map_err(Failure::from)?;
        }
        Ok(plugin)
    }

    /// Reports the violations of calling the plugin on the host, outside any step.
    pub fn check_on_host(&self, policy: &Policy, problems: &mut Diagnostics) {
        for violation in policy.host_violations(&self.plugin) {
            problems.push(violation.in_declaration(&self.declaration));
        }
    }
}

impl Plugins {
    /// The folders that any of `declarations` may write to.
    pub fn exposed(declarations: &[&PluginDeclaration]) -> Vec<PathBuf> {
        let grants = declarations.iter().map(|declaration| &declaration.grant);
        let folders = grants
            .flat_map(|grant| grant.write.iter().map(|name| grant.base.join(expand_home(name))));
        folders.collect::<IndexSet<_>>().into_iter().collect()
    }

    /// Loads one playbook's plugins. `exposed` covers the plugins of all playbooks of the run.
    pub async fn load(
        declarations: Vec<PluginDeclaration>,
        exposed: &[PathBuf],
        policy: &Policy,
        problems: &mut Diagnostics,
    ) -> Self {
        let mut plugins = IndexMap::new();
        for mut declaration in declarations {
            declaration.grant.exposed = exposed.into();
            let name = declaration.name.clone();
            plugins.insert(
                name,
                LoadedPlugin::load(declaration, policy, problems).await.map(Arc::new),
            );
        }
        Self(plugins)
    }

    /// Looks up an action whose `name` has the form `PLUGIN.ACTION`.
    pub fn action(&self, name: &str, span: &Span) -> CalleeLookup {
        let (owner, action) = name.split_once('.').unwrap_or((name, ""));
        let unknown = |mut error: Diagnostic| {
            error.message = format!("unknown action `{name}`: {}", error.message);
            error
        };
        let Some(declared) = self.get(owner, span, "action").map_err(unknown)? else {
            return Ok(None);
        };
        let listed = declared.description.actions.as_ref();
        if let Some(actions) = listed.filter(|known| !known.iter().any(|known| known == action)) {
            let actions = || actions.iter().map(String::as_str);
            let fix = did_you_mean(action, actions())
                .unwrap_or_else(|| format!("use {}", one_of(actions())));
            let error = Diagnostic::error(span, format!("the plugin `{owner}` has no `{action}`"));
            return Err(unknown(error.label(fix)));
        }
        Ok(Some(Callee {
            action: Action::Plugin { plugin: declared.plugin.clone(), action: action.into() },
            label: format!("{action}@{owner}"),
            plugin: Some(declared),
        }))
    }

    /// Looks up the plugin `name`, which must export `interface`. Returns `None` if the plugin did
    /// not load.
    pub fn get(
        &self,
        name: &str,
        span: &Span,
        interface: &str,
    ) -> Result<Option<Arc<LoadedPlugin>>, Diagnostic> {
        let Some(loaded) = self.0.get(name) else {
            let is_bundled = bundled::find(name).is_some();
            let source =
                if is_bundled { format!("\"bundled:{name}\"") } else { format!("./{name}.wasm") };
            let fix = did_you_mean(name, self.0.keys().map(String::as_str))
                .unwrap_or_else(|| format!("declare it as `plugins: {{{name}: {source}}}`"));
            return Err(Diagnostic::error(span, format!("there is no plugin `{name}`")).label(fix));
        };
        if loaded.as_ref().is_some_and(|declared| !declared.description.exports(interface)) {
            let message = format!("the plugin `{name}` does not export `{interface}`");
            return Err(Diagnostic::error(span, message)
                .label("`playbook plugin inspect` shows what it can do"));
        }
        Ok(loaded.clone())
    }

    /// The plugins that loaded, in the order of their declarations.
    pub fn loaded(&self) -> impl Iterator<Item = &Arc<LoadedPlugin>> {
        self.0.values().flatten()
    }

    pub fn all_loaded(&self) -> bool {
        self.0.values().all(Option::is_some)
    }
}
