//! A number that a process passes on to all its descendants, and that `/proc` shows.
//!
//! The number stands in the soft limit on file locks, which Linux has not enforced since 2.4.25.
//! Unlike a variable or a descriptor, a limit survives `env -i`, `setsid` and a daemon's clean-up. But
//! `su` and an inner playbook set the limit anew, so a variable lists the marks too.

use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;

use crate::random;

/// The low bits of a mark count the steps' processes. The others are chosen once, at random.
const SERIAL_BITS: u32 = 24;
pub(super) const SERIALS: usize = 1 << SERIAL_BITS;

/// This bit keeps every mark far from any limit that someone would set.
const HIGH_BIT: u64 = 1 << 62;

pub(super) static RUN: LazyLock<u64> =
    LazyLock::new(|| (random::number() >> 2 | HIGH_BIT) >> SERIAL_BITS);

#[derive(Clone, Copy, PartialEq)]
pub struct Mark(u64);

impl Mark {
    pub const VARIABLE: &str = "PLAYBOOK_STEP_MARKS";

    /// A guardian carries this, so that an outer playbook leaves it to finish its own work.
    pub(super) const GUARDIAN: Self = Self(HIGH_BIT - 1);

    /// A new mark, whose carriers the guardian kills until it is released.
    pub fn guarded() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let mark = Self(*RUN << SERIAL_BITS | (NEXT.fetch_add(1, Relaxed) % SERIALS) as u64);
        super::guardian::guard(mark);
        mark
    }

    /// Marks the process, or the caller if `pid` is 0. This makes only system calls, so a child may
    /// do it before its exec. Under a hard limit it does nothing, and kinship alone then tells.
    pub fn put_on(self, pid: Pid) {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: each call reads or writes the one structure that it is given.
        unsafe {
            if libc::prlimit(pid.as_raw(), libc::RLIMIT_LOCKS, ptr::null(), &raw mut limit) == 0 {
                limit.rlim_cur = self.0;
                libc::prlimit(pid.as_raw(), libc::RLIMIT_LOCKS, &raw const limit, ptr::null_mut());
            }
        }
    }

    /// The value of `VARIABLE` for a process with this mark. It keeps those of outer playbooks.
    pub fn listed(self) -> String {
        format!("{}{} ", Self::inherited(), self.0)
    }

    /// The value of `VARIABLE` that we were started with.
    #[expect(clippy::disallowed_methods, reason = "the whole process descends from those steps")]
    pub fn inherited() -> &'static str {
        static LIST: LazyLock<String> =
            LazyLock::new(|| std::env::var(Mark::VARIABLE).unwrap_or_default());
        &LIST
    }

    /// The marks of a process. Its variables show only to its own user and to root.
    pub(super) fn all_of(pid: Pid) -> Vec<Self> {
        let [limits, variables] = ["limits", "environ"].map(|name| {
            String::from_utf8_lossy(
                &std::fs::read(format!("/proc/{pid}/{name}")).unwrap_or_default(),
            )
            .into_owned()
        });
        let limit = limits
            .split_once("Max file locks")
            .and_then(|(_, values)| values.split_whitespace().next());
        let list = variables
            .split('\0')
            .find_map(|pair| pair.strip_prefix(Self::VARIABLE)?.strip_prefix('='));
        let words = limit.into_iter().chain(list.unwrap_or_default().split_whitespace());
        words.filter_map(|word| word.parse().ok()).map(Self).collect()
    }

    /// Which of this process's marks it is. `None` for another process's.
    pub(super) fn serial(self) -> Option<usize> {
        let serial = usize::try_from(self.0 % (1 << SERIAL_BITS)).ok();
        serial.filter(|_| self.0 >> SERIAL_BITS == *RUN)
    }
}
