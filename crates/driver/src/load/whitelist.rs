//! The whitelisted files, and the functions that they export.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, Diagnostics, Source, Span, did_you_mean, one_of};
use playbook_format::markers::Exports;
use playbook_format::paths::resolve;
use playbook_format::spec::Whitelisted;
use playbook_format::yaml;
use playbook_protocol::{Action, Blob, Function};
use playbook_sandbox::bundled;
use playbook_system::bounded;

use super::plugins::{LoadedPlugin, Plugins};
use super::{Callee, CalleeLookup};
use crate::environment::has_header;
use crate::policy::Policy;

/// The whitelisted files by path, so that each is read once however many steps list it. `None`
/// stands for a file that could not be loaded.
#[derive(Default)]
pub struct WhitelistedFiles(HashMap<PathBuf, Option<WhitelistedFile>>);

struct WhitelistedFile {
    /// The file's absolute path, with symlinks resolved.
    path: PathBuf,
    exports: Exports,
    /// Whether the file lists its packages, as PEP 723 describes.
    has_header: bool,
    /// `None` if the built-in Python runner runs the file.
    runner: Option<Runner>,
}

/// The plugin that runs a whitelisted file, and the file's text.
struct Runner {
    loaded: Arc<LoadedPlugin>,
    text: Blob,
}

impl WhitelistedFiles {
    pub async fn read(
        &mut self,
        whitelist: &[Whitelisted],
        plugins: &Plugins,
        policy: &Policy,
        problems: &mut Diagnostics,
    ) {
        for entry in whitelist {
            if !self.0.contains_key(&entry.path) {
                policy.driver().watchlist.add_file(&entry.path);
                let file = WhitelistedFile::read(entry, plugins, policy, problems).await;
                self.0.insert(entry.path.clone(), problems.ok(file).flatten());
            }
        }
    }

    /// Looks up the function `name` in the first file of `whitelist` that exports it.
    pub fn find(&self, name: &str, span: &Span, whitelist: &[Whitelisted]) -> CalleeLookup {
        let files = || whitelist.iter().filter_map(|entry| Some((entry, self.get(entry)?)));
        if let Some((entry, file, function)) =
            files().find_map(|(entry, file)| Some((entry, file, file.exports.get(name)?)))
        {
            return Ok(Some(file.callee(entry, function)));
        }
        if files().count() < whitelist.len() {
            return Ok(None);
        }
        if let Some((file, unmarked)) =
            files().find_map(|(_, file)| Some((file, file.exports.definition(name)?)))
        {
            let message = format!("the function `{name}` is not marked, so it cannot be called");
            let fix = format!("put `{}` on the line above", file.exports.marker(name));
            return Err(Diagnostic::error(span, message).related(unmarked, fix));
        }
        let names = || files().flat_map(|(_, file)| file.exports.names());
        let fix = match (did_you_mean(name, names()), files().next()) {
            (Some(suggestion), _) => suggestion,
            _ if name.contains(' ') => "for a shell command, use `run`".into(),
            (_, None) => "list the file that defines it under `whitelist`".into(),
            (_, Some((_, file))) if names().next().is_none() => {
                format!("mark a function with `{}`", file.exports.marker(name))
            }
            _ => format!("use {}", one_of(names().take(12))),
        };
        Err(Diagnostic::error(span, format!("unknown action `{name}`")).label(fix))
    }

    /// Whether a file exports `name`. An exported name is no plugin's action, even if it has a dot.
    pub fn exports(&self, name: &str, whitelist: &[Whitelisted]) -> bool {
        whitelist
            .iter()
            .any(|entry| self.get(entry).is_some_and(|file| file.exports.get(name).is_some()))
    }

    /// The folders of the files in `whitelist`, followed by their `sys_path` folders.
    pub fn folders(&self, whitelist: &[Whitelisted]) -> Vec<PathBuf> {
        let own =
            whitelist.iter().filter_map(|entry| Some(self.get(entry)?.path.parent()?.to_owned()));
        own.chain(whitelist.iter().flat_map(|entry| &entry.sys_path).map(|path| resolve(path)))
            .collect()
    }

