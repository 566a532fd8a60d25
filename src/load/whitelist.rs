//! The whitelisted files, and the functions that they export.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use playbook_wire::{Action, Function};

use super::markers::Exports;
use super::{Callee, Found};
use crate::diagnostic::{Diagnostic, Diagnostics, Source, Span, did_you_mean, one_of};
use crate::spec::{self, Whitelisted};

/// Each file is read once, however many steps list it. `None` stands for one that was not.
#[derive(Default)]
pub struct Files(HashMap<PathBuf, Option<File>>);

struct File {
    /// Absolute, with symlinks resolved.
    path: PathBuf,
    exports: Exports,
}

impl Files {
    pub fn read(&mut self, whitelist: &[Whitelisted], problems: &mut Diagnostics) {
        for entry in whitelist {
            if !self.0.contains_key(&entry.path) {
                let file = File::read(entry, problems);
                self.0.insert(entry.path.clone(), problems.ok(file));
            }
        }
    }

    /// The function that the first file to export `name` means by it.
    pub fn find(&self, name: &str, span: &Span, whitelist: &[Whitelisted]) -> Found {
        let files = || whitelist.iter().filter_map(|entry| Some((entry, self.get(entry)?)));
        if let Some((entry, file, function)) =
            files().find_map(|(entry, file)| Some((entry, file, file.exports.get(name)?)))
        {
            let sys_path = entry.sys_path.iter().map(|path| resolve(path)).collect();
            return Ok(Some(Callee {
                action: Action::Python(Function {
                    source: file.path.clone(),
                    name: function.into(),
                    sys_path,
                }),
                label: format!("{function}@{}", entry.name),
            }));
        }
        if files().count() < whitelist.len() {
            return Ok(None);
        }
        if let Some(unmarked) = files().find_map(|(_, file)| file.exports.definition(name)) {
            return Err(Diagnostic::error(
                span,
                format!("the function `{name}` is not marked, so it cannot be called"),
            )
            .related(unmarked, format!("put `#[playbook({name})]` on the line above")));
        }
        let names = || files().flat_map(|(_, file)| file.exports.names());
        let fix = match did_you_mean(name, names()) {
            Some(suggestion) => suggestion,
            None if name.contains(' ') => "for a shell command, use `run`".into(),
            None if whitelist.is_empty() => {
                "list the file that defines it under `whitelist`".into()
            }
            None if names().next().is_none() => {
                format!("mark a function with `#[playbook({name})]`")
            }
            None => format!("use {}", one_of(names().take(12))),
        };
        Err(Diagnostic::error(span, format!("unknown action `{name}`")).label(fix))
    }

    /// The folders that the code of a whitelist is in.
    pub fn folders(&self, whitelist: &[Whitelisted]) -> Vec<PathBuf> {
        let own =
            whitelist.iter().filter_map(|entry| Some(self.get(entry)?.path.parent()?.to_owned()));
        own.chain(whitelist.iter().flat_map(|entry| &entry.sys_path).map(|path| resolve(path)))
            .collect()
    }

    fn get(&self, entry: &Whitelisted) -> Option<&File> {
        self.0.get(&entry.path)?.as_ref()
    }
}

impl File {
    fn read(entry: &Whitelisted, problems: &mut Diagnostics) -> Result<Self, Diagnostic> {
        let unreadable = |error: io::Error| {
            Diagnostic::error(&entry.span, format!("cannot read {}: {error}", entry.path.display()))
                .label("give a file's path, relative to this playbook")
        };
        let path = entry.path.canonicalize().map_err(unreadable)?;
        let bytes = std::fs::read(&path).map_err(unreadable)?;
        if entry.path.extension().is_none_or(|extension| extension != "py") {
            return Err(spec::not_built(
                &entry.span,
                "running functions from files other than `.py`",
            )
            .label("call it from a `run` step"));
        }
        if bytes.contains(&0) {
            return Err(Diagnostic::error(
                &entry.span,
                format!("Python cannot read {}: it may be in UTF-16", entry.name),
            )
            .label("save it as UTF-8"));
        }
        for folder in
            entry.sys_path.iter().filter(|folder| folder.is_relative() && !folder.exists())
        {
            let message = format!("the `sys_path` folder {} does not exist yet", folder.display());
            problems.push(
                Diagnostic::warning(&entry.span, message)
                    .help("a relative path starts from this playbook"),
            );
        }
        // Python reads the file itself, in whatever encoding it declares. Markers are ASCII.
        let text = crate::yaml::normalize(String::from_utf8_lossy(&bytes).into_owned());
        Ok(Self { path, exports: Exports::scan(&Source::file(&entry.path, text), problems) })
    }
}

/// A folder that is missing may be made by a step, or be the image's own.
fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned())
}
