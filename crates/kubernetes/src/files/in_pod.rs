//! Performs the driver's requests on the files of a pod.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::io::{self, BufReader, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use fs_err as fs;
use playbook_agent::backends::ssh::listing::stamp;
use playbook_format::paths::resolve;
use playbook_format::pattern::Search;
use playbook_net::http;
use playbook_protocol::{Digest, Failure, JobEvent, Outcome, Piece, Stamp, Value, frame};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::{LocalEntry, Replacement, Walk, within};
use playbook_system::folders::remove_old;
use playbook_system::sync::blocking;

use super::WORKSPACE;
use super::layout::stays_in_pod;
use super::request::{Answer, PackFile, Request};
use crate::store::MAX_OBJECT;

/// The file with the stamp of each entry of the workspace, as the step has found it.
const SEALED: &str = "/.playbook/sealed";
/// How long a claim keeps a pack, and a binary, that no pod has used.
const MAX_PACK_AGE: Duration = Duration::from_hours(24);
const MAX_BINARY_AGE: Duration = Duration::from_hours(30 * 24);

pub async fn answer(request: &[u8], link: &JobLink) -> Outcome {
    let mut answer = Answer::default();
    match frame::from_bytes(request)? {
        Request::Append(draft, bytes) => blocking(move || append(&draft, &bytes)).await?,
        Request::Download { draft, url, digest } => {
            let bytes = link.unless_signalled(Box::pin(download(&url, &digest, link))).await?;
            blocking(move || append(&draft, &bytes)).await?;
        }
        Request::Keep { draft, place } => blocking(move || keep(&draft, &place)).await?,
        Request::Unpack { packs, places } => {
            answer.missing = blocking(move || unpack_all(&packs, &places)).await?;
        }
        Request::Remove(path) => drop(fs::remove_file(path)),
        Request::Seal => blocking(seal).await?,
        Request::Collect { folders, globs } => {
            let (changed, removed) = blocking(move || changes(&folders, &globs)).await?;
            for entry in changed {
                match entry.send(link).await {
                    // A process that the step has left running may remove its files.
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    sent => sent?,
                }
            }
            link.emit(JobEvent::Artifact(Piece::End));
            answer.removed = removed;
        }
    }
    Ok(Value::Text(serde_json::to_string(&answer).map_err(io::Error::other)?))
}

fn append(draft: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = draft.parent().unwrap_or(draft);
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    fs::OpenOptions::new().create(true).append(true).open(draft)?.write_all(bytes)
}

async fn download(url: &str, digest: &str, link: &JobLink) -> Result<Vec<u8>, Failure> {
    let url = url.parse().map_err(io::Error::other)?;
    let mut request = http::Request::new(http::Method::GET, url, link.run());
    // The digest protects the contents, and the cache's settings have chosen the scheme.
    request.allows_plain_http = true;
    let mut response = request.send().await?;
    if !response.status.is_success() {
        return Err(Failure::system(response.status_message()));
    }
    let bytes = response.bytes(MAX_OBJECT, None).await?;
    if Digest::of(&bytes).to_string() != digest {
        return Err(Failure::system("an object in it has been changed"));
    }
    Ok(bytes)
}

fn keep(draft: &Path, place: &Path) -> io::Result<()> {
    // Other nodes read the pack as soon as it has its name.
    fs::File::open(draft)?.sync_all()?;
    fs::rename(draft, place)?;
    if let Some(packs) = place.parent() {
        remove_old(packs, MAX_PACK_AGE);
        remove_old(&packs.with_file_name("bin"), MAX_BINARY_AGE);
    }
    Ok(())
}

fn unpack_all(packs: &[PackFile], places: &[(PathBuf, PathBuf)]) -> io::Result<Vec<usize>> {
    let mut missing = Vec::new();
    for (index, pack) in packs.iter().enumerate() {
        match fs::File::open(&pack.path) {
            Ok(file) => {
                let _ = file.file().set_modified(SystemTime::now());
                unpack(file, &pack.skipped.iter().collect(), places)?;
            }
            Err(_) => missing.push(index),
        }
    }
    Ok(missing)
}

