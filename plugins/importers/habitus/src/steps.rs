//! Translates the steps of a build file to the steps of a playbook.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use importer_common::quoted;
use playbook_sdk::{Result, Value, json};

use crate::flags::Flags;
use crate::manifest::{Manifest, Step};
use crate::naming;
use crate::secrets::{self, Server};

/// The id of the step that records which artifact paths did not exist before the run.
const CHECK_ID: &str = "new_artifacts";

/// The flags that set a key of `sys_build`, as `(flag, key)`.
const SETTINGS: [(&str, &str); 4] = [
    ("network", "network"),
    ("docker-memory", "memory"),
    ("docker-cpuset-cpus", "cpuset"),
    ("docker-cpu-shares", "cpu_shares"),
];

struct Translator<'a> {
    manifest: &'a Manifest<'a>,
    flags: &'a Flags,
    server: Option<&'a Server>,
    /// The destination of each artifact so far, and the folders above it.
    artifacts: BTreeSet<String>,
}

/// A step of the playbook, with the line of the build file that it comes from.
pub struct LocatedStep {
    pub step: Value,
    pub line: usize,
}

/// One of the playbook steps that a step of the build file becomes.
struct ChainStep {
    /// The text that follows the Habitus step's key in the playbook step's id.
    suffix: String,
    keys: Value,
}

impl ChainStep {
    fn new(suffix: &str, keys: Value) -> Self {
        Self { suffix: suffix.into(), keys }
    }
}

/// Translates all steps. The steps of one level run in parallel, after all of the level before.
pub fn translate(
    manifest: &Manifest,
    flags: &Flags,
    server: Option<&Server>,
    warnings: &mut Vec<String>,
) -> Result<Vec<LocatedStep>> {
    let mut translator = Translator { manifest, flags, server, artifacts: BTreeSet::new() };
    let removes_artifacts = !flags.is_on("keep-artifacts")
        && manifest.steps().any(|step| step.keys["artifacts"].get(0).is_some());
    let mut ids = vec![CHECK_ID.to_owned(), secrets::ID.into(), "run".into()];
    let mut barrier: Vec<String> = server
        .map(|_| secrets::ID)
        .into_iter()
        .chain(removes_artifacts.then_some(CHECK_ID))
        .map(Into::into)
        .collect();
    let mut made = Vec::new();
    for level in &manifest.levels {
        let mut ends = Vec::new();
        for step in level {
            let mut needs = barrier.clone();
            for ChainStep { suffix, keys } in translator.chain(step, warnings)? {
                let mut id = format!("{}{suffix}", step.key)
                    .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
                while ids.contains(&id) || id.starts_with(char::is_numeric) {
                    id.insert(0, '_');
                }
                ids.push(id.clone());
                let mut whole =
                    json!({"id": id, "needs": std::mem::replace(&mut needs, vec![id.clone()])});
                for (key, value) in keys.as_object().into_iter().flatten() {
                    whole[key] = value.clone();
                }
                importer_common::keep_literal(&mut whole);
                made.push(LocatedStep { step: whole, line: step.line });
            }
            ends.append(&mut needs);
        }
        barrier = ends;
    }
    if removes_artifacts {
        let ArtifactCleanup { check, removal } = artifact_cleanup(&translator.artifacts);
        made.insert(0, LocatedStep { step: check, line: 1 });
        made.push(LocatedStep { step: removal, line: 1 });
    }
    let intermediates =
        manifest.steps().filter(|step| step.is_intermediate && !flags.is_on("keep-all"));
    let intermediates: Vec<_> =
        intermediates.map(|step| naming::image(&step.image, flags)).collect();
    if !intermediates.is_empty() {
        let step = translator.on_engine(json!({"action": "sys_rmi", "image": intermediates}));
        made.push(LocatedStep { step, line: 1 });
    }
    Ok(made)
}

/// The two steps that remove the artifacts which a run has created.
struct ArtifactCleanup {
    /// The step before the builds, which records the paths that do not exist yet.
    check: Value,
    /// The step after the builds, which removes those paths.
    removal: Value,
}

/// The run itself checks which `paths` are new, so that a playbook that was imported long ago never
/// removes a user's files.
fn artifact_cleanup(paths: &BTreeSet<String>) -> ArtifactCleanup {
    let mut check = String::from("exec >$PLAYBOOK_OUTPUT\n");
    let mut removal = String::new();
    for (path, n) in paths.iter().map(|path| quoted(path)).zip(1..) {
        let _ =
            writeln!(check, "test -e {path} || test -L {path} && echo a{n}=old || echo a{n}=new");
        let path = importer_common::literal(&path);
        let _ =
            writeln!(removal, "test ${{{{ steps.{CHECK_ID}.a{n} }}}} = old || rm -rf -- {path}");
    }
    let script = importer_common::literal(&check);
    let check = json!({"id": CHECK_ID, "name": "See which artifacts are new", "run": script});
    let removal = json!({"name": "Remove the new artifacts", "run": removal});
    ArtifactCleanup { check, removal }
}

