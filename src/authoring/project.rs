//! A plugin's folder.

use std::path::{Path, PathBuf};

use playbook_format::diagnostic::Diagnostics;
use playbook_format::pattern::Search;
use playbook_format::{paths, yaml};
use playbook_protocol::{Failure, Fault};

#[derive(Clone, Copy)]
pub enum Language {
    Rust,
    Python,
}

/// The source folder of a plugin, with the name from its `plugin.json`.
pub struct Project {
    /// Empty for the working directory.
    pub folder: PathBuf,
    pub name: String,
}

impl Language {
    pub fn main_file(self) -> &'static str {
        match self {
            Self::Rust => "src/lib.rs",
            Self::Python => "plugin.py",
        }
    }
}

impl Project {
    pub fn open(folder: &Path) -> Result<Self, Failure> {
        let folder = folder.strip_prefix(".").unwrap_or(folder).to_owned();
        let path = folder.join("plugin.json");
        if !path.exists() {
            return Err(Failure::new(Fault::Usage, format!("there is no {}", path.display()))
                .hint("give a plugin's folder, or make one with `playbook plugin new NAME`"));
        }
        let mut problems = Diagnostics::default();
        let root = yaml::read(&path, &mut problems).ok_or_else(|| problems.first_failure())?;
        let name = root.get_text("name").unwrap_or_default();
        check_name(name).map_err(|failure| Failure {
            message: format!("{}: {}", path.display(), failure.message),
            ..failure
        })?;
        Ok(Self { name: name.into(), folder })
    }

    pub fn wasm(&self) -> PathBuf {
        self.folder.join(format!("{}.wasm", self.name))
    }

    pub fn built(&self) -> Result<PathBuf, Failure> {
        Some(self.wasm()).filter(|path| path.exists()).ok_or_else(|| {
            Failure::invalid(format!("there is no {} yet", self.wasm().display()))
                .hint("run `playbook plugin build`")
        })
    }

    /// Like `built`, but the component must be newer than its source files.
    pub fn freshly_built(&self) -> Result<PathBuf, Failure> {
        let wasm = self.built()?;
        let modified = |path: &Path| path.metadata().and_then(|metadata| metadata.modified()).ok();
        let code = ["plugin.json", "Cargo.toml", "*.py", "src"].map(|glob| {
            format!("{}/{glob}", globset::escape(&paths::resolve(&self.folder).to_string_lossy()))
        });
        let files = code
            .iter()
            .map(|glob| Search::files(".".as_ref(), glob))
            .collect::<Result<Vec<_>, _>>()?;
        match files.iter().flatten().find(|path| modified(path) > modified(&wasm)) {
            Some(newer) => Err(Failure::invalid(format!(
                "{} is older than {}",
                wasm.display(),
                newer.display()
            ))
            .hint("run `playbook plugin test`, or name the .wasm file to push it as it is")),
            None => Ok(wasm),
        }
    }
}

/// Validates a plugin's name, which must work as a YAML key and as the name of a file, a crate and
/// a repository.
pub(super) fn check_name(name: &str) -> Result<(), Failure> {
    let is_word = |word: &str| {
        !word.is_empty() && word.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit())
    };
    let is_text =
        name.starts_with(char::is_alphabetic) && !["null", "true", "false"].contains(&name);
    if is_text && name.split(['-', '_']).all(is_word) {
        return Ok(());
    }
    Err(Failure::invalid(format!("`{name}` cannot be a plugin's `name`"))
        .hint("use lower-case words with `-` between them, such as `chat-notify`"))
}
