//! The local modules that a function's file has imported.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io};

use playbook_wire::{Function, Module};

use super::fingerprint::file_digest;
use super::known::{Short, is_trusted, looks, settled_for};

/// Each file's digest, by its path.
pub type Imports = BTreeMap<String, String>;

/// Files that are loaded without being named.
const IMPLIED: [&str; 2] = ["__init__", "index"];

const MAX_DEPTH: usize = 8;

/// `reported` is what the Python runner saw. `began` is when the step did.
pub fn record(function: &Function, reported: Option<&[Module]>, began: SystemTime) -> Imports {
    let roots: Vec<_> = function.roots(Path::new("")).collect();
    let mut files = mentioned(&function.source, &roots);
    files.extend(
        reported
            .into_iter()
            .flatten()
            .filter_map(|module| Some(roots.get(module.root)?.join(&module.path))),
    );
    let digest = |file: &Path| {
        let digest = file_digest(file);
        let changed = |now: fs::Metadata| {
            UNIX_EPOCH
                + Duration::new(
                    now.ctime().cast_unsigned(),
                    now.ctime_nsec().try_into().unwrap_or(0),
                )
        };
        // The step may have run the file as it was before.
        if fs::metadata(file).is_ok_and(|now| changed(now) > began) {
            "changed meanwhile".into()
        } else {
            digest
        }
    };
    files
        .iter()
        .filter(|file| **file != function.source)
        .map(|file| (file.display().to_string(), digest(file)))
        .collect()
}

/// The first that is no longer as it was.
pub fn changed(imports: &Imports) -> Option<&str> {
    imports
        .iter()
        .find(|(path, digest)| file_digest(Path::new(path)) != **digest)
        .map(|(path, _)| path.as_str())
}

/// The files of the same language whose names occur in `source`, and so on in those. That finds
/// `require`, `source` and `import` alike, also where only a child process gets to them.
pub fn mentioned(source: &Path, roots: &[PathBuf]) -> BTreeSet<PathBuf> {
    let (mut files, mut words) = (BTreeSet::new(), HashSet::from(IMPLIED.map(String::from)));
    let mut fresh = vec![source.to_owned()];
    while !fresh.is_empty() {
        for file in fresh.drain(..) {
            let text = String::from_utf8_lossy(&fs::read(&file).unwrap_or_default()).into_owned();
            let is_python = language(source) == "py";
            let imports =
                |line: &&str| !is_python || line.split([' ', '\t']).any(|word| word == "import");
            for line in text.lines().filter(imports) {
                words.extend(
                    line.split(|c: char| !c.is_alphanumeric() && !"_-".contains(c))
                        .map(String::from),
                );
            }
            files.insert(file);
        }
        let mut folders: Vec<_> = roots.iter().map(|root| (root.clone(), 0)).collect();
        while let Some((folder, depth)) = folders.pop() {
            let is_named = |name: &&PathBuf| {
                name.file_prefix().is_some_and(|name| words.contains(&*name.to_string_lossy()))
            };
            let names = names(&Path::new(".").join(&folder)).unwrap_or_default();
            for path in names.iter().filter(is_named).map(|name| folder.join(name)) {
                if path.is_dir() && depth < MAX_DEPTH {
                    folders.push((path, depth + 1));
                } else if language(&path) == language(source) && !files.contains(&path) {
                    fresh.push(path);
                }
            }
        }
    }
    files
}

/// Every step asks again, and a folder of code may hold much data too.
fn names(folder: &Path) -> io::Result<Rc<[PathBuf]>> {
    type Listing = (Short, Rc<[PathBuf]>);
    thread_local!(static LISTED: RefCell<HashMap<u64, Listing>> = RefCell::default());
    let before = fs::metadata(folder)?;
    let (inode, now) = (before.ino(), looks(&before));
    let earlier = LISTED.with_borrow(|listed| listed.get(&inode).cloned());
    if let Some((_, names)) = earlier.filter(|(then, _)| *then == now) {
        return Ok(names);
    }
    let is_at_rest = settled_for(&before).is_some() && is_trusted(&fs::File::open(folder)?);
    let entries = fs::read_dir(folder)?.flatten();
    let names: Rc<[_]> = entries.map(|entry| entry.file_name().into()).collect();
    if is_at_rest {
        LISTED.with_borrow_mut(|listed| listed.insert(inode, (now, Rc::clone(&names))));
    }
    Ok(names)
}

fn language(path: &Path) -> String {
    match path.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
        "bash" => "sh".into(),
        "mjs" | "cjs" => "js".into(),
        other => other.into(),
    }
}
