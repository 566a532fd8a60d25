//! Translates the keys that the container of `run` and a service have in common.

use playbook_sdk::{Map, Result, Value, json};

use super::Translator;
use super::builder::merged;
use super::mounts::{source, volumes_from};
use super::script::Script;
use crate::config::{Build, Container};

const SOCKET: &str = "/dockerdaemon/docker.sock";

/// Docker's default CPU period, in microseconds.
const CPU_PERIOD: u32 = 100_000;

/// Whether a container runs systemd, and with which version of control groups.
#[derive(Clone, Copy, PartialEq)]
pub enum Systemd {
    Off,
    Cgroup1,
    Cgroup2,
}

/// A container of the file, with the settings that its step has resolved for it.
pub struct ContainerSpec<'a> {
    pub container: &'a Container,
    pub script: &'a Script<'a>,
    /// The expression for the image that was built for the container.
    pub built: Option<String>,
    /// The names of the services that start before the container.
    pub earlier: &'a [&'a str],
    pub systemd: Systemd,
    pub publishes_ports: bool,
}

impl Translator<'_> {
    pub(super) fn container(&mut self, spec: ContainerSpec) -> Result<Value> {
        let ContainerSpec { container, script, built, earlier, systemd, publishes_ports } = spec;
        let (image, pull) = match (&container.image, built) {
            (Some(image), _) => {
                (image.to_lowercase(), Some(self.pull(container.pull, [image.as_str()])))
            }
            (None, Some(built)) => (built, None),
            (None, None) => {
                return Err(container
                    .place
                    .error("there is no image to run", "add `image`, or a `build`"));
            }
        };
        let access = self.inputs.access;
        let mut volumes = vec![format!("{}:/artifacts", source(access, &self.results))];
        volumes.extend(container.files.iter().map(|file| self.file_volume(file)));
        volumes.extend(script.volume(access));
        volumes.extend(match systemd {
            Systemd::Off => None,
            Systemd::Cgroup1 => Some("/sys/fs/cgroup:/sys/fs/cgroup".into()),
            Systemd::Cgroup2 => Some("/sys/fs/cgroup/buildrunner.scope:/sys/fs/cgroup:rw".into()),
        });
        let ports: Vec<_> = (container.ports.iter().filter(|_| publishes_ports))
            .map(|port| {
                // Buildrunner publishes on every address.
                let host = port.value.map(|host| host.to_string()).unwrap_or_default();
                format!("0.0.0.0:{host}:{}", port.name)
            })
            .collect();
        // An extra host that points at a service becomes an alias of that service instead.
        let hosts =
            container.extra_hosts.iter().filter(|host| !earlier.contains(&host.value.as_str()));
        let hosts: Map =
            hosts.map(|host| (host.name.clone(), host.value.as_str().into())).collect();
        let domains: Vec<_> = container
            .dns_search
            .iter()
            .flat_map(|domains| domains.split(','))
            .map(str::trim)
            .collect();
        let period = container.cpu_period.filter(|period| *period > 0).unwrap_or(CPU_PERIOD);
        let quota = container.cpu_quota.filter(|quota| *quota > 0);
        let is_cgroup2 = systemd == Systemd::Cgroup2;
        // The socket makes a container as good as root, so only one that shows a need gets it.
        let needs_socket = self.inputs.flags.docker_socket
            || !container.containers.is_empty()
            || script.mentions_docker();
        let socket = || merged(json!({"at": SOCKET}), json!({"remove": container.containers}));
        Ok(json!({
            "image": image, "pull": pull,
            "impersonate": container.user.as_deref().map_or(json!(false), Value::from),
            "volumes": volumes, "volumes_from": volumes_from(container, earlier)?,
            "engine_socket": needs_socket.then(socket),
            "hostname": container.hostname, "dns": container.dns, "dns_search": domains,
            "ports": ports,
            "extra_hosts": hosts,
            "labels": self.inputs.flags.labels,
            "memory": container.mem_limit, "cpu_shares": container.cpu_shares,
            "cpus": quota.map(|quota| f64::from(quota) / f64::from(period)),
            "security_opt": (systemd != Systemd::Off).then_some(["seccomp=unconfined"]),
            "cgroup": is_cgroup2.then_some("host"), "tmpfs": is_cgroup2.then_some("/run"),
        }))
    }

    /// Decides whether the container runs systemd, by its keys or else by the labels in the
    /// Dockerfile of `build`. The importer cannot see the labels of an image that it does not
    /// build.
    pub(super) fn systemd(&self, container: &Container, build: Option<&Build>) -> Systemd {
        let dockerfile = build
            .filter(|_| container.image.is_none())
            .and_then(|build| self.dockerfile_text(build).ok());
        let is_on = |key: Option<bool>, label| {
            key.unwrap_or_else(|| dockerfile.as_ref().is_some_and(|text| sets_label(text, label)))
        };
        if !is_on(container.systemd, "BUILDRUNNER_SYSTEMD") {
            Systemd::Off
        } else if is_on(container.systemd_cgroup2, "BUILDRUNNER_SYSTEMD_CGROUP2") {
            Systemd::Cgroup2
        } else {
            Systemd::Cgroup1
        }
    }
}

/// Returns the variables of the container's `env`. A null value leaves the variable unset.
pub fn declared_variables(container: &Container) -> Map {
    let variables = container.env.iter();
    variables
        .map(|variable| {
            (variable.name.clone(), variable.value.as_ref().map(|shown| shown.0.as_str()).into())
        })
        .collect()
}

fn sets_label(dockerfile: &str, name: &str) -> bool {
    let merged = dockerfile.replace("\\\n", " ");
    let instructions =
        merged.lines().filter_map(|line| line.trim().split_once(char::is_whitespace));
    let labels = instructions
        .filter(|(word, _)| word.eq_ignore_ascii_case("LABEL"))
        .filter_map(|(_, pairs)| shlex::split(pairs));
    let value = labels
        .flatten()
        .filter_map(|pair| Some(pair.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
        .next_back();
    value.is_some_and(|value| !["", "0", "False"].contains(&value.as_str()))
}
