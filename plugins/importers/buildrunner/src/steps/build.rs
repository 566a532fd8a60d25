//! Translates the `build` of a step or a service, and `post-build`.

use std::path::Path;

use importer_common::yaml::Place;
use playbook_sdk::{Map, Result, Value, json};

use super::builder::{expression, merged};
use super::publish::Image;
use super::{BuildInputs, Translator};
use crate::config::{Build, Entry, locate};

impl Translator<'_> {
    /// Adds a build step for each platform of `build`.
    pub(super) fn build_all(&mut self, name: &str, build: &Build) -> Result<Image> {
        if build.platforms.is_empty() {
            return Ok(Image::Single(image_of(&self.build(name, build)?)));
        } else if let Some(key) = [("platform", &build.platform), ("import", &build.import)]
            .iter()
            .find_map(|(key, value)| value.is_some().then_some(key))
        {
            return Err(build
                .place
                .error(format!("a build cannot have both `platforms` and `{key}`"), "remove one"));
        }
        let BuildInputs { flags, global, identity, .. } = self.inputs;
        for (key, node) in [
            ("platform-builders", &global.platform_builders),
            ("build-registry", &global.build_registry),
        ] {
            if let Some(node) = node {
                self.builder.warn(
                    &node.place,
                    format!("`{key}` has no effect: one engine builds and holds all platforms"),
                );
            }
        }
        let mut platforms =
            flags.platform.as_ref().map_or(&build.platforms[..], std::slice::from_ref);
        let mut native = platforms
            .iter()
            .position(|platform| platform.starts_with(&identity.native_platform()))
            .unwrap_or(0);
        if flags.disable_multi_platform || global.disable_multi_platform == Some(true) {
            platforms = &platforms[native..=native];
            native = 0;
        }
        let mut all = Vec::new();
        for platform in platforms {
            let keys = self.build_keys(build, Some(platform))?;
            let id = self.add_build("build", &format!("{name} {platform}"), &build.place, keys);
            all.push((platform.clone(), image_of(&id)));
        }
        Ok(Image::Several { native: all[native].1.clone(), all })
    }

    /// Adds the step that builds for a single platform, and returns the step's id.
    pub(super) fn build(&mut self, name: &str, build: &Build) -> Result<String> {
        let platform = self.inputs.flags.platform.as_ref().or(build.platform.as_ref());
        let keys = match &build.import {
            Some(archive) => json!({"import": self.inputs.access.playbook_path(archive)}),
            None => self.build_keys(build, platform)?,
        };
        Ok(self.add_build("build", name, &build.place, keys))
    }

    /// Adds the step that builds on top of the image `base`, and returns the step's id. `more`
    /// holds further keys for the step.
    pub(super) fn post_build(
        &mut self,
        name: &str,
        build: &Build,
        base: &str,
        more: Value,
    ) -> Result<String> {
        if build.import.is_some() || !build.platforms.is_empty() {
            return Err(build.place.error(
                "`post-build` adds to one container, so it has no `import` or `platforms`",
                "remove that",
            ));
        }
        let text = self.dockerfile_text(build).map_err(|error| locate(&build.place, error))?;
        let mut keys = self.build_keys(build, build.platform.as_ref())?;
        keys["dockerfile"] = Value::Null;
        keys["inline"] = format!("FROM {base}\n{text}").into();
        keys["pull"] = "missing".into();
        Ok(self.add_build("post-build", name, &build.place, merged(keys, more)))
    }

    fn add_build(&mut self, role: &str, name: &str, place: &Place, keys: Value) -> String {
        let id = self.builder.id(&role.replace('-', "_"), name);
        let image = self.inputs.flags.cleanup_images.then(|| self.builder.scratch_image(&id));
        let step = json!({
            "id": id, "name": format!("{name}: {role}"), "action": "sys_build", "image": image,
        });
        self.builder.add(place, merged(step, keys));
        id
    }

    /// Returns the parameters of `sys_build` for one platform.
    fn build_keys(&mut self, build: &Build, platform: Option<&String>) -> Result<Value> {
        let access = self.inputs.access;
        if build.path.is_none() && build.dockerfile.is_none() && build.inject.is_empty() {
            return Err(build.place.error(
                "this build has nothing to build from",
                "add `path`, `dockerfile` or `inject`",
            ));
        }
        let (file, inline) = match &build.dockerfile {
            Some(written) if self.is_path(written) => (Some(access.playbook_path(written)), None),
            text => (None, text.as_ref()),
        };
        let context = match &build.path {
            Some(path) => access.playbook_path(path).into(),
            None if !build.inject.is_empty()
                || self.inputs.uses_legacy_builder && build.platforms.is_empty() =>
            {
                json!(false)
            }
            // buildx needs a context, so it gets the Dockerfile's folder.
            None => file
                .as_ref()
                .and_then(|file| file.rsplit_once('/'))
                .map_or(".", |(folder, _)| folder)
                .into(),
        };
        let mut args: Map = (build.buildargs.iter())
            .map(|argument| {
                (
                    argument.name.clone(),
                    argument.value.as_ref().map_or("None", |shown| &shown.0).into(),
                )
            })
            .collect();
        args.insert("DOCKER_REGISTRY".into(), self.inputs.global.registry().into());
        let text = self.dockerfile_text(build).unwrap_or_default();
        Ok(json!({
            "context": context, "dockerfile": file, "inline": inline,
            "inject": self.injected(build),
            "args": args, "target": build.target, "platform": platform,
            "pull": self.pull(build.pull, base_images(&text)), "no_cache": build.no_cache,
            "cache_from": self.cache_images(build), "build_secrets": self.build_secrets(build)?,
        }))
    }

    /// Whether `dockerfile` is a path, and not a Dockerfile's text. A single word counts as a path
    /// even if the file is missing, since an earlier step may write it.
    fn is_path(&self, dockerfile: &str) -> bool {
        !dockerfile.contains(char::is_whitespace)
            || !dockerfile.contains('\n') && self.inputs.access.is_file(dockerfile)
    }

    pub(super) fn dockerfile_text(&self, build: &Build) -> Result<String> {
        let injected = self.injected(build).into_iter().rev().find_map(|(source, place)| {
            let place = place.as_str()?;
            let is_named_so = Path::new(&source).ends_with("Dockerfile");
            (place.trim_start_matches("./") == "Dockerfile"
                || [".", "./"].contains(&place) && is_named_so)
                .then_some(source)
        });
        let path = match &build.dockerfile {
            Some(text) if !self.is_path(text) => return Ok(text.clone()),
            path => path.clone().or(injected),
        };
        self.inputs.access.read(
            &path.unwrap_or_else(|| format!("{}/Dockerfile", build.path.as_deref().unwrap_or("."))),
        )
    }

    /// Translates `inject` to a map from each source to its destination in the context.
    fn injected(&self, build: &Build) -> Map {
        let entry = |entry: &Entry<Option<String>>| {
            let source = self.inputs.access.playbook_path(&entry.name);
            let place = entry.value.as_deref().unwrap_or_default();
            match place.trim_start_matches('/') {
                // A folder with no destination becomes the root of the context.
                _ if place.is_empty() && Path::new(&source).is_dir() => {
                    (format!("{source}/*"), ".".into())
                }
                "" => (source, ".".into()),
                inside => (source, inside.into()),
            }
        };
        build.inject.iter().map(entry).collect()
    }
}

/// Returns the expression for the image that the build step `id` makes.
pub fn image_of(id: &str) -> String {
    expression(format!("steps.{id}.id"))
}

/// Returns the images that the `FROM` instructions of a Dockerfile name.
fn base_images(dockerfile: &str) -> impl Iterator<Item = &str> {
    dockerfile.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|word| word.eq_ignore_ascii_case("FROM"))?;
        words.find(|word| !word.starts_with("--"))
    })
}
