//! The process that answers the user's machine for the length of one login. All that it knows is in
//! files of the home folder, so the next login may reach another node. The working directory is
//! `wire::FOLDER`.

pub mod job;
mod run_folder;
mod saved_outputs;
mod slot;
mod start;

use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};

use playbook_agent::actions::mirror::{self, Mirrors};
use playbook_agent::backends::ssh::READY;
use playbook_protocol::{Failure, MirrorAnswer, MirrorWork, Piece, frame};
use playbook_system::file_tree::LocalEntry;
use playbook_system::run_context::RunContext;
use serde::Serialize;

use self::job::Queue;
use self::run_folder::Preparing;
pub use self::run_folder::RunFolder;
use self::saved_outputs::SavedOutputs;
use super::outputs::is_folder;
use super::wire::{Output, Report, Request};

const PIECE_BYTES: u64 = 1 << 20;

struct Keeper {
    run: RunContext,
    top: PathBuf,
    queue: Queue,
    mirrors: Mirrors,
    /// The run that this login is about to start.
    claimed: Option<Preparing>,
}

/// Answers requests until stdin ends.
pub fn serve() -> io::Result<()> {
    let run = RunContext::from_process();
    let queue = Queue::new(&run);
    let top = std::env::current_dir()?;
    let mut keeper = Keeper { run, top, queue, mirrors: Mirrors::default(), claimed: None };
    io::stdout().write_all(READY.as_bytes())?;
    io::stdout().flush()?;
    let mut requests = BufReader::new(io::stdin());
    while let Some(request) = frame::read(&mut requests)? {
        if let Err(failure) = keeper.answer(request) {
            send(&Err::<(), _>(failure))?;
        }
    }
    Ok(())
}

fn send(answer: &Result<impl Serialize, Failure>) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(&frame::encode(answer)?)?;
    stdout.flush()
}

fn reply(answer: impl Serialize) -> Result<(), Failure> {
    Ok(send(&Ok(answer))?)
}

impl Keeper {
    fn answer(&mut self, request: Request) -> Result<(), Failure> {
        match request {
            Request::Claim(claim) => {
                let (preparing, claimed) = slot::claim(&self.top, &claim, &self.queue)?;
                self.claimed = Some(preparing);
                slot::remove_idle(&self.top, None, &self.queue);
                reply(claimed)
            }
            Request::Mirror(work) => reply(self.mirror(work)?),
            Request::Download(name, bytes) => {
                reply(playbook_sandbox::adopt_download(&name, &bytes, &self.run)?)
            }
            Request::Start { parcel, job_options } => {
                let mut preparing = self.claimed.take().ok_or_else(unclaimed)?;
                let started =
                    start::driver(&mut preparing.folder, parcel.into(), job_options, &self.run);
                drop(preparing);
                reply(started?)
            }
            Request::Look { id, copied } => {
                let folder = self.folder_of(&id)?;
                // A run that is reported to have ended has written all that is read after this.
                let state = folder.state(&self.queue)?;
                let growth = copied.map(|copied| match folder.record(&self.run) {
                    Some(record) => record.growth(&copied),
                    None => Ok(playbook_driver::history::Growth::default()),
                });
                let state = serde_json::to_string(&state).map_err(io::Error::other)?;
                reply(Report { state, growth: growth.transpose()? })
            }
            Request::Stop { id } => reply(self.folder_of(&id)?.stop(&self.queue)?),
            Request::Fetch { id } => {
                let folder = self.folder_of(&id)?;
                let outputs = folder.outputs()?;
                reply(&outputs)?;
                let saved = SavedOutputs::of(&folder.about.slot());
                outputs.files.iter().try_for_each(|output| send_file(output, &saved))?;
                reply(Piece::End)
            }
            Request::Fetched { id, adopted } => reply(self.folder_of(&id)?.mark_fetched(adopted)?),
            Request::Clean { workspace } => {
                reply(slot::remove_idle(&self.top, Some(&workspace), &self.queue))
            }
        }
    }

    fn folder_of(&self, id: &str) -> Result<RunFolder, Failure> {
        RunFolder::open(&RunFolder::path_of(&self.top, id)).map_err(|error| {
            Failure::system(format!("nothing is left of the run {id}: {error}"))
                .hint("its folder in playbook's cache is gone, or this node has another home")
        })
    }

    fn mirror(&mut self, work: MirrorWork) -> Result<MirrorAnswer, Failure> {
        let slot = self.claimed.as_ref().ok_or_else(unclaimed)?.folder.about.slot();
        match work {
            MirrorWork::Offer { stamps, repairs } => Ok(slot.offer(&stamps, repairs)?),
            MirrorWork::Apply(updates) => {
                self.mirrors.apply_all(&slot.root, updates)?;
                Ok(MirrorAnswer::default())
            }
            MirrorWork::Find(_) | MirrorWork::Collect { .. } => Err(unclaimed()),
        }
    }
}

fn unclaimed() -> Failure {
    playbook_agent::backends::own_bug()
}

fn send_file(output: &Output, saved: &SavedOutputs) -> Result<(), Failure> {
    let Some(found) = LocalEntry::at(&output.source, &output.path)? else { return Ok(()) };
    for piece in found.open()?.pieces(PIECE_BYTES) {
        reply(piece?)?;
    }
    let is_unchanged = || mirror::stat_at(&output.source) == Some(output.stat);
    if is_folder(output) || saved.holds(output) || is_unchanged() {
        return Ok(());
    }
    Err(changing(&output.path))
}

fn changing(path: &Path) -> Failure {
    Failure::system(format!("{} is being changed", path.display()))
        .hint("attach again when the run that writes it has ended")
}
