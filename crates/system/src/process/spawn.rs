//! Starts a program in a session of its own. The standard library would fork for that, which gets
//! slower as the parent's memory grows. Here the child shares the parent's memory until it execs.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsString, c_char, c_int, c_void};
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::{io, mem, ptr};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};

use super::child::Child;
use super::descriptors;
use super::tree::{Mark, ProcessTree};
use crate::run_context::Variables;

const STACK_BYTES: usize = 64 << 10;
const SHELL: &CStr = c"/bin/sh";

/// A program to start, with its arguments, environment and streams.
#[derive(Default)]
pub struct Command {
    /// The path of the program, which is not looked up on PATH.
    pub program: PathBuf,
    /// The arguments, starting with the name that the program is called by.
    pub argv: Vec<OsString>,
    /// The run's variables.
    pub base_variables: Arc<Variables>,
    /// Changes to `base_variables`. `None` unsets a variable.
    pub variables: BTreeMap<OsString, Option<OsString>>,
    pub cwd: Option<PathBuf>,
    /// Stdin, stdout and stderr. A stream that is left out is `/dev/null`.
    pub streams: [Option<OwnedFd>; 3],
    /// The descriptors that stay open in the child.
    pub inherited: Vec<RawFd>,
    /// Whether the child's stdin becomes its controlling terminal.
    pub takes_terminal: bool,
    /// Whether to wait for the child without a handler for SIGCHLD, as an embedded run must.
    pub avoids_signal_handler: bool,
}

/// Everything that the child needs before its exec, prepared because the child may not allocate.
struct Launch<'a> {
    command: &'a Command,
    program: &'a CStr,
    cwd: Option<CString>,
    argv: Vec<*const c_char>,
    /// The arguments with which the shell runs `program` as a script.
    shell_argv: Vec<*const c_char>,
    variables: Vec<*const c_char>,
    streams: [RawFd; 3],
    parent: Pid,
    mark: Mark,
    error: Option<Errno>,
}

impl Command {
    pub fn env(&mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> &mut Self {
        self.variables.insert(name.into(), Some(value.into()));
        self
    }

    pub fn spawn(mut self) -> io::Result<(Child, ProcessTree)> {
        let mark = Mark::guarded();
        self.variables.entry(Mark::VARIABLE.into()).or_insert_with(|| Some(mark.listed().into()));
        let c_string = |text: OsString| CString::new(text.into_vec());
        let pair = |(name, value): (&OsString, &Option<OsString>)| {
            Some(c_string([name.as_os_str(), value.as_ref()?].join("=".as_ref())))
        };
        let variables: Vec<_> = self.variables.iter().filter_map(pair).collect::<Result<_, _>>()?;
        let argv: Vec<_> = self.argv.iter().cloned().map(c_string).collect::<Result<_, _>>()?;
        let pointers = |first: Vec<_>, strings: &[CString]| {
            let rest = strings.iter().map(|string| string.as_ptr());
            first.into_iter().chain(rest).chain([ptr::null()]).collect()
        };
        let null = dev_null()?;
        let program = c_string(self.program.clone().into())?;
        let arguments = argv.get(1..).unwrap_or_default();
        let mut launch = Launch {
            command: &self,
            program: &program,
            shell_argv: pointers(vec![SHELL.as_ptr(), program.as_ptr()], arguments),
            cwd: self.cwd.clone().map(|cwd| c_string(cwd.into())).transpose()?,
            argv: pointers(Vec::new(), &argv),
            variables: pointers(self.inherited_variables(), &variables),
            streams: self
                .streams
                .each_ref()
                .map(|own| own.as_ref().map_or(null, AsRawFd::as_raw_fd)),
            parent: Pid::this(),
            mark,
            error: None,
        };
        let child = if self.avoids_signal_handler {
            Child::watched(launch.clone_process()?)?
        } else {
            let exits = signal(SignalKind::child())?;
            Child::own(launch.clone_process()?, exits)
        };
        let tree = ProcessTree::new(child.pid, launch.mark);
        launch.error.map_or_else(|| Ok((child, tree?)), |error| Err(error.into()))
    }

    /// Pointers to the variables that the command leaves unchanged. Copying the variables would be
    /// much of a quick step's cost.
    fn inherited_variables(&self) -> Vec<*const c_char> {
        let kept =
            self.base_variables.pairs().filter(|(name, _)| !self.variables.contains_key(*name));
        kept.map(|(_, pair)| pair.as_ptr()).collect()
    }
}

fn dev_null() -> io::Result<RawFd> {
    static NULL: OnceLock<File> = OnceLock::new();
    if let Some(file) = NULL.get() {
        return Ok(file.as_raw_fd());
    }
    let file = File::options().read(true).write(true).open("/dev/null")?;
    Ok(NULL.get_or_init(|| file).as_raw_fd())
}

impl Launch<'_> {
    /// Returns once the child has called exec, or has failed.
    fn clone_process(&mut self) -> nix::Result<Pid> {
        extern "C" fn child(launch: *mut c_void) -> c_int {
            // SAFETY: the pointer is to the `Launch` of a thread that waits until the child is done
            // with it.
            let launch = unsafe { &mut *launch.cast::<Launch>() };
            launch.error = launch.exec().err();
            127
        }
        // The stack is reused, since so large an allocation makes the allocator consolidate all of
        // its free lists.
        thread_local! {
            static STACK: Cell<Option<Box<[MaybeUninit<u128>]>>> = const { Cell::new(None) };
        }
        let mut stack =
            STACK.take().unwrap_or_else(|| Box::new_uninit_slice(STACK_BYTES / size_of::<u128>()));
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // No signal handler of the parent may run in the child, on the shared memory.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: the child has a stack of its own, and this thread is suspended while the child
        // uses the shared memory.
        let pid = Errno::result(unsafe {
            libc::clone(
                child,
                stack.as_mut_ptr_range().end.cast(),
                flags,
                ptr::from_mut(self).cast(),
            )
        });
        STACK.set(Some(stack));
        mask.thread_set_mask()?;
        pid.map(Pid::from_raw)
    }

