//! `artifacts`. Playbook fetches what matches, and then the action `collect` puts it in its place.

use importer_common::yaml::{Kind, Node, Place};
use playbook_sdk::{Result, Value, json};

use super::Translator;
use super::draft::joined;
use crate::actions::{Archive, INCOMING, MODES, Packing, Rule};
use crate::config::{Entry, Named, field};

pub struct Artifacts {
    /// The step's `artifacts`.
    pub key: Value,
    root: &'static str,
    rules: Vec<Rule>,
}

impl Translator<'_> {
    /// `root` is where the source is, as the step sees it.
    pub(super) fn artifacts(
        &mut self,
        written: &Named<Node>,
        root: &'static str,
    ) -> Result<Option<Artifacts>> {
        let mut rules = Vec::new();
        for entry in written {
            // Buildrunner hands it to a shell.
            for word in shlex::split(&entry.name).unwrap_or_else(|| vec![entry.name.clone()]) {
                rules.extend(self.rule(&word, entry, root)?);
            }
        }
        // In a shell's patterns, braces mean nothing.
        let path = |rule: &Rule| {
            format!("{root}/{}", rule.pattern.replace('{', "[{]").replace('}', "[}]"))
        };
        let paths: Vec<_> = rules.iter().map(path).collect();
        let key = json!({
            "paths": paths, "to": format!("{}/{INCOMING}", self.results), "optional": true,
            "modes": MODES, "overwrite": true,
        });
        Ok((!rules.is_empty()).then_some(Artifacts { key, root, rules }))
    }

    fn rule(
        &mut self,
        written: &str,
        Entry { place, value, .. }: &Entry<Node>,
        root: &str,
    ) -> Result<Option<Rule>> {
        if !matches!(value.kind, Kind::Map(_) | Kind::Null) {
            return Err(place.error(
                "an artifact's properties are a mapping",
                "write `NAME: VALUE` lines, or nothing",
            ));
        }
        let inside = written
            .strip_prefix(root)
            .filter(|rest| root.starts_with('/') && (rest.is_empty() || rest.starts_with('/')));
        let parts: Vec<_> =
            inside.unwrap_or(written).split('/').filter(|part| !["", "."].contains(part)).collect();
        if inside.is_none() && written.starts_with('/') || parts.contains(&"..") {
            self.draft.warn(
                place,
                format!("`{written}` is not collected, since it is outside the source"),
            );
            return Ok(None);
        }
        let rename: Option<String> = field(value, "rename")?;
        if rename.is_some() && written.contains('*') {
            return Err(place.error(
                format!("`rename` needs one file, and `{written}` may match several"),
                "name the file, or remove `rename`",
            ));
        }
        let archive = self.archive(value)?;
        if let Some(name) = rename
            .iter()
            .chain(&archive.name)
            .chain(&archive.suffix)
            .find(|name| name.contains('/') || *name == "..")
        {
            return Err(
                place.error(format!("`{name}` cannot be a file's name"), "leave out its folder")
            );
        }
        let mut pattern = if parts.is_empty() { ".".into() } else { parts.join("/") };
        while pattern.contains("**") {
            pattern = pattern.replace("**", "*");
        }
        Ok(Some(Rule {
            pattern,
            rename,
            uncompressed: field::<Option<String>>(value, "format")?
                .is_some_and(|format| format == "uncompressed"),
            unlisted: field::<Option<bool>>(value, "push")? == Some(false),
            archive,
            properties: value.value().as_object().cloned(),
        }))
    }

    fn archive(&mut self, properties: &Node) -> Result<Archive> {
        let misplaced =
            [("type", &["zip"][..]), ("compression", &["bz2", "xz", "lzma", "lzip", "lzop", "z"])];
        for (key, values) in misplaced {
            if properties.spelling(key).ok().flatten().is_some_and(|value| values.contains(&value))
            {
                let why = format!("this `{key}` packs nothing unless it is under `archive`");
                self.draft.warn(&properties.place, why);
            }
        }
        let Some(node) = properties.get("archive") else { return Ok(Archive::default()) };
        let text = |key| field::<Option<String>>(node, key);
        let (compression, suffix) = (text("compression")?.unwrap_or("gz".into()), text("suffix")?);
        let (packing, suffix) = match text("type")?.as_deref() {
            Some("zip") => (Some(Packing::Zip), ".zip".into()),
            Some("tar") | None => {
                let suffix = suffix.unwrap_or_else(|| format!(".tar.{compression}"));
                (Packing::of_tar(&compression, &suffix), suffix)
            }
            Some(other) => {
                return Err(node
                    .place
                    .error(format!("there is no archive type `{other}`"), "write `tar` or `zip`"));
            }
        };
        let packing = packing.ok_or_else(|| {
            node.place.error(
                format!("the compression `{compression}` is not supported"),
                "write `gz`, `bz2`, `xz`, `lzma` or `lzip`",
            )
        })?;
        Ok(Archive { name: text("name")?, suffix: Some(suffix), packing })
    }

    /// `stopping` is the id of the step that has them, if its failure ends the run. Returns the id
    /// of the step that collects them after a success.
    pub(super) fn collect(
        &mut self,
        name: &str,
        place: &Place,
        artifacts: Artifacts,
        stopping: Option<&String>,
    ) -> String {
        let id = self.draft.id("artifacts", name);
        let step = json!({
            "name": format!("{name}: artifacts"), "action": "buildrunner.collect",
            "results": self.results,
            "folder": name, "root": artifacts.root.trim_start_matches('/'),
            "rules": artifacts.rules,
        });
        if let Some(stopping) = stopping {
            self.draft.add_finally(joined(
                json!({"when": format!("status.{stopping} == 'failed'")}),
                step.clone(),
            ));
        }
        self.draft.add(place, joined(json!({"id": id}), step));
        id
    }
}
