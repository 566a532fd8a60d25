//! A container's resolved settings, and the request that creates the container.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use bollard::models;
use bollard::models::{
    ContainerCreateBody, DeviceMapping, EndpointSettings, HealthConfig, HostConfig,
    HostConfigLogConfig, MountType, MountVolumeOptions, NetworkingConfig, PortBinding, PortMap,
    ResourcesUlimits, RestartPolicy,
};
use playbook_protocol::{DeployOptions, DockerOptions, Mount, MountKind, Port};

use super::{GpuRequest, Image};

const NO_NEW_PRIVILEGES: &str = "no-new-privileges";

/// A security option that the Docker CLI handles, and the engine does not know.
const UNCONFINED_PATHS: &str = "systempaths=unconfined";

/// The resolved settings from which an engine creates a container.
#[derive(Clone, Default, PartialEq)]
pub struct ContainerSpec {
    pub image: String,
    pub platform: Option<String>,
    pub name: Option<String>,
    pub program: Program,
    /// The variables, as `K=V`. Anyone who can inspect the container can read them.
    pub env: Vec<String>,
    /// `None` keeps the image's user. The same holds for `working_dir`.
    pub user: Option<String>,
    pub groups: Vec<String>,
    pub capabilities: Capabilities,
    pub working_dir: Option<String>,
    pub mounts: Vec<Mount>,
    pub network: String,
    /// The container's name on `network`.
    pub alias: Option<String>,
    /// The links to other containers, as `ID:ALIAS`.
    pub links: Vec<String>,
    pub ports: Vec<Port>,
    /// Whether the container's processes may gain privileges, as through `sudo`.
    pub is_unhardened: bool,
    /// Whether the container's program must be process 1.
    pub has_own_init: bool,
    pub gpus: GpuRequest,
    pub options: DockerOptions,
    /// The options of a deployed container, or `None` for a container that ends with the run.
    pub deploy_options: Option<DeployOptions>,
}

/// What a container runs.
#[derive(Clone, Default, PartialEq)]
pub enum Program {
    #[default]
    OfImage,
    /// A command that replaces the image's command, and follows the image's entrypoint.
    Command(Vec<String>),
    Agent {
        command: Vec<String>,
        after_entrypoint: bool,
    },
}

/// The Linux capabilities that a container has in addition to `cap_add`.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Capabilities {
    #[default]
    None,
    ToCreateUser,
    ToChangeOwners,
    Usual,
}

impl ContainerSpec {
    /// Returns the settings of a container that is never started, and only gives access to files.
    pub fn idle(image: &Image) -> Self {
        Self {
            image: image.name.clone(),
            platform: image.platform.clone(),
            program: Program::Command(vec!["none".into()]),
            network: "none".into(),
            ..Self::default()
        }
    }

    /// Binds each port that has no address to loopback, including the ports of `publish_all`.
    pub fn keep_ports_local(&mut self, image: &Image) {
        if std::mem::take(&mut self.options.publish_all) {
            let exposed = image.settings().exposed_ports.unwrap_or_default();
            for text in exposed.iter().chain(&self.options.expose) {
                let (number, protocol) = text.split_once('/').unwrap_or((text, "tcp"));
                let Ok(container) = number.parse() else { continue };
                if !self
                    .ports
                    .iter()
                    .any(|port| port.container == container && port.protocol == protocol)
                {
                    self.ports.push(Port {
                        address: None,
                        host: None,
                        container,
                        protocol: protocol.into(),
                    });
                }
            }
        }
        for port in &mut self.ports {
            port.address.get_or_insert(Ipv4Addr::LOCALHOST.into());
        }
    }

