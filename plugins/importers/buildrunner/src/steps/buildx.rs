//! Translates the keys of a build that use the option syntax of buildx: caches and secrets.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::{Map, Result, json};

use super::Translator;
use crate::config::Build;
use crate::identity;

impl Translator<'_> {
    /// Returns the images to use as a build cache. Other kinds of cache only cause a warning, since
    /// the build works without them.
    pub(super) fn cache_images(&mut self, build: &Build) -> Vec<String> {
        let uses_buildx = !self.inputs.uses_legacy_builder || !build.platforms.is_empty();
        let global = self.inputs.global.docker_build_cache.as_ref().filter(|_| uses_buildx);
        if let Some(node) = build.cache_to.as_ref().or_else(|| global?.get("to")) {
            self.builder.warn(&node.place, "no cache is exported: the engine keeps its own");
        }
        let global_source =
            global.and_then(|cache| cache.get("from")).filter(|_| build.cache_from.is_empty());
        let mut images = Vec::new();
        for node in build.cache_from.iter().chain(global_source) {
            match cache_image(node) {
                Some(image) => images.push(image),
                None => {
                    self.builder
                        .warn(&node.place, "this cache is not used: only an image can be one");
                }
            }
        }
        images
    }

    pub(super) fn build_secrets(&mut self, build: &Build) -> Result<Map> {
        let mut secrets = Map::new();
        for written in &build.secrets {
            let id = option(written, "id").ok_or_else(|| {
                build.place.error(
                    format!("the secret `{written}` has no id"),
                    "write `id=NAME,src=FILE` or `id=NAME,env=VARIABLE`",
                )
            })?;
            let source = option(written, "src").or(option(written, "source"));
            let is_variable = option(written, "type")
                .map_or(source.is_none() && std::env::var_os(id).is_some(), |kind| kind == "env");
            let variable = option(written, "env").or(is_variable.then(|| source.unwrap_or(id)));
            let value = match variable.map(|name| (name, std::env::var(name))) {
                None => self.builder.secret("secret", id, json!({"file": source.unwrap_or(id)})),
                Some((name, Ok(value))) if identity::is_inherited(name) => {
                    self.builder.secret_from_value("secret", id, &value)
                }
                Some((name, Ok(_))) => self.builder.secret("secret", id, json!({"env": name})),
                Some((name, Err(_))) => {
                    self.builder.warn(
                        &build.place,
                        format!("{name} is not set, so the secret `{id}` is empty"),
                    );
                    String::new()
                }
            };
            secrets.insert(id.into(), value.into());
        }
        Ok(secrets)
    }
}

/// Looks up `key` in a list of options such as `id=a,src=b`.
fn option<'a>(options: &'a str, key: &str) -> Option<&'a str> {
    options.split(',').find_map(|option| option.trim().strip_prefix(key)?.strip_prefix('='))
}

fn cache_image(node: &Node) -> Option<String> {
    let (kind, image) = match &node.kind {
        Kind::Scalar { spelling: text, .. } if !text.contains('=') => (None, Some(text.as_str())),
        Kind::Scalar { spelling: text, .. } => (option(text, "type"), option(text, "ref")),
        _ => (node.spelling("type").ok()?, node.spelling("ref").ok()?),
    };
    image.filter(|_| kind.is_none_or(|kind| kind == "registry")).map(Into::into)
}
