//! A task as the JSON that admission plugins judge.

use playbook_format::context::json;
use playbook_format::mask::Mask;
use playbook_net::dockerfile::Dockerfile;
use playbook_protocol::{
    Action, Build, Container, ContainerEngine, Delivery, Failure, Gpus, Hop, HopKind, ImagePin,
    Job, Network, User,
};
use serde_json::{Map, Value, json};

use super::AdmissionStep;

/// A task that is to be judged.
pub struct Candidate<'a> {
    pub job: &'a Job,
    /// The step's label.
    pub name: &'a str,
    /// `None` on a remote machine, which knows neither the step nor the run's secrets.
    pub step: Option<&'a AdmissionStep>,
    pub stage: Stage<'a>,
    /// Whether `job` lacks values that are not known yet.
    pub is_partial: bool,
}

/// When a task is judged.
#[derive(Clone, Copy)]
pub enum Stage<'a> {
    Check,
    Start,
    /// A build has read its Dockerfile, and reports that file's images, followed by `cache_from`.
    Build(&'a [String]),
}

/// The name of an image, and its role in the task.
type Image = (String, &'static str);

impl Candidate<'_> {
    pub(super) fn to_json(&self, mask: &Mask) -> Result<String, Failure> {
        let job = self.job;
        let containers = containers(job);
        let images = self.images(&containers).into_iter();
        // The name is empty while its expression has no value.
        let images = images.filter(|(name, _)| !self.is_partial || !name.is_empty());
        let images: Vec<_> =
            images.map(|(name, role)| json!({"name": name, "role": role})).collect();
        let described: Vec<_> =
            containers.iter().map(|(container, _)| describe(container)).collect();
        let queue = job.route.hops().map(Hop::kind).find(|kind| kind.has_queue());
        let launcher = job.route.launch().map(|launch| launch.launcher.as_str());
        let resources = job.process.resources;
        let mut task = json!({
            "stage": match self.stage {
                _ if self.step.is_none() => "remote",
                Stage::Check => "check",
                Stage::Start => "start",
                Stage::Build(_) => "build",
            },
            "partial": self.is_partial || self.step.is_none(),
            "name": mask.text(self.name),
            "id": self.step.and_then(|step| step.id.as_ref()),
            "action": self.step.and_then(|step| step.action.as_ref()),
            "script": null,
            "command": null,
            "function": match &job.action {
                Action::Python(function) | Action::Runner { function, .. } => {
                    json!({"file": function.source.to_string_lossy(), "name": function.name})
                }
                _ => Value::Null,
            },
            "plugin": job.action.plugin().map(|plugin| {
                json!({"source": plugin.source, "sha256": plugin.compiled.digest.to_string()})
            }),
            "images": images,
            "containers": described,
            "host": job.route.host(),
            "scheduler": launcher.or(queue.map(HopKind::label)),
            "resources": {
                "cpus": resources.cpus.to_string().parse::<f64>().unwrap_or_default(),
                "memory": resources.memory,
                "gpus": gpus(job, &containers),
            },
            "timeout": job.timeout.map(|timeout| timeout.as_secs_f64()),
            "env": {},
            "context": {},
        });
        if let Some(hop) = job.route.kubernetes() {
            let pod = hop.pod.as_deref().and_then(|pod| serde_json::from_str::<Value>(pod).ok());
            task["kubernetes"] = json!({
                "context": hop.context,
                "namespace": hop.namespace,
                "service_account": hop.service_account,
                "pod": pod,
            });
        }
        if let Action::Script { text, .. } = &job.action {
            task["script"] = json!(mask.text(text));
        }
        // These values may hold secrets, which only the driver can mask.
        if self.step.is_some() {
            let context =
                serde_json::from_str(&json::context_to_string(&job.context)?).map_err(|error| {
                    Failure::invalid(format!("its context cannot be read: {error}"))
                })?;
            let variables = job.process.variables.iter();
            let env = variables.map(|(name, value)| (name.as_str(), json!(value))).collect();
            task["context"] = masked(context, mask);
            task["env"] = masked(env, mask);
            if let Action::Command(words) = &job.action {
                task["command"] = masked(json!(words), mask);
            }
        }
        Ok(task.to_string())
    }

    fn images(&self, containers: &[(&Container, &'static str)]) -> Vec<Image> {
        let of_containers =
            containers.iter().map(|(container, role)| (container.reference(), *role));
        let mut images: Vec<Image> = of_containers.collect();
        let mut add = |names: &[String], role| {
            images.extend(names.iter().map(|name| (name.clone(), role)));
        };
        let one = std::slice::from_ref;
        if let Some(hop) = self.job.route.kubernetes() {
            add(&super::kubernetes::images(hop), "service");
        }
        if let Some(commit) = &self.job.keep.commit {
            add(one(&commit.image), "output");
        }
        match self.job.action.delivery() {
            Some(Delivery::Build(build)) => {
                add(&self.bases(build), "base");
                add(&build.cache_from, "cache");
                add(build.image.as_slice(), "output");
            }
            Some(Delivery::Push(push)) => {
                add(&push.images, "push");
                add(&push.to, "output");
            }
            Some(Delivery::Tag(tag)) => {
                add(&[ImagePin::reference(tag.pin, &tag.image)], "tag");
                add(&tag.to, "output");
            }
            Some(Delivery::Remove(removal)) => add(&removal.images, "remove"),
            Some(Delivery::Save(saving)) => add(one(&saving.image), "output"),
            Some(Delivery::Deploy(_) | Delivery::Run(_) | Delivery::Login(_)) | None => {}
        }
        images
    }

    fn bases(&self, build: &Build) -> Vec<String> {
        match self.stage {
            Stage::Build(images) => {
                images[..images.len().saturating_sub(build.cache_from.len())].to_vec()
            }
            Stage::Check | Stage::Start => {
                let pinned = Dockerfile::foreseen(build).map(|file| file.pinned(build, |_| true));
                pinned.into_iter().flat_map(|file| file.images(build)).collect()
            }
        }
    }
}

/// Every container that `job` starts, with the role of its image.
fn containers(job: &Job) -> Vec<(&Container, &'static str)> {
    let mut own = Vec::from_iter(job.route.container().map(|container| (container, "step")));
    match job.action.delivery() {
        Some(Delivery::Deploy(deploy)) => own.extend(deploy.containers().map(|it| (it, "deploy"))),
        Some(Delivery::Run(one_off)) => own.push((&one_off.service.container, "run")),
        _ => {}
    }
    let services: Vec<_> = (own.iter().copied())
        .flat_map(|(container, _)| &container.services)
        .map(|service| (&service.container, "service"))
        .collect();
    [own, services].concat()
}

/// The number of GPUs that `job` reserves, which a scheduler or a container may do for it.
fn gpus(job: &Job, containers: &[(&Container, &str)]) -> u32 {
    let of_hop = |hop: &Hop| match hop {
        // Slurm takes `[TYPE:]COUNT`, for each node.
        Hop::Slurm(slurm) => {
            let count: u32 = slurm.gpus.as_ref()?.rsplit(':').next()?.parse().ok()?;
            Some(count.saturating_mul(slurm.node_count()))
        }
        _ => Some(hop.launch()?.gpus),
    };
    let counts = containers.iter().map(|(container, _)| container.gpu_count());
    let own = job.process.gpus.max(counts.fold(0, u32::saturating_add));
    job.route.hops().filter_map(of_hop).fold(own, u32::max)
}

fn describe(container: &Container) -> Value {
    json!({
        "image": container.reference(),
        "engine": container.engine.unwrap_or(ContainerEngine::Docker).name(),
        "user": match &container.user {
            User::Caller | User::Dynamic => "caller",
            User::Root => "root",
            User::Image => "image",
            User::Named(name) => name.as_str(),
        },
        "network": match &container.network {
            Network::Usual => None,
            Network::Private => Some("private"),
            Network::Named(name) => Some(name.as_str()),
        },
        "privileged": container.options.privileged,
        "cap_add": container.options.cap_add,
        "engine_socket": container.engine_socket.is_some(),
        "unreserved_gpus": !matches!(container.gpus, None | Some(Gpus::Count(_))),
    })
}

fn masked(value: Value, mask: &Mask) -> Value {
    match value {
        Value::String(text) => mask.text(&text).into(),
        Value::Array(items) => items.into_iter().map(|item| masked(item, mask)).collect(),
        Value::Object(entries) => {
            let entry =
                |(key, value): (String, Value)| (mask.text(&key).into(), masked(value, mask));
            entries.into_iter().map(entry).collect::<Map<_, _>>().into()
        }
        other => other,
    }
}
