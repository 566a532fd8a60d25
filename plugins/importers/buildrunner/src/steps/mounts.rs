//! Translates the keys that mount files into a container: `files`, `volumes_from` and `caches`.

use std::io::ErrorKind;
use std::path::Path;
use std::{env, fs};

use importer_common::yaml::{Kind, Node};
use playbook_sdk::{Map, Result, json};

use super::Translator;
use super::builder::unique_name;
use crate::access::Access;
use crate::config::{Container, Entry, Named, Read, suggestion};

/// Formats `path` as the source of a bind mount, so that it is not taken for a volume's name.
pub fn source(access: &Access, path: &str) -> String {
    match access.playbook_path(path) {
        path if path == "." || path.starts_with('/') => path,
        path => format!("./{path}"),
    }
}

/// Expands `$NAME` and `${NAME}` as Python's `expandvars` does, which leaves unset variables as
/// text.
pub fn expand_variables(path: &str) -> String {
    let mut parts = path.split('$');
    let mut filled = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let bare = || {
            part.split_at(
                part.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(part.len()),
            )
        };
        let (name, rest) =
            part.strip_prefix('{').and_then(|braced| braced.split_once('}')).unwrap_or_else(bare);
        filled += &env::var(name).map_or_else(|_| format!("${part}"), |value| value + rest);
    }
    filled
}

impl Translator<'_> {
    /// Validates the sources of `files`. Only the global configuration may name files outside the
    /// source.
    pub(super) fn check_files(&self, container: &Container) -> Result<()> {
        let aliases = &self.inputs.global.local_files;
        for Entry { name, place, .. } in
            container.files.iter().filter(|file| aliases.get(&file.name).is_none())
        {
            let path = self.inputs.access.relative(name);
            let may_appear = self.changes_source
                || path.as_ref().is_some_and(|path| Path::new(path).starts_with(&self.results));
            let why = match path.map(|path| fs::metadata(path).map_err(|error| error.kind())) {
                // The sandbox refuses to follow a link out of the working directory.
                None | Some(Err(ErrorKind::PermissionDenied)) => "leads out of the source",
                Some(Err(_)) if !may_appear => "is neither an alias nor a file of the source",
                _ => continue,
            };
            let hint = "give it an alias under `local-files` in the global configuration";
            return Err(place.error(format!("`{name}` of `files` {why}"), hint));
        }
        Ok(())
    }

    /// Translates an entry of `files` to a volume.
    pub(super) fn file_volume(&mut self, file: &Entry<String>) -> String {
        let access = self.inputs.access;
        let source = match self.inputs.global.local_files.get(&file.name) {
            None => source(access, &file.name),
            Some(value) if is_path(value, access) => source(access, &expand_variables(value)),
            Some(contents) => self.temporary_file(file, contents),
        };
        self.changes_source |= file.value.ends_with(":rw");
        format!("{source}:{}", file.value)
    }

    /// Adds the steps that write `contents` to a temporary file and remove it. Returns the file's
    /// path.
    fn temporary_file(&mut self, file: &Entry<String>, contents: &str) -> String {
        let default_folder = || {
            env::var("BUILDRUNNER_TEMPDIR").or_else(|_| env::var("TMPDIR")).unwrap_or("/tmp".into())
        };
        let folder = source(
            self.inputs.access,
            &self.inputs.global.temp_dir.clone().unwrap_or_else(default_folder),
        );
        let path = format!("{folder}/{}", unique_name(&self.builder.id("file", &file.name)));
        let contents = self.builder.secret_from_value("contents", &file.name, contents);
        let step = json!({
            "name": format!("write {}", file.name), "action": "sys_file", "path": path,
            "mode": "600", "contents": contents,
        });
        self.builder.add(&file.place, step);
        self.builder.add_finally(
            json!({"name": format!("remove {}", file.name), "run": ["rm", "-f", "--", path]}),
        );
        path
    }

    /// Translates `caches` to a map from each folder to its cache keys.
    pub(super) fn caches(&self, caches: &Named<Node>) -> Result<Map> {
        let cache = |Entry { name, value, .. }: &Entry<Node>| {
            Ok(match value.kind {
                Kind::List(_) => (name.clone(), Vec::<String>::read(value, name)?.into()),
                _ => (
                    String::given(value, name)?,
                    format!("{}-{name}", self.inputs.identity.project()).into(),
                ),
            })
        };
        caches.iter().map(cache).collect()
    }
}

/// Whether a value of `local-files` is a path, and not a file's contents.
fn is_path(value: &str, access: &Access) -> bool {
    let exists = || access.relative(value).is_some_and(|path| fs::metadata(path).is_ok());
    !value.contains('\n') && (value.starts_with(['/', '~', '.', '$']) || exists())
}

/// Translates `volumes_from`. `services` names the services that start before the container.
pub fn volumes_from(container: &Container, services: &[&str]) -> Result<Vec<String>> {
    let translate = |item: &String| {
        let (name, access) = item.split_once(':').unwrap_or((item, "rw"));
        if services.contains(&name) {
            return Ok(format!("{name}:{access}"));
        }
        let hint = if services.is_empty() {
            "add that service above".into()
        } else {
            suggestion(name, services)
        };
        Err(container
            .place
            .error(format!("`{name}` of `volumes_from` is no service that starts earlier"), &hint))
    };
    container.volumes_from.iter().map(translate).collect()
}
