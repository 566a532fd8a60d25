//! Translates `artifacts`. playbook downloads the files that match, and then the action `collect`
//! arranges them in the results.

use importer_common::yaml::{Kind, Node, Place};
use playbook_sdk::{Result, Value, json};

use super::Translator;
use super::builder::merged;
use crate::actions::{Archive, INCOMING, MODES, Packing, Rule};
use crate::config::{Entry, Named, field};

pub struct Artifacts {
    /// The value of the playbook step's `artifacts` key.
    pub key: Value,
    root: &'static str,
    rules: Vec<Rule>,
}

impl Translator<'_> {
    /// Translates a step's `artifacts`. `root` is the path of the source as the step sees it.
    pub(super) fn artifacts(
        &mut self,
        written: &Named<Node>,
        root: &'static str,
    ) -> Result<Option<Artifacts>> {
        let mut rules = Vec::new();
        for entry in written {
            // Buildrunner passes the pattern to a shell, which splits it into words.
            for word in shlex::split(&entry.name).unwrap_or_else(|| vec![entry.name.clone()]) {
                rules.extend(self.rule(&word, entry, root)?);
            }
        }
        // Braces are literal in a shell's patterns, so they are escaped for playbook's globs.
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

    /// Translates one pattern. Returns `None`, with a warning, for a pattern outside the source.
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
            self.builder.warn(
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
                self.builder.warn(&properties.place, why);
            }
        }
        let Some(node) = properties.get("archive") else { return Ok(Archive::default()) };
        let text = |key| field::<Option<String>>(node, key);
        let compression = text("compression")?.unwrap_or("gz".into());
        let suffix = text("suffix")?;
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

    /// Adds the step that collects the artifacts, and returns its id. If a failure of the step that
    /// produces them ends the run, `producer` is that step's id, and `finally` collects them then.
    pub(super) fn collect(
        &mut self,
        name: &str,
        place: &Place,
        artifacts: Artifacts,
        producer: Option<&String>,
    ) -> String {
        let id = self.builder.id("artifacts", name);
        let step = json!({
            "name": format!("{name}: artifacts"), "action": "buildrunner.collect",
            "results": self.results,
            "folder": name, "root": artifacts.root.trim_start_matches('/'),
            "rules": artifacts.rules,
        });
        if let Some(producer) = producer {
            self.builder.add_finally(merged(
                json!({"when": format!("status.{producer} == 'failed'")}),
                step.clone(),
            ));
        }
        self.builder.add(place, merged(json!({"id": id}), step));
        id
    }
}
