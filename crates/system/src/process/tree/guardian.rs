//! A process that waits for playbook to die, and then kills the trees of its unfinished steps.

use std::io::{PipeReader, PipeWriter, Read};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{LazyLock, OnceLock};
use std::{io, ptr};

use nix::sys::signal::SigSet;
use nix::sys::{prctl, signal, wait};
use nix::unistd;
use nix::unistd::{ForkResult, Pid};

use super::mark::{Mark, PREFIX, SERIALS};
use super::scan;

/// Memory that the guardian shares with playbook, so that a step never has to wake the guardian.
struct SharedMemory {
    guarded_count: AtomicUsize,
    /// A flag for each mark, indexed by its serial number. Only the pages that are used take
    /// memory.
    is_guarded: [AtomicBool; SERIALS],
}

static SHARED: OnceLock<&SharedMemory> = OnceLock::new();

/// Playbook's handle to the guardian process.
pub struct Guardian {
    pid: Pid,
    /// The guardian reads the other end of this pipe, which closes when playbook dies.
    _lifeline: PipeWriter,
}

impl Guardian {
    /// Forks the guardian. Call this once, while the process has one thread.
    pub fn start() -> io::Result<Self> {
        Self::start_with(None)
    }

    /// Forks a guardian that does not keep the standard streams open, for a process that is about
    /// to leave them.
    pub fn start_without_streams() -> io::Result<Self> {
        Self::start_with(Some(&std::fs::File::open("/dev/null")?))
    }

    fn start_with(streams: Option<&std::fs::File>) -> io::Result<Self> {
        let (watched, lifeline) = io::pipe()?;
        let shared = map_shared()?;
        LazyLock::force(&PREFIX);
        // SAFETY: this process has one thread, so the child may do anything.
        match unsafe { unistd::fork() }? {
            ForkResult::Parent { child } => {
                let _ = SHARED.set(shared);
                Ok(Self { pid: child, _lifeline: lifeline })
            }
            ForkResult::Child => {
                drop(lifeline);
                if let Some(file) = streams {
                    let _ = unistd::dup2_stdin(file);
                    let _ = unistd::dup2_stdout(file);
                    let _ = unistd::dup2_stderr(file);
                }
                watch(watched, shared);
                // SAFETY: the call ends the child without running the parent's clean-up.
                unsafe { libc::_exit(0) }
            }
        }
    }
}

impl Drop for Guardian {
    /// With nothing left to guard, the guardian is reaped here, since some containers have no init.
    fn drop(&mut self) {
        if SHARED.get().is_some_and(|shared| shared.guarded_count.load(SeqCst) == 0) {
            let _ = signal::kill(self.pid, signal::SIGKILL);
            let _ = wait::waitpid(self.pid, None);
        }
    }
}

pub(super) fn guard(mark: Mark) {
    if let Some((shared, serial)) = SHARED.get().zip(mark.serial())
        && !shared.is_guarded[serial].swap(true, SeqCst)
    {
        shared.guarded_count.fetch_add(1, SeqCst);
    }
}

pub(super) fn release(mark: Mark) {
    if let Some((shared, serial)) = SHARED.get().zip(mark.serial())
        && shared.is_guarded[serial].swap(false, SeqCst)
    {
        shared.guarded_count.fetch_sub(1, SeqCst);
    }
}

fn watch(mut lifeline: PipeReader, shared: &SharedMemory) {
    // A signal to playbook's group, or to every process of its name, must not reach the guardian.
    let _ = SigSet::all().thread_block();
    let _ = unistd::setsid();
    let _ = prctl::set_name(c"step-guardian");
    Mark::GUARDIAN.apply_to(Pid::from_raw(0));
    let _ = lifeline.read_to_end(&mut Vec::new());
    let is_guarded =
        |mark: Mark| mark.serial().is_some_and(|serial| shared.is_guarded[serial].load(SeqCst));
    if shared.guarded_count.load(SeqCst) > 0 {
        scan::kill(|| scan::find(is_guarded, None, None));
    }
}

fn map_shared() -> io::Result<&'static SharedMemory> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: this asks for new memory, at an address of the kernel's choice.
    let memory =
        unsafe { libc::mmap(ptr::null_mut(), size_of::<SharedMemory>(), access, flags, -1, 0) };
    if memory == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the memory is never unmapped, and its zeros are valid for each atomic.
    Ok(unsafe { &*memory.cast() })
}