    pub(super) fn into_request(mut self, labels: &HashMap<String, String>) -> ContainerCreateBody {
        let host_config = self.host_config();
        self.env.extend(self.gpus.variable);
        let is_agent = matches!(self.program, Program::Agent { .. });
        let (entrypoint, cmd) = match self.program {
            Program::OfImage => (self.options.entrypoint, None),
            Program::Command(command) => (self.options.entrypoint, Some(command)),
            Program::Agent { command, after_entrypoint: false } => (Some(command), None),
            Program::Agent { command, .. } => (None, Some(command)),
        };
        // On any network but the default bridge, the engine takes links only from here.
        let endpoint = (self.alias.is_some() || !self.links.is_empty() && self.network != "bridge")
            .then(|| EndpointSettings {
                aliases: self.alias.map(|alias| [vec![alias], self.options.aliases].concat()),
                links: Some(self.links).filter(|links| !links.is_empty()),
                ..Default::default()
            });
        ContainerCreateBody {
            image: Some(self.image),
            entrypoint,
            cmd,
            env: Some(self.env),
            user: self.user,
            working_dir: self.working_dir.or(self.options.workdir),
            domainname: self.options.domainname,
            tty: Some(self.options.tty),
            hostname: self.options.hostname,
            labels: Some(self.options.labels.into_iter().chain(labels.clone()).collect()),
            exposed_ports: Some(
                host_config
                    .port_bindings
                    .iter()
                    .flat_map(PortMap::keys)
                    .cloned()
                    .chain(self.options.expose)
                    .collect(),
            ),
            healthcheck: is_agent
                .then(|| HealthConfig { test: Some(vec!["NONE".into()]), ..Default::default() }),
            attach_stdin: Some(is_agent),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            open_stdin: Some(is_agent || self.options.stdin_open),
            // If playbook is killed, the agent sees its input end, and stops the step.
            stdin_once: Some(is_agent),
            networking_config: endpoint.map(|endpoint| NetworkingConfig {
                endpoints_config: Some(HashMap::from([(self.network, endpoint)])),
            }),
            stop_timeout: self
                .deploy_options
                .and_then(|deploy_options| deploy_options.stop_timeout?.as_secs().try_into().ok()),
            host_config: Some(host_config),
            ..Default::default()
        }
    }

    fn host_config(&self) -> HostConfig {
        let options = &self.options;
        let signed =
            |number: Option<u64>| number.map(|number| number.try_into().unwrap_or(i64::MAX));
        let has_own_shm =
            options.ipc.as_deref().is_none_or(|ipc| ["private", "shareable"].contains(&ipc));
        let (devices, mounts): (Vec<_>, Vec<_>) =
            self.mounts.iter().partition(|mount| mount.kind == MountKind::Device);
        // `Binds` would create a missing source, and splits at colons. But only `Binds` takes
        // options such as `z`.
        let (plain, with_options): (Vec<_>, Vec<_>) = mounts
            .into_iter()
            .partition(|mount| mount.options.iter().all(|option| option == "nocopy"));
        let ulimit = |(name, soft, hard): &(String, i64, i64)| ResourcesUlimits {
            name: Some(name.clone()),
            soft: Some(*soft),
            hard: Some(*hard),
        };
        HostConfig {
            init: matches!(self.program, Program::Agent { .. }).then_some(!self.has_own_init),
            links: Some(self.links.clone()).filter(|links| !links.is_empty()),
            publish_all_ports: Some(options.publish_all),
            cpu_shares: options.cpu_shares.map(Into::into),
            cgroupns_mode: options.cgroup.as_ref().and_then(|mode| mode.parse().ok()),
            cgroup_parent: options.cgroup_parent.clone(),
            group_add: Some(self.groups.clone()),
            mounts: Some(plain.into_iter().map(api_mount).collect()),
            binds: Some(with_options.into_iter().map(bind_text).collect()),
            devices: Some(devices.into_iter().map(device).collect()),
            tmpfs: Some(options.tmpfs.iter().cloned().collect()),
            readonly_rootfs: Some(options.read_only),
            network_mode: Some(self.network.clone()),
            port_bindings: Some(port_bindings(&self.ports)),
            extra_hosts: Some(options.extra_hosts.clone()),
            dns: Some(options.dns.clone()),
            dns_search: Some(options.dns_search.clone()),
            ipc_mode: options.ipc.clone(),
            runtime: self.gpus.runtime.clone(),
            device_requests: Some(self.gpus.devices.clone()),
            shm_size: signed(options.shm_size.or(self.gpus.shm_size.filter(|_| has_own_shm))),
            memory: signed(options.memory),
            // A step that exceeds its memory limit must be killed, and not slowed down by swap.
            memory_swap: options.memory_swap.or(signed(options.memory)),
            nano_cpus: signed(options.nano_cpus),
            ulimits: Some(options.ulimits.iter().map(ulimit).collect()),
            log_config: Some(match &self.deploy_options {
                Some(deploy_options) => HostConfigLogConfig {
                    typ: deploy_options.log_driver.clone(),
                    config: Some(deploy_options.log_options.iter().cloned().collect()),
                },
                // playbook reads the output itself. A log driver would write all of it to disk.
                None => HostConfigLogConfig { typ: Some("none".into()), config: None },
            }),
            restart_policy: self.deploy_options.as_ref().map(
                |DeployOptions { restart: (policy, tries), .. }| RestartPolicy {
                    name: policy.parse().ok(),
                    maximum_retry_count: tries.map(Into::into),
                },
            ),
            ..self.privileges()
        }
    }

