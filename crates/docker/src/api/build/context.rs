//! The files that a build may copy. Their contents stay on disk until the builder reads them.

use std::collections::BTreeMap;
use std::io;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use playbook_format::pattern::Ignore;
use playbook_format::yaml;
use playbook_protocol::{Digest, Entry, EntryKind, Failure, FileStat, Timestamp};
use playbook_system::file_tree::archive::append;
use playbook_system::file_tree::{LinkedFiles, LocalEntry, Walk};

const IGNORE_FILE: &str = ".dockerignore";

/// The files and folders of a build's context.
#[derive(Default)]
pub struct BuildContext {
    /// Sorted by path, which is the order that BuildKit wants: each folder just before its
    /// contents.
    pub(super) entries: BTreeMap<PathBuf, ContextEntry>,
    /// The context's folder on this machine.
    pub(super) root: PathBuf,
    /// The folders that are left out because they cannot be listed.
    pub unreadable: Vec<PathBuf>,
}

/// A file, folder or link in a build's context.
#[derive(Clone)]
pub(super) struct ContextEntry {
    pub contents: Contents,
    pub mode: u32,
    pub size: u64,
    /// The modification time, in nanoseconds since 1970.
    pub modified: i64,
}

/// Where the contents of a context's entry come from.
#[derive(Clone)]
pub(super) enum Contents {
    Folder,
    File(PathBuf),
    Text(String),
    Link(PathBuf),
}

impl BuildContext {
    /// Lists `root`. If the Dockerfile's ignore file `dockerfile_rules` exists, that file replaces
    /// the folder's `.dockerignore`.
    pub fn of(root: &Path, dockerfile_rules: Option<PathBuf>) -> Result<Self, Failure> {
        let rules =
            dockerfile_rules.into_iter().chain([root.join(IGNORE_FILE)]).find(|file| file.exists());
        let ignore = rules.map(|file| read_rules(&file)).transpose()?.unwrap_or_default();
        let mut context = Self { root: root.into(), ..Self::default() };
        context.add(root, Path::new(""), &ignore)?;
        Ok(context)
    }

    /// Adds the file or folder `root` under `name`, and replaces any entry of that name.
    pub fn add(&mut self, root: &Path, name: &Path, ignore: &Ignore) -> io::Result<()> {
        for found in Walk::new(root.into(), name.into()).ignoring(ignore) {
            match found {
                // The walk enters an excluded folder only for the exceptions in it.
                Ok(found) if found.metadata.is_dir() && ignore.excludes(&found.name) => {}
                Ok(found) => self.insert(found.name.clone(), ContextEntry::of(found)?),
                Err(folder) if folder.is_unlisted => {
                    if !ignore.excludes(&folder.name) {
                        self.unreadable.push(folder.path);
                    }
                }
                Err(gone) if gone.source.kind() == ErrorKind::NotFound => {}
                Err(unreadable) => return Err(unreadable.source),
            }
        }
        Ok(())
    }

    /// Removes the entries that are read from any of `files`, whatever their names in the context.
    pub fn leave_out(&mut self, files: &[PathBuf]) {
        let linked = LinkedFiles::among(files);
        self.entries.retain(|_, entry| match &entry.contents {
            Contents::File(path) => !files.contains(path) && !linked.contains(path),
            _ => true,
        });
    }

    pub(super) fn insert(&mut self, name: PathBuf, entry: ContextEntry) {
        let is_folder = |entry: &ContextEntry| matches!(entry.contents, Contents::Folder);
        for folder in name.ancestors().skip(1).filter(|folder| *folder != Path::new("")) {
            if self.entries.get(folder).is_some_and(is_folder) {
                break;
            }
            self.entries.insert(
                folder.into(),
                ContextEntry { contents: Contents::Folder, mode: 0o755, size: 0, modified: 0 },
            );
        }
        if !is_folder(&entry) && self.entries.get(&name).is_some_and(is_folder) {
            self.entries.retain(|path, _| !path.starts_with(&name));
        }
        if name != Path::new("") {
            self.entries.insert(name, entry);
        }
    }

