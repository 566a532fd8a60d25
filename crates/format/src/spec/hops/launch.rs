//! The key `remote` with a `plugin`, which submits each task to a scheduler.

use std::ops::RangeInclusive;

use playbook_protocol::{Container, Device, Failure, Hop, HopKind, Launch};

use super::{HopKey, ReuseSetting, ssh};
use crate::context::json;
use crate::diagnostic::Diagnostic;
use crate::spec::shape::Shape::{Any, Duration, Text};
use crate::spec::shape::{Field, field};
use crate::spec::{StepOptions, units};
use crate::yaml::Node;

pub const KEY: HopKey = HopKey {
    kind: HopKind::Launch,
    field: ssh::KEY.field,
    short_for: Some("host"),
    options: Some("options"),
    applies: |remote| remote.is_template() || remote.get("plugin").is_some(),
    read: |node, problems| Some(Hop::Launch(problems.ok(read(node))?.into())),
    reuse_settings,
};

/// The keys of `remote` that belong to a launcher.
pub(super) const FIELDS: &[Field] = &[
    field("plugin", Text).about("The launcher that submits each task to a scheduler"),
    field("queue", Text).about("With `plugin`: the queue to submit to"),
    field("time", Duration).about("With `plugin`: the job's time limit"),
    field("setup", Text).about("With `plugin`: shell commands that run first in the job"),
    field("options", Any).about("With `plugin`: the launcher's own options"),
    field("address", Text).about("With `plugin`: the name by which nodes reach playbook"),
    field("ports", Text).about("With `plugin`: the ports that playbook may listen on"),
];

fn read(node: &Node) -> Result<Launch, Diagnostic> {
    let text = |key| node.get_text(key).map(String::from);
    let options = node.get("options").map(|options| {
        json::to_string(&options.to_value())
            .map_err(|error| Diagnostic::from(Failure::from(error)).at(&options.span))
    });
    if let Some(plugin) = node.get("plugin").filter(|plugin| plugin.text() == Some("")) {
        return Err(Diagnostic::error(&plugin.span, "`plugin` is empty")
            .label("name a launcher from `plugins`"));
    }
    Ok(Launch {
        launcher: text("plugin").unwrap_or_default(),
        queue: text("queue"),
        time: node.get_text("time").and_then(units::duration),
        setup: text("setup"),
        options: options.transpose()?,
        address: node.get("address").map(address).transpose()?,
        ports: node.get("ports").map(ports).transpose()?,
        ..Launch::default()
    })
}

pub(super) fn address(node: &Node) -> Result<String, Diagnostic> {
    let text = node.text().unwrap_or_default();
    let is_name =
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    match text.parse::<std::net::IpAddr>() {
        Ok(address) if !address.is_unspecified() => Ok(text.into()),
        Err(_) if is_name => Ok(text.into()),
        _ => Err(Diagnostic::error(&node.span, "this is no address that a node can connect to")
            .label("write one name or IP address of this machine, without a port")),
    }
}

fn ports(node: &Node) -> Result<RangeInclusive<u16>, Diagnostic> {
    let text = node.text().unwrap_or_default();
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(Diagnostic::error(&node.span, "this is no port, and no range of ports")
            .label("write it like `60001` or `60001-60100`")),
    }
}

fn reuse_settings(remote: &Node) -> Vec<ReuseSetting> {
    let keys =
        [("remote.plugin", "plugin"), ("remote.setup", "setup"), ("remote.options", "options")];
    keys.into_iter()
        .filter_map(|(name, key)| Some(ReuseSetting { name, value: remote.get(key)?.clone() }))
        .collect()
}

/// Fails if `remote` has a key that its kind of hop would ignore, or if `slurm` queues the step too.
/// `step` holds the step's options as they are written.
pub(super) fn check_keys(step: &Node) -> Result<(), Diagnostic> {
    let Some(remote) = step.get("remote").filter(|remote| remote.is_map()) else { return Ok(()) };
    let lacks = |key: &str, needed: &str| {
        let entry = remote.entry(key).filter(|entry| !entry.value.is_null())?;
        let error = Diagnostic::error(&entry.key.span, format!("`{key}` needs `{needed}`"));
        Some(error.label(format!("add `{needed}` under `remote`, or remove this")))
    };
    let slurm = step.get("slurm").filter(|slurm| !slurm.is_template() && !super::is_off(slurm));
    let error = match (remote.get("host"), remote.get("plugin"), slurm) {
        (None, None, _) => Some(
            Diagnostic::error(&remote.span, "`remote` needs `host` or `plugin`")
                .label("add `host: ...` for SSH, `plugin: ...` for a launcher, or `kubernetes`"),
        ),
        (_, Some(plugin), Some(slurm)) => Some(
            Diagnostic::error(&plugin.span, "a step cannot have both a launcher and `slurm`")
                .related(&slurm.span, "this queues the step too")
                .label("remove one"),
        ),
        (None, Some(_), None) => lacks("ssh_options", "host"),
        (Some(_), None, _) => FIELDS.iter().find_map(|field| lacks(field.name, "plugin")),
        (Some(_), Some(_), None) => None,
    };
    error.map_or(Ok(()), Err)
}

/// Fails if the step's container would take GPUs that its job has not asked the scheduler for.
pub(super) fn check_gpus(options: &StepOptions) -> Result<(), Diagnostic> {
    let Some(docker) = options.node.get("docker") else { return Ok(()) };
    let containers = || options.container().into_iter().flat_map(Container::with_services);
    let is_gpu = |device: &Device| matches!(device, Device::Cdi(name) if Device::names_a_gpu(name));
    let key = if containers().flat_map(|container| &container.devices).any(is_gpu) {
        "devices"
    } else if containers().any(Container::takes_gpus_by_name) {
        "gpus"
    } else {
        return Ok(());
    };
    let message = "this would take GPUs that the scheduler has not given to the step's job";
    Err(Diagnostic::error(&docker.get(key).unwrap_or(docker).span, message)
        .label("ask for a number of GPUs instead, as in `gpus: 1`"))
}
