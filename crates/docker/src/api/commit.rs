//! Makes an image of a container's files. The engine's own commit would keep our mount points,
//! entrypoint, user and labels, so its layer and configuration are made anew.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use bollard::models::{ContainerConfig, ImageConfig};
use bollard::query_parameters::CommitContainerOptions;
use playbook_protocol::{Commit, Failure};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use playbook_system::sync::blocking;
use serde_json::{Value, json};

use super::engine::cannot;
use super::load::Layer;
use super::spool::{Member, Region, from_root};
use super::{Created, Engine, Image, Resources, Spec};

/// What an engine puts into each container by itself. An empty file of these names is its own.
const OF_THE_ENGINE: [&str; 15] = [
    "/.dockerenv",
    "/dev",
    "/dev/console",
    "/dev/pts",
    "/dev/shm",
    "/etc/hostname",
    "/etc/hosts",
    "/etc/mtab",
    "/etc/resolv.conf",
    "/proc",
    "/run/.containerenv",
    "/run/podman-init",
    "/sbin/docker-init",
    "/sys",
    "/usr/sbin/docker-init",
];

/// What is in a container by our doing, and not the step's.
#[derive(Clone)]
pub struct Traces {
    pub paths: Vec<PathBuf>,
    /// That of a user whom we have created. It stays only if the step has put something there.
    pub home: Option<PathBuf>,
}

impl Created {
    /// Returns the new image's id. `base` is the container's own, and `ours` must not stay. This has the
    /// engine hand out the whole image, so `add_layer` is better where the changes are known.
    pub async fn commit(
        &self,
        base: &Image,
        commit: &Commit,
        ours: Traces,
        link: &JobLink,
    ) -> Result<String, Failure> {
        let engine = &self.engine;
        let options = CommitContainerOptions {
            container: Some(self.id.clone()),
            pause: true,
            ..Default::default()
        };
        let draft = engine.patient().commit_container(options, ContainerConfig::default()).await;
        let draft = draft.map_err(cannot("save the container"))?.id;
        let settings = json!(changed(base.settings(), commit, &engine.run));
        let depth = base.layers().len();
        let remade = async {
            let saved = Region::spool(engine.patient().export_image(&draft)).await?;
            let (config, below, top) =
                blocking(move || remake(&saved, depth, &settings, &ours)).await?;
            engine.assemble(&config, below.into_iter().map(Some).collect(), top).await
        };
        let remade = link.unless_signalled(remade).await;
        engine.remove_image(&draft, link).await;
        remade
    }

    /// Like `commit`, for a container that is no step's, and whose own settings are to stay.
    pub async fn save(&self, name: &str, link: &JobLink) -> Result<String, Failure> {
        let inspected = self.inspect().await?;
        let base = self.engine.present(&inspected.image).await?;
        let own = inspected.config;
        let variable = |pair: &String| {
            pair.split_once('=').map(|(name, value)| (name.into(), Some(value.into())))
        };
        let commit = Commit {
            image: name.into(),
            cmd: own.cmd,
            entrypoint: own.entrypoint,
            env: own.env.iter().filter_map(variable).collect(),
            labels: own
                .labels
                .into_iter()
                .filter(|(name, _)| !name.starts_with("playbook."))
                .collect(),
            expose: own.exposed_ports.into_keys().collect(),
            user: own.user,
            workdir: own.working_dir,
        };
        let mounted = inspected.mounts.into_iter().map(|mount| mount.destination);
        self.commit(
            &base,
            &commit,
            Traces { paths: mounted.map(Into::into).collect(), home: None },
            link,
        )
        .await
    }
}

impl Engine {
    /// Returns the id of an image of one layer, with the same files and configuration. The same
    /// image always gives the same id.
    pub async fn squash(&self, image: &Image, link: &JobLink) -> Result<String, Failure> {
        let mut resources = Resources::new(self)?;
        let squashed = async {
            let container = resources.container(Spec::idle(image), link).await?;
            link.unless_signalled(async {
                let files = Region::spool(self.patient().export_container(&container.id)).await?;
                let (layer, diff_id) = blocking(move || {
                    // The engine has touched /etc, whose entry would differ each time.
                    let members = files
                        .members()?
                        .into_iter()
                        .filter(|member| !member.is_plain || member.path != Path::new("/etc"));
                    let layer = Layer::of(members.filter(|member| !is_the_engines(member)));
                    layer.diff_id().map(|diff_id| (layer, diff_id))
                })
                .await?;
                let mut config = image.description();
                config["rootfs"] = json!({"type": "layers", "diff_ids": [diff_id]});
                config["history"] = json!([{"created": config["created"], "comment": "squashed"}]);
                self.assemble(&config, Vec::new(), layer).await
            })
            .await
        };
        let squashed = squashed.await;
        resources.remove(link).await;
        squashed
    }
}

