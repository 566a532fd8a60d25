//! Makes an image of a container's files. The engine's commit would keep playbook's mount points,
//! entrypoint, user and labels, so the new layer and the configuration are rewritten.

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
use super::spool::{Region, TarEntry, from_root};
use super::{ContainerHandle, ContainerSpec, Engine, Image, Resources};

/// The paths that an engine adds to every container. An empty entry at one of these paths counts as
/// the engine's.
const ENGINE_PATHS: [&str; 15] = [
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

/// The paths that playbook, and not the step, put into a container. A commit leaves them out.
#[derive(Clone)]
pub struct ExcludedPaths {
    pub paths: Vec<PathBuf>,
    /// The home folder of a user that playbook created. The folder stays in the image only if the
    /// step put something there.
    pub home: Option<PathBuf>,
}

impl ContainerHandle {
    /// Commits the container without the `excluded` paths, and returns the new image's id. `base`
    /// is the container's image. The engine must export the whole image for this, so `add_layer` is
    /// cheaper where the changes are known.
    pub async fn commit(
        &self,
        base: &Image,
        commit: &Commit,
        excluded: ExcludedPaths,
        link: &JobLink,
    ) -> Result<String, Failure> {
        let engine = &self.engine;
        let options = CommitContainerOptions {
            container: Some(self.id.clone()),
            pause: true,
            ..Default::default()
        };
        let raw_image =
            engine.with_long_timeout().commit_container(options, ContainerConfig::default()).await;
        let raw_image = raw_image.map_err(cannot("save the container"))?.id;
        let settings = json!(apply_commit(base.settings(), commit, &engine.run));
        let depth = base.layers().len();
        let rewritten = async {
            let saved = Region::spool(engine.with_long_timeout().export_image(&raw_image)).await?;
            let ImageParts { config, base_layers, top } =
                blocking(move || rewrite(&saved, depth, &settings, &excluded)).await?;
            engine.assemble(&config, base_layers.into_iter().map(Some).collect(), top).await
        };
        let rewritten = link.unless_signalled(rewritten).await;
        engine.remove_image(&raw_image, link).await;
        rewritten
    }

    /// Commits a container that belongs to no step, and keeps the container's settings.
    pub async fn save(&self, name: &str, link: &JobLink) -> Result<String, Failure> {
        let inspected = self.inspect().await?;
        let base = self.engine.require_image(&inspected.image).await?;
        let config = inspected.config;
        let variable = |pair: &String| {
            pair.split_once('=').map(|(name, value)| (name.into(), Some(value.into())))
        };
        let commit = Commit {
            image: name.into(),
            cmd: config.cmd,
            entrypoint: config.entrypoint,
            env: config.env.iter().filter_map(variable).collect(),
            labels: config
                .labels
                .into_iter()
                .filter(|(name, _)| !name.starts_with("playbook."))
                .collect(),
            expose: config.exposed_ports.into_keys().collect(),
            user: config.user,
            workdir: config.working_dir,
        };
        let mounted = inspected.mounts.into_iter().map(|mount| mount.destination);
        self.commit(
            &base,
            &commit,
            ExcludedPaths { paths: mounted.map(Into::into).collect(), home: None },
            link,
        )
        .await
    }
}

impl Engine {
    /// Returns the id of a one-layer image with the files and configuration of `image`. The same
    /// image always gives the same id.
    pub async fn squash(&self, image: &Image, link: &JobLink) -> Result<String, Failure> {
        let mut resources = Resources::new(self)?;
        let squashed = async {
            let container = resources.container(ContainerSpec::idle(image), link).await?;
            link.unless_signalled(async {
                let files =
                    Region::spool(self.with_long_timeout().export_container(&container.id)).await?;
                let (layer, diff_id) = blocking(move || {
                    // The engine has touched /etc, whose entry would differ each time.
                    let entries = files
                        .entries()?
                        .into_iter()
                        .filter(|entry| !entry.is_plain || entry.path != Path::new("/etc"));
                    let layer = Layer::of(entries.filter(|entry| !is_engine_file(entry)));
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

fn is_engine_file(entry: &TarEntry) -> bool {
    entry.data.length == 0 && ENGINE_PATHS.iter().any(|path| entry.path == Path::new(path))
}

/// Returns the base image's `settings`, overridden by those of `commit`.
pub(super) fn apply_commit(
    mut settings: ImageConfig,
    commit: &Commit,
    run: &RunContext,
) -> ImageConfig {
    if let Some(entrypoint) = &commit.entrypoint {
        // As in a Dockerfile, a new entrypoint clears the command, which was meant for the old
        // entrypoint.
        settings.entrypoint = Some(entrypoint.clone());
        settings.cmd = None;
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

/// The parts from which `Engine::assemble` loads an image.
struct ImageParts {
    config: Value,
    base_layers: Vec<Region>,
    top: Layer,
}

/// Rewrites the archive of a committed image whose base has `depth` layers.
fn rewrite(
    saved: &Region,
    depth: usize,
    settings: &Value,
    excluded: &ExcludedPaths,
) -> io::Result<ImageParts> {
    let entries = saved.entries()?;
    let find = |name: &Value| {
        let at = |path: PathBuf| entries.iter().find(|entry| entry.path == path);
        let entry = at(from_root(name.as_str()?.as_ref()))?;
        // A layer that occurs twice is a link the second time.
        let linked =
            entry.link.as_ref().and_then(|link| at(from_root(&entry.path.with_file_name(link))));
        Some(linked.unwrap_or(entry).data.clone())
    };
    let file = |name: &Value| {
        find(name).ok_or_else(|| io::Error::other(format!("the engine's archive lacks {name}")))
    };
    let manifest: Value = serde_json::from_reader(file(&"manifest.json".into())?)?;
    let old: Value = serde_json::from_reader(file(&manifest[0]["Config"])?)?;
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let mut base_layers =
        list(&manifest[0]["Layers"]).iter().map(file).collect::<io::Result<Vec<_>>>()?;
    let changes = base_layers
        .split_off(depth.min(base_layers.len()))
        .pop()
        .map(|layer| layer.unzipped()?.entries());
    let top = Layer::of(without_excluded(changes.transpose()?.unwrap_or_default(), excluded));

    let mut diff_ids = list(&old["rootfs"]["diff_ids"]);
    diff_ids.truncate(depth);
    diff_ids.push(top.diff_id()?.into());
    let mut history = list(&old["history"]);
    history.pop();
    history.push(json!({"created": old["created"]}));
    let mut config =
        json!({"config": settings, "rootfs": {"type": "layers", "diff_ids": diff_ids}});
    // A base image may have no history, and a partial history would not match the layers.
    if history.iter().filter(|entry| entry["empty_layer"] != true).count() == diff_ids.len() {
        config["history"] = history.into();
    }
    for key in
        ["architecture", "os", "variant", "created"].into_iter().filter(|key| !old[key].is_null())
    {
        config[key] = old[key].clone();
    }
    Ok(ImageParts { config, base_layers, top })
}

/// Returns `changes` without the engine's files and the `excluded` paths, and without the folders
/// that exist only to hold them.
pub(super) fn without_excluded(
    changes: Vec<TarEntry>,
    excluded: &ExcludedPaths,
) -> impl Iterator<Item = TarEntry> {
    let is_excluded = |entry: &TarEntry| {
        is_engine_file(entry) || excluded.paths.iter().any(|path| entry.path.starts_with(path))
    };
    let (dropped, mut kept): (Vec<_>, Vec<_>) = changes.into_iter().partition(is_excluded);
    let parents = |entries: &mut dyn Iterator<Item = &TarEntry>| -> HashSet<PathBuf> {
        entries.flat_map(|entry| entry.path.ancestors().skip(1)).map(Into::into).collect()
    };
    let mut holder_folders = parents(&mut dropped.iter());
    for entry in
        kept.iter().filter(|entry| !entry.is_plain && Some(&entry.path) != excluded.home.as_ref())
    {
        holder_folders.remove(&entry.path);
    }
    // Some storage drivers mark every new folder as opaque, to hide what lower layers have there.
    let is_filler = |entry: &TarEntry| {
        let is_marker =
            entry.path.file_name().is_some_and(|name| name == ".wh..wh..opq" || name == ".wh..opq");
        holder_folders.contains(if is_marker {
            entry.path.parent().unwrap_or(&entry.path)
        } else {
            &entry.path
        })
    };
    let needed = parents(&mut kept.iter().filter(|entry| !is_filler(entry)));
    kept.retain(|entry| {
        let folder = if holder_folders.contains(&entry.path) {
            Some(&*entry.path)
        } else {
            entry.path.parent()
        };
        !is_filler(entry) || folder.is_some_and(|folder| needed.contains(folder))
    });
    kept.into_iter()
}