    fn privileges(&self) -> HostConfig {
        let DockerOptions { privileged, security_opt, cap_add, .. } = &self.options;
        let mut cap_add = cap_add.clone();
        let needed: &[&str] = match self.capabilities {
            Capabilities::ToCreateUser => &["CHOWN", "SETGID", "SETUID"],
            Capabilities::ToChangeOwners => &["CHOWN", "DAC_OVERRIDE"],
            Capabilities::None | Capabilities::Usual => &[],
        };
        cap_add.extend(needed.iter().copied().map(Into::into));
        let unconfined = security_opt.iter().any(|option| option == UNCONFINED_PATHS);
        let mut security_opt: Vec<_> =
            security_opt.iter().filter(|option| *option != UNCONFINED_PATHS).cloned().collect();
        let is_step = matches!(self.program, Program::Agent { .. });
        if is_step
            && !privileged
            && !self.is_unhardened
            && !security_opt.iter().any(|option| option.starts_with(NO_NEW_PRIVILEGES))
        {
            security_opt.push(NO_NEW_PRIVILEGES.into());
        }
        let drops_all = self.capabilities != Capabilities::Usual
            && !privileged
            && !cap_add.contains(&"ALL".into());
        HostConfig {
            privileged: Some(*privileged),
            cap_drop: Some(if drops_all {
                vec!["ALL".into()]
            } else {
                self.options.cap_drop.clone()
            }),
            cap_add: Some(cap_add),
            security_opt: Some(security_opt),
            masked_paths: unconfined.then(Vec::new),
            readonly_paths: unconfined.then(Vec::new),
            ..Default::default()
        }
    }
}

fn port_bindings(ports: &[Port]) -> PortMap {
    let mut map = PortMap::new();
    for port in ports {
        let bindings = map.entry(format!("{}/{}", port.container, port.protocol)).or_default();
        bindings.get_or_insert_default().push(PortBinding {
            host_ip: port.address.map(|address| address.to_string()),
            host_port: port.host.map(|port| port.to_string()),
        });
    }
    map
}

fn api_mount(mount: &Mount) -> models::Mount {
    let is_volume = mount.kind == MountKind::Volume;
    models::Mount {
        typ: Some(if is_volume { MountType::VOLUME } else { MountType::BIND }),
        source: Some(mount.source.clone()).filter(|source| !source.is_empty()),
        target: Some(mount.target.clone()),
        read_only: Some(!mount.writable),
        volume_options: (is_volume && !mount.options.is_empty())
            .then(|| MountVolumeOptions { no_copy: Some(true), ..Default::default() }),
        ..Default::default()
    }
}

fn bind_text(mount: &Mount) -> String {
    let access = if mount.writable { "rw" } else { "ro" };
    format!("{}:{}:{access},{}", mount.source, mount.target, mount.options.join(","))
}

/// Maps a device. The mount's one option is the access, from which a policy may have removed
/// writing.
fn device(mount: &Mount) -> DeviceMapping {
    let mut access = mount.options.concat();
    access.retain(|letter| mount.writable || letter != 'w');
    DeviceMapping {
        path_on_host: Some(mount.source.clone()),
        path_in_container: Some(mount.target.clone()),
        cgroup_permissions: Some(if access.is_empty() { "r".into() } else { access }),
    }
}