    /// The file of the function that `action` calls, if that file has a PEP 723 header.
    pub fn script_of(&self, action: &Action) -> Option<PathBuf> {
        let (Action::Python(function) | Action::Runner { function, .. }) = action else {
            return None;
        };
        let mut files = self.0.values().flatten();
        files
            .any(|file| file.has_header && file.path == function.source)
            .then(|| function.source.clone())
    }

    fn get(&self, entry: &Whitelisted) -> Option<&WhitelistedFile> {
        self.0.get(&entry.path)?.as_ref()
    }
}

const MAX_BYTES: u64 = 64 << 20;

impl WhitelistedFile {
    /// Returns `Ok(None)` if the plugin that would run the file did not load.
    async fn read(
        entry: &Whitelisted,
        plugins: &Plugins,
        policy: &Policy,
        problems: &mut Diagnostics,
    ) -> Result<Option<Self>, Diagnostic> {
        let unreadable = |error: io::Error| {
            Diagnostic::error(&entry.span, format!("cannot read {}: {error}", entry.path.display()))
                .label("give a file's path, relative to this playbook")
        };
        let path = entry.path.canonicalize().map_err(unreadable)?;
        let bytes = bounded::read_regular(&path, MAX_BYTES).map_err(unreadable)?;
        for folder in
            entry.sys_path.iter().filter(|folder| folder.is_relative() && !folder.exists())
        {
            let message = format!("the `sys_path` folder {} does not exist yet", folder.display());
            problems.push(
                Diagnostic::warning(&entry.span, message)
                    .help("a relative path starts from this playbook"),
            );
        }
        let extension = entry.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let declared = plugins.loaded().find(|declared| declared.description.runs(&extension));
        let runner = match (declared, bundled::interpreter_for(&extension)) {
            (Some(declared), _) => Some(Arc::clone(declared)),
            _ if extension == "py" => {
                let source = python_source(entry, &bytes)?;
                let exports = Exports::scan(&source, &extension, problems);
                let has_header = has_header(&source.text);
                return Ok(Some(Self { path, exports, has_header, runner: None }));
            }
            _ if !plugins.all_loaded() => None,
            (None, Some(program)) => {
                LoadedPlugin::interpreters(program, &entry.span, policy, problems)
                    .await
                    .map(Arc::new)
            }
            (None, None) => {
                return Err(Diagnostic::error(
                    &entry.span,
                    format!("nothing can run {}", entry.name),
                )
                .label("declare a plugin that runs files with this extension")
                .help("without one, a file ends in .py, .sh, .js, .rb or .R"));
            }
        };
        let source = yaml::decode(&entry.path, bytes)?;
        let exports = Exports::scan(&source, &extension, problems);
        let text = Blob::new(source.text.clone().into());
        let has_header = extension == "py" && has_header(&source.text);
        Ok(runner.map(|loaded| Self {
            path,
            exports,
            has_header,
            runner: Some(Runner { loaded, text }),
        }))
    }

    fn callee(&self, entry: &Whitelisted, name: &str) -> Callee {
        let sys_path = entry.sys_path.iter().map(|path| resolve(path)).collect();
        let function = Function {
            source: self.path.clone(),
            name: name.into(),
            sys_path,
            shares_worker: false,
        };
        Callee {
            label: format!("{name}@{}", entry.name),
            plugin: self.runner.as_ref().map(|runner| Arc::clone(&runner.loaded)),
            action: match &self.runner {
                Some(Runner { loaded, text }) => {
                    Action::Runner { plugin: loaded.plugin.clone(), function, text: text.clone() }
                }
                None => Action::Python(function),
            },
        }
    }
}

/// Decodes a Python file lossily. That is enough to find the markers, which are ASCII, and Python
/// reads the file itself in the encoding that the file declares.
fn python_source(entry: &Whitelisted, bytes: &[u8]) -> Result<Arc<Source>, Diagnostic> {
    if bytes.contains(&0) {
        let message = format!("Python cannot read {}: it may be in UTF-16", entry.name);
        return Err(Diagnostic::error(&entry.span, message).label("save it as UTF-8"));
    }
    Ok(Source::file(&entry.path, yaml::normalize(String::from_utf8_lossy(bytes).into_owned())))
}