    /// Returns a digest of the entries' metadata, which changes whenever a file does.
    pub fn stamp(&self) -> String {
        let files = self.entries.iter().map(|(name, entry)| {
            let modified = if let Contents::Folder = entry.contents { 0 } else { entry.modified };
            (name.as_os_str(), entry.mode, entry.size, modified)
        });
        Digest::of(
            &playbook_protocol::frame::to_bytes(&files.collect::<Vec<_>>()).unwrap_or_default(),
        )
        .to_string()
    }

    /// Adds the Dockerfile to the context, and returns its name there. The classic builder reads
    /// the Dockerfile from the context, and then removes it if `.dockerignore` names it.
    pub(super) fn with_dockerfile(&mut self, text: &str) -> &'static str {
        const NAME: &str = ".playbook.Dockerfile";
        let text_of = |name: &str| {
            let mut text = String::new();
            self.entries
                .get(Path::new(name))?
                .open()
                .ok()?
                .read_to_string(&mut text)
                .ok()
                .map(|_| text)
        };
        if text_of("Dockerfile").is_some_and(|existing| existing == text) {
            return "Dockerfile";
        }
        let rules = text_of(IGNORE_FILE).unwrap_or(IGNORE_FILE.into());
        self.insert(IGNORE_FILE.into(), ContextEntry::text(format!("{rules}\n{NAME}\n")));
        self.insert(NAME.into(), ContextEntry::text(text.into()));
        NAME
    }

    pub(super) fn pack(&self, archive: &mut tar::Builder<impl Write>) -> io::Result<()> {
        for (name, entry) in &self.entries {
            let kind = match &entry.contents {
                Contents::Folder => EntryKind::Folder,
                Contents::Link(target) => EntryKind::Link(target.into()),
                Contents::File(_) | Contents::Text(_) => EntryKind::File,
            };
            let modified = Timestamp::from_seconds(entry.modified.max(0) / 1_000_000_000);
            let stat = FileStat { mode: entry.mode, size: entry.size, modified };
            append(archive, &Entry { path: name.into(), kind, stat }, (0, 0), entry.open()?)?;
        }
        Ok(())
    }
}

impl ContextEntry {
    fn of(LocalEntry { path, metadata, .. }: LocalEntry) -> io::Result<Self> {
        let (contents, size) = match metadata.file_type() {
            kind if kind.is_dir() => (Contents::Folder, 0),
            kind if kind.is_file() => (Contents::File(path), metadata.len()),
            _ => (Contents::Link(fs_err::read_link(path)?), 0),
        };
        let modified =
            metadata.mtime().saturating_mul(1_000_000_000).saturating_add(metadata.mtime_nsec());
        Ok(Self { contents, mode: metadata.mode() & 0o7777, size, modified })
    }

    /// A file that holds `text`. The modification time is the current time, or BuildKit would
    /// mistake the file for an earlier one of the same size.
    pub fn text(text: String) -> Self {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            size: text.len() as u64,
            contents: Contents::Text(text),
            mode: 0o644,
            modified: now.as_nanos().try_into().unwrap_or(0),
        }
    }

    /// Returns a reader of exactly `size` bytes, even if the file has changed since it was listed.
    pub fn open(&self) -> io::Result<impl Read> {
        let contents: Box<dyn Read> = match &self.contents {
            Contents::File(path) => Box::new(fs_err::File::open(path)?),
            Contents::Text(text) => Box::new(text.as_bytes()),
            _ => Box::new(io::empty()),
        };
        Ok(contents.chain(io::repeat(0)).take(self.size))
    }
}

fn read_rules(file: &Path) -> Result<Ignore, Failure> {
    Ignore::new(yaml::read_text(file)?.lines()).map_err(|(index, why)| {
        Failure::invalid(format!("{}:{}: {why}", file.display(), index + 1))
            .hint("close each `[`, and put a pattern after a `!`")
    })
}
