//! Finished steps that have left children behind. A signal to the run must still reach those.

use std::sync::Mutex;

use futures_util::future::join_all;

use super::lock;
use super::process::Process;
use crate::channel::Link;

#[derive(Default)]
pub struct Leftovers(Mutex<Vec<Process>>);

impl Leftovers {
    /// Keeps `process`, which has been waited for, if anything that it started still runs.
    pub fn adopt(&self, process: Process) {
        if process.lingers() {
            let mut processes = lock(&self.0);
            processes.retain(Process::lingers);
            processes.push(process);
        }
    }

    /// The children stay, unless `link` is signalled.
    pub async fn finish(&self, link: &Link) {
        let mut processes = std::mem::take(&mut *lock(&self.0));
        processes.retain(Process::lingers);
        join_all(processes.iter_mut().map(|process| process.wait(link))).await;
    }
}
