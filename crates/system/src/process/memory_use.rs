//! Measures the resident memory of a process and its descendants. All amounts are in bytes.

use std::fs;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;

/// The most memory that `pid` alone has had, since its start or since `reset_peak`.
pub fn peak(pid: Pid) -> Option<u64> {
    amount(&fs::read_to_string(format!("/proc/{pid}/status")).ok()?, "VmHWM:")
}

/// Lowers the peak of `pid` to the memory that the process has now.
pub fn reset_peak(pid: Pid) {
    let _ = fs::write(format!("/proc/{pid}/clear_refs"), "5");
}

/// The larger of two amounts: the highest peak of one process in the tree of `leader`, and the
/// memory that the whole tree has now. The second is slow to measure, and is left out if it cannot
/// exceed `known`.
pub fn of_tree(leader: Pid, known: u64) -> u64 {
    let mut members = vec![leader];
    let mut highest = 0;
    let mut resident = 0;
    let mut next = 0;
    while let Some(&pid) = members.get(next) {
        next += 1;
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        highest = highest.max(amount(&status, "VmHWM:").unwrap_or(0));
        resident += amount(&status, "VmRSS:").unwrap_or(0);
        members.extend(children(pid));
    }
    if resident <= highest.max(known) {
        return highest;
    }
    // The proportional size divides each page among its users, so forks count shared pages once.
    let share =
        |pid| amount(&fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?, "Pss:");
    highest.max(members.into_iter().filter_map(share).sum())
}

/// The peak that `wait4` has reported for a child of this process, if the peak is the child's own.
/// The kernel counts the parent's memory for a child until the child's exec, so a smaller child
/// reports its parent's size.
pub(super) fn unless_inherited(kibibytes: i64) -> Option<u64> {
    /// This process's peak as last read. A peak only grows, so most children need no new reading.
    /// `getrusage` would not do, since it counts the memory of whatever has started playbook.
    static OWN: AtomicU64 = AtomicU64::new(0);
    let bytes = u64::try_from(kibibytes << 10).ok()?;
    // The margin is for the kernel's counters, which are approximate.
    let exceeds = |own: u64| bytes > own + own / 8;
    if !exceeds(OWN.load(Relaxed)) {
        return None;
    }
    let own = peak(Pid::this())?;
    OWN.store(own, Relaxed);
    exceeds(own).then_some(bytes)
}

fn children(pid: Pid) -> Vec<Pid> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let lists =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    let lists: String = lists.collect();
    lists.split_whitespace().filter_map(|id| id.parse().ok().map(Pid::from_raw)).collect()
}

/// Reads a line such as `VmHWM:  1024 kB`.
fn amount(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(rest.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
