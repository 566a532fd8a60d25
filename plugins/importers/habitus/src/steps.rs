//! The steps that do what those of Habitus do.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use importer_common::quoted;
use playbook_sdk::{Result, Value, json};

use crate::flags::Flags;
use crate::manifest::{Manifest, Step};
use crate::naming;
use crate::secrets::{self, Server};

/// The step that tells which artifacts were not there before.
const SURVEY: &str = "new_artifacts";

/// Keys of `sys_build`, by their flags.
const SETTINGS: [(&str, &str); 4] = [
    ("network", "network"),
    ("docker-memory", "memory"),
    ("docker-cpuset-cpus", "cpuset"),
    ("docker-cpu-shares", "cpu_shares"),
];

struct Translation<'a> {
    manifest: &'a Manifest<'a>,
    flags: &'a Flags,
    server: Option<&'a Server>,
    /// Where those so far land, and the folders above.
    artifacts: BTreeSet<String>,
}

/// With the line of each.
pub fn all(
    manifest: &Manifest,
    flags: &Flags,
    server: Option<&Server>,
    warnings: &mut Vec<String>,
) -> Result<(Vec<Value>, Vec<usize>)> {
    let mut translation = Translation { manifest, flags, server, artifacts: BTreeSet::new() };
    let tidies = !flags.is_on("keep-artifacts")
        && manifest.steps().any(|step| step.keys["artifacts"].get(0).is_some());
    let mut ids = vec![SURVEY.to_owned(), secrets::ID.into(), "run".into()];
    let mut barrier: Vec<String> = server
        .map(|_| secrets::ID)
        .into_iter()
        .chain(tidies.then_some(SURVEY))
        .map(Into::into)
        .collect();
    let mut made = Vec::new();
    for level in &manifest.levels {
        let mut ends = Vec::new();
        for step in level {
            let mut needs = barrier.clone();
            for (role, keys) in translation.chain(step, warnings)? {
                let mut id = format!("{}{role}", step.key)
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
                made.push((whole, step.line));
            }
            ends.append(&mut needs);
        }
        barrier = ends;
    }
    if tidies {
        let (survey, removal) = tidying(&translation.artifacts);
        made.insert(0, (survey, 1));
        made.push((removal, 1));
    }
    let intermediates =
        manifest.steps().filter(|step| step.is_intermediate && !flags.is_on("keep-all"));
    let intermediates: Vec<_> =
        intermediates.map(|step| naming::image(&step.image, flags)).collect();
    if !intermediates.is_empty() {
        made.push((translation.on_engine(json!({"action": "sys_rmi", "image": intermediates})), 1));
    }
    Ok(made.into_iter().unzip())
}

/// Which are new is found out by the run, so that a playbook imported long ago removes no one's files.
fn tidying(paths: &BTreeSet<String>) -> (Value, Value) {
    let (mut survey, mut removal) = (String::from("exec >$PLAYBOOK_OUTPUT\n"), String::new());
    for (path, n) in paths.iter().map(|path| quoted(path)).zip(1..) {
        let _ =
            writeln!(survey, "test -e {path} || test -L {path} && echo a{n}=old || echo a{n}=new");
        let path = importer_common::literal(&path);
        let _ = writeln!(removal, "test ${{{{ steps.{SURVEY}.a{n} }}}} = old || rm -rf -- {path}");
    }
    let survey = json!({"id": SURVEY, "name": "See which artifacts are new", "run": importer_common::literal(&survey)});
    (survey, json!({"name": "Remove the new artifacts", "run": removal}))
}

impl Translation<'_> {
    /// What one step becomes, each with the end of its id.
    fn chain(&mut self, step: &Step, warnings: &mut Vec<String>) -> Result<Vec<(String, Value)>> {
        let image = naming::image(&step.image, self.flags);
        let mut chain = vec![(String::new(), self.build(step, &image)?)];
        let container = |keys: Value| {
            let mut container = self.on_engine(keys);
            (container["image"], container["pull"], container["workspace"]) =
                (image.clone().into(), "never".into(), "none".into());
            container
        };
        let cleanups = step.texts("cleanup/commands")?;
        if !cleanups.is_empty() && !self.flags.is_on("no-cleanup") {
            let mut docker = container(json!({"impersonate": "root", "reuse": true}));
            for (command, number) in cleanups.iter().zip(1..) {
                chain.push((
                    format!("_cleanup_{number}"),
                    json!({"run": words(command), "on_failure": "continue", "docker": docker}),
                ));
            }
            docker["commit"] = image.clone().into();
            chain.push(("_commit".into(), json!({"run": ":", "docker": docker})));
            let squash = json!({
                "action": "sys_build",
                "image": image,
                "inline": format!("FROM {image}"),
                "context": false,
                "squash": true,
            });
            chain.push(("_squash".into(), self.on_engine(squash)));
        }
        let docker = container(json!({"impersonate": false}));
        if let (Some(extract), Some((_, last))) = (self.extract(step)?, chain.last_mut()) {
            last["extract"] = extract;
        }
        if let Some(command) = step.text("command")? {
            chain.push(("_command".into(), json!({"run": words(command), "docker": docker})));
        }
        match step.text("after_build_command")? {
            Some(command) if self.flags.is_on("after-build-commands") => {
                chain.push(("_after".into(), json!({"run": command, "shell": "/bin/sh -c"})));
            }
            Some(_) => warnings
                .push(step.says("runs its `after_build_command` only with --after-build-commands")),
            None => {}
        }
        Ok(chain)
    }

    fn build(&self, step: &Step, image: &str) -> Result<Value> {
        let context = self.in_work_directory(step.text("context")?.unwrap_or("."));
        let dockerfile = inside(&context, step.text("dockerfile")?.unwrap_or("Dockerfile"));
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
            let target = inside(&self.in_work_directory(folder), &name.to_string_lossy());
            extract[source] = target.clone().into();
            let made = Path::new(&target).ancestors().filter(|path| path.file_name().is_some());
            self.artifacts.extend(made.map(|path| path.display().to_string()));
        }
        Ok(Some(extract).filter(Value::is_object))
    }

    fn in_work_directory(&self, path: &str) -> String {
        inside(self.flags.get("d").unwrap_or("."), path)
    }

    fn on_engine(&self, mut keys: Value) -> Value {
        if let Some(host) = self.flags.engine() {
            keys["host"] = host.into();
        }
        keys
    }
}

/// As Go joins paths: even an absolute one goes inside.
fn inside(folder: &str, path: &str) -> String {
    Path::new(folder)
        .join(path.trim_start_matches('/'))
        .components()
        .collect::<PathBuf>()
        .display()
        .to_string()
}

/// There is no shell, and no quoting.
fn words(command: &str) -> Vec<&str> {
    command.trim().split(' ').collect()
}
