//! A server's address and certificates. The server is an engine, a registry, or Registry Rubber.

use std::env;
use std::net::IpAddr;

use fluent_uri::Uri;
use importer_common::yaml::{Kind, Node, Place};
use playbook_sdk::{Result, Value, json};

use super::names;

/// The keys of an endpoint. Freight Forwarder's manual also writes `sslCertPath`, which arrives
/// here in lower case.
const KEYS: [&str; 4] = ["address", "ssl_cert_path", "verify", "sslcertpath"];

const WEB_SCHEMES: [&str; 2] = ["https", "http"];
const ENGINE_SCHEMES: [&str; 5] = ["https", "http", "tcp", "unix", "ssh"];

const PRIVATE_RANGES: [&str; 3] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"];

#[derive(Clone, Default)]
pub struct Endpoint {
    pub place: Place,
    /// The server's URL, without a trailing `/`.
    pub url: String,
    pub host: String,
    pub port: Option<u16>,
    certs: Option<String>,
    skips_verifying: bool,
}

impl Endpoint {
    /// Reads a web server's endpoint. `more` lists the other keys that `node` may have.
    pub fn server(node: &Node, what: &str, more: &[&str]) -> Result<Self> {
        names::only_keys(node, what, &[&KEYS, more].concat())?;
        Self::read(node, &WEB_SCHEMES)
    }

    /// Reads the endpoint of one engine, or a list of engines.
    pub fn hosts(node: &Node) -> Result<Vec<Self>> {
        let hosts = match &node.kind {
            Kind::Null => &[][..],
            Kind::List(items) => items,
            _ => std::slice::from_ref(node),
        };
        let read =
            |host| names::only_keys(host, "a host", &KEYS).and(Self::read(host, &ENGINE_SCHEMES));
        hosts.iter().map(read).collect()
    }

    pub fn public(host: &str) -> Self {
        Self { url: format!("https://{host}"), host: host.into(), ..Self::default() }
    }

    /// Returns the engine that Docker's variables name, if Freight Forwarder reads them differently
    /// from playbook. Freight Forwarder uses TLS without `DOCKER_TLS_VERIFY`, and accepts `no`
    /// there.
    pub fn from_variables() -> Option<Self> {
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let verify = variable("DOCKER_TLS_VERIFY");
        verify.as_ref().is_none_or(|verify| verify == "no").then_some(Self {
            url: format!("https://{}", variable("DOCKER_HOST")?.strip_prefix("tcp://")?),
            certs: Some(variable("DOCKER_CERT_PATH")?),
            skips_verifying: verify.is_some(),
            ..Self::default()
        })
    }

    fn read(node: &Node, schemes: &[&str]) -> Result<Self> {
        let address = node.required("address")?;
        let place = &node.get("address").unwrap_or(node).place;
        let wrong = || place.error("this is no address", "write it like `https://HOST:PORT`");
        let uri = Uri::parse(address).map_err(|_| wrong())?;
        let scheme = uri.scheme().as_str();
        let authority = uri.authority().ok_or_else(wrong)?;
        if !schemes.contains(&scheme) || authority.host().is_empty() && scheme != "unix" {
            return Err(wrong());
        }
        if authority.has_userinfo() && scheme != "ssh" {
            return Err(place.error("this address holds a login", "use `docker login` instead"));
        }
        let verify = node.get("verify").map(|verify| {
            let wrong =
                || verify.place.error("`verify` must be true or false", "remove any quotes");
            verify.value().as_bool().ok_or_else(wrong)
        });
        Ok(Self {
            place: place.clone(),
            url: address.trim_end_matches('/').into(),
            host: authority.host().into(),
            port: authority.port_to_u16().map_err(|_| wrong())?,
            certs: node
                .spelling("ssl_cert_path")?
                .or(node.spelling("sslcertpath")?)
                .map(Into::into),
            skips_verifying: verify.transpose()? == Some(false),
        })
    }

    /// Formats the endpoint as an engine's address in a playbook.
    pub fn engine(&self) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        if self.uses_tls() {
            query.extend_pairs(self.certs.iter().map(|folder| ("certs", folder)));
            query.extend_pairs(self.skips_verifying.then_some(("verify", "false")));
        }
        match query.finish().replace("%2F", "/") {
            query if query.is_empty() => self.url.clone(),
            query => format!("{}?{query}", self.url),
        }
    }

    /// Returns the `net` grant for the server. A host name also gets the private address ranges,
    /// since a grant of the name alone does not allow them.
    pub fn grant(&self) -> Vec<String> {
        let port = self.port_in_use();
        let is_address = self.host == "localhost"
            || self.host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        let ranges = PRIVATE_RANGES.into_iter().filter(|_| !is_address);
        [self.host.as_str()]
            .into_iter()
            .chain(ranges)
            .map(|host| format!("{host}:{port}"))
            .collect()
    }

    /// Returns the `tls` setting of a plugin that connects to the server.
    pub fn tls(&self) -> Value {
        let verify = self.skips_verifying.then_some(false);
        if self.uses_tls() { json!({"certs": self.certs, "verify": verify}) } else { Value::Null }
    }

    /// Returns the URL without its path.
    pub fn origin(&self) -> String {
        self.url.splitn(4, '/').take(3).collect::<Vec<_>>().join("/")
    }

    pub fn port_in_use(&self) -> u16 {
        self.port.unwrap_or(if self.uses_tls() { 443 } else { 80 })
    }

    fn uses_tls(&self) -> bool {
        self.url.starts_with("https:")
    }
}
