//! Translates `services`, the containers that run beside a step's own.

use playbook_sdk::{Map, Result, Value, json};

use super::Translator;
use super::builder::{merged, without_empty};
use super::container::{ContainerSpec, Systemd, declared_variables};
use super::script::{PROVISIONED, Script};
use crate::config::{Entry, Run, Service};

/// The default time to wait for a service's port or provisioner, in seconds.
const DEFAULT_WAIT_SECONDS: u32 = 600;

impl Translator<'_> {
    /// Returns the `services` of the step's `docker` mapping, and adds the steps that build their
    /// images.
    pub(super) fn services(
        &mut self,
        step: &str,
        run: &Run,
        step_variables: &Map,
        agent: Option<&Value>,
    ) -> Result<Map> {
        let names = run.services.names();
        let mut services = Map::new();
        for (index, Entry { name, place, value: service }) in run.services.iter().enumerate() {
            let container = &service.container;
            if container.image.is_some() && service.build.is_some() {
                return Err(place.error("a service has `image` or `build`, not both", "remove one"));
            }
            for (key, is_given) in
                [("run", service.run.is_some()), ("caches", !container.caches.is_empty())]
            {
                if is_given {
                    self.builder.warn(place, format!("`{key}` has no effect in a service"));
                }
            }
            let built = service
                .build
                .as_ref()
                .map(|build| self.build_all(&format!("{step} {name}"), build))
                .transpose()?;
            let script = Script::of(container, &[])?;
            let systemd = self.systemd(container, service.build.as_ref());
            let common = self.container(ContainerSpec {
                container,
                script: &script,
                built: built.map(|image| image.reference().into()),
                earlier: &names[..index],
                systemd,
                publishes_ports: true,
            })?;
            let platform = self.inputs.flags.platform.as_ref().or(run.platform.as_ref());
            let own = json!({
                "platform": platform.filter(|_| service.build.is_none()),
                "hostname": container.hostname.as_ref().unwrap_or(name),
                "aliases": aliases(run, name, service),
                "workspace": true, "workdir": container.cwd,
                "command": script.for_service(systemd != Systemd::Off),
                // Without a terminal and stdin, an image whose command is a shell would exit at
                // once.
                "tty": script.is_empty().then_some(true),
                "stdin_open": script.is_empty().then_some(true),
                "ready": ready(service, &script),
                "ssh_agent": agent.filter(|_| service.inject_ssh_agent == Some(true)),
                "environment": self.service_variables(service, step_variables),
            });
            services.insert(name.clone(), merged(common, own));
        }
        Ok(services)
    }

    fn service_variables(&self, service: &Service, step_variables: &Map) -> Map {
        let mut variables = self.inputs.shared_variables();
        variables.extend(step_variables.clone());
        variables.extend(declared_variables(&service.container));
        let inherited = self
            .inputs
            .variables
            .inherited
            .iter()
            .filter(|(name, _)| !variables.contains_key(name));
        let inherited: Vec<_> = inherited.map(|(name, _)| (name.clone(), Value::Null)).collect();
        // In a service's `environment`, null passes on the host's value.
        variables.retain(|_, value| !value.is_null());
        variables.extend(inherited);
        variables
    }
}

/// Returns a service's other host names: its `hostname`, and the `extra_hosts` that point at it.
fn aliases<'a>(run: &'a Run, name: &str, service: &'a Service) -> Vec<&'a String> {
    let containers =
        run.services.iter().map(|other| &other.value.container).chain([&run.container]);
    let hosts =
        containers.flat_map(|container| &container.extra_hosts).filter(|host| host.value == name);
    let mut aliases: Vec<_> =
        hosts.map(|host| &host.name).chain(&service.container.hostname).collect();
    aliases.retain(|alias| *alias != name);
    aliases.sort();
    aliases.dedup();
    aliases
}

/// Returns the service's readiness check, if it has a port or a provisioner to wait for.
fn ready(service: &Service, script: &Script) -> Option<Value> {
    let ports: Vec<_> = service.wait_for.iter().map(|wait| wait.port).collect();
    let waits = service.wait_for.iter().map(|wait| wait.timeout.unwrap_or(DEFAULT_WAIT_SECONDS));
    // The timeouts add up, since Buildrunner waits for one thing after another.
    let seconds: u64 = waits
        .chain(script.has_provisioner().then_some(DEFAULT_WAIT_SECONDS))
        .map(u64::from)
        .reduce(|sum, next| sum + next)?;
    let check = script.has_provisioner().then(|| format!("test -e {PROVISIONED}"));
    Some(without_empty(
        json!({"port": ports, "run": check, "timeout": format!("{}s", seconds.max(1))}),
    ))
}
