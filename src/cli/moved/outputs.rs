//! Brings back the files that a moved run has made. A file that the user has changed meanwhile
//! stays, and the run's version gets another name.

use std::collections::hash_map::{Entry, HashMap};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use indicatif::HumanBytes;
use playbook_agent::backends::ssh::download::{conflicts, set_aside};
use playbook_agent::backends::ssh::stamp;
use playbook_driver::DriverContext;
use playbook_driver::history::{History, MovedRun};
use playbook_driver::policy::Policy;
use playbook_format::diagnostic::{Diagnostics, count, escape_controls};
use playbook_format::paths::{between, resolve};
use playbook_protocol::{Failure, Piece, Progress, Stamp, Timestamp, Update};
use playbook_system::file_tree::{TreeReceiver, within};

use super::link::Link;
use super::wire::{Output, Outputs, Request};
use crate::display::Console;

/// How many paths one message lists.
const MAX_LISTED: usize = 3;

/// Where an output goes: to `name` below the resolved `root`.
struct Place {
    root: PathBuf,
    name: PathBuf,
}

pub async fn bring_back(
    link: &Link,
    history: &History,
    moved: &mut MovedRun,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Failure> {
    let MovedRun { id, host, .. } = moved.clone();
    let outputs: Outputs = link.ask(&Request::Fetch { id: id.clone() }).await?;
    let places: HashMap<_, _> = (outputs.files.iter())
        .filter_map(|output| Some((&*output.path, Place::of(output, &moved.destinations)?)))
        .collect();
    review(&places, moved, driver).await?;

    let files = outputs.files.iter().filter(|output| !is_folder(output));
    let total = files.clone().map(|output| output.stat.size).sum();
    let mut progress = Progress { label: format!("Receiving from {host}"), done: 0, total };
    let mut receivers: HashMap<&Path, TreeReceiver> = HashMap::new();
    let mut current = None;
    loop {
        let mut piece = link.answer().await?;
        match &mut piece {
            Piece::End => break,
            Piece::Entry(entry) => {
                current = places.get(Path::new(&entry.path));
                entry.path = current.map(|place| place.name.clone().into()).unwrap_or_default();
            }
            Piece::Data(bytes) => {
                progress.done += bytes.len() as u64;
                console.printer.progress(progress.clone());
            }
        }
        let Some(Place { root, .. }) = current else { continue };
        let receiver = match receivers.entry(root) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                root.parent().map(fs_err::create_dir_all).transpose()?;
                vacant.insert(TreeReceiver::new(root, &driver.run)?)
            }
        };
        receiver.take(piece)?;
    }

    let mut left: Vec<_> = receivers.values_mut().flat_map(TreeReceiver::seal).collect();
    let mut kept = Vec::new();
    for output in &outputs.files {
        let Some(Place { root, name }) = places.get(&*output.path) else {
            left.extend((!is_folder(output)).then(|| output.path.clone()));
            continue;
        };
        let Some(receiver) = receivers.get(&**root) else { continue };
        let staged = within(&receiver.tree(), name);
        let own = within(root, name);
        if conflicts(&own, &staged, |present| has_seen(present, output, outputs.since)) {
            let other = set_aside(&own, &staged, &id)?;
            tracing::warn!(
                "{} has changed here since the run began, and stays. The run's version is {}",
                shown(&own),
                shown(&other)
            );
            kept.push(&output.path);
        }
    }
    for receiver in receivers.values_mut() {
        receiver.deliver()?;
    }

    let arrived = outputs.files.iter().filter(|output| places.contains_key(&*output.path));
    let adopt = |Output { path, stat, .. }: &Output| {
        // Under a stamp that no file has, the next run replaces the other machine's version.
        let own = path.symlink_metadata().ok().filter(|_| !kept.contains(&path));
        let stamp = own.map_or(Stamp::default(), |own| stamp(path, &own));
        Update::Adopt { path: path.into(), stamp, copy: *stat }
    };
    let adopted = arrived.filter(|output| !left.contains(&output.path)).map(adopt).collect();
    link.ask::<()>(&Request::Fetched { id: id.clone(), adopted }).await?;
    *moved = history.update_moved_run(&id, |moved| {
        moved.is_collected = true;
        Ok(())
    })?;
    let number = files.filter(|output| !left.contains(&output.path)).count();
    if number > 0 {
        tracing::info!(
            "Brought back {} from {host} ({})",
            count(number, "file"),
            HumanBytes(total)
        );
    }
    report_rest(&outputs, &left, &host);
    Ok(())
}

fn report_rest(outputs: &Outputs, left: &[PathBuf], host: &str) {
    let folder = escape_controls(&outputs.folder.to_string_lossy()).into_owned();
    if !left.is_empty() {
        let left = list(left);
        tracing::warn!("Outputs that lead outside the run's folders stay on {host}: {left}");
    }
    if !outputs.others.is_empty() {
        let others = list(&outputs.others);
        tracing::info!("Files that no `generates` names stay in {host}:{folder}: {others}");
    }
}

impl Place {
    /// Returns `None` if the other machine may not write `output`. The user's links to folders are
    /// followed.
    fn of(output: &Output, destinations: &[PathBuf]) -> Option<Self> {
        let path = &output.path;
        let top = destinations.iter().find(|top| path.starts_with(top))?;
        let is_plain = |part| matches!(part, Component::Normal(name) if name != ".git");
        if !path.strip_prefix(top).ok()?.components().all(is_plain) {
            return None;
        }
        let above = path.ancestors().skip((!is_folder(output)).into());
        let mut inside = above.take_while(|above| above.starts_with(top));
        let root = inside.find(|above| above.is_symlink() && above.is_dir()).unwrap_or(top);
        Some(Self { name: path.strip_prefix(root).ok()?.into(), root: resolve(root) })
    }
}

async fn review(
    places: &HashMap<&Path, Place>,
    moved: &MovedRun,
    driver: &DriverContext,
) -> Result<(), Failure> {
    let mut problems = Diagnostics::default();
    let policy = Policy::read(driver, &moved.policies, false, &mut problems);
    let policy = policy.ok_or_else(|| problems.first_failure())?;
    let written: Vec<_> = places.values().map(|place| within(&place.root, &place.name)).collect();
    policy.review_copies(&written, true).await
}

/// Whether the run may replace the `present` version of `output`.
fn has_seen(present: &Metadata, output: &Output, since: Timestamp) -> bool {
    let is_older = (present.ctime(), present.ctime_nsec()) < (since.seconds, since.nanoseconds);
    is_older || output.sent == Some(stamp(&output.path, present))
}

pub fn is_folder(output: &Output) -> bool {
    output.stat.mode & nix::libc::S_IFMT == nix::libc::S_IFDIR
}

fn shown(path: &Path) -> String {
    escape_controls(&between(&resolve(".".as_ref()), path).to_string_lossy()).into()
}

fn list(paths: &[PathBuf]) -> String {
    let first: Vec<_> = paths.iter().take(MAX_LISTED).map(|path| shown(path)).collect();
    match paths.len().saturating_sub(MAX_LISTED) {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}