impl Translator<'_> {
    /// Returns the playbook steps that one step of the build file becomes, in order.
    fn chain(&mut self, step: &Step, warnings: &mut Vec<String>) -> Result<Vec<ChainStep>> {
        let image = naming::image(&step.image, self.flags);
        let mut chain = vec![ChainStep::new("", self.build(step, &image)?)];
        let container = |keys: Value| {
            let mut container = self.on_engine(keys);
            container["image"] = image.clone().into();
            container["pull"] = "never".into();
            container["workspace"] = "none".into();
            container
        };
        let cleanups = step.texts("cleanup/commands")?;
        if !cleanups.is_empty() && !self.flags.is_on("no-cleanup") {
            let mut docker = container(json!({"impersonate": "root", "reuse": true}));
            for (command, number) in cleanups.iter().zip(1..) {
                chain.push(ChainStep::new(
                    &format!("_cleanup_{number}"),
                    json!({"run": words(command), "on_failure": "continue", "docker": docker}),
                ));
            }
            docker["commit"] = image.clone().into();
            chain.push(ChainStep::new("_commit", json!({"run": ":", "docker": docker})));
            let squash = json!({
                "action": "sys_build",
                "image": image,
                "inline": format!("FROM {image}"),
                "context": false,
                "squash": true,
            });
            chain.push(ChainStep::new("_squash", self.on_engine(squash)));
        }
        let docker = container(json!({"impersonate": false}));
        if let (Some(extract), Some(last)) = (self.extract(step)?, chain.last_mut()) {
            last.keys["extract"] = extract;
        }
        if let Some(command) = step.text("command")? {
            chain
                .push(ChainStep::new("_command", json!({"run": words(command), "docker": docker})));
        }
        match step.text("after_build_command")? {
            Some(command) if self.flags.is_on("after-build-commands") => {
                chain
                    .push(ChainStep::new("_after", json!({"run": command, "shell": "/bin/sh -c"})));
            }
            Some(_) => warnings.push(
                step.message("runs its `after_build_command` only with --after-build-commands"),
            ),
            None => {}
        }
        Ok(chain)
    }

    fn build(&self, step: &Step, image: &str) -> Result<Value> {
        let context = self.in_work_directory(step.text("context")?.unwrap_or("."));
        let dockerfile = join_paths(&context, step.text("dockerfile")?.unwrap_or("Dockerfile"));
        let mut build = json!({"action": "sys_build", "image": image, "context": context});
        let renamed = self.flags.get("uid").map(|_| {
            let hint = "with --uid, it must be in the working directory, \
                        or in the folder of the build file";
            let text = std::fs::read_to_string(&dockerfile)
                .map_err(|error| step.error(format!("cannot read {dockerfile}: {error}"), hint))?;
            Ok::<_, playbook_sdk::Error>(
                Some(naming::dockerfile(&text, self.manifest, self.flags))
                    .filter(|new| *new != text),
            )
        });
        match renamed.transpose()?.flatten() {
            Some(text) => build["inline"] = text.into(),
            None => build["dockerfile"] = dockerfile.into(),
        }
        let own = step.entries("args")?.into_iter().map(|(name, value)| {
            (name.as_str(), if value.is_null() { "".into() } else { value.clone() })
        });
        for (name, value) in self
            .flags
            .pairs("build")
            .into_iter()
            .map(|(name, value)| (name, value.into()))
            .chain(own)
        {
            build["args"][name] = value;
        }
        let network = self.server.filter(|server| server.is_on_loopback).map(|_| "host");
        let no_cache =
            if self.flags.is_on("no-cache") { Some("true") } else { step.text("no_cache")? };
        let given = SETTINGS.map(|(flag, key)| (key, self.flags.get(flag)));
        for (key, value) in
            [("target", step.text("target")?), ("no_cache", no_cache), ("network", network)]
                .into_iter()
                .chain(given)
        {
            if let Some(value) = value {
                build[key] = value.into();
            }
        }
        Ok(self.on_engine(build))
    }

    /// Translates the step's `artifacts` to the value of `extract`, and records their destinations.
    fn extract(&mut self, step: &Step) -> Result<Option<Value>> {
        let mut extract = Value::Null;
        for artifact in step.texts("artifacts")? {
            let (source, folder) = artifact.split_once(':').unwrap_or((artifact, "."));
            let name = Path::new(source).file_name().filter(|_| extract[source].is_null());
            let name = name.ok_or_else(|| {
                step.error(
                    format!("cannot copy `{artifact}`"),
                    "name a file or folder, and each only once",
                )
            })?;
            let target = join_paths(&self.in_work_directory(folder), &name.to_string_lossy());
            extract[source] = target.clone().into();
            let made = Path::new(&target).ancestors().filter(|path| path.file_name().is_some());
            self.artifacts.extend(made.map(|path| path.display().to_string()));
        }
        Ok(Some(extract).filter(Value::is_object))
    }

    fn in_work_directory(&self, path: &str) -> String {
        join_paths(self.flags.get("d").unwrap_or("."), path)
    }

    fn on_engine(&self, mut keys: Value) -> Value {
        if let Some(host) = self.flags.engine() {
            keys["host"] = host.into();
        }
        keys
    }
}

/// Joins paths as Go does: even an absolute `path` goes inside `folder`.
fn join_paths(folder: &str, path: &str) -> String {
    Path::new(folder)
        .join(path.trim_start_matches('/'))
        .components()
        .collect::<PathBuf>()
        .display()
        .to_string()
}

/// Splits a command at spaces, as Habitus does, with no shell and no quoting.
fn words(command: &str) -> Vec<&str> {
    command.trim().split(' ').collect()
}
