//! A step's process with all of its descendants, whatever groups and sessions they make. Finding
//! them takes neither root nor a control group.

mod guardian;
mod kill_on_exit;
mod mark;
mod scan;

use std::io;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

pub use self::guardian::Guardian;
pub use self::kill_on_exit::KillOnExit;
pub use self::mark::Mark;
use self::scan::ProcessInfo;
use crate::channel::JobLink;
use crate::run_context::RunContext;

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A process and its descendants. While this value lives, the tree is killed if playbook dies.
pub struct ProcessTree {
    /// The process that leads the tree's first group and session.
    leader: Pid,
    mark: Mark,
    kill_on_exit: KillOnExit,
    /// Whether the guardian kills the descendants that have left the leader's group.
    is_guarded: bool,
}

impl ProcessTree {
    /// Tracks the tree of `leader`, which must have a session of its own and carry `mark`.
    pub fn new(leader: Pid, mark: Mark) -> io::Result<Self> {
        Ok(Self { leader, mark, kill_on_exit: KillOnExit::new(leader)?, is_guarded: true })
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// Sets whether dropping this value kills the tree.
    pub fn set_kill_on_drop(&mut self, kills_on_drop: bool) {
        self.kill_on_exit.kills_on_drop = kills_on_drop;
    }

    /// Lets the descendants that have left the leader's group outlive playbook, as daemons do.
    pub fn release_daemons(&mut self) {
        if std::mem::take(&mut self.is_guarded) {
            guardian::release(self.mark);
        }
    }

    /// Whether any process of the tree is alive, beside the leader.
    pub fn has_descendants(&self) -> bool {
        self.members().iter().any(|member| member.pid != self.leader)
    }

    /// Sends `signal` to each process once.
    pub fn signal(&self, signal: Signal) {
        // The scan comes first, since a parent's death hides who its children were.
        let members = self.members();
        let _ = killpg(self.leader, signal);
        for member in members.iter().filter(|member| member.group != self.leader) {
            let _ = kill(member.pid, signal);
        }
    }

    /// Waits until no process of the tree is left.
    pub async fn gone(&self) {
        all_gone(|| self.members()).await;
    }

    /// Kills every process, and waits until they are gone.
    pub async fn kill(&self, run: &RunContext) {
        let kill = || {
            let members = scan::kill(|| self.members());
            let _ = killpg(self.leader, Signal::SIGKILL);
            members
        };
        // A process that hangs in the kernel must not hang the run.
        let _ = tokio::time::timeout(run.grace(), all_gone(kill)).await;
    }

    fn members(&self) -> Vec<ProcessInfo> {
        let is_own = |mark| self.is_guarded && mark == self.mark;
        scan::find(is_own, self.is_guarded.then_some(self.leader), Some(self.leader))
    }
}

impl Drop for ProcessTree {
    fn drop(&mut self) {
        if self.kill_on_exit.kills_on_drop {
            scan::kill(|| self.members());
        }
        self.release_daemons();
    }
}

/// Stops the processes that carry one of `marks`: with TERM, and after the grace time with KILL.
pub async fn stop_marked(marks: &[Mark], link: &JobLink) {
    let members = || scan::find(|mark| marks.contains(&mark), None, None);
    for member in members() {
        let _ = kill(member.pid, Signal::SIGTERM);
    }
    if !within_grace(all_gone(members), link).await {
        let _ = tokio::time::timeout(link.run().grace(), all_gone(|| scan::kill(members))).await;
    }
}

/// Whether `work` ends before the grace time does, and before `link` is killed.
pub async fn within_grace(work: impl Future<Output = ()>, link: &JobLink) -> bool {
    tokio::select! {
        biased;
        () = work => true,
        () = tokio::time::sleep_until((Instant::now() + link.run().grace()).into()) => false,
        _ = link.signal_after(Some(playbook_protocol::Signal::Terminate)) => false,
    }
}

/// Waits until `scan` finds no process. A scan reads all of `/proc`, so the next scan starts only
/// when the processes of the last have ended.
async fn all_gone(scan: impl Fn() -> Vec<ProcessInfo>) {
    loop {
        let members = scan();
        if members.is_empty() {
            return;
        }
        while members.iter().any(ProcessInfo::is_alive) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
