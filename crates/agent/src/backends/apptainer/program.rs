//! The program `apptainer`, or `singularity`, and what it can do on this machine.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs, io};

use nix::unistd::{AccessFlags, access, geteuid};
use playbook_format::paths::resolve;
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;
use tokio::process::Command;

const NAMES: [&str; 2] = ["apptainer", "singularity"];
const PREFIXES: [&str; 2] = ["APPTAINER_", "SINGULARITY_"];

/// The only variables that the program gets. Others could add mounts or options, as a site's
/// `APPTAINER_BIND` does, and some would be passed into the container in spite of `--cleanenv`.
const VARIABLES: [&str; 5] = ["PATH", "HOME", "USER", "TMPDIR", "LD_LIBRARY_PATH"];
/// The same for the program's own variables, without their prefix.
const OWN_VARIABLES: [&str; 3] = ["CACHEDIR", "CONFIGDIR", "TMPDIR"];

pub struct Program(PathBuf);

impl Program {
    pub fn find(run: &RunContext) -> Option<Self> {
        NAMES.into_iter().find_map(|name| find_on_path(name, run)).map(Self)
    }

    pub fn require(run: &RunContext) -> Result<Self, Failure> {
        Self::find(run).ok_or_else(|| {
            Failure::system("neither `apptainer` nor `singularity` is on PATH")
                .hint("install one; on a cluster, try `setup: module load apptainer` under `slurm`")
        })
    }

    /// A call of the program in a process group of its own, since playbook passes Ctrl-C on itself.
    pub fn command(&self, run: &RunContext) -> Command {
        Self::with_settings(run.command(&self.0), run)
    }

    /// Like `command`, for unpacking a SIF file. The program does that in a container of its own,
    /// and has no option that would give this container a user namespace. As root in a namespace, it
    /// would fail to give files to other users.
    pub fn unpacking_command(&self, run: &RunContext) -> Command {
        if !needs_user_namespace() {
            return self.command(run);
        }
        let mut command = run.command("unshare");
        command.args(["--user", "--map-user=65534", "--map-group=65534", "--"]).arg(&self.0);
        Self::with_settings(command, run)
    }

    fn with_settings(mut command: Command, run: &RunContext) -> Command {
        let own =
            PREFIXES.iter().flat_map(|prefix| OWN_VARIABLES.map(|name| format!("{prefix}{name}")));
        let names = own.chain(VARIABLES.map(String::from));
        command.env_clear().envs(
            names
                .filter_map(|name| Some((run.var_os(&name)?, name)))
                .map(|(value, name)| (name, value)),
        );
        // Singularity before 3.10 would refuse the same as an option.
        set_option(&mut command, "NO_EVAL", "1".as_ref());
        command.arg("--nocolor").process_group(0);
        command
    }

    /// Whether this user can run a SIF file as it is. That takes a loop device or FUSE.
    pub async fn can_mount_sif(&self, run: &RunContext) -> bool {
        // Older versions of Singularity use no FUSE, and would unpack the file for each step.
        let is_apptainer = self.0.ends_with(NAMES[0]) || resolve(&self.0).ends_with(NAMES[0]);
        let has_device = access("/dev/fuse", AccessFlags::R_OK | AccessFlags::W_OK).is_ok();
        if is_apptainer && has_device && !has_hanging_fuse(run) {
            return true;
        }
        if geteuid().is_root() { !needs_user_namespace() } else { self.is_setuid(run).await }
    }

    async fn is_setuid(&self, run: &RunContext) -> bool {
        let mut command = self.command(run);
        let asked = command.arg("buildcfg").stdin(Stdio::null()).kill_on_drop(true).output().await;
        let settings = asked.map(|output| output.stdout).unwrap_or_default();
        let settings = String::from_utf8_lossy(&settings);
        let folders = settings.lines().filter_map(|line| line.strip_prefix("LIBEXECDIR="));
        let mut starters = folders.flat_map(|folder| {
            NAMES.map(|name| Path::new(folder).join(name).join("bin/starter-suid"))
        });
        starters.any(|starter| {
            starter.metadata().is_ok_and(|file| file.permissions().mode() & libc::S_ISUID != 0)
        })
    }

    pub fn cannot_start(&self, error: &io::Error) -> Failure {
        Failure::system(format!("cannot start {}: {error}", self.0.display()))
    }
}

/// A relative folder of PATH is skipped, since a file of the workspace could pass for the program.
fn find_on_path(name: &str, run: &RunContext) -> Option<PathBuf> {
    let runs = |path: &PathBuf| {
        path.is_absolute() && path.is_file() && access(path, AccessFlags::X_OK).is_ok()
    };
    env::split_paths(&run.var_os("PATH")?).map(|folder| folder.join(name)).find(runs)
}

/// Whether a SIF file would be mounted with conda's build of libfuse 3.18. That build never answers
/// `statx`, so the agent, and any step in Rust or Node.js, would hang at the image's first file.
fn has_hanging_fuse(run: &RunContext) -> bool {
    let Some(helper) = find_on_path("squashfuse_ll", run) else { return false };
    let packages = resolve(&helper).with_file_name("../conda-meta");
    let mut packages = fs::read_dir(packages).into_iter().flatten().flatten();
    packages.any(|package| package.file_name().as_encoded_bytes().starts_with(b"libfuse3-3.18."))
}

/// Sets one of the program's own variables, under the names of both programs.
pub fn set_option(command: &mut Command, name: &str, value: &Path) {
    command.envs(PREFIXES.map(|prefix| (format!("{prefix}{name}"), value)));
}

/// The folder that the user has chosen for the program's large temporary files, or the usual one.
pub fn temporary_folder(run: &RunContext) -> PathBuf {
    let names = PREFIXES.into_iter().chain([""]).map(|prefix| format!("{prefix}TMPDIR"));
    let mut folders = names.filter_map(|name| run.var_os(&name)).map(PathBuf::from);
    folders.find(|folder| folder.is_absolute()).unwrap_or_else(|| "/tmp".into())
}

/// Whether this is a root who lacks some capability, as in a container. The program asks for all of
/// them unless it is told to use a user namespace, which it does by itself for any other user.
pub fn needs_user_namespace() -> bool {
    let has_all = || {
        let last: u32 =
            fs::read_to_string("/proc/sys/kernel/cap_last_cap").ok()?.trim().parse().ok()?;
        let status = fs::read_to_string("/proc/self/status").ok()?;
        let permitted = status.lines().find_map(|line| line.strip_prefix("CapPrm:"))?;
        Some(u64::from_str_radix(permitted.trim(), 16).ok()?.trailing_ones() > last)
    };
    geteuid().is_root() && has_all() == Some(false)
}
