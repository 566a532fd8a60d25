//! Finds the live processes of a tree in `/proc`.

use std::collections::HashSet;
use std::fs;

use nix::sys::signal;
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use super::Mark;

/// A live process, as `/proc/PID/stat` describes it.
pub struct ProcessInfo {
    pub pid: Pid,
    pub group: Pid,
    parent: Pid,
    session: Pid,
    /// The start time in clock ticks, which distinguishes the process from a later process with the
    /// same id.
    started: u64,
}

impl ProcessInfo {
    /// Returns `None` if the process is gone, or is a zombie.
    fn read(pid: Pid) -> Option<Self> {
        let line = fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The program's name comes before these fields, and may hold any byte.
        let fields = str::from_utf8(line.rsplit(|byte| *byte == b')').next()?).ok()?;
        let fields: Vec<_> = fields.split_whitespace().collect();
        let id = |index: usize| fields.get(index)?.parse().ok().map(Pid::from_raw);
        let has_other_threads = *fields.get(17)? != "1";
        if ["Z", "X"].contains(fields.first()?) && !has_other_threads {
            return None;
        }
        let started = fields.get(19)?.parse().ok()?;
        Some(Self { pid, parent: id(1)?, group: id(2)?, session: id(3)?, started })
    }

    pub fn is_alive(&self) -> bool {
        Self::read(self.pid).is_some_and(|now| now.started == self.started)
    }
}

/// Finds the processes that carry a mark which `is_own` accepts, or are in `session` or `group`.
/// Their children and the rest of their sessions count too, since `su -` clears all marks. A
/// process that playbook may not signal is left out.
pub fn find(
    is_own: impl Fn(Mark) -> bool,
    session: Option<Pid>,
    group: Option<Pid>,
) -> Vec<ProcessInfo> {
    let mut others = candidates();
    let is_seed = |(process, marks): &mut (ProcessInfo, Vec<Mark>)| {
        marks.iter().copied().any(&is_own)
            || Some(process.session) == session
            || Some(process.group) == group
    };
    let mut members: Vec<_> = others.extract_if(.., is_seed).map(|(process, _)| process).collect();
    // A group without a session stands for what a finished step has left, without the daemons that
    // the step started.
    let follows_relatives = session.is_some() || group.is_none();
    let mut relatives = HashSet::new();
    let mut known = 0;
    while follows_relatives && known < members.len() {
        relatives.extend(members[known..].iter().flat_map(|member| [member.pid, member.session]));
        known = members.len();
        let is_relative = |(process, _): &mut (ProcessInfo, _)| {
            relatives.contains(&process.parent) || relatives.contains(&process.session)
        };
        members.extend(others.extract_if(.., is_relative).map(|(process, _)| process));
    }
    members.retain(|member| signal::kill(member.pid, None).is_ok());
    members
}

/// Sends KILL to every process that `scan` finds, including those forked meanwhile, and returns the
/// processes.
pub fn kill(scan: impl Fn() -> Vec<ProcessInfo>) -> Vec<ProcessInfo> {
    let mut killed = Vec::new();
    let mut seen = HashSet::new();
    loop {
        let known = killed.len();
        killed
            .extend(scan().into_iter().filter(|member| seen.insert((member.pid, member.started))));
        if killed.len() == known {
            return killed;
        }
        for member in &killed[known..] {
            let _ = signal::kill(member.pid, Signal::SIGKILL);
        }
    }
}

/// The processes outside playbook's own session, each with its marks.
fn candidates() -> Vec<(ProcessInfo, Vec<Mark>)> {
    // The `/proc` of another namespace would give ids that mean other processes in this namespace.
    let is_own_namespace =
        fs::read_link("/proc/self").is_ok_and(|own| own.as_os_str() == &*Pid::this().to_string());
    let Some(this_process) = ProcessInfo::read(Pid::this()).filter(|_| is_own_namespace) else {
        return Vec::new();
    };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.filter_map(|id| ProcessInfo::read(Pid::from_raw(id)))
        .filter(|process| process.session != this_process.session)
        .map(|process| {
            let marks = Mark::all_of(process.pid);
            (process, marks)
        })
        .filter(|(_, marks)| !marks.contains(&Mark::GUARDIAN))
        .collect()
}
