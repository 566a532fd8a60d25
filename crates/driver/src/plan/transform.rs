//! Applies a step's transformers to its context.

use std::collections::BTreeSet;

use playbook_format::context::{Context, JsonContext, json};
use playbook_format::diagnostic::{Source, Span, shorten};
use playbook_format::expression::Unresolved;
use playbook_format::yaml::{Entry, Key, Node};
use playbook_format::{mask, spec};
use playbook_protocol::{Failure, Plugin, Value};
use playbook_sandbox::{Changes, bundled};

use super::TaskResolver;
use crate::load::{RunHistory, Scope};

/// The variables in which playbook describes a step. Changing them would mislead.
const FIXED: [&str; 5] = ["name", "action", "playbook", "arg-resume", "docker-step"];

/// A transformer parses a context of this size in less time than a second call would take.
const MAX_SMALL_BYTES: usize = 4 << 10;

impl<H: RunHistory> TaskResolver<'_, H> {
    /// Calls each transformer. A transformer sees the values of expressions, with secrets masked.
    /// An expression without a value stays as written, since it may need what the transformer adds.
    pub(super) async fn transform(&self, context: &mut Context) -> Result<(), Unresolved> {
        let mask = self.plan.run().mask();
        for transformer in &self.step.loaded.transformers {
            if !transformer.plugin.grant.exec.is_empty() && self.plan.run().only_inspects() {
                return Err(Unresolved::Unknown);
            }
            let scope = Scope { masks_secrets: true, ..self.scope(context) };
            let plugin = scope.resolve(|expander| transformer.configured(expander)).await?;
            let expanded = scope.resolve(|expander| {
                expander.lenient = true;
                context
                    .templated()
                    .map(|entry| expander.expand_entry(entry))
                    .collect::<Result<Vec<_>, _>>()
            });
            let mut shown = context.clone();
            // A result may hold a secret too.
            shown.push_own(
                &expanded.await?.iter().map(|entry| mask.entry(entry)).collect::<Vec<_>>(),
            );
            let changes = self.changes(&plugin, &shown).await?;
            let is_private = transformer.description.is_private;
            context.has_private_values |= is_private;
            apply(&plugin.name, is_private, changes, &shown, context)?;
        }
        Ok(())
    }

    /// Calls one transformer. Of a large context, a bundled transformer gets only the keys that it
    /// looks up, since parsing the rest for each task would cost many times as much as the task.
    async fn changes(&self, plugin: &Plugin, shown: &Context) -> Result<Changes, Failure> {
        let policy = &self.plan.policy;
        let context = shown.to_protocol(&self.plan.encodings)?;
        if let Some(keys) = bundled::keys_looked_up(plugin)
            && let whole = JsonContext::new(&context)?
            && whole.size() > MAX_SMALL_BYTES
        {
            let mut keys: BTreeSet<_> = keys.into_iter().collect();
            // A failure may be for want of a key, so only one with the whole context counts.
            while let Ok(changes) =
                policy.transform(plugin, whole.select(keys.iter().map(String::as_str))?).await
            {
                let given = keys.len();
                keys.extend(changes.set.iter().filter_map(|(key, _)| match key {
                    Value::Text(key) if whole.has(key) => Some(key.clone()),
                    _ => None,
                }));
                if keys.len() == given {
                    return Ok(changes);
                }
            }
        }
        policy.transform(plugin, json::context_to_string(&context)?).await
    }
}

fn apply(
    plugin: &str,
    is_private: bool,
    Changes { set, remove }: Changes,
    shown: &Context,
    context: &mut Context,
) -> Result<(), Failure> {
    let mut span = Span::new(&Source::named(format!("transform {plugin}"), ""), 1, 0, 0);
    span.is_private = is_private;
    let current = |name: &str| shown.get(&Key::text(name));
    let entries = set.iter().map(|(key, value)| Entry::from_values(&span, key, value));
    // A transformer may return the whole context, so only the values that differ count as changes.
    let differs = |new: &Entry| {
        current(new.name()).is_none_or(|old| as_json(&old.value) != as_json(&new.value))
    };
    let restored = |new: Entry| match current(new.name()) {
        Some(old) => Entry { value: keep_unchanged(&old.value, new.value), ..new },
        None => new,
    };
    let set: Vec<_> = entries.filter(differs).map(restored).collect();

    // A variable with a reserved name, declared under `vars`, is data like any other.
    let is_off_limits =
        |name: &&str| FIXED.contains(name) || spec::is_reserved(name) && current(name).is_none();
    let names = set.iter().map(Entry::name).chain(remove.iter().map(String::as_str));
    if let Some(name) = names.into_iter().find(is_off_limits) {
        let name = shorten(name, 100);
        return Err(Failure::step(format!(
            "the plugin `{plugin}` tried to change the reserved key `{name}`"
        ))
        .hint(
            "a transformer changes data alone; \
                for a variable of such a name, declare it under `vars`",
        ));
    }
    context.remove(&remove);
    context.push_own(&set);
    Ok(())
}

fn as_json(node: &Node) -> Option<String> {
    json::to_string(&node.to_value()).ok()
}

/// Returns `new`, with the original nodes of `old` wherever the value is unchanged. The trip
/// through JSON would lose their `.inf`, their numeric keys and their spellings.
fn keep_unchanged(old: &Node, new: Node) -> Node {
    let has_value_only_as_shown =
        old.has_templates() || old.any_scalar(&|scalar| scalar.text.contains(mask::MASK));
    if !has_value_only_as_shown && as_json(old) == as_json(&new) {
        return old.clone();
    }
    let entry = |entry: &Entry| match old.entry(entry.name()) {
        Some(before) => Entry {
            key: before.key.clone(),
            value: keep_unchanged(&before.value, entry.value.clone()),
        },
        None => entry.clone(),
    };
    if new.is_map() { Node::new_map(&new.span, new.entries().iter().map(entry)) } else { new }
}
