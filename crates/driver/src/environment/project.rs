//! Reads a project that has a uv.lock or a pixi.lock.

use std::path::Path;

use playbook_format::expression::Unresolved;
use playbook_protocol::{Digest, Project, Tool};

use super::reader::{Reader, tidy};

/// The files of a project that decide its environment.
const UV_FILES: [&str; 4] = ["uv.lock", "pyproject.toml", "uv.toml", ".python-version"];
const PIXI_FILES: [&str; 4] = ["pixi.lock", "pixi.toml", "pyproject.toml", ".pixi/config.toml"];

impl Reader<'_> {
    pub(super) fn add_project(&mut self, folder: &Path) -> Result<(), Unresolved> {
        let name = folder.display();
        let has = |file: &str| self.exists(&folder.join(file));
        let (tool, files) = if has("pixi.lock") && (has("pixi.toml") || !has("uv.lock")) {
            (Tool::Pixi, PIXI_FILES)
        } else if has("uv.lock") {
            (Tool::Uv, UV_FILES)
        } else if !self.base.join(folder).is_dir() {
            let fix = "name the folder that holds a uv.lock or a pixi.lock";
            return Err(self.error(format!("the `project` {name} is not a folder"), fix));
        } else {
            let tool = if has("pixi.toml") { "pixi" } else { "uv" };
            let fix = format!("run `{tool} lock` there; in a workspace, name its top folder");
            return Err(
                self.error(format!("the `project` {name} has no uv.lock or pixi.lock"), &fix)
            );
        };
        if tool == Tool::Pixi && self.spec.python.is_some() {
            let message = format!("the pixi project {name} chooses its own Python");
            return Err(self.error(message, "remove `version` and `path`"));
        }
        let files: Vec<_> =
            files.into_iter().filter(|it| has(it)).map(|it| folder.join(it)).collect();
        let texts = files.iter().map(|file| (self.read)(file)).collect::<Result<Vec<_>, _>>()?;
        self.needed_paths.extend(files);
        let mut digests: Vec<_> = texts.iter().map(|text| text.digest).collect();
        let lock = &texts[0].source.text;
        let manifest = texts.get(1).map_or("", |text| &text.source.text);
        let mut is_tied = false;
        if tool == Tool::Uv {
            for (kind, path) in lock.lines().filter_map(uv_source) {
                let path = folder.join(path);
                if kind != "virtual" {
                    self.add_local(&path, kind == "editable");
                } else if self.exists(&path.join("pyproject.toml")) {
                    digests.push((self.read)(&path.join("pyproject.toml"))?.digest);
                }
            }
        } else {
            // pixi.lock does not say which packages are editable.
            let mut with_paths =
                manifest.lines().filter(|line| line.replace(' ', "").contains("path="));
            let are_editable =
                with_paths.all(|line| line.replace(' ', "").contains("editable=true"));
            for path in lock.lines().filter_map(pixi_source) {
                self.add_local(&folder.join(path), are_editable);
            }
            for script in activation_scripts(manifest).iter().map(|script| folder.join(script)) {
                digests.push((self.read)(&script)?.digest);
                self.needed_paths.push(script);
            }
            is_tied = manifest.contains("activation") || !self.recipe.local.is_empty();
        }
        let digest = Digest::of(&digests.iter().flat_map(|it| it.0).collect::<Vec<_>>());
        self.recipe.project = Some(Project { folder: tidy(folder), tool, digest, is_tied });
        Ok(())
    }
}

/// Reads a line of uv.lock such as `source = { editable = "lib" }`. Parsing the whole file would
/// cost more than a step does.
fn uv_source(line: &str) -> Option<(&str, &str)> {
    let (kind, rest) = line.strip_prefix("source = { ")?.split_once(" = \"")?;
    let is_local = ["editable", "directory", "path", "virtual"].contains(&kind);
    Some((kind, rest.split_once('"')?.0)).filter(|_| is_local)
}

/// Reads a line of pixi.lock such as `- pypi: ./lib`.
fn pixi_source(line: &str) -> Option<&str> {
    let (kind, place) = line.strip_prefix("- ")?.split_once(": ")?;
    let place = place.rsplit(" @ ").next()?.trim_matches(['\'', '"']);
    let is_built = [".conda", ".tar.bz2"].iter().any(|ending| place.ends_with(ending));
    let is_package = kind == "pypi" || kind.starts_with("conda");
    (is_package && !is_built && !place.contains("://")).then_some(place)
}

/// The scripts under each `activation` of a pixi manifest, apart from those for Windows.
fn activation_scripts(manifest: &str) -> Vec<String> {
    let parsed = manifest.contains("activation").then(|| manifest.parse::<toml::Table>().ok());
    let mut pending = Vec::from_iter(parsed.flatten());
    let mut scripts = Vec::new();
    while let Some(table) = pending.pop() {
        let listed = table.get("activation").and_then(|it| it.get("scripts")?.as_array());
        let paths = listed.into_iter().flatten().filter_map(toml::Value::as_str).map(String::from);
        scripts
            .extend(paths.filter(|path| Path::new(path).extension().is_none_or(|it| it != "bat")));
        pending.extend(table.values().filter_map(|value| value.as_table().cloned()));
    }
    scripts
}
