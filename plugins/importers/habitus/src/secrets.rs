//! Generates the step that serves secrets over HTTP, for Dockerfiles to fetch during a build.

use std::net::IpAddr;

use playbook_sdk::{Result, Value, json};

use crate::VERSION;
use crate::flags::Flags;
use crate::manifest::Manifest;

/// The id of the server's step.
pub const ID: &str = "secret_server";

pub struct Server {
    pub step: Value,
    pub secrets: Value,
    /// Whether the server listens on loopback, which a build reaches only on the host's network.
    pub is_on_loopback: bool,
}

pub fn server(
    manifest: &Manifest,
    flags: &Flags,
    warnings: &mut Vec<String>,
) -> Result<Option<Server>> {
    let mut secrets = json!({});
    let mut routes = json!({"/v1/ping": "\"ok\"", "/v1/version": format!("\"{VERSION}\"")});
    let providers = flags.get("sec-providers").unwrap_or("file,env");
    for step in manifest.steps() {
        for (name, secret) in step.entries("secrets")? {
            let (kind, source) = match (secret["type"].as_str(), secret["value"].as_str()) {
                (Some("file"), Some(path)) => ("file", path.to_owned()),
                (Some("env"), Some(variable)) => ("env", format!("HABITUS_{variable}")),
                _ => {
                    return Err(step.error(
                        format!("has a secret `{name}` that is not valid"),
                        "write `{type: file, value: PATH}`, or `type: env`",
                    ));
                }
            };
            let unmet = [
                (!manifest.supports_secrets, "a later `version`"),
                (!flags.is_on("secrets"), "--secrets"),
                (
                    providers.split(',').all(|provider| provider.trim() != kind),
                    "its type in --sec-providers",
                ),
            ];
            if let Some((_, what)) = unmet.iter().find(|(unmet, _)| *unmet) {
                warnings.push(step.message(format!("gets its secret `{name}` only with {what}")));
                continue;
            }
            let secret_id = format!(
                "{kind}_{}",
                secrets.as_object().map_or(0, playbook_sdk::serde_json::Map::len) + 1
            );
            routes[format!("/v1/secrets/{kind}/{name}")] =
                format!("${{{{ secrets.{secret_id} }}}}").into();
            secrets[secret_id] = json!({kind: source});
        }
    }
    let address = flags.get("binding").unwrap_or("127.0.0.1");
    let port = flags.get("port").unwrap_or("8080");
    let mut step = json!({
        "id": ID, "action": "sys_serve", "background": true, "address": address, "port": port,
    });
    if flags.is_on("authentication-secret-server") {
        let user = flags.get("user-secret-server").unwrap_or("habitus");
        step["login"] =
            format!("{user}:{}", flags.get("password-secret-server").unwrap_or("admin")).into();
    } else {
        // The server must be public, since a build connects as root, or from another network.
        step["public"] = true.into();
    }
    [&mut step, &mut secrets].into_iter().for_each(importer_common::keep_literal);
    step["routes"] = routes;
    let is_on_loopback = address.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    Ok(flags.is_on("secrets").then_some(Server { step, secrets, is_on_loopback }))
}