    fn exec(&self) -> nix::Result<()> {
        // SAFETY: these are all system calls, on descriptors and texts that outlive them.
        unsafe {
            for number in 1..=libc::SIGSYS {
                let mut action: libc::sigaction = mem::zeroed();
                libc::sigaction(number, ptr::null(), &raw mut action);
                // Rust ignores PIPE. Any other ignored signal is ignored by the user's wish, as
                // with nohup.
                if action.sa_sigaction > libc::SIG_IGN || number == libc::SIGPIPE {
                    libc::signal(number, libc::SIG_DFL);
                }
            }
            // With its own session, all that the child starts can be signalled. Also, a program
            // that asks the terminal for a password then fails, where in a background group it
            // would hang.
            nix::unistd::setsid()?;
            self.mark.apply_to(Pid::from_raw(0));
            // The death signal covers the moment until the child has its `KillOnExit`.
            nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?;
            // The death signal never comes if the parent has been killed already.
            if Pid::parent() != self.parent {
                return Err(Errno::ESRCH);
            }
            for (to, from) in (0..).zip(self.streams) {
                Errno::result(libc::dup2(from, to))?;
            }
            if self.command.takes_terminal {
                Errno::result(libc::ioctl(libc::STDIN_FILENO, libc::TIOCSCTTY, 0))?;
            }
            for descriptor in &self.command.inherited {
                Errno::result(libc::fcntl(*descriptor, libc::F_SETFD, 0))?;
            }
            if let Some(cwd) = &self.cwd {
                Errno::result(libc::chdir(cwd.as_ptr()))?;
            }
            descriptors::restore_limit();
            SigSet::empty().thread_set_mask()?;
            libc::execve(self.program.as_ptr(), self.argv.as_ptr(), self.variables.as_ptr());
            // A script with no `#!` line goes to the shell, which musl's `execvpe` would not do.
            if Errno::last() == Errno::ENOEXEC {
                libc::execve(SHELL.as_ptr(), self.shell_argv.as_ptr(), self.variables.as_ptr());
                return Err(Errno::ENOEXEC);
            }
        }
        Err(Errno::last())
    }
}
