//! `commit` and `push`.

use importer_common::yaml::{Node, Place};
use playbook_sdk::{Map, Result, Value, json};

use super::Translator;
use super::draft::{Draft, expression};
use crate::config::{Step, Target, field};
use crate::identity::as_tag;

/// What a step has made. Each image is a name, or an expression.
pub enum Image {
    Single(String),
    /// `all` has each platform with its image.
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

/// What is uploaded once all steps have succeeded.
#[derive(Default)]
pub struct Pushes {
    images: Vec<Push>,
    pub packages: Vec<(Place, Value)>,
}

struct Push {
    place: Place,
    step: String,
    image: Value,
    names: Vec<String>,
}

impl Pushes {
    /// A name goes to the last image that was given it.
    fn add(&mut self, push: Push) {
        for earlier in &mut self.images {
            earlier.names.retain(|name| !push.names.contains(name));
        }
        self.images.push(push);
    }

    pub fn add_to(self, draft: &mut Draft) {
        for Push { place, step, image, names } in
            self.images.into_iter().filter(|push| !push.names.is_empty())
        {
            draft.add(&place, json!({
                "name": format!("{step}: push"), "action": "sys_push", "image": image, "to": names,
            }));
        }
        for (place, step) in self.packages {
            draft.add(&place, step);
        }
    }
}

impl Translator<'_> {
    pub(super) fn publish(&mut self, name: &str, step: &Step, image: Option<&Image>) -> Result<()> {
        let Some(first) = step.push.iter().chain(&step.commit).next() else { return Ok(()) };
        let image = image.ok_or_else(|| {
            first.place.error("this step makes no image to tag", "add `build` or `run`")
        })?;
        let (id, names) =
            (self.draft.id("tag", name), self.names(step.push.iter().chain(&step.commit))?);
        let tag = json!({
            "id": id, "name": format!("{name}: tag"), "action": "sys_tag",
            "image": image.reference(), "to": names,
        });
        self.draft.add(&first.place, tag);
        if self.setting.flags.cleanup_images {
            let when = format!("status.{id} == 'ok'");
            self.draft.add_finally(json!({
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
            self.refuse_scan(target)?;
            let (repository, tags) = self.tags(target)?;
            let record = json!({
                "name": format!("{name}: list {repository}"), "action": "buildrunner.record_image",
                "results": self.results,
                "folder": name, "image": tagged, "platforms": platforms, "repository": repository,
                "image_tags": tags,
            });
            self.draft.add(&target.place, record);
        }
        if self.setting.flags.push {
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

    fn names<'t>(&self, targets: impl IntoIterator<Item = &'t Target>) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for target in targets {
            let (repository, tags) = self.tags(target)?;
            names.extend(tags.iter().map(|tag| format!("{repository}:{tag}")));
        }
        Ok(distinct(names))
    }

    /// After its repository.
    fn tags(&self, target: &Target) -> Result<(String, Vec<String>)> {
        let written = target.repository.to_lowercase();
        let (repository, own) = split_tag(&written);
        let default =
            (target.add_build_tag != Some(false)).then(|| self.setting.identity.default_tag());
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
        Ok((repository.into(), tags))
    }

    /// To go on without it would publish an image that was meant to be checked.
    fn refuse_scan(&self, target: &Target) -> Result<()> {
        let is_on = |scan: &Option<Node>| {
            scan.as_ref().map_or(Ok(None), |scan| field::<Option<bool>>(scan, "enabled"))
        };
        let usual = self.setting.flags.security_scan.or(is_on(&self.setting.global.security_scan)?);
        if is_on(&target.security_scan)?.or(usual) == Some(true) {
            let hint = "turn `security-scan` off, and run the scanner in a step of its own";
            return Err(target
                .place
                .error("a security scan is asked for, and those are not supported", hint));
        }
        Ok(())
    }
}

/// A colon before the last slash is that of a port.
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
