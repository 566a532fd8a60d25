//! Keeps two runs in one process from using the same journals at once.
//!
//! A run marks its journal as live with an `fcntl` lock, which belongs to the whole process. A
//! second run in the process would not see that lock, and would release it by closing the file.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;
use std::{fs, process};

use playbook_format::paths;
use playbook_protocol::{Digest, Failure, Fault};
use playbook_system::lock::MachineLock;

/// A child that another thread is starting shares every lock until its exec, so a lock that was
/// just released may be taken for a moment longer.
const RELEASE_DELAY: Duration = Duration::from_millis(500);

/// Locks the journals of `playbook` in this thread's working directory, within this process.
pub async fn take(playbook: &str) -> Result<MachineLock, Failure> {
    // Containers that share a network may have the same pids and paths.
    let pid_namespace = fs::read_link("/proc/self/ns/pid").unwrap_or_default();
    let folder = paths::resolve(".".as_ref());
    let file = paths::resolve(playbook.as_ref());
    let identity = [&pid_namespace, &folder, &file].map(|path| path.as_os_str().as_bytes());
    let digest = Digest::of(&identity.join(&0_u8));
    let name = format!("journals/{}/{digest}", process::id());
    let Ok(lock) = tokio::time::timeout(RELEASE_DELAY, MachineLock::take(&name)).await else {
        let message = format!(
            "this process already has a plan or a run of {playbook} in {}",
            folder.display()
        );
        return Err(Failure::new(Fault::Usage, message)
            .hint("wait for that run, drop that plan, or use another folder or process"));
    };
    Ok(lock?)
}
