//! What becomes of the processes that a step has started, once the step has ended.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use playbook_system::channel::JobLink;
use playbook_system::process::tree::{Mark, stop_marked};
use playbook_system::sync::lock;

use super::process::Process;

/// The processes of one job that have been waited for. Their descendants may still run.
#[derive(Default)]
pub struct JobProcesses {
    processes: Mutex<Vec<Process>>,
    peak_memory: AtomicU64,
}

impl JobProcesses {
    pub fn add(&self, process: Process) {
        self.count_memory(&process);
        lock(&self.processes).push(process);
    }

    /// Counts the peak memory of `process` for this job.
    pub fn count_memory(&self, process: &Process) {
        self.peak_memory.fetch_max(process.memory.bytes, Relaxed);
    }

    /// The highest peak of the job's processes in bytes, or 0 if none was measured.
    pub fn peak_memory(&self) -> u64 {
        self.peak_memory.load(Relaxed)
    }

    /// Stops all descendants of the job's processes, as is due after a failure.
    pub async fn stop(&self, link: &JobLink) {
        let mut processes = std::mem::take(&mut *lock(&self.processes));
        join_all(processes.iter_mut().map(|process| process.stop_descendants(link))).await;
    }
}

/// The processes that finished steps have left running. A signal to the run must still reach them.
#[derive(Default)]
pub struct Leftovers {
    processes: Mutex<Vec<Process>>,
    /// The marks of each task that may get another attempt, since the driver can still fail it.
    attempts: Mutex<HashMap<usize, Vec<Mark>>>,
}

impl Leftovers {
    /// Lets the descendants of a job's processes run on. `task` is given if the job may be retried.
    pub fn adopt(&self, job_processes: &JobProcesses, task: Option<usize>) {
        for mut process in lock(&job_processes.processes).drain(..) {
            process.tree.release_daemons();
            if let Some(task) = task {
                lock(&self.attempts).entry(task).or_default().push(process.tree.mark());
            }
            if process.lingers() {
                process.metrics.close();
                let mut processes = lock(&self.processes);
                processes.retain(Process::lingers);
                processes.push(process);
            }
        }
    }

    /// Returns once all that earlier attempts of `task` started is gone.
    pub async fn stop_earlier_attempts(&self, task: usize, link: &JobLink) {
        let marks = lock(&self.attempts).remove(&task);
        if let Some(marks) = marks {
            stop_marked(&marks, link).await;
        }
    }

    /// Ends the run's hold on leftover processes, which keep running unless `link` is signalled.
    pub async fn finish(&self, link: &JobLink) {
        let mut processes = std::mem::take(&mut *lock(&self.processes));
        processes.retain(Process::lingers);
        join_all(processes.iter_mut().map(|process| process.wait(link))).await;
    }
}
