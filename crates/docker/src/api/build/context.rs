//! The files that a build may copy. Only their names are held in memory.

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
use playbook_system::file_tree::{LocalEntry, Walk};

const IGNORE_FILE: &str = ".dockerignore";

/// By their paths, in the order that BuildKit wants: a folder comes just before what is in it.
#[derive(Default)]
pub struct Context {
    pub(super) items: BTreeMap<PathBuf, Item>,
    /// Where it is on this machine.
    pub(super) root: PathBuf,
    /// Folders that are left out for that reason.
    pub unreadable: Vec<PathBuf>,
}

#[derive(Clone)]
pub(super) struct Item {
    pub contents: Contents,
    pub mode: u32,
    pub size: u64,
    /// In nanoseconds since 1970.
    pub modified: i64,
}

#[derive(Clone)]
pub(super) enum Contents {
    Folder,
    File(PathBuf),
    Text(String),
    Link(PathBuf),
}

impl Context {
    /// `own_rules` is the ignore file of the Dockerfile, which replaces the folder's if it is there.
    pub fn of(root: &Path, own_rules: Option<PathBuf>) -> Result<Self, Failure> {
        let rules =
            own_rules.into_iter().chain([root.join(IGNORE_FILE)]).find(|file| file.exists());
        let ignore = rules.map(|file| read_rules(&file)).transpose()?.unwrap_or_default();
        let mut context = Self { root: root.into(), ..Self::default() };
        context.add(root, Path::new(""), &ignore)?;
        Ok(context)
    }

    /// Adds a file or folder under `name`, over whatever has that name.
    pub fn add(&mut self, root: &Path, name: &Path, ignore: &Ignore) -> io::Result<()> {
        for found in Walk::new(root.into(), name.into()).ignoring(ignore) {
            match found {
                // The walk enters an excluded folder only for the exceptions in it.
                Ok(found) if found.metadata.is_dir() && ignore.excludes(&found.name) => {}
                Ok(found) => self.insert(found.name.clone(), Item::of(found)?),
                Err(folder) if folder.is_unlisted => {
                    self.unreadable.extend((!ignore.excludes(&folder.name)).then_some(folder.path));
                }
                Err(gone) if gone.source.kind() == ErrorKind::NotFound => {}
                Err(unreadable) => return Err(unreadable.source),
            }
        }
        Ok(())
    }

    /// Removes the items that are one of these `files`, under whatever name.
    pub fn leave_out(&mut self, files: &[PathBuf]) {
        self.items.retain(
            |_, item| !matches!(&item.contents, Contents::File(path) if files.contains(path)),
        );
    }

    pub(super) fn insert(&mut self, name: PathBuf, item: Item) {
        let is_folder = |item: &Item| matches!(item.contents, Contents::Folder);
        for folder in name.ancestors().skip(1).filter(|folder| *folder != Path::new("")) {
            if self.items.get(folder).is_some_and(is_folder) {
                break;
            }
            self.items.insert(
                folder.into(),
                Item { contents: Contents::Folder, mode: 0o755, size: 0, modified: 0 },
            );
        }
        if !is_folder(&item) && self.items.get(&name).is_some_and(is_folder) {
            self.items.retain(|path, _| !path.starts_with(&name));
        }
        if name != Path::new("") {
            self.items.insert(name, item);
        }
    }

    /// It changes whenever a file does.
    pub fn stamp(&self) -> String {
        let files = self.items.iter().map(|(name, item)| {
            let modified = if let Contents::Folder = item.contents { 0 } else { item.modified };
            (name.as_os_str(), item.mode, item.size, modified)
        });
        Digest::of(
            &playbook_protocol::frame::to_bytes(&files.collect::<Vec<_>>()).unwrap_or_default(),
        )
        .to_string()
    }

    /// For the classic builder, which takes the Dockerfile from the context, and then removes it if
    /// `.dockerignore` names it. Returns its name.
    pub(super) fn with_dockerfile(&mut self, text: &str) -> &'static str {
        const NAME: &str = ".playbook.Dockerfile";
        let text_of = |name: &str| {
            let mut text = String::new();
            self.items
                .get(Path::new(name))?
                .open()
                .ok()?
                .read_to_string(&mut text)
                .ok()
                .map(|_| text)
        };
        if text_of("Dockerfile").is_some_and(|own| own == text) {
            return "Dockerfile";
        }
        let rules = text_of(IGNORE_FILE).unwrap_or(IGNORE_FILE.into());
        self.insert(IGNORE_FILE.into(), Item::text(format!("{rules}\n{NAME}\n")));
        self.insert(NAME.into(), Item::text(text.into()));
        NAME
    }

    pub(super) fn pack(&self, archive: &mut tar::Builder<impl Write>) -> io::Result<()> {
        for (name, item) in &self.items {
            let kind = match &item.contents {
                Contents::Folder => EntryKind::Folder,
                Contents::Link(target) => EntryKind::Link(target.into()),
                Contents::File(_) | Contents::Text(_) => EntryKind::File,
            };
            let modified = Timestamp::from_seconds(item.modified.max(0) / 1_000_000_000);
            let stat = FileStat { mode: item.mode, size: item.size, modified };
            append(archive, &Entry { path: name.into(), kind, stat }, (0, 0), item.open()?)?;
        }
        Ok(())
    }
}

impl Item {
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

    /// It is always new, or BuildKit would take it for an earlier one of its size.
    pub fn text(text: String) -> Self {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            size: text.len() as u64,
            contents: Contents::Text(text),
            mode: 0o644,
            modified: now.as_nanos().try_into().unwrap_or(0),
        }
    }

    /// It gives exactly `size` bytes, even if the file has changed meanwhile.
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
