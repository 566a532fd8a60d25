//! Brings the remote copy of the workspace up to date.

use std::collections::{HashMap, HashSet};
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
use super::listing::{FileSelection, Listing, stamp, stamps_of_matches};

/// How many bytes are sent before waiting for an answer.
const BATCH_BYTES: usize = 4 << 20;
const PIECE_BYTES: u64 = 1 << 20;

/// The way to a copy of the workspace on another machine.
pub trait RemoteCopy {
    fn host(&self) -> &str;

    fn update(&self, work: MirrorWork) -> impl Future<Output = Result<MirrorAnswer, Failure>>;
}

/// What is known of one remote machine's copy of the workspace.
pub struct Workspace {
    /// Whether the changes that an earlier run made to the copy have yet to be reset.
    repairs: bool,
    listed: HashMap<FileSelection, Listed>,
}

/// How things stood when the files of a selection were last listed.
#[derive(PartialEq)]
struct Listed {
    finished_writers: usize,
    /// The stamps of the `sources`, which the user may edit at any time. A task that ran with an
    /// older version would be recorded as up to date with the new one.
    sources: HashSet<Stamp>,
}

/// Updates that are collected to be sent in one query.
struct Batch<'a, C> {
    session: &'a C,
    updates: Vec<Update>,
    weight: usize,
}

impl Workspace {
    pub fn new(repairs: bool) -> Self {
        Self { repairs, listed: HashMap::new() }
    }

    /// Uploads what the copy lacks of `selection`. `finished_writers` is `None` while a job may be
    /// changing local files.
    pub async fn send(
        &mut self,
        session: &impl RemoteCopy,
        selection: FileSelection,
        finished_writers: Option<usize>,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let mut now = finished_writers
            .map(|finished_writers| Listed { finished_writers, sources: HashSet::new() });
        if let Some(now) = now.as_mut().filter(|_| !selection.sources.is_empty()) {
            let (base, globs) = (selection.roots[0].clone(), selection.sources.clone());
            now.sources = blocking(move || Ok(stamps_of_matches(&base, &globs))).await?;
        }
        if now.is_some() && self.listed.get(&selection) == now.as_ref() {
            return Ok(());
        }
        let to_list = selection.clone();
        let run = link.run().clone();
        let Listing { files, errors } = blocking(move || Listing::of(&to_list, &run)).await?;
        let stamped: Vec<_> =
            files.iter().map(|(path, metadata)| (stamp(path, metadata), path, metadata)).collect();
        if let Some(error) = errors.first() {
            return Err(upload_failure(session, error));
        }
        let stamps = stamped.iter().map(|(stamp, ..)| *stamp).collect();
        let MirrorAnswer { lacking, others, .. } =
            session.update(MirrorWork::Offer { stamps, repairs: self.repairs }).await?;

        let mut batch = Batch { session, updates: Vec::new(), weight: 0 };
        // A file that is not listed may be another step's source, or have been downloaded.
        for (path, sent_stamp) in
            others.iter().rev().map(|(path, sent_stamp)| (Path::new(path), sent_stamp))
        {
            let is_current =
                path.symlink_metadata().is_ok_and(|metadata| stamp(path, &metadata) == *sent_stamp);
            if !files.contains_key(path)
                && (!is_current || selection.withheld.iter().any(|secret| secret == path))
            {
                batch.add(Update::Remove(path.into())).await?;
            }
        }
        let lacking: Vec<_> = lacking.iter().filter_map(|index| stamped.get(*index)).collect();
        let sizes = || {
            lacking
                .iter()
                .filter(|(.., metadata)| metadata.is_file())
                .map(|(.., metadata)| metadata.len())
        };
        let mut progress = Progress {
            label: format!("Sending to {}", session.host()),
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
                    session.host(),
                    HumanBytes(progress.done)
                ),
            );
        }
        self.repairs = false;
        self.listed.extend(now.map(|now| (selection, now)));
        Ok(())
    }
}

impl<C: RemoteCopy> Batch<'_, C> {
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
                return Err(upload_failure(self.session, &error));
            }
            _ => return Ok(()),
        };
        for piece in reader.pieces(PIECE_BYTES) {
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
        if self.weight >= BATCH_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<(), Failure> {
        self.weight = 0;
        if !self.updates.is_empty() {
            self.session.update(MirrorWork::Apply(std::mem::take(&mut self.updates))).await?;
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
        match self.run_job(job, link).await? {
            Value::Text(answer) => Ok(serde_json::from_str(&answer).map_err(io::Error::other)?),
            _ => Err(Failure::system("its agent gives no answer")),
        }
    }
}

impl RemoteCopy for SshSession {
    fn host(&self) -> &str {
        &self.host
    }

    async fn update(&self, work: MirrorWork) -> Result<MirrorAnswer, Failure> {
        self.mirror(work, &JobLink::detached(self.peer.run())).await.map_err(|failure| Failure {
            message: format!("the workspace cannot be sent: {}", failure.message),
            ..failure
        })
    }
}

/// An incomplete upload is a failure, since a step that lacks files could silently give a wrong
/// result.
fn upload_failure(session: &impl RemoteCopy, why: &dyn std::fmt::Display) -> Failure {
    Failure::system(format!("not all files can be sent to {}: {why}", session.host()))
        .hint("make the file readable, or list it in .gitignore")
}
