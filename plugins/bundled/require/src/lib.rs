//! A context transformer that validates the keys of the context, and fills in defaults.

mod rule;

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Changes, Error, Map, Result, Value, host};
use serde::Deserialize;

use crate::rule::Rule;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, transformer: transform);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Config {
    /// The rule for each key of the context. A dot in a name leads to a nested key.
    #[schemars(with = "std::collections::BTreeMap<String, Option<rule::Written>>")]
    keys: Map,
}

fn transform(context: Map) -> Result<Changes> {
    let config: Config = host::config()?;
    let mut changes = Changes::default();
    let mut problems = Vec::new();
    for (name, written) in config.keys {
        let rule = Rule::read(written).map_err(|why| {
            Error::new(format!("`keys.{name}` in `config` is wrong: {why}"))
                .hint("give a type, or a mapping of `type`, `default`, `choices` and `range`")
        })?;
        let path: Vec<_> =
            if context.contains_key(&name) { vec![&*name] } else { name.split('.').collect() };
        let found = path[1..].iter().fold(context.get(path[0]), |outer, key| outer?.get(key));
        match (found.filter(|value| !value.is_null()), &rule.default) {
            (Some(value), _) => {
                problems.extend(rule.check(value).err().map(|why| format!("`{name}` {why}")));
            }
            (None, Some(default)) => {
                let top = changes
                    .set
                    .entry(path[0])
                    .or_insert_with(|| context.get(path[0]).cloned().unwrap_or_default());
                match slot(top, &path[1..]) {
                    Some(slot) => slot.clone_from(default),
                    None => problems
                        .push(format!("`{name}` cannot be set, since what holds it is no mapping")),
                }
            }
            (None, None) => problems.push(format!("`{name}` is missing")),
        }
    }
    if problems.is_empty() {
        return Ok(changes);
    }
    Err(Error::new(problems.join("; ")).hint("set it in the playbook, or with `--set KEY=VALUE`"))
}

/// Returns the value at `path` below `top`, and creates the mappings on the way. Returns `None` if
/// a value on the way is not a mapping.
fn slot<'a>(top: &'a mut Value, path: &[&str]) -> Option<&'a mut Value> {
    path.iter()
        .try_fold(top, |outer, key| (outer.is_object() || outer.is_null()).then(|| &mut outer[key]))
}
