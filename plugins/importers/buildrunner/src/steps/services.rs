//! `services`.

use playbook_sdk::{Map, Result, Value, json};

use super::Translator;
use super::container::{Member, Systemd, own_variables};
use super::draft::{joined, tidy};
use super::script::{PROVISIONED, Script};
use crate::config::{Entry, Run, Service};

/// In seconds.
const WAIT: u32 = 600;

impl Translator<'_> {
    /// Adds the steps that build their images.
    pub(super) fn services(
        &mut self,
        step: &str,
        run: &Run,
        of_step: &Map,
        agent: Option<&Value>,
    ) -> Result<Map> {
        let (names, mut services) = (run.services.names(), Map::new());
        for (index, Entry { name, place, value: service }) in run.services.iter().enumerate() {
            let container = &service.container;
            if container.image.is_some() && service.build.is_some() {
                return Err(place.error("a service has `image` or `build`, not both", "remove one"));
            }
            for (key, is_given) in
                [("run", service.run.is_some()), ("caches", !container.caches.is_empty())]
            {
                if is_given {
                    self.draft.warn(place, format!("`{key}` has no effect in a service"));
                }
            }
            let built = service
                .build
                .as_ref()
                .map(|build| self.build_all(&format!("{step} {name}"), build))
                .transpose()?;
            let (script, systemd) =
                (Script::of(container, &[])?, self.systemd(container, service.build.as_ref()));
            let common = self.container(Member {
                container,
                script: &script,
                built: built.map(|image| image.reference().into()),
                earlier: &names[..index],
                systemd,
                publishes_ports: true,
            })?;
            let platform = self.setting.flags.platform.as_ref().or(run.platform.as_ref());
            let own = json!({
                "platform": platform.filter(|_| service.build.is_none()),
                "hostname": container.hostname.as_ref().unwrap_or(name),
                "aliases": aliases(run, name, service),
                "workspace": true, "workdir": container.cwd,
                "command": script.for_service(systemd != Systemd::Off),
                // An image whose own command is a shell would end at once without these.
                "tty": script.is_empty().then_some(true),
                "stdin_open": script.is_empty().then_some(true),
                "ready": ready(service, &script),
                "ssh_agent": agent.filter(|_| service.inject_ssh_agent == Some(true)),
                "environment": self.service_variables(service, of_step),
            });
            services.insert(name.clone(), joined(common, own));
        }
        Ok(services)
    }

    fn service_variables(&self, service: &Service, of_step: &Map) -> Map {
        let mut variables = self.setting.shared_variables();
        variables.extend(of_step.clone());
        variables.extend(own_variables(&service.container));
        let inherited = self
            .setting
            .variables
            .inherited
            .iter()
            .filter(|(name, _)| !variables.contains_key(name));
        let inherited: Vec<_> = inherited.map(|(name, _)| (name.clone(), Value::Null)).collect();
        // Here, null passes on the machine's value.
        variables.retain(|_, value| !value.is_null());
        variables.extend(inherited);
        variables
    }
}

/// Its `hostname`, and the `extra_hosts` of the others that point at it.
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

fn ready(service: &Service, script: &Script) -> Option<Value> {
    let ports: Vec<_> = service.wait_for.iter().map(|wait| wait.port).collect();
    let waits = service.wait_for.iter().map(|wait| wait.timeout.unwrap_or(WAIT));
    // Buildrunner waits for one after the other.
    let seconds: u64 = waits
        .chain(script.provisions().then_some(WAIT))
        .map(u64::from)
        .reduce(|sum, next| sum + next)?;
    let check = script.provisions().then(|| format!("test -e {PROVISIONED}"));
    Some(tidy(json!({"port": ports, "run": check, "timeout": format!("{}s", seconds.max(1))})))
}