fn unpack(
    file: fs::File,
    skipped: &HashSet<&OsString>,
    places: &[(PathBuf, PathBuf)],
) -> io::Result<()> {
    let mut file = BufReader::new(file);
    let mut arriving: Option<(Replacement, PathBuf)> = None;
    loop {
        let piece = frame::read(&mut file)?.ok_or_else(|| io::Error::other("a pack is cut off"))?;
        if let Piece::Data(bytes) = &piece {
            arriving.iter_mut().try_for_each(|(replacement, _)| replacement.write_all(bytes))?;
            continue;
        }
        if let Some((replacement, place)) = arriving.take() {
            replacement.commit(&place)?;
        }
        let Piece::Entry(entry) = piece else { return Ok(()) };
        let place = places.iter().find_map(|(original, copy)| {
            Some(within(copy, Path::new(&entry.path).strip_prefix(original).ok()?))
        });
        if let Some(place) = place.filter(|_| !skipped.contains(&entry.path)) {
            let folder = place.parent().unwrap_or(&place);
            fs::create_dir_all(folder)?;
            arriving = Some((Replacement::new(entry, folder)?, place));
        }
    }
}

/// The entries at and below `path` that may leave the pod. `name` is its name in the workspace.
fn entries(path: PathBuf, name: PathBuf) -> impl Iterator<Item = io::Result<LocalEntry>> {
    Walk::new(path, name).skipping(stays_in_pod).filter_map(|found| match found {
        Err(gone)
            if matches!(gone.source.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
        {
            None
        }
        found => Some(found.map_err(|unreadable| unreadable.source)),
    })
}

fn seal() -> io::Result<()> {
    let stamped = entries(WORKSPACE.into(), PathBuf::new()).map(|entry| {
        entry.map(|entry| (entry.name.clone().into(), stamp(&entry.name, &entry.metadata)))
    });
    let stamps = stamped.collect::<io::Result<BTreeMap<OsString, Stamp>>>()?;
    fs::write(SEALED, frame::to_bytes(&stamps)?)
}

/// The entries that are new or changed, and the names that are gone, innermost first.
fn changes(folders: &[PathBuf], globs: &[String]) -> io::Result<(Vec<LocalEntry>, Vec<OsString>)> {
    let sealed: BTreeMap<OsString, Stamp> = frame::from_bytes(&fs::read(SEALED)?)?;
    let top = Path::new(WORKSPACE);
    let mut roots: Vec<_> = folders.iter().map(|name| (within(top, name), name.clone())).collect();
    for glob in globs {
        for name in Search::matches(top, glob)? {
            let name: PathBuf = name.components().filter(|it| *it != Component::CurDir).collect();
            // Inside the workspace, a link and what it leads to each keep their own place.
            let real = resolve(&top.join(&name));
            match real.strip_prefix(top) {
                Ok(own) if own != name => {
                    roots.push((real.clone(), own.into()));
                    roots.extend(top.join(&name).is_symlink().then(|| (top.join(&name), name)));
                }
                _ => roots.push((real, name)),
            }
        }
    }
    let mut changed: BTreeMap<PathBuf, LocalEntry> = BTreeMap::new();
    for entry in roots.into_iter().flat_map(|(path, name)| entries(path, name)) {
        let entry = entry?;
        if sealed.get(entry.name.as_os_str()) != Some(&stamp(&entry.name, &entry.metadata)) {
            changed.insert(entry.name.clone(), entry);
        }
    }
    let folders: HashSet<_> = folders.iter().map(PathBuf::as_path).collect();
    let is_no_folder = |name: &Path| changed.get(name).is_some_and(|it| !it.metadata.is_dir());
    let is_removed = |name: &&OsString| {
        let name = Path::new(name);
        let now = top.join(name).symlink_metadata();
        name.ancestors().any(|above| folders.contains(above))
            && (now.is_err_and(|why| why.kind() == ErrorKind::NotFound)
                || name.ancestors().skip(1).any(is_no_folder))
    };
    let removed = sealed.keys().rev().filter(is_removed).cloned().collect();
    Ok((changed.into_values().collect(), removed))
}
