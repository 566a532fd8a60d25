//! Starts a driver on the machine that it has moved to, as if the user had typed the command there.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{env, io, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use playbook_agent::actions::MIRROR_TREE;
use playbook_driver::relocation::{Arrival, Baggage, Relocation};
use playbook_system::run_context::RunContext;

use super::host::RunFolder;
use super::parcel::{self, KEY_VARIABLE, Parcel};
use crate::cli::args::{self, Args, Command};
use crate::cli::parse;

/// How often the driver looks for requests to stop.
const STOP_POLL: Duration = Duration::from_millis(250);

/// What the process on the other machine is to do with a run.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Role {
    /// Report the run's errors, before its Slurm job waits in the queue.
    Check,
    Detach,
    /// Be the Slurm job's process, which must not fork and exit.
    Job,
}

pub struct Arriving {
    pub role: Role,
    folder: RunFolder,
    baggage: Baggage,
}

impl Arriving {
    /// Enters the copy of the folder where the user has typed the command, and returns that command.
    pub fn open(folder: &Path, role: Role) -> io::Result<(Self, Args, RunContext)> {
        let folder = RunFolder::open(folder)?;
        let process = RunContext::from_process();
        let opened = parcel::open(&folder.parcel(), &process.var(KEY_VARIABLE).unwrap_or_default());
        if role != Role::Check {
            fs_err::remove_file(folder.parcel())?;
        }
        let Parcel { words, typed_in, resolved, baggage } = opened?;
        let copy_of = |path: &Path| folder.about.slot().copy_of(path);
        let here = copy_of(&typed_in);
        fs_err::create_dir_all(&here)?;
        env::set_current_dir(&here)?;

        let mut args = parse::parse(&words);
        let run = match &mut args.command {
            Some(Command::Run(targets)) => &mut targets.run,
            _ => &mut args.run,
        };
        for path in run.paths() {
            if let Some((_, original)) = resolved.iter().find(|(typed, _)| typed == path) {
                *path = copy_of(original);
            }
        }
        run.input.policy = baggage.policies.iter().map(|path| copy_of(path)).collect();
        run.on = None;
        run.detach = role == Role::Detach;

        // Under the variables of the driver's own Slurm job, its steps would become parts of that.
        let inherited = process.variables();
        let is_kept = |name: &str| {
            !["PLAYBOOK_HISTORY", KEY_VARIABLE].contains(&name)
                && (role != Role::Job || !name.starts_with("SLURM"))
        };
        let inherited = inherited.iter().filter(|(name, _)| is_kept(&name.to_string_lossy()));
        let inherited = inherited.map(|(name, value)| (name.into(), value.into()));
        let of_login = folder.about.slurm_settings.iter();
        let of_login = of_login.map(|(name, value)| (name.into(), value.into()));
        let pwd = [("PWD".into(), here.into())];
        let context = RunContext::new(pwd.into_iter().chain(inherited).chain(of_login));
        Ok((Self { role, folder, baggage }, args, context))
    }

    /// The file that gets one byte for each `playbook stop`.
    pub fn stop_file(&self) -> PathBuf {
        self.folder.stop_file()
    }

    /// Adds what the driver has brought along to `run`. Call this in the run's working directory.
    pub fn settle(self, args: &args::Run, run: &mut RunContext) -> io::Result<Relocation> {
        let slot = self.folder.about.slot();
        let tree = slot.root.join(MIRROR_TREE);
        let (arrival, own) = Arrival::new(self.baggage, tree, &slot.outputs_file(), run)?;
        *run = own;
        let relocation = Relocation::Arrived(Arc::new(arrival));
        for path in [&args.json, &args.report, &args.junit].into_iter().flatten() {
            relocation.note_output(path);
        }
        Ok(relocation)
    }
}

/// Interrupts this process once for each byte of `file`. A file reaches the driver from any login
/// node that shares its home, which a signal would not.
pub fn obey_stop_file(file: PathBuf) {
    thread::spawn(move || {
        let mut obeyed = 0;
        loop {
            // Opening the file makes NFS ask the server for its length.
            if std::fs::read(&file).is_ok_and(|requests| requests.len() > obeyed) {
                obeyed += 1;
                let _ = kill(Pid::this(), Signal::SIGINT);
            }
            thread::sleep(STOP_POLL);
        }
    });
}
