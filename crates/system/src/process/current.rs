//! Operations on the current process for which Rust has no safe call.

use std::ffi::{CStr, OsStr, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, io};

use nix::errno::Errno;
use nix::unistd;
use nix::unistd::ForkResult;

/// Sets an environment variable. Fails if the process has other threads, which might be reading
/// the environment.
pub fn set_variable(name: &str, value: impl AsRef<OsStr>) -> io::Result<()> {
    let value = value.as_ref();
    require_single_thread()?;
    // SAFETY: this thread is the only one, and it starts no other after the check.
    unsafe { env::set_var(name, value) };
    Ok(())
}

/// Forks. Fails if the process has other threads, whose locks would stay held in the child.
pub fn fork() -> io::Result<ForkResult> {
    require_single_thread()?;
    // SAFETY: this thread is the only one, and it starts no other after the check.
    Ok(unsafe { unistd::fork() }?)
}

/// Fails if the process has other threads.
///
/// The count comes from `stat`, where QEMU leaves out the threads of the emulator itself.
/// `/proc/self/task` lists those too. Older versions of QEMU report 0.
pub fn require_single_thread() -> io::Result<()> {
    /// The position of `num_threads` among the fields that follow the program's name.
    const THREADS_FIELD: usize = 17;
    let stat = fs_err::read("/proc/self/stat")?;
    let stat = String::from_utf8_lossy(&stat);
    let fields = stat.rsplit_once(')').map_or("", |(_, fields)| fields);
    match fields.split_whitespace().nth(THREADS_FIELD) {
        Some("0" | "1") => Ok(()),
        _ => Err(io::Error::other("the process has more than one thread")),
    }
}

/// Changes the working directory of the calling thread alone. The threads and processes that the
/// thread starts from then on inherit the folder.
///
/// A seccomp filter may refuse to detach the thread. The refusal is an error unless `folder` is the
/// working directory already, which the thread then goes on sharing with the process.
pub fn enter_on_this_thread(folder: &Path) -> io::Result<()> {
    // SAFETY: the call takes no pointers. It copies the thread's root, working directory and
    // umask, and leaves its memory and descriptors shared.
    let Err(refusal) = Errno::result(unsafe { libc::unshare(libc::CLONE_FS) }) else {
        return env::set_current_dir(folder);
    };
    let identity = |path: &Path| path.metadata().map(|found| (found.dev(), found.ino()));
    if identity(folder)? == identity(Path::new("."))? {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "a thread cannot have its own working directory, since `unshare` is refused ({}); allow \
         `unshare(CLONE_FS)` in the seccomp filter, or start the process in that folder",
        refusal.desc()
    )))
}

/// Whether a thread can have a working directory of its own, which a seccomp filter may forbid.
pub fn can_detach_threads() -> bool {
    // SAFETY: without flags, the call changes nothing.
    unsafe { libc::unshare(0) == 0 }
}

/// Asks process 1 of the PID namespace to stop when the current process exits.
pub fn stop_init_at_exit() {
    extern "C" fn stop_init() {
        /// The signal that ends systemd: glibc's `SIGRTMIN + 3`, which musl numbers differently.
        const HALT: c_int = 37;
        for signal in [libc::SIGTERM, HALT] {
            // SAFETY: the call takes no pointers.
            unsafe { libc::kill(1, signal) };
        }
    }
    // SAFETY: the handler only sends signals, and cannot unwind.
    unsafe { libc::atexit(stop_init) };
}

/// Removes capabilities from the calling thread's effective, permitted and inheritable sets. Bit
/// N of `bits` stands for capability N.
pub fn drop_capabilities(bits: u32) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let mut header = [VERSION_3, 0];
    // The three sets of the lower 32 capabilities come first, and then those of the upper.
    let mut sets = [0_u32; 6];
    // SAFETY: both arrays have the size and layout that this version of the call asks for.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr())
    })?;
    sets[..3].iter_mut().for_each(|set| *set &= !bits);
    // SAFETY: the arrays are the same as above.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, header.as_ptr(), sets.as_ptr()) })?;
    Ok(())
}

/// The loader and the shared libraries of the process, by the paths that the loader opened.
pub fn loaded_libraries() -> Vec<PathBuf> {
    unsafe extern "C" fn visit(
        object: *mut libc::dl_phdr_info,
        _: usize,
        found: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid object with a C string for a name, and `found` is
        // the vector below.
        let (name, found) =
            unsafe { (CStr::from_ptr((*object).dlpi_name), &mut *found.cast::<Vec<PathBuf>>()) };
        found.push(OsStr::from_bytes(name.to_bytes()).into());
        0
    }

    let mut found: Vec<PathBuf> = Vec::new();
    // SAFETY: `visit` has the signature asked for, and `found` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut found).cast()) };
    // The first object is the program itself, and the kernel's vDSO has a name but no folder.
    let is_file = |path: &PathBuf| path.components().count() > 1;
    found.into_iter().skip(1).filter(is_file).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_cannot_be_set_beside_another_thread() {
        let refused = std::thread::spawn(|| set_variable("PLAYBOOK_NEVER_SET", "1").is_err());
        assert!(refused.join().unwrap());
    }
}
