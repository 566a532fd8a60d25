//! Converts between the contract's JSON and a plugin's own types. `export!` calls these functions.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use crate::bindings::base::playbook::plugin::types::Failure;
use crate::bindings::context_transformer::exports::playbook::plugin::context_transformer;
use crate::{Changes, Error, Imported, Map, Mount, Options, Result, Source, Step, Value, Verdict};

/// The result of a call, as the contract defines it.
pub type Answer<T> = std::result::Result<T, Failure>;

/// Deserializes `json`, which messages call `what`. An error names the key that is wrong.
pub(crate) fn parse<T: DeserializeOwned>(what: &str, json: &str) -> Result<T> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json)).map_err(
        |error| {
            let cause = error.inner().to_string();
            // A position in JSON that the user never saw would only mislead.
            let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
            Error::new(match error.path().to_string().as_str() {
                "." => format!("{what} is not as expected: {cause}"),
                path => format!("`{path}` in {what} is not as expected: {cause}"),
            })
        },
    )
}

fn answer<T>(work: impl FnOnce() -> Result<T>) -> Answer<T> {
    work().map_err(Error::into_host)
}

/// Returns `description` with the actions' names and the derived schemas added. `config` holds one
/// schema or none. A malformed description is returned as it is, for playbook to report.
pub fn describe(description: &str, config: &[Value], actions: &[(&str, Option<Value>)]) -> String {
    fn child<'a>(parent: &'a mut Map, key: &str) -> Option<&'a mut Map> {
        parent.entry(key).or_insert_with(|| Map::new().into()).as_object_mut()
    }
    let complete = || {
        let mut described: Map = serde_json::from_str(description).ok()?;
        if !actions.is_empty() {
            described.insert("actions".into(), actions.iter().map(|(name, _)| *name).collect());
        }
        if let Some(schema) = config.first() {
            child(&mut described, "schemas")?.insert("config".into(), schema.clone());
        }
        for (name, schema) in actions {
            if let Some(schema) = schema {
                let schemas = child(child(&mut described, "schemas")?, "actions")?;
                schemas.insert((*name).into(), schema.clone());
            }
        }
        Some(Value::Object(described).to_string())
    };
    complete().unwrap_or_else(|| description.into())
}

pub fn action<C: DeserializeOwned, R: Serialize>(
    run: impl FnOnce(C) -> Result<R>,
    context: &str,
) -> Answer<String> {
    answer(|| Ok(serde_json::to_string(&run(parse("the context", context)?)?)?))
}

pub fn no_action(name: &str) -> Answer<String> {
    answer(|| Err(Error::new(format!("there is no action `{name}`"))))
}

pub fn transform<C: DeserializeOwned>(
    transform: impl FnOnce(C) -> Result<Changes>,
    context: &str,
) -> Answer<context_transformer::Changes> {
    answer(|| {
        let Changes { set, remove } = transform(parse("the context", context)?)?;
        Ok(context_transformer::Changes { set: Value::Object(set).to_string(), remove })
    })
}

pub fn review(
    review: impl FnOnce(&Step, &[Mount]) -> Result<Vec<Verdict>>,
    step: &str,
    mounts: &[Mount],
) -> Answer<Vec<Verdict>> {
    answer(|| review(&parse("the step", step)?, mounts))
}

pub fn run<C: DeserializeOwned, R: Serialize>(
    run: impl FnOnce(&Source, &str, C) -> Result<R>,
    source: &Source,
    function: &str,
    context: &str,
) -> Answer<String> {
    action(|context| run(source, function, context), context)
}

pub fn convert(
    convert: impl FnOnce(&str, &str, &Options) -> Result<Imported>,
    path: &str,
    text: &str,
    options: &str,
) -> Answer<String> {
    action(|options| convert(path, text, &options), options)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_type_error_names_the_wrong_key() {
        let error = parse::<BTreeMap<String, Vec<u8>>>("the context", r#"{"a": [1, "x"]}"#);
        assert_eq!(
            error.unwrap_err().message,
            "`a[1]` in the context is not as expected: invalid type: string \"x\", expected u8"
        );
    }
}
