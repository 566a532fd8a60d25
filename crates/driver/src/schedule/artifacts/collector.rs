//! Receives the artifacts of one attempt.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use playbook_protocol::{Artifacts, Entry, EntryKind, FileStat, Piece, Timestamp};
use playbook_system::file_tree::TreeReceiver;
use playbook_system::run_context::RunContext;

/// Stages an attempt's artifacts piece by piece, until they can be delivered.
pub struct Collector {
    run: RunContext,
    folder: PathBuf,
    /// The name of the file that lists the artifacts' modes, and the modes seen so far.
    modes: Option<(String, BTreeMap<String, u32>)>,
    receiver: Option<TreeReceiver>,
    /// The folders inside the tree.
    pub folders: Vec<PathBuf>,
    is_complete: bool,
    error: Option<io::Error>,
}

impl Collector {
    pub fn new(artifacts: &Artifacts, run: &RunContext) -> Self {
        Self {
            run: run.clone(),
            folder: Path::new(&artifacts.folder).into(),
            modes: artifacts.modes.clone().map(|name| (name, BTreeMap::new())),
            receiver: None,
            folders: Vec::new(),
            is_complete: false,
            error: None,
        }
    }

    /// Stages `piece`, and returns the warnings to log.
    pub fn take(&mut self, piece: Piece) -> Vec<String> {
        let taken = if self.error.is_none() && !self.is_complete {
            self.try_take(piece)
        } else {
            Ok(Vec::new())
        };
        let left_out = taken.map_err(|error| self.error = Some(error)).unwrap_or_default();
        left_out
            .iter()
            .map(|link| {
                format!("Leaving out the link {}, which may lead out of its folder", link.display())
            })
            .collect()
    }

    fn try_take(&mut self, piece: Piece) -> io::Result<Vec<PathBuf>> {
        let receiver =
            self.receiver.take().map_or_else(|| TreeReceiver::new(&self.folder, &self.run), Ok)?;
        let receiver = self.receiver.insert(receiver);
        if let (Some((_, modes)), Piece::Entry(entry)) = (&mut self.modes, &piece)
            && !matches!(entry.kind, EntryKind::Link(_))
        {
            modes.insert(entry.path.to_string_lossy().into(), entry.stat.mode & 0o777);
        }
        if let Piece::Entry(Entry { path, kind: EntryKind::Folder, .. }) = &piece {
            self.folders.extend((!path.is_empty()).then(|| path.into()));
        }
        let Piece::End = piece else { return receiver.take(piece).map(|()| Vec::new()) };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let modified = Timestamp::from_seconds(now.as_secs().cast_signed());
        let entry = |path: &str, kind, mode, size| {
            Piece::Entry(Entry { path: path.into(), kind, stat: FileStat { mode, size, modified } })
        };
        if let Some((name, modes)) = self.modes.take() {
            let json = serde_json::to_vec(&modes)?;
            receiver.take(entry(&name, EntryKind::File, 0o644, json.len() as u64))?;
            receiver.take(Piece::Data(json.into()))?;
        }
        receiver.take(entry("", EntryKind::Folder, 0o755, 0))?;
        self.is_complete = true;
        Ok(receiver.seal())
    }

    /// Whether the delivery will put something at the resolved `path`.
    pub fn will_deliver(&self, path: &Path) -> bool {
        let inside = self.receiver.as_ref().zip(path.strip_prefix(&self.folder).ok());
        inside.is_some_and(|(receiver, rest)| receiver.tree().join(rest).exists())
    }

    /// Returns the sealed receiver, or `None` if the job did not send all of its artifacts.
    pub fn finish(self) -> io::Result<Option<TreeReceiver>> {
        self.error.map_or(Ok(self.receiver.filter(|_| self.is_complete)), Err)
    }
}
