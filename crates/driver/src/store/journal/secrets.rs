//! Keeps a journal in step with the secrets that its run learns of.

use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::disguise::has_stand_in;
use super::{Journal, OpenJournal, folder};
use crate::store::format;
use crate::store::history::Line;

/// Rewriting takes at most one part in this many of the run's time, unless it is quick.
const REWRITING_SHARE: u32 = 20;
const QUICK_REWRITING: Duration = Duration::from_millis(5);

/// How many spellings of secrets the run knew when it last dealt with them.
#[derive(Default)]
pub struct SecretsKnown {
    pub at_writing: usize,
    /// `usize::MAX` once the history is known to have no stand-in.
    pub at_reading: usize,
    next_writing: Option<Instant>,
}

impl Journal {
    /// Puts the secrets that are known by now back into the history that has been read.
    pub(super) fn restore_secrets(&mut self) {
        let known = self.disguise.mask.pattern_count();
        let Some((history, _)) = &mut self.history else { return };
        if known <= self.secrets_known.at_reading {
            return;
        }
        let mut originals = None;
        for success in history.successes_mut().filter(|success| has_stand_in(success)) {
            let originals = originals.get_or_insert_with(|| self.disguise.originals());
            *success = Rc::new(originals.success(success));
        }
        self.secrets_known.at_reading = if originals.is_some() { known } else { usize::MAX };
    }

    /// Takes the secrets that the run has read late out of what it has written. A run may compute a
    /// secret for each task, so unless it `is_over`, this pauses between rounds that are slow.
    pub(super) fn remove_late_secrets(&mut self, is_over: bool) {
        let known = self.disguise.mask.pattern_count();
        let is_early = || self.secrets_known.next_writing.is_some_and(|time| Instant::now() < time);
        if known == self.secrets_known.at_writing || !is_over && is_early() {
            return;
        }
        let began = Instant::now();
        if let Err(error) = self.parts.write_again().and(self.write_again()) {
            tracing::warn!("The journal may hold a secret that was read late: {error}");
        }
        let pause = began.elapsed().saturating_sub(QUICK_REWRITING) * REWRITING_SHARE;
        self.secrets_known.at_writing = known;
        self.secrets_known.next_writing = Some(Instant::now() + pause);
    }

    fn write_again(&mut self) -> io::Result<()> {
        let Some(OpenJournal { file, path, length }) = &mut self.own.file else { return Ok(()) };
        // Opening the file again and closing it would release its lock.
        let mut old = vec![0; usize::try_from(*length).map_err(io::Error::other)?];
        file.read_exact_at(&mut old, 0)?;
        let mut new = String::new();
        for text in old.split_inclusive(|byte| *byte == b'\n') {
            match format::is_kind(text, "success").then(|| format::parse::<Line>(text)).flatten() {
                // Without this line, the task's attempt counts as one that has failed.
                Some(Line::Success(it)) if it.result.holds_secret(&self.disguise.mask) => {}
                Some(Line::Success(it)) => {
                    new += &format::line(&Line::Success(Rc::new(self.disguise.success(&it))));
                }
                _ => new += &String::from_utf8_lossy(text),
            }
        }
        if new.as_bytes() != old {
            *file = folder::publish(path, &new)?;
            *length = new.len() as u64;
        }
        Ok(())
    }
}
