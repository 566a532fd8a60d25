//! `playbook.lock`: the digest of each remote plugin and sub-workflow that the playbooks of a
//! folder use, and the grants that those sub-workflows give.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::fs::{File, Permissions};
use std::io;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::spec::PluginDeclaration;
use playbook_format::yaml::{Node, flow_text};
use playbook_format::{paths, spec, yaml};
use playbook_protocol::{Digest, Failure};

use super::remote_grants::{RecordedGrant, RecordedGrants};

const VERSION: &str = "1";

/// The longest key that is written plainly. YAML accepts a longer key only after a `?`.
const MAX_PLAIN_KEY: usize = 1000;

/// The digests of what is remote, by address.
#[derive(Default)]
pub struct Pins {
    pub plugins: BTreeMap<String, Digest>,
    pub playbooks: BTreeMap<String, Digest>,
    pub grants: RecordedGrants,
}

pub struct LockFile {
    pub path: PathBuf,
    /// The command that pins this playbook's plugins, for error messages.
    pub(super) command: String,
}

impl LockFile {
    /// The lock file in the folder of `playbook`. `flags` are the command-line flags that can
    /// change which plugins the playbook declares.
    pub fn beside(playbook: &Path, flags: &[String]) -> Self {
        let file = playbook.to_string_lossy();
        let words = ["playbook", "plugin", "fetch", &file]
            .into_iter()
            .chain(flags.iter().map(String::as_str));
        let command = shlex::try_join(words).unwrap_or_default();
        Self { path: playbook.with_file_name("playbook.lock"), command }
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
            declaration.fetch_command = Some(self.command.clone());
        }
    }

    /// Returns `None` after reporting an error. A missing file has no pins.
    pub(super) fn read(&self, problems: &mut Diagnostics) -> Option<Pins> {
        if self.path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        {
            return Some(Pins::default());
        }
        let mut file_problems = Diagnostics::default();
        let pins = yaml::read(&self.path, &mut file_problems)
            .and_then(|root| file_problems.ok(pins(&root)));
        for problem in file_problems.in_file_order() {
            problems.push(
                problem.clone().help(format!("mend it, or remove it and run `{}`", self.command)),
            );
        }
        pins.filter(|_| file_problems.fault().is_none())
    }

    /// Adds `new`, and keeps what the folder's other playbooks have pinned. Returns the address of
    /// the playbook and the name of the plugin for each grant that is wider than before.
    pub fn add(&self, new: Pins, problems: &mut Diagnostics) -> Vec<(String, String)> {
        let mut widened = Vec::new();
        if new.plugins.is_empty() && new.playbooks.is_empty() && new.grants.is_empty() {
            return widened;
        }
        let path = paths::resolve(&self.path);
        let folder = path.parent().unwrap_or(&path);
        // The lock serialises concurrent fetches, where the file system supports locks.
        let _lock = File::open(folder).inspect(|folder| drop(folder.lock()));
        let Some(mut pins) = self.read(problems) else { return widened };
        for (address, grants) in &new.grants {
            let recorded = pins.grants.entry(address.clone()).or_default();
            for grant in grants {
                if grant.clone().add_to(recorded) {
                    widened.push((address.clone(), grant.plugin().to_owned()));
                }
            }
        }
        if new.plugins.is_empty() && new.playbooks.is_empty() && widened.is_empty() {
            return widened;
        }
        // What was accepted for one version of a playbook is not accepted for the next.
        for address in new.playbooks.keys().filter(|address| pins.playbooks.contains_key(*address))
        {
            pins.grants.remove(address);
            pins.grants.extend(new.grants.get(address).map(|all| (address.clone(), all.clone())));
        }
        pins.plugins.extend(new.plugins);
        pins.playbooks.extend(new.playbooks);
        let text = format!(
            "# Written by `playbook plugin fetch`. Commit it.\nversion: {VERSION}\n{}{}{}",
            write_section("plugins", &pins.plugins),
            write_section("playbooks", &pins.playbooks),
            write_grants(&pins.grants)
        );
        let write = || {
            let mut file = tempfile::Builder::new()
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(folder)?;
            file.write_all(text.as_bytes())?;
            file.persist(&path).map(drop).map_err(io::Error::from)
        };
        problems.ok(write().map_err(|error| {
            Failure::system(format!("cannot write {}: {}", self.path.display(), error.kind()))
        }));
        widened
    }
}

fn write_key(address: &str) -> String {
    let key = flow_text(address);
    if key.len() > MAX_PLAIN_KEY { format!("? {key}\n  ") } else { key }
}

fn write_grants(grants: &RecordedGrants) -> String {
    let mut text = if grants.is_empty() { String::new() } else { "grants:\n".into() };
    for (address, recorded) in grants {
        let _ = writeln!(text, "  {}:", write_key(address));
        for grant in recorded {
            grant.write(&mut text);
        }
    }
    text
}

fn write_section(name: &str, pins: &BTreeMap<String, Digest>) -> String {
    let mut text = if pins.is_empty() { String::new() } else { format!("{name}:\n") };
    for (address, digest) in pins {
        let _ = writeln!(text, "  {}:\n    sha256: \"{digest}\"", write_key(address));
    }
    text
}

fn pins(root: &Node) -> Result<Pins, Diagnostic> {
    match root.get("version") {
        Some(version) if version.text() == Some(VERSION) => {}
        Some(version) => {
            let message = format!("this playbook reads only version {VERSION} of the lock file");
            return Err(Diagnostic::error(&version.span, message).label("upgrade playbook"));
        }
        None => return Err(Diagnostic::error(&root.span, "this lock file has no `version`")),
    }
    Ok(Pins {
        plugins: read_section(root, "plugins")?,
        playbooks: read_section(root, "playbooks")?,
        grants: read_grants(root)?,
    })
}

fn section<'a>(root: &'a Node, name: &str) -> Result<&'a [yaml::Entry], Diagnostic> {
    if let Some(section) = root.get(name).filter(|section| !section.is_map()) {
        return Err(Diagnostic::error(&section.span, format!("`{name}` must be a mapping")));
    }
    Ok(root.get_entries(name))
}

fn read_grants(root: &Node) -> Result<RecordedGrants, Diagnostic> {
    let read = |entry: &yaml::Entry| {
        let grants = entry.value.one_or_many().iter().map(RecordedGrant::read);
        Ok((entry.name().into(), grants.collect::<Result<_, _>>()?))
    };
    section(root, "grants")?.iter().map(read).collect()
}

fn read_section(root: &Node, name: &str) -> Result<BTreeMap<String, Digest>, Diagnostic> {
    let pin = |entry: &yaml::Entry| {
        let digest = entry.value.get("sha256").unwrap_or(&entry.key);
        Ok((entry.name().into(), spec::digest(digest.text().unwrap_or_default(), &digest.span)?))
    };
    section(root, name)?.iter().map(pin).collect()
}
