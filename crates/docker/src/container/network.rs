//! The network that a step and its services are on.

use playbook_protocol::{Container, Failure, Network, Service};

use crate::api::{ContainerSpec, Engine, Resources};

const HOST: &str = "host";
const HOST_NAME: &str = "host.docker.internal";

/// The engine replaces this name with the host's address.
const GATEWAY: &str = "host-gateway";

pub struct Networking {
    /// The name of the step's network.
    name: String,
    /// The services that are on the host's network, and so have no name of their own.
    on_host: Vec<String>,
}

impl Networking {
    pub async fn new(container: &Container, resources: &mut Resources) -> Result<Self, Failure> {
        let alone = container.services.is_empty();
        let name = match &container.network {
            Network::Usual if alone && !needs_own_network(container) => HOST.into(),
            Network::Usual | Network::Private if alone && !container.links.is_empty() => {
                "bridge".into()
            }
            // On Docker's default bridge, containers do not know each other's names.
            Network::Named(name) if alone || name != "bridge" => name.clone(),
            _ => resources.network().await?,
        };
        let on_host = |service: &&Service| {
            name == HOST || service.container.network == Network::Named(HOST.into())
        };
        let on_host =
            container.services.iter().filter(on_host).map(|service| service.name.clone()).collect();
        Ok(Self { name, on_host })
    }

    /// Returns the network of a container that may outlast the run, and so cannot use a network
    /// that the run creates.
    pub fn alone(container: &Container) -> Self {
        let name = match &container.network {
            Network::Named(name) => name,
            Network::Usual if !needs_own_network(container) => HOST,
            _ => "bridge",
        };
        Self { name: name.into(), on_host: Vec::new() }
    }

    /// Where the step's agent finds `service`.
    pub fn address(&self, service: &Service) -> String {
        if self.name == HOST { "localhost".into() } else { service.name.clone() }
    }

    /// Puts the step, or one of its services, on the right network. Podman defines a name for the
    /// host by itself.
    pub fn configure(&self, spec: &mut ContainerSpec, service: Option<&str>, is_podman: bool) {
        let on_host =
            self.name == HOST || self.on_host.iter().any(|name| Some(name.as_str()) == service);
        let has_names =
            !["bridge", "none"].contains(&&*self.name) && !self.name.starts_with("container:");
        spec.network = if on_host { HOST.into() } else { self.name.clone() };
        spec.alias =
            service.filter(|name| !on_host && has_names && !name.is_empty()).map(Into::into);
        let hosts = &mut spec.options.extra_hosts;
        let mut name = |name: &str, address| {
            if !hosts.iter().any(|host| host.split(':').next() == Some(name)) {
                hosts.push(format!("{name}:{address}"));
            }
        };
        if on_host {
            self.on_host.iter().for_each(|service| name(service, "127.0.0.1"));
        } else if !is_podman && self.name != "none" && !self.name.starts_with("container:") {
            self.on_host
                .iter()
                .map(String::as_str)
                .chain([HOST_NAME])
                .for_each(|host| name(host, GATEWAY));
        }
    }

    /// Returns the second network that `service` joins, if it names one.
    pub fn extra_network<'a>(&self, service: &'a Service) -> Option<&'a str> {
        match &service.container.network {
            Network::Named(name)
                if !["bridge", &self.name].contains(&name.as_str())
                    && !self.on_host.contains(&service.name) =>
            {
                Some(name)
            }
            _ => None,
        }
    }
}

/// Whether `container` is on the `host` network only by default, while the engine's `host` network
/// is not this machine's.
pub async fn lacks_host_network(container: &Container, engine: &Engine) -> bool {
    container.network == Network::Usual
        && container.services.is_empty()
        && !needs_own_network(container)
        && engine.has_own_host_network().await.unwrap_or(false)
}

fn needs_own_network(container: &Container) -> bool {
    !container.ports.is_empty() || !container.links.is_empty() || container.options.publish_all
}
