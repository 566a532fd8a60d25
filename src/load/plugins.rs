//! The plugins that a playbook declares, and their actions.

use indexmap::IndexMap;
use playbook_wire::{Action, Failure, Plugin};

use super::{Callee, Found};
use crate::context::json;
use crate::diagnostic::{Diagnostic, Diagnostics, Span, did_you_mean, one_of};
use crate::plugin::{self, Description};
use crate::spec::PluginDeclaration;

/// By name. `None` stands for one that did not load.
pub struct Plugins(IndexMap<String, Option<(Plugin, Description)>>);

impl Plugins {
    pub async fn load(declarations: Vec<PluginDeclaration>, problems: &mut Diagnostics) -> Self {
        let mut plugins = IndexMap::new();
        for PluginDeclaration { name, source, config, grant } in declarations {
            let mut loaded = None;
            if let Some((path, span)) = source {
                let prepared = plugin::prepare(&path).await.and_then(|(compiled, description)| {
                    let plugin = Plugin {
                        name: name.clone(),
                        compiled,
                        config: json::to_string(&config)?,
                        grant,
                    };
                    tracing::debug!(
                        "Plugin {name} is {} {}",
                        description.name,
                        description.version
                    );
                    Ok((plugin, description))
                });
                loaded = problems
                    .ok(prepared.map_err(|failure: Failure| Diagnostic::from(failure).at(&span)));
            }
            plugins.insert(name, loaded);
        }
        Self(plugins)
    }

    /// The action called `PLUGIN.ACTION`.
    pub fn find(&self, name: &str, span: &Span) -> Found {
        let (owner, action) = name.split_once('.').unwrap_or((name, ""));
        let unknown =
            |why: String| Diagnostic::error(span, format!("unknown action `{name}`: {why}"));
        let Some(loaded) = self.0.get(owner) else {
            let fix = did_you_mean(owner, self.0.keys().map(String::as_str))
                .unwrap_or_else(|| format!("declare it as `plugins: {{{owner}: ./{owner}.wasm}}`"));
            return Err(unknown(format!("there is no plugin `{owner}`")).label(fix));
        };
        let Some((plugin, description)) = loaded else { return Ok(None) };
        if !description.exports("action") {
            return Err(unknown(format!("the plugin `{owner}` has no actions"))
                .label("call another plugin"));
        }
        if let Some(actions) =
            description.actions.as_ref().filter(|known| !known.iter().any(|known| known == action))
        {
            let actions = || actions.iter().map(String::as_str);
            let fix = did_you_mean(action, actions())
                .unwrap_or_else(|| format!("use {}", one_of(actions())));
            return Err(unknown(format!("the plugin `{owner}` has no `{action}`")).label(fix));
        }
        let label = format!("{action}@{owner}");
        Ok(Some(Callee {
            action: Action::Plugin { plugin: plugin.clone(), action: action.into() },
            label,
        }))
    }
}
