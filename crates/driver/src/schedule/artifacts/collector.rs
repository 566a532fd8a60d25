//! Takes in the artifacts of one attempt as they arrive.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use playbook_protocol::{Artifacts, Piece};
use playbook_system::file_tree::Inbox;

pub struct Collector {
    folder: PathBuf,
    /// The name of the list of modes, and that list so far.
    modes: Option<(String, BTreeMap<String, u32>)>,
    inbox: Option<Inbox>,
    is_whole: bool,
    error: Option<io::Error>,
}

impl Collector {
    pub fn new(artifacts: &Artifacts) -> Self {
        Self {
            folder: Path::new(&artifacts.folder).into(),
            modes: artifacts.modes.clone().map(|name| (name, BTreeMap::new())),
            inbox: None,
            is_whole: false,
            error: None,
        }
    }

    /// Returns what to warn of.
    pub fn take(&mut self, piece: Piece) -> Vec<String> {
        let taken = if self.error.is_none() && !self.is_whole {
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
        let inbox = self.inbox.take().map_or_else(|| Inbox::new(&self.folder), Ok)?;
        let inbox = self.inbox.insert(inbox);
        if let (
            Some((_, modes)),
            Piece::File { path, mode, .. } | Piece::Folder { path, mode, .. },
        ) = (&mut self.modes, &piece)
        {
            modes.insert(path.to_string_lossy().into(), mode & 0o777);
        }
        let Piece::End = piece else { return inbox.take(piece).map(|()| Vec::new()) };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let modified = (now.as_secs().cast_signed(), 0);
        if let Some((name, modes)) = self.modes.take() {
            inbox.take(Piece::File { path: name.into(), mode: 0o644, modified })?;
            inbox.take(Piece::Data(serde_json::to_vec(&modes)?.into()))?;
        }
        inbox.take(Piece::Folder { path: "".into(), mode: 0o755, modified })?;
        self.is_whole = true;
        Ok(inbox.seal())
    }

    /// Whether the delivery will put something at the resolved `path`.
    pub fn brings(&self, path: &Path) -> bool {
        let inside = self.inbox.as_ref().zip(path.strip_prefix(&self.folder).ok());
        inside.is_some_and(|(inbox, rest)| inbox.tree().join(rest).exists())
    }

    /// The sealed inbox. `None` if the step never got as far as sending all of its artifacts.
    pub fn finish(self) -> io::Result<Option<Inbox>> {
        self.error.map_or(Ok(self.inbox.filter(|_| self.is_whole)), Err)
    }
}