fn is_the_engines(member: &Member) -> bool {
    member.data.length == 0 && OF_THE_ENGINE.iter().any(|path| member.path == Path::new(path))
}

pub(super) fn changed(mut settings: ImageConfig, commit: &Commit, run: &RunContext) -> ImageConfig {
    if let Some(entrypoint) = &commit.entrypoint {
        // As in a Dockerfile, the command was meant for the old one.
        (settings.entrypoint, settings.cmd) = (Some(entrypoint.clone()), None);
    }
    settings.cmd = commit.cmd.clone().or(settings.cmd);
    settings.user = commit.user.clone().or(settings.user);
    settings.working_dir = commit.workdir.clone().or(settings.working_dir);
    for (name, value) in &commit.env {
        let Some(value) = value.clone().or_else(|| run.var(name)) else { continue };
        let env = settings.env.get_or_insert_default();
        env.retain(|pair| pair.split('=').next() != Some(name));
        env.push(format!("{name}={value}"));
    }
    for (name, value) in commit.labels.iter().cloned() {
        settings.labels.get_or_insert_default().insert(name, value);
    }
    for port in &commit.expose {
        settings.exposed_ports.get_or_insert_default().push(port.clone());
    }
    settings
}

/// Of the archive of a committed image whose base has `depth` layers: the configuration, those
/// layers, and the new one.
fn remake(
    saved: &Region,
    depth: usize,
    settings: &Value,
    ours: &Traces,
) -> io::Result<(Value, Vec<Region>, Layer)> {
    let members = saved.members()?;
    let find = |name: &Value| {
        let at = |path: PathBuf| members.iter().find(|member| member.path == path);
        let member = at(from_root(name.as_str()?.as_ref()))?;
        // A layer that occurs twice is a link the second time.
        let linked =
            member.link.as_ref().and_then(|link| at(from_root(&member.path.with_file_name(link))));
        Some(linked.unwrap_or(member).data.clone())
    };
    let file = |name: &Value| {
        find(name).ok_or_else(|| io::Error::other(format!("the engine's archive lacks {name}")))
    };
    let manifest: Value = serde_json::from_reader(file(&"manifest.json".into())?)?;
    let old: Value = serde_json::from_reader(file(&manifest[0]["Config"])?)?;
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let mut below =
        list(&manifest[0]["Layers"]).iter().map(file).collect::<io::Result<Vec<_>>>()?;
    let changes =
        below.split_off(depth.min(below.len())).pop().map(|layer| layer.unzipped()?.members());
    let top = Layer::of(without(changes.transpose()?.unwrap_or_default(), ours));

    let mut diff_ids = list(&old["rootfs"]["diff_ids"]);
    diff_ids.truncate(depth);
    diff_ids.push(top.diff_id()?.into());
    let mut history = list(&old["history"]);
    history.pop();
    history.push(json!({"created": old["created"]}));
    let mut config =
        json!({"config": settings, "rootfs": {"type": "layers", "diff_ids": diff_ids}});
    // An image may have no history, and then a part of one would not fit its layers.
    if history.iter().filter(|entry| entry["empty_layer"] != true).count() == diff_ids.len() {
        config["history"] = history.into();
    }
    for key in
        ["architecture", "os", "variant", "created"].into_iter().filter(|key| !old[key].is_null())
    {
        config[key] = old[key].clone();
    }
    Ok((config, below, top))
}

/// Also without the folders that are there only to hold what is dropped.
pub(super) fn without(changes: Vec<Member>, ours: &Traces) -> impl Iterator<Item = Member> {
    let is_ours = |member: &Member| {
        is_the_engines(member) || ours.paths.iter().any(|path| member.path.starts_with(path))
    };
    let (dropped, mut kept): (Vec<_>, Vec<_>) = changes.into_iter().partition(is_ours);
    let above = |members: &mut dyn Iterator<Item = &Member>| -> HashSet<PathBuf> {
        members.flat_map(|member| member.path.ancestors().skip(1)).map(Into::into).collect()
    };
    let mut holders = above(&mut dropped.iter());
    for changed in
        kept.iter().filter(|member| !member.is_plain && Some(&member.path) != ours.home.as_ref())
    {
        holders.remove(&changed.path);
    }
    // Some storage drivers mark every new folder as one that hides what is below it.
    let is_filler = |member: &Member| {
        let is_marker = member
            .path
            .file_name()
            .is_some_and(|name| name == ".wh..wh..opq" || name == ".wh..opq");
        holders.contains(if is_marker {
            member.path.parent().unwrap_or(&member.path)
        } else {
            &member.path
        })
    };
    let needed = above(&mut kept.iter().filter(|member| !is_filler(member)));
    kept.retain(|member| {
        let folder =
            if holders.contains(&member.path) { Some(&*member.path) } else { member.path.parent() };
        !is_filler(member) || folder.is_some_and(|folder| needed.contains(folder))
    });
    kept.into_iter()
}
