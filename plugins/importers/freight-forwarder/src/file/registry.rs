//! Reads `registries`, which maps an alias to each registry.

use importer_common::yaml::{self, Node, Place};
use playbook_sdk::Result;

use super::{Endpoint, names};

const HUB: &str = "index.docker.io";

#[derive(Clone)]
pub struct Registry {
    pub endpoint: Endpoint,
    /// The Registry Rubber server that creates the registry's one-time users.
    pub registry_rubber: Option<Endpoint>,
}

pub struct Registries {
    pub place: Place,
    all: Vec<(String, Registry)>,
}

impl Registries {
    pub fn read(root: &Node) -> Result<Self> {
        let mut all = vec![("docker_hub".into(), Registry::hub())];
        for (alias, node) in root.map("registries")? {
            yaml::set(&mut all, alias, Registry::read(node)?);
        }
        if all.iter().all(|(alias, _)| alias != "default") {
            all.push(("default".into(), all[0].1.clone()));
        }
        Ok(Self { place: root.get("registries").unwrap_or(root).place.clone(), all })
    }

    pub fn find(&self, alias: &str) -> Option<&Registry> {
        self.all
            .iter()
            .find(|(key, _)| names::matches_key(alias, key))
            .map(|(_, registry)| registry)
    }

    /// Like `find`, but an unknown alias is an error at `place`.
    pub fn get(&self, alias: &str, place: &Place) -> Result<&Registry> {
        self.find(alias).ok_or_else(|| {
            let hint = names::suggestion(alias, self.all.iter().map(|(alias, _)| alias.as_str()));
            place.error(format!("`{alias}` is no alias under `registries`"), &hint)
        })
    }
}

impl Registry {
    pub fn hub() -> Self {
        Self { endpoint: Endpoint::public(HUB), registry_rubber: None }
    }

    fn read(node: &Node) -> Result<Self> {
        let endpoint = Endpoint::server(node, "a registry", &["auth"])?;
        let Some(auth) = node.get("auth") else {
            return Ok(Self { endpoint, registry_rubber: None });
        };
        names::mapping(auth, "`auth`")?;
        let server = || Endpoint::server(auth, "`auth`", &["type"]);
        let registry_rubber = match auth.spelling("type")?.unwrap_or("basic") {
            "registry_rubber" => Some(server()?),
            "basic" if auth.get("address").is_some() => server().map(|_| None)?,
            "basic" => names::only_keys(auth, "`auth`", &["type", "ssl_cert_path", "verify"])
                .map(|()| None)?,
            other => {
                let message = format!("there is no `type: {other}` of `auth`");
                return Err(auth.place.error(message, "use `basic` or `registry_rubber`"));
            }
        };
        Ok(Self { endpoint, registry_rubber })
    }

    pub fn is_hub(&self) -> bool {
        [HUB, "docker.io", "registry-1.docker.io"].contains(&self.endpoint.host.as_str())
    }

    /// Returns the registry's host and port as they appear in an image's name.
    pub fn location(&self) -> String {
        let Endpoint { host, port, .. } = &self.endpoint;
        match port {
            _ if self.is_hub() => "docker.io".into(),
            // Without a dot or a port, an engine would take the host for a user of Docker Hub.
            None if !host.contains(['.', ':']) && host != "localhost" => {
                format!("{host}:{}", self.endpoint.port_in_use())
            }
            None => host.clone(),
            Some(port) => format!("{host}:{port}"),
        }
    }

    /// Returns the full name of the image at `path` in the registry.
    pub fn image(&self, path: &str) -> String {
        if self.is_hub() { path.into() } else { format!("{}/{path}", self.location()) }
    }
}
