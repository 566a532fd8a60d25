//! Waits for a watched file to change. An event only prompts a scan, which compares contents, so
//! it does not matter how an editor saves a file.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use notify::{Config, ErrorKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use playbook_driver::watch::{Change, Scan, Snapshot};
use playbook_protocol::Failure;
use tokio::sync::Notify;
use tokio::time::timeout;

/// A save or a checkout is over once the folders have been quiet for this long.
const QUIET: Duration = Duration::from_millis(50);
/// A file that is written all the time delays a scan by no more than this.
const MAX_DELAY: Duration = Duration::from_millis(500);
/// Scans also run without an event, since another machine's write over NFS causes none.
const POLL: Duration = Duration::from_secs(2);
/// The pause between two such scans is at least this many times as long as a scan.
const PAUSE_PER_SCAN: u32 = 50;

/// Scans on another thread, since reading large files would keep signals waiting.
pub async fn scan(mut snapshot: Snapshot) -> Result<(Snapshot, Scan), Failure> {
    let scanned = tokio::task::spawn_blocking(move || {
        let scan = snapshot.scan();
        (snapshot, scan)
    });
    Ok(scanned.await.map_err(io::Error::other)?)
}

/// Waits until a file differs from `snapshot`. `folders` are those of the last scan.
pub async fn next_changes(
    mut snapshot: Snapshot,
    mut folders: BTreeSet<PathBuf>,
) -> Result<Vec<Change>, Failure> {
    let mut events = Events::start();
    loop {
        // A folder is watched before it is scanned, so that no change falls in between.
        events.watch(&folders);
        let began = Instant::now();
        let found;
        (snapshot, found) = scan(snapshot).await?;
        if !found.changes.is_empty() {
            return Ok(found.changes);
        }
        if found.folders.is_subset(&folders) {
            events.next(POLL.max(began.elapsed() * PAUSE_PER_SCAN)).await;
        }
        folders = found.folders;
    }
}

/// The kernel's notices that something has happened in a folder.
struct Events {
    /// `None` once the kernel has refused to watch more.
    watcher: Option<RecommendedWatcher>,
    arrived: Arc<Notify>,
}

impl Events {
    fn start() -> Self {
        let arrived = Arc::new(Notify::new());
        let sender = Arc::clone(&arrived);
        // Reads are left out, or else each scan would prompt the next.
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let watcher = RecommendedWatcher::new(move |_| sender.notify_one(), config);
        Self { watcher: watcher.inspect_err(warn_of_polling).ok(), arrived }
    }

    /// Watches each of `folders` anew, since it may have been replaced.
    fn watch(&mut self, folders: &BTreeSet<PathBuf>) {
        for folder in folders {
            let Some(watcher) = &mut self.watcher else { return };
            // After any other error the folder is gone or unreadable, which the scan will show.
            if let Err(error) = watcher.watch(folder, RecursiveMode::NonRecursive)
                && matches!(error.kind, ErrorKind::MaxFilesWatch)
            {
                warn_of_polling(&error);
                self.watcher = None;
            }
        }
    }

    /// Waits for the end of the next burst of events, or for `limit` if none comes.
    async fn next(&self, limit: Duration) {
        if timeout(limit, self.arrived.notified()).await.is_ok() {
            let burst = async { while timeout(QUIET, self.arrived.notified()).await.is_ok() {} };
            let _ = timeout(MAX_DELAY, burst).await;
        }
    }
}

fn warn_of_polling(error: &notify::Error) {
    tracing::warn!("Changes will take a few seconds to show, since inotify has failed: {error}");
}
