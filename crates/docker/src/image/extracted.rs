//! Remembers which files `extract` has put at a destination, so that it destroys no others.
//!
//! The record of a destination is `HEADER`, and then a line for each file with the digests of its
//! path and of its contents.

use std::collections::BTreeMap;
use std::fs::DirBuilder;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use fs_err as fs;
use playbook_agent::actions::digest_of_file;
use playbook_protocol::Digest;
use playbook_system::file_tree::{TreeReceiver, Walk, within};
use playbook_system::folders;
use playbook_system::run_context::RunContext;

const HEADER: &str = "playbook extracted 1\n";

/// Renames each file that the tree of `receiver` would replace, unless an earlier extraction has put
/// it there or the new one is the same. Returns the old and the new path of each.
pub fn make_room(
    receiver: &TreeReceiver,
    destination: &Path,
    run: &RunContext,
) -> io::Result<Vec<(PathBuf, PathBuf)>> {
    let record = folders::state(run).map(|state| state.join("extracted").join(key(destination)));
    let text = record.as_ref().and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default();
    let lines = text.strip_prefix(HEADER).unwrap_or_default().lines();
    let pairs = lines.filter_map(|line| line.split_once(' '));
    let mut known: BTreeMap<_, _> =
        pairs.filter_map(|(path, it)| Some((path.to_owned(), Digest::parse(it)?))).collect();
    let mut moved = Vec::new();
    for incoming in Walk::new(receiver.tree(), PathBuf::new()) {
        let incoming = incoming.map_err(|unreadable| unreadable.source)?;
        let path = within(destination, &incoming.name);
        let new = digest_of_regular(&incoming.path);
        // A link above the path is replaced as a whole, and what it leads to stays as it is.
        let mut above = path.ancestors().take_while(|above| above.starts_with(destination));
        if path.is_file() && !above.any(Path::is_symlink) {
            let old = digest_of_regular(&path);
            if old.is_none() || old != new && old.as_ref() != known.get(&key(&path)) {
                let backup = free_backup_path(&path);
                fs::rename(&path, &backup)?;
                moved.push((path.clone(), backup));
            }
        }
        known.extend(new.map(|new| (key(&path), new)));
    }
    // Without the record, the next extraction only keeps more files.
    let _ = record.map(|record| write(&record, &known));
    Ok(moved)
}

/// The digest of the file at `path`. `None` if it is no regular file, or cannot be read.
fn digest_of_regular(path: &Path) -> Option<Digest> {
    path.symlink_metadata().ok().filter(std::fs::Metadata::is_file)?;
    digest_of_file(path).ok()
}

fn key(path: &Path) -> String {
    Digest::of(path.as_os_str().as_encoded_bytes()).to_string()
}

/// The first of `PATH.~1~`, `PATH.~2~` and so on that is free, as `cp --backup=numbered` names them.
fn free_backup_path(path: &Path) -> PathBuf {
    let mut paths = (1..u32::MAX).map(|number| path.with_added_extension(format!("~{number}~")));
    paths.find(|path| path.symlink_metadata().is_err()).unwrap_or_default()
}

fn write(record: &Path, files: &BTreeMap<String, Digest>) -> io::Result<()> {
    let folder = record.parent().unwrap_or(record);
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let lines: Vec<_> = files.iter().map(|(path, digest)| format!("{path} {digest}\n")).collect();
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all([HEADER, &lines.concat()].concat().as_bytes())?;
    Ok(file.persist(record).map(drop)?)
}
