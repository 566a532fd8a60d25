//! Resets the signal settings, descriptors and umask that the test process inherits, so that no
//! test depends on how the suite was started.

use std::sync::Once;

use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::stat::{Mode, umask};

/// Resets the inherited state. For example, a shell ignores SIGINT and SIGQUIT in a background job,
/// and `nohup` ignores SIGHUP.
#[expect(unsafe_code, reason = "no safe call sets a handler, or a flag on a bare descriptor")]
pub fn reset() {
    static ONCE: Once = Once::new();
    extern "C" fn ignore(_: libc::c_int) {}

    SigSet::empty().thread_set_mask().unwrap();
    ONCE.call_once(|| {
        let ignored = std::fs::read_to_string("/proc/self/status").unwrap();
        let ignored = ignored.lines().find_map(|line| line.strip_prefix("SigIgn:")).unwrap();
        let ignored = u64::from_str_radix(ignored.trim(), 16).unwrap();
        for kind in Signal::iterator().filter(|kind| ignored >> (*kind as i32 - 1) & 1 == 1) {
            // SAFETY: the handler does nothing. Children inherit an ignored signal, but not a
            // handler.
            unsafe { signal(kind, SigHandler::Handler(ignore)) }.unwrap();
        }
        for entry in std::fs::read_dir("/proc/self/fd").unwrap().flatten() {
            if let Ok(descriptor @ 3..) = entry.file_name().to_string_lossy().parse() {
                // SAFETY: this only sets a flag, and fails harmlessly if the descriptor has closed.
                unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
            }
        }
        umask(Mode::from_bits_truncate(0o022));
    });
}
