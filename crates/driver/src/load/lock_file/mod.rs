//! `playbook.lock`: what the playbooks of a folder fetch, each with its digest, and the grants that
//! remote sub-workflows give.

mod format;
mod pins;
mod users;

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

pub use pins::{LockedImage, LockedPackages, PinId, Pins, Section};
use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec::PluginDeclaration;
use playbook_format::{paths, yaml};
use playbook_protocol::Failure;
use playbook_system::bounded;
pub use users::Claim;

const NAME: &str = "playbook.lock";

/// What a command does about the things that have no pin.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum LockMode {
    /// Images and packages are taken as they are now.
    #[default]
    Usual,
    /// `--locked`: they are refused, and the file is never written.
    Locked,
    /// `playbook lock`: they are listed, so that they can be pinned.
    Locking,
}

#[derive(Clone)]
pub struct LockFile {
    /// The path from the folder that the command was started in.
    pub path: PathBuf,
    /// The resolved path, which stays valid if an importer changes the working directory.
    location: PathBuf,
    /// The playbook's path from the folder of `location`.
    playbook: String,
    pub(crate) mode: LockMode,
    /// The playbook's path as it was typed, and the flags that can change what it needs.
    arguments: Vec<String>,
    /// The pins once they have been read, so that one run sees one state of the file.
    pins: OnceLock<Arc<Pins>>,
}

impl LockFile {
    /// The lock file in the folder of `playbook`. `flags` are the command-line flags that can
    /// change what the playbook needs.
    pub fn beside(playbook: &Path, flags: &[String]) -> Self {
        let path = playbook.with_file_name(NAME);
        let location = paths::resolve(&path);
        let folder = paths::resolve(&playbook.with_file_name("."));
        let from_lock = paths::between(location.parent().unwrap_or(&location), &folder);
        let name = from_lock.join(playbook.file_name().unwrap_or_default());
        let typed = playbook.to_string_lossy().into_owned();
        Self {
            path,
            location,
            playbook: name.to_string_lossy().into(),
            mode: LockMode::Usual,
            arguments: [&[typed], flags].concat(),
            pins: OnceLock::new(),
        }
    }

    #[must_use]
    pub fn in_mode(self, mode: LockMode) -> Self {
        Self { mode, ..self }
    }

    /// The lock file as it would be with these `pins`.
    #[must_use]
    pub fn holding(&self, pins: Pins) -> Self {
        Self { pins: Arc::new(pins).into(), ..self.clone() }
    }

    /// The command that pins all that the playbook needs, for messages.
    pub fn lock_command(&self) -> String {
        command_line(&["playbook", "lock"], &self.arguments)
    }

    /// The command that pins an image, up to the image's name.
    pub fn image_command(&self) -> String {
        command_line(&["playbook", "lock"], self.own_arguments()) + " --image"
    }

    /// The command that pins the playbook's plugins and sub-workflows, for messages.
    pub(super) fn fetch_command(&self) -> String {
        let start: &[_] = match self.mode {
            LockMode::Usual => &["playbook", "plugin", "fetch"],
            LockMode::Locked | LockMode::Locking => &["playbook", "lock"],
        };
        command_line(start, self.own_arguments())
    }

    /// The arguments without those for an importer, after which no flag could be added.
    fn own_arguments(&self) -> &[String] {
        self.arguments.split(|word| word == "--").next().unwrap_or_default()
    }

    /// Pins each remote plugin that has no `sha256` of its own to the digest in the lock file.
    pub fn apply(&self, declarations: &mut [PluginDeclaration], problems: &mut Diagnostics) {
        let mut pins = None;
        for declaration in
            declarations.iter_mut().filter(|declaration| declaration.needs_lock_entry())
        {
            let Some(pins) = pins.get_or_insert_with(|| self.read(problems)) else {
                declaration.source = None;
                continue;
            };
            declaration.pin = declaration
                .address()
                .and_then(|address| pins.plugins.get(&address.to_string()))
                .copied();
            declaration.fetch_command = Some(self.fetch_command());
        }
    }

    /// Returns `None` after reporting an error. A missing file has no pins.
    pub fn read(&self, problems: &mut Diagnostics) -> Option<Arc<Pins>> {
        if let Some(pins) = self.pins.get() {
            return Some(Arc::clone(pins));
        }
        let pins = self.read_file(problems)?;
        Some(Arc::clone(self.pins.get_or_init(|| pins.into())))
    }

    fn read_file(&self, problems: &mut Diagnostics) -> Option<Pins> {
        let is_in_place = paths::resolve(&self.path) == self.location;
        let path = if is_in_place { &self.path } else { &self.location };
        if path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Some(Pins::default());
        }
        let refused = |error: io::Error| Failure::invalid(error.to_string());
        problems.ok(bounded::refuse_pipe(path).map_err(refused))?;
        let mut file_problems = Diagnostics::default();
        let pins = yaml::read(path, &mut file_problems)
            .and_then(|root| file_problems.ok(format::read(&root)));
        let fix = format!("mend it, or remove it and run `{}`", self.lock_command());
        for problem in file_problems.in_file_order() {
            problems.push(problem.clone().help(&fix));
        }
        pins.filter(|_| file_problems.fault().is_none())
    }

    /// Applies `change` to the pins that the file has now, and replaces the file atomically if they
    /// differ then. Returns `None` after reporting an error.
    pub fn change<T>(
        &self,
        problems: &mut Diagnostics,
        change: impl FnOnce(&mut Pins) -> T,
    ) -> Option<T> {
        // The lock serialises concurrent commands, where the file system supports locks.
        let _lock = File::open(self.folder()).inspect(|folder| drop(folder.lock()));
        let mut pins = self.read_file(problems)?;
        let before = format::write(&pins);
        let outcome = change(&mut pins);
        let text = format::write(&pins);
        if text == before {
            return Some(outcome);
        }
        let name = self.path.display();
        let written = if self.mode == LockMode::Locked {
            Err(Failure::invalid(format!("{name} is not up to date, and --locked is given"))
                .hint(format!("to update it, run `{}`", self.lock_command())))
        } else {
            self.replace(&text)
                .map_err(|error| Failure::system(format!("cannot write {name}: {}", error.kind())))
        };
        problems.ok(written).map(|()| outcome)
    }

    fn replace(&self, text: &str) -> io::Result<()> {
        playbook_system::draft::clear(self.folder());
        let mut file = tempfile::Builder::new()
            .prefix(&playbook_system::draft::prefix())
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(self.folder())?;
        if let Ok(old) = fs::metadata(&self.location) {
            file.as_file().set_permissions(old.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        Ok(file.persist(&self.location).map(drop)?)
    }

    fn folder(&self) -> &Path {
        self.location.parent().unwrap_or(&self.location)
    }
}

fn command_line(start: &[&str], arguments: &[String]) -> String {
    let words = start.iter().copied().chain(arguments.iter().map(String::as_str));
    shlex::try_join(words).unwrap_or_default()
}
