//! Brings the far side's copy of our files up to date.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use indicatif::HumanBytes;
use playbook_format::diagnostic::count;
use playbook_protocol::{
    Failure, Job, JobEvent, Level, Mirror, MirrorAnswer, MirrorWork, Piece, Progress, Query, Stamp,
    Update, Value,
};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::LocalEntry;
use playbook_system::sync::blocking;

use super::SshSession;
use super::listing::{Listing, Needs, stamp};

/// So much is sent before we wait for an answer.
const BATCH: usize = 4 << 20;
const PART: u64 = 1 << 20;

pub struct Workspace {
    /// Whether what an earlier run has changed over there is still to be reset.
    repairs: bool,
    /// How much work this machine had done when each was last listed.
    listed: HashMap<Needs, usize>,
}

struct Batch<'a> {
    station: &'a SshSession,
    updates: Vec<Update>,
    weight: usize,
}

impl Workspace {
    pub fn new(repairs: bool) -> Self {
        Self { repairs, listed: HashMap::new() }
    }

    /// `work_done` is `None` while something here may be changing files.
    pub async fn send(
        &mut self,
        station: &SshSession,
        needs: Needs,
        work_done: Option<usize>,
        link: &JobLink,
    ) -> Result<(), Failure> {
        if work_done.is_some() && self.listed.get(&needs) == work_done.as_ref() {
            return Ok(());
        }
        let asked = needs.clone();
        let run = link.run().clone();
        let Listing { files, troubles } = blocking(move || Listing::of(&asked, &run)).await?;
        let stamped: Vec<_> =
            files.iter().map(|(path, about)| (stamp(path, about), path, about)).collect();
        if let Some(trouble) = troubles.first() {
            return Err(unsent(station, trouble));
        }
        let stamps = stamped.iter().map(|(stamp, ..)| *stamp).collect();
        let MirrorAnswer { lacking, others, .. } =
            station.update(MirrorWork::Offer { stamps, repairs: self.repairs }).await?;

        let mut batch = Batch { station, updates: Vec::new(), weight: 0 };
        // One that is not listed may be another step's source, or have come from there.
        for (path, then) in others.iter().rev().map(|(path, then)| (Path::new(path), then)) {
            let is_current =
                path.symlink_metadata().is_ok_and(|about| stamp(path, &about) == *then);
            if !files.contains_key(path)
                && (!is_current || needs.withheld.iter().any(|secret| secret == path))
            {
                batch.add(Update::Remove(path.into())).await?;
            }
        }
        let lacking: Vec<_> = lacking.iter().filter_map(|index| stamped.get(*index)).collect();
        let sizes =
            || lacking.iter().filter(|(.., about)| about.is_file()).map(|(.., about)| about.len());
        let mut progress = Progress {
            label: format!("Sending to {}", station.host),
            done: 0,
            total: sizes().sum(),
        };
        for (stamp, path, _) in &lacking {
            batch.add_entry(path, *stamp, &mut progress, link).await?;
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
        self.repairs = false;
        self.listed.extend(work_done.map(|done| (needs, done)));
        Ok(())
    }
}

impl Batch<'_> {
    async fn add_entry(
        &mut self,
        path: &Path,
        stamp: Stamp,
        progress: &mut Progress,
        link: &JobLink,
    ) -> Result<(), Failure> {
        // A file may have become a link since it was listed, and that link must not be followed.
        let opened = LocalEntry::at(path, path)
            .and_then(|found| found.as_ref().map(LocalEntry::open).transpose());
        let reader = match opened {
            Ok(Some(reader)) => reader,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(unsent(self.station, &error));
            }
            _ => return Ok(()),
        };
        for piece in reader.pieces(PART) {
            let piece = piece?;
            let length = if let Piece::Data(bytes) = &piece { bytes.len() } else { 0 };
            progress.done += length as u64;
            self.add(Update::Piece(piece)).await?;
            if length > 0 && self.updates.is_empty() {
                link.emit(JobEvent::Progress(progress.clone()));
            }
        }
        self.add(Update::Commit(stamp)).await
    }

    async fn add(&mut self, update: Update) -> Result<(), Failure> {
        self.weight += match &update {
            // An entry is counted once, at its commit.
            Update::Piece(Piece::Entry(_)) => 0,
            Update::Piece(Piece::Data(bytes)) => 1024 + bytes.len(),
            _ => 1024,
        };
        self.updates.push(update);
        if self.weight >= BATCH { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<(), Failure> {
        self.weight = 0;
        if !self.updates.is_empty() {
            self.station.update(MirrorWork::Apply(std::mem::take(&mut self.updates))).await?;
        }
        Ok(())
    }
}

impl SshSession {
    pub(super) async fn mirror(
        &self,
        work: MirrorWork,
        link: &JobLink,
    ) -> Result<MirrorAnswer, Failure> {
        let job = Job::query(Query::Mirror(Mirror { root: self.root.clone(), work }));
        match self.ask(job, link).await? {
            Value::Text(answer) => Ok(serde_json::from_str(&answer).map_err(io::Error::other)?),
            _ => Err(Failure::system("its agent gives no answer")),
        }
    }

    async fn update(&self, work: MirrorWork) -> Result<MirrorAnswer, Failure> {
        self.mirror(work, &JobLink::detached(self.peer.run())).await.map_err(|failure| Failure {
            message: format!("the workspace cannot be sent: {}", failure.message),
            ..failure
        })
    }
}

/// A step that lacked some of its files could give a wrong result, and no error.
fn unsent(station: &SshSession, why: &dyn std::fmt::Display) -> Failure {
    Failure::system(format!("not all files can be sent to {}: {why}", station.host))
        .hint("make the file readable, or list it in .gitignore")
}
