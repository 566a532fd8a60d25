//! Brings the far side's copy of our files up to date, and what a step generates back.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::Metadata;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use playbook_wire::{
    Action, Artifacts, Event, Failure, Job, JobId, Level, Mirror, MirrorWork, Piece, Progress,
    Returned, Stamp, Update, Value,
};

use super::Station;
use super::listing::{Listing, Needs, stamp};
use crate::channel::{Link, queue};
use crate::diagnostic::count;
use crate::docker::blocking;
use crate::inbox::Inbox;

/// So much is sent before we wait for an answer.
const BATCH: usize = 4 << 20;
const PART: u64 = 1 << 20;

#[derive(Default)]
pub struct Workspace {
    /// What the far side has confirmed over this connection.
    offered: HashSet<Stamp>,
    /// How much work this machine had done when each was last listed.
    listed: HashMap<Needs, usize>,
}

struct Batch<'a> {
    station: &'a Station,
    updates: Vec<(OsString, Update)>,
    weight: usize,
}

impl Workspace {
    /// `work_done` is `None` while something here may be changing files.
    pub async fn send(
        &mut self,
        station: &Station,
        needs: Needs,
        work_done: Option<usize>,
        link: &Link,
    ) -> Result<(), Failure> {
        if work_done.is_some() && self.listed.get(&needs) == work_done.as_ref() {
            return Ok(());
        }
        let asked = needs.clone();
        let Listing { files, troubles } = blocking(move || Listing::of(&asked)).await?;
        let files: Vec<_> =
            files.into_iter().map(|(path, about)| (stamp(&path, &about), path, about)).collect();
        let is_first = self.offered.is_empty();
        for trouble in troubles.iter().filter(|_| is_first) {
            link.log(Level::Warn, format!("Not all is sent to {}: {trouble}", station.host));
        }
        let stamps: Vec<_> = files.iter().map(|(stamp, ..)| *stamp).collect();
        let (lacking, others) = parted(
            station.mirror(MirrorWork::Offer { stamps: stamps.clone(), repairs: is_first }).await?,
        );

        let mut batch = Batch { station, updates: Vec::new(), weight: 0 };
        let is_gone =
            |path: &&PathBuf| path.symlink_metadata().is_err() || needs.withheld.contains(path);
        for path in others.iter().rev().filter(is_gone) {
            batch.add(path, Update::Remove).await?;
        }
        let lacking: Vec<_> = lacking.iter().filter_map(|index| files.get(*index)).collect();
        let sizes =
            || lacking.iter().filter(|(.., about)| about.is_file()).map(|(.., about)| about.len());
        let mut progress = Progress {
            label: format!("Sending to {}", station.host),
            done: 0,
            total: sizes().sum(),
        };
        for (stamp, path, about) in &lacking {
            batch.add_file(path, about, *stamp, &mut progress, link).await?;
        }
        batch.flush().await?;
        if sizes().next().is_some() {
            link.log(
                Level::Info,
                format!(
                    "Sent {} to {} ({})",
                    count(sizes().count(), "file"),
                    station.host,
                    HumanBytes(progress.done)
                ),
            );
        }
        self.offered.extend(stamps);
        self.listed.extend(work_done.map(|done| (needs, done)));
        Ok(())
    }
}

fn parted(answer: Value) -> (Vec<usize>, Vec<PathBuf>) {
    let (mut lacking, mut others) = (Vec::new(), Vec::new());
    let items = |list| if let Value::List(items) = list { items } else { Vec::new() };
    for item in items(answer).into_iter().flat_map(items) {
        match item {
            Value::Int(index) => lacking.extend(usize::try_from(index)),
            Value::Text(path) => others.push(path.into()),
            _ => {}
        }
    }
    (lacking, others)
}

impl Batch<'_> {
    async fn add_file(
        &mut self,
        path: &Path,
        about: &Metadata,
        stamp: Stamp,
        progress: &mut Progress,
        link: &Link,
    ) -> Result<(), Failure> {
        if about.is_dir() {
            return self.add(path, Update::Folder(stamp)).await;
        } else if let Ok(target) = std::fs::read_link(path) {
            return self.add(path, Update::Link(stamp, target.into())).await;
        }
        let mut file = match fs_err::File::open(path) {
            Ok(file) => file.take(about.len()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            Err(error) => {
                link.log(Level::Warn, format!("Not all is sent to {}: {error}", self.station.host));
                return Ok(());
            }
        };
        loop {
            let mut part = Vec::new();
            match (&mut file).take(PART).read_to_end(&mut part)? {
                0 => break,
                length => progress.done += length as u64,
            }
            self.add(path, Update::Part(part.into())).await?;
            if self.updates.is_empty() {
                link.emit(Event::Progress(progress.clone()));
            }
        }
        self.add(
            path,
            Update::File {
                stamp,
                mode: about.mode(),
                modified: (about.mtime(), about.mtime_nsec()),
            },
        )
        .await
    }

    async fn add(&mut self, path: &Path, update: Update) -> Result<(), Failure> {
        self.weight += 1024 + if let Update::Part(bytes) = &update { bytes.len() } else { 0 };
        self.updates.push((path.into(), update));
        if self.weight >= BATCH { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<(), Failure> {
        self.weight = 0;
        if !self.updates.is_empty() {
            self.station.mirror(MirrorWork::Apply(std::mem::take(&mut self.updates))).await?;
        }
        Ok(())
    }
}

impl Station {
    async fn mirror(&self, work: MirrorWork) -> Result<Value, Failure> {
        let job = Job::of(Action::Mirror(Mirror { root: self.root.clone(), work }));
        match self.ask(job, &Link::detached()).await {
            Ok(Returned::Data(answer)) => Ok(answer),
            Ok(Returned::NotData(why)) => Err(Failure::system(why)),
            Err(failure) => Err(Failure {
                message: format!("the workspace cannot be sent: {}", failure.message),
                ..failure
            }),
        }
    }

    /// Lays what `globs` match there over `base`.
    pub(super) async fn fetch(&self, globs: Vec<String>, base: &Path) -> Result<(), Failure> {
        let mut job = Job::of(Action::Identify);
        job.keep.artifacts = Some(Artifacts {
            paths: globs,
            flatten: false,
            folder: String::new(),
            is_shared: true,
        });
        let (reports, mut pieces) = queue::new();
        let (own, _controls) = Link::new(JobId(0), reports, None);
        let (mut inbox, mut paths) = (Inbox::new(base)?, Vec::new());
        let receive = async {
            while let Some(report) = pieces.recv().await {
                match report.event {
                    Event::Artifact(Piece::End) => break,
                    Event::Artifact(piece) => {
                        if let Piece::File { path, .. } = &piece {
                            paths.push(base.join(path));
                        }
                        inbox.take(piece)?;
                    }
                    _ => {}
                }
            }
            Ok::<_, Failure>(())
        };
        // That a file is missing is told where `generates` is checked.
        let send = async {
            self.ask(job, &own)
                .await
                .map(drop)
                .or_else(|failure| if self.is_lost() { Err(failure) } else { Ok(()) })
        };
        let fetched = tokio::try_join!(receive, send);
        drop(pieces);
        fetched?;
        inbox.deliver(false)?;
        let adopt = |path: PathBuf| {
            Some((path.clone().into(), Update::Adopt(stamp(&path, &path.symlink_metadata().ok()?))))
        };
        self.mirror(MirrorWork::Apply(paths.into_iter().filter_map(adopt).collect()))
            .await
            .map(drop)
    }
}
