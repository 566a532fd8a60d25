//! Translates `commit` and `push`, which tag a step's image and upload it.

use importer_common::yaml::{Node, Place};
use playbook_sdk::{Map, Result, Value, json};

use super::Translator;
use super::builder::{PlaybookBuilder, expression};
use crate::config::{Step, Target, field};
use crate::identity::as_tag;

/// The image that a step has made, as a name or an expression.
pub enum Image {
    Single(String),
    /// The images of a multi-platform build. `all` maps each platform to its image.
    Several {
        native: String,
        all: Vec<(String, String)>,
    },
}

impl Image {
    pub fn reference(&self) -> &str {
        match self {
            Self::Single(image) | Self::Several { native: image, .. } => image,
        }
    }
}

/// The images and packages that are uploaded once all steps have succeeded.
#[derive(Default)]
pub struct Pushes {
    images: Vec<Push>,
    pub packages: Vec<PackageUpload>,
}

/// A playbook step that uploads Python packages.
pub struct PackageUpload {
    pub place: Place,
    pub step: Value,
}

/// The repository of a `push` or `commit` item, and the tags that the image gets there.
struct TaggedRepository {
    repository: String,
    tags: Vec<String>,
}

struct Push {
    place: Place,
    step: String,
    image: Value,
    names: Vec<String>,
}

impl Pushes {
    /// Queues a push. If two images get the same name, only the later image is pushed under it.
    fn add(&mut self, push: Push) {
        for earlier in &mut self.images {
            earlier.names.retain(|name| !push.names.contains(name));
        }
        self.images.push(push);
    }

    pub fn add_to(self, builder: &mut PlaybookBuilder) {
        for Push { place, step, image, names } in
            self.images.into_iter().filter(|push| !push.names.is_empty())
        {
            builder.add(&place, json!({
                "name": format!("{step}: push"), "action": "sys_push", "image": image, "to": names,
            }));
        }
        for PackageUpload { place, step } in self.packages {
            builder.add(&place, step);
        }
    }
}

impl Translator<'_> {
    pub(super) fn publish(&mut self, name: &str, step: &Step, image: Option<&Image>) -> Result<()> {
        let Some(first) = step.push.iter().chain(&step.commit).next() else { return Ok(()) };
        let image = image.ok_or_else(|| {
            first.place.error("this step makes no image to tag", "add `build` or `run`")
        })?;
        let id = self.builder.id("tag", name);
        let names = self.names(step.push.iter().chain(&step.commit))?;
        let tag = json!({
            "id": id, "name": format!("{name}: tag"), "action": "sys_tag",
            "image": image.reference(), "to": names,
        });
        self.builder.add(&first.place, tag);
        if self.inputs.flags.cleanup_images {
            let when = format!("status.{id} == 'ok'");
            self.builder.add_finally(json!({
                "name": format!("{name}: remove"), "when": when, "action": "sys_rmi",
                "image": names,
            }));
        }
        self.committed.extend(names);

        let tagged = expression(format!("steps.{id}.id"));
        let platforms: Map = match image {
            Image::Single(_) => Map::new(),
            Image::Several { all, .. } => all
                .iter()
                .map(|(platform, image)| (platform.clone(), image.as_str().into()))
                .collect(),
        };
        for target in &step.push {
            self.reject_scan(target)?;
            let TaggedRepository { repository, tags } = self.tags(target)?;
            let record = json!({
                "name": format!("{name}: list {repository}"), "action": "buildrunner.record_image",
                "results": self.results,
                "folder": name, "image": tagged, "platforms": platforms, "repository": repository,
                "image_tags": tags,
            });
            self.builder.add(&target.place, record);
        }
        if self.inputs.flags.push {
            let image = if platforms.is_empty() {
                tagged.into()
            } else {
                platforms.into_values().collect()
            };
            let names = self.names(&step.push)?;
            self.pushes.add(Push { place: first.place.clone(), step: name.into(), image, names });
        }
        Ok(())
    }

    /// Returns every `REPOSITORY:TAG` of `targets`, without duplicates.
    fn names<'t>(&self, targets: impl IntoIterator<Item = &'t Target>) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for target in targets {
            let TaggedRepository { repository, tags } = self.tags(target)?;
            names.extend(tags.iter().map(|tag| format!("{repository}:{tag}")));
        }
        Ok(distinct(names))
    }

    fn tags(&self, target: &Target) -> Result<TaggedRepository> {
        let written = target.repository.to_lowercase();
        let (repository, own) = split_tag(&written);
        let default =
            (target.add_build_tag != Some(false)).then(|| self.inputs.identity.default_tag());
        let tags = distinct(
            own.into_iter()
                .chain(target.tags.iter().map(String::as_str))
                .map(as_tag)
                .chain(default)
                .collect(),
        );
        if tags.is_empty() {
            return Err(target.place.error(
                format!("`{repository}` would get no tag"),
                "add `tags`, or remove `add_build_tag`",
            ));
        }
        Ok(TaggedRepository { repository: repository.into(), tags })
    }

    /// Fails if a security scan is enabled. Ignoring it would publish an image that was never
    /// checked.
    fn reject_scan(&self, target: &Target) -> Result<()> {
        let is_on = |scan: &Option<Node>| {
            scan.as_ref().map_or(Ok(None), |scan| field::<Option<bool>>(scan, "enabled"))
        };
        let by_default =
            self.inputs.flags.security_scan.or(is_on(&self.inputs.global.security_scan)?);
        if is_on(&target.security_scan)?.or(by_default) == Some(true) {
            let hint = "turn `security-scan` off, and run the scanner in a step of its own";
            return Err(target
                .place
                .error("a security scan is asked for, and those are not supported", hint));
        }
        Ok(())
    }
}

/// Splits an image's name from its tag. A colon before the last slash belongs to a port.
fn split_tag(image: &str) -> (&str, Option<&str>) {
    image
        .rsplit_once(':')
        .filter(|(_, tag)| !tag.contains('/'))
        .map_or((image, None), |(name, tag)| (name, Some(tag)))
}

pub fn with_tag(image: &str) -> String {
    let (name, tag) = split_tag(image);
    format!("{name}:{}", tag.unwrap_or("latest")).to_lowercase()
}

fn distinct(texts: Vec<String>) -> Vec<String> {
    texts.into_iter().collect::<indexmap::IndexSet<_>>().into_iter().collect()
}
