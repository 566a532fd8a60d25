//! Checks the keys of the context, and fills in defaults.

mod rule;

use playbook_sdk::{Changes, Error, Map, Result, host};
use serde::Deserialize;

use crate::rule::Rule;

playbook_sdk::export!(include_str!("../plugin.json"), transformer: transform);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    keys: Map,
}

fn transform(context: Map) -> Result<Changes> {
    let config: Config = host::config()?;
    let (mut changes, mut problems) = (Changes::default(), Vec::new());
    for (name, written) in config.keys {
        let rule = Rule::read(written).map_err(|why| {
            Error::new(format!("`keys.{name}` in `config` is wrong: {why}"))
                .hint("give a type, or a mapping of `type`, `default`, `choices` and `range`")
        })?;
        match (context.get(&name).filter(|value| !value.is_null()), &rule.default) {
            (Some(value), _) => {
                problems.extend(rule.check(value).err().map(|why| format!("`{name}` {why}")));
            }
            (None, Some(default)) => drop(changes.set.insert(name, default.clone())),
            (None, None) => problems.push(format!("`{name}` is missing")),
        }
    }
    if problems.is_empty() {
        return Ok(changes);
    }
    Err(Error::new(problems.join("; ")).hint("set it in the playbook, or with `--set KEY=VALUE`"))
}
