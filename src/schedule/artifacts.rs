//! Where a step's `artifacts` go, and their arrival there.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io;
use std::path::{Path, PathBuf};

use playbook_wire::{Artifacts, Failure, Fault, Mount, Outcome, Piece, Review};

use super::perform::Turn;
use super::{Run, Schedule};
use crate::folders;
use crate::inbox::Inbox;
use crate::journal::digest;
use crate::mask;

/// A file's name may have 255 bytes.
const MAX_NAME: usize = 200;

impl Schedule<'_> {
    /// Completes `folder` for this run of the step.
    pub(super) async fn place_artifacts(
        &self,
        artifacts: &mut Artifacts,
        turn: &Turn<'_>,
        run: &Run,
    ) -> Result<(), Failure> {
        let mut folder = if artifacts.is_shared {
            self.allowed_for_writing(&artifacts.folder, run).await?
        } else {
            let own = turn.step.id().map_or_else(|| turn.step.number.to_string(), file_name);
            let usual = Path::new(Artifacts::FOLDER);
            // A step may have made that link.
            let all = if usual.is_symlink() {
                self.allowed_for_writing(Artifacts::FOLDER, run).await?
            } else {
                folders::resolve(usual)
            };
            all.join(own)
        };
        let pairs: Vec<_> = run
            .parameters
            .iter()
            .map(|entry| format!("{}={}", entry.name(), entry.value.spelled()))
            .collect();
        if !pairs.is_empty() {
            let is_repeat = turn.branch.repeats.iter().chain(&turn.repeats).any(|count| *count > 0);
            let name = pairs.join(",");
            let is_ambiguous = is_repeat || name.contains(mask::MASK);
            folder.push(file_name(&if is_ambiguous {
                format!("{name},{:.8}", turn.key())
            } else {
                name
            }));
        }
        artifacts.folder = folder.display().to_string();
        Ok(())
    }

    /// It is as good as a writable mount.
    pub(super) async fn allowed_for_writing(
        &self,
        written: &str,
        run: &Run,
    ) -> Result<PathBuf, Failure> {
        let folder = folders::locate(".".as_ref(), written).display().to_string();
        let review =
            Review { mounts: vec![Mount::bind(&folder, "/artifacts", true)], ..Review::default() };
        let allowed =
            self.plan.policy.review(&self.plan.volume_policies, &run.label, review).await?;
        let writable =
            allowed.into_iter().find(|mount| mount.writable).map(|mount| mount.source.into());
        writable.ok_or_else(|| {
            Failure::new(Fault::Refused, format!("a volume policy allows no writing to {folder}"))
        })
    }
}

fn file_name(text: &str) -> String {
    let mut name = String::new();
    for (index, c) in text.char_indices() {
        if name.len() > MAX_NAME {
            return format!("{name}-{:.8}", digest(&text));
        } else if "/%".contains(c) || c.is_control() || c == '.' && index == 0 {
            let _ = write!(name, "%{:02X}", u32::from(c));
        } else {
            name.push(c);
        }
    }
    if name.is_empty() { "%".into() } else { name }
}

pub struct Collector {
    folder: PathBuf,
    replaces: bool,
    /// The name of the list of modes, and that list so far.
    modes: Option<(String, BTreeMap<String, u32>)>,
    inbox: Option<Inbox>,
    error: Option<io::Error>,
}

impl Collector {
    pub fn new(artifacts: &Artifacts) -> Self {
        Self {
            folder: Path::new(&artifacts.folder).into(),
            replaces: !artifacts.is_shared,
            modes: artifacts.modes.clone().map(|name| (name, BTreeMap::new())),
            inbox: None,
            error: None,
        }
    }

    /// Returns what to warn of.
    pub fn take(&mut self, piece: Piece) -> Vec<String> {
        let taken = if self.error.is_none() { self.try_take(piece) } else { Ok(Vec::new()) };
        let left_out = taken.map_err(|error| self.error = Some(error)).unwrap_or_default();
        left_out
            .iter()
            .map(|link| {
                format!("Leaving out the link {}, which may lead out of its folder", link.display())
            })
            .collect()
    }

    fn try_take(&mut self, piece: Piece) -> io::Result<Vec<PathBuf>> {
        let mut inbox = self.inbox.take().map_or_else(|| Inbox::new(&self.folder), Ok)?;
        if let (Some((_, modes)), Piece::File { path, mode } | Piece::Folder { path, mode }) =
            (&mut self.modes, &piece)
        {
            modes.insert(path.to_string_lossy().into(), mode & 0o777);
        }
        if let Piece::End = piece {
            if let Some((name, modes)) = self.modes.take() {
                inbox.take(Piece::File { path: name.into(), mode: 0o644 })?;
                inbox.take(Piece::Data(serde_json::to_vec(&modes)?.into()))?;
            }
            inbox.take(Piece::Folder { path: "".into(), mode: 0o755 })?;
            return inbox.deliver(self.replaces);
        }
        self.inbox.insert(inbox).take(piece).map(|()| Vec::new())
    }

    pub fn account_for(self, outcome: Outcome) -> Outcome {
        let Some(error) = self.error else { return outcome };
        let message = format!("its artifacts cannot be saved: {error}");
        Err(match outcome {
            Ok(_) => Failure::system(message),
            Err(failure) => failure.hint(message),
        })
    }
}
