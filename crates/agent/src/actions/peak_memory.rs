//! Samples the memory of a step's processes while they run.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use nix::unistd::Pid;
use playbook_system::process::memory_use;

/// The pause between two samples starts at the first of these, and doubles up to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const USUAL_PAUSE: Duration = Duration::from_secs(1);

/// A pause lasts at least this many times as long as the last sample, which is slow for a tree that
/// has many gigabytes.
const PAUSE_PER_SAMPLE: u32 = 100;

/// The most memory that a process and its descendants have been seen to use.
#[derive(Default)]
pub struct PeakMemory {
    /// The peak in bytes, or 0 before the first measurement.
    pub bytes: u64,
}

impl PeakMemory {
    pub fn note(&mut self, bytes: Option<u64>) {
        self.bytes = self.bytes.max(bytes.unwrap_or(0));
    }

    /// Samples the tree of `leader` for ever. Safe to cancel.
    pub async fn follow(&mut self, leader: Pid) -> Infallible {
        let mut pause = FIRST_PAUSE;
        let mut took = Duration::ZERO;
        loop {
            tokio::time::sleep(pause.max(took * PAUSE_PER_SAMPLE)).await;
            pause = USUAL_PAUSE.min(2 * pause);
            let known = self.bytes;
            let sample = tokio::task::spawn_blocking(move || {
                let began = Instant::now();
                (memory_use::of_tree(leader, known), began.elapsed())
            });
            if let Ok((bytes, duration)) = sample.await {
                self.note(Some(bytes));
                took = duration;
            }
        }
    }
}
