//! A number that a process passes on to all its descendants, and that `/proc` shows.
//!
//! The number is stored in the soft limit on file locks, which Linux has not enforced since 2.4.25.
//! Unlike a variable or a descriptor, a limit survives `env -i`, `setsid` and a daemon's clean-up.
//! But `su` and an inner playbook reset the limit, so a variable lists the marks too.

use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;

use crate::random;

/// The low bits of a mark count the steps' processes. The other bits are `PREFIX`.
const SERIAL_BITS: u32 = 24;
pub(super) const SERIALS: usize = 1 << SERIAL_BITS;

/// This bit keeps every mark far from any limit that someone would set.
const HIGH_BIT: u64 = 1 << 62;

/// The high bits that all marks of this process share, chosen once at random.
pub(super) static PREFIX: LazyLock<u64> =
    LazyLock::new(|| (random::number() >> 2 | HIGH_BIT) >> SERIAL_BITS);

#[derive(Clone, Copy, PartialEq)]
pub struct Mark(u64);

impl Mark {
    pub const VARIABLE: &str = "PLAYBOOK_STEP_MARKS";

    /// The mark of a guardian, which makes an outer playbook leave the guardian to finish its work.
    pub(super) const GUARDIAN: Self = Self(HIGH_BIT - 1);

    /// Creates a mark. Until the mark is released, the guardian kills its carriers if playbook
    /// dies.
    pub fn guarded() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let mark = Self(*PREFIX << SERIAL_BITS | (NEXT.fetch_add(1, Relaxed) % SERIALS) as u64);
        super::guardian::guard(mark);
        mark
    }

    /// Marks the process, or the caller if `pid` is 0. Only system calls are made, so a child may
    /// call this before its exec. Under a hard limit the call does nothing, and descendants are
    /// then found by their parents and sessions alone.
    pub fn apply_to(self, pid: Pid) {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: each call reads or writes the one structure that it is given.
        unsafe {
            if libc::prlimit(pid.as_raw(), libc::RLIMIT_LOCKS, ptr::null(), &raw mut limit) == 0 {
                limit.rlim_cur = self.0;
                libc::prlimit(pid.as_raw(), libc::RLIMIT_LOCKS, &raw const limit, ptr::null_mut());
            }
        }
    }

    /// The value of `VARIABLE` for a process with this mark, which includes the marks of outer
    /// playbooks.
    pub fn listed(self) -> String {
        format!("{}{} ", Self::inherited(), self.0)
    }

    /// The value of `VARIABLE` that this process was started with.
    #[expect(clippy::disallowed_methods, reason = "the whole process descends from those steps")]
    pub fn inherited() -> &'static str {
        static LIST: LazyLock<String> =
            LazyLock::new(|| std::env::var(Mark::VARIABLE).unwrap_or_default());
        &LIST
    }

    /// The marks of a process. A process's variables are visible only to its own user and to root.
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

    /// The mark's serial number, or `None` if another playbook process created the mark.
    pub(super) fn serial(self) -> Option<usize> {
        let serial = usize::try_from(self.0 % (1 << SERIAL_BITS)).ok();
        serial.filter(|_| self.0 >> SERIAL_BITS == *PREFIX)
    }
}
