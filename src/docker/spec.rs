//! A container with everything resolved, and the request that creates it.

use std::collections::HashMap;

use bollard::models::{
    self, ContainerCreateBody, HealthConfig, HostConfig, HostConfigLogConfig, MountType,
    PortBinding, PortMap,
};
use playbook_wire::{Mount, MountKind, Port};

pub struct Spec {
    pub image: String,
    /// Takes the place of the image's entrypoint and command.
    pub command: Vec<String>,
    /// As `K=V`. Anyone who can inspect the container can read these.
    pub env: Vec<String>,
    /// As `uid:gid`.
    pub user: String,
    pub groups: Vec<String>,
    /// `None` keeps the image's.
    pub working_dir: Option<String>,
    pub mounts: Vec<Mount>,
    /// Target to mount options.
    pub tmpfs: HashMap<String, String>,
    pub ports: Vec<Port>,
    /// In place of the host's.
    pub private_network: bool,
    pub labels: HashMap<String, String>,
}

impl Spec {
    pub(super) fn into_request(self, network: Option<&str>) -> ContainerCreateBody {
        let mut ports = PortMap::new();
        for port in self.ports {
            let bindings =
                ports.entry(format!("{}/{}", port.container, port.protocol)).or_default();
            bindings.get_or_insert_default().push(PortBinding {
                host_ip: port.address.map(|address| address.to_string()),
                host_port: port.host.map(|port| port.to_string()),
            });
        }
        // `Binds` would create a missing source, and splits at colons. Only it takes `z`, though.
        let (plain, with_options): (Vec<_>, Vec<_>) =
            self.mounts.into_iter().partition(|mount| mount.options.is_empty());
        ContainerCreateBody {
            image: Some(self.image),
            entrypoint: Some(self.command),
            env: Some(self.env),
            user: Some(self.user),
            working_dir: self.working_dir,
            labels: Some(self.labels),
            exposed_ports: Some(ports.keys().cloned().collect()),
            healthcheck: Some(HealthConfig {
                test: Some(vec!["NONE".into()]),
                ..Default::default()
            }),
            attach_stdin: Some(true),
            attach_stdout: Some(true),
            attach_stderr: Some(true),
            open_stdin: Some(true),
            // If we are killed, the agent sees its input end, and stops the step.
            stdin_once: Some(true),
            host_config: Some(HostConfig {
                init: Some(true),
                cap_drop: Some(vec!["ALL".into()]),
                security_opt: Some(vec!["no-new-privileges".into()]),
                group_add: Some(self.groups),
                mounts: Some(plain.into_iter().map(model).collect()),
                binds: Some(with_options.iter().map(bind_text).collect()),
                tmpfs: Some(self.tmpfs),
                network_mode: Some(network.unwrap_or("host").into()),
                extra_hosts: network.map(|_| vec!["host.docker.internal:host-gateway".into()]),
                port_bindings: Some(ports),
                // Stdout is the channel. A log driver would write all of it to a disk.
                log_config: Some(HostConfigLogConfig { typ: Some("none".into()), config: None }),
                ..Default::default()
            }),
            ..Default::default()
        }
    }
}

fn model(mount: Mount) -> models::Mount {
    models::Mount {
        typ: Some(if mount.kind == MountKind::Volume {
            MountType::VOLUME
        } else {
            MountType::BIND
        }),
        source: Some(mount.source),
        target: Some(mount.target),
        read_only: Some(!mount.writable),
        ..Default::default()
    }
}

fn bind_text(mount: &Mount) -> String {
    let access = if mount.writable { "rw" } else { "ro" };
    format!("{}:{}:{access},{}", mount.source, mount.target, mount.options.join(","))
}
