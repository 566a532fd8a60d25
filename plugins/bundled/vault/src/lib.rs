//! A secret source that reads from Vault's HTTP API.

mod client;
mod reference;

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Explain, Map, Result, Value, bail, host};
use serde::Deserialize;

use crate::client::{Client, encoded};
use crate::reference::Reference;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, secret_source: fetch);

#[derive(Deserialize, JsonSchema)]
struct Config {
    /// The server's address. The default is `VAULT_ADDR`, if the plugin is granted that variable.
    url: Option<String>,
    /// The token to read with. The default is `VAULT_TOKEN`, if the plugin is granted that variable.
    token: Option<String>,
    /// A role to log in with, in place of `token`.
    approle: Option<Login>,
    /// The namespace. The default is `VAULT_NAMESPACE`, if the plugin is granted that variable.
    namespace: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Login {
    role_id: String,
    secret_id: Option<String>,
    /// Where the method is mounted under `auth`. The default is `approle`.
    mount: Option<String>,
}

fn fetch(reference: Value) -> Result<String> {
    let reference = Reference::read(&reference)?;
    let client = Client::log_in(host::config()?)?;
    let path = &reference.path;
    let fields = read(&client, &reference).explain(format!("cannot read {path}"))?;
    let names = || fields.keys().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
    let value = match reference.field.as_deref() {
        Some("*") => return Ok(Value::Object(fields).to_string()),
        Some(field) => fields.get(field).ok_or_else(|| {
            Error::new(format!("{path} has no field `{field}`")).hint(format!("it has {}", names()))
        })?,
        None => fields.values().next().filter(|_| fields.len() == 1).ok_or_else(|| {
            Error::new(format!("{path} has {} fields", fields.len()))
                .hint(format!("write `{path}#FIELD`; it has {}", names()))
        })?,
    };
    Ok(match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    })
}

/// Returns the fields of a secret, whose path is written as for `vault kv get` or as for the API.
fn read(client: &Client, Reference { path, version, .. }: &Reference) -> Result<Map> {
    let query = version.map(|version| format!("?version={version}")).unwrap_or_default();
    let mut paths = Vec::new();
    if let Some(mount) = client.versioned_mount(path)?
        && let Some(rest) = path.strip_prefix(&mount)
    {
        paths.push(format!("{mount}data/{rest}"));
        paths.extend(rest.starts_with("data/").then(|| path.clone()));
    } else {
        paths.push(path.clone());
    }
    let mut first_error = None;
    for path in paths {
        // A token that may read one spelling of the path is denied the other.
        let answer = client.get(&(encoded(&path) + &query)).unwrap_or_else(|error| {
            first_error.get_or_insert(error);
            None
        });
        let Some(answer) = answer else { continue };
        let data = &answer["data"];
        let is_versioned = data["data"].is_object() && data["metadata"]["version"].is_number();
        if version.is_some() && !is_versioned {
            bail!("its engine keeps no versions");
        }
        let fields = if is_versioned { &data["data"] } else { data };
        return fields.as_object().cloned().explain("the server's answer has no `data`");
    }
    Err(first_error.unwrap_or_else(|| {
        Error::new("there is no such secret, or it was deleted")
            .hint("write the path as for `vault kv get`, as in `secret/db#password`")
    }))
}
