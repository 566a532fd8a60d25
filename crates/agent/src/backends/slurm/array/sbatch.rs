//! Submits one job array with `sbatch`, so that each element gets what `srun` would have got.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix::sys::resource::Resource;
use playbook_protocol::{Failure, Slurm};
use playbook_system::bounded;
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;
use playbook_system::process::descriptors::callers_limit;

use super::spool::{ID_FILE, SpoolHandle};
use crate::backends::node::SharedBinary;
use crate::backends::relay::{JobFolder, Ticket};
use crate::backends::slurm::queue::{MAX_ANSWER_BYTES, comment_of, remove_options_of};
use crate::backends::slurm::srun;

/// The long options that mean the same to `sbatch` as to `srun`.
#[rustfmt::skip]
const SHARED_OPTIONS: &[&str] = &[
    "account", "begin", "comment", "constraint", "contiguous", "core-spec", "cores-per-socket",
    "cpus-per-gpu", "cpus-per-task", "deadline", "dependency", "exclude", "exclusive",
    "extra-node-info", "gpus", "gpus-per-node", "gpus-per-socket", "gpus-per-task", "gres",
    "gres-flags", "hint", "job-name", "licenses", "mail-type", "mail-user", "mcs-label", "mem",
    "mem-per-cpu", "mem-per-gpu", "mincpus", "nice", "nodelist", "oversubscribe", "partition",
    "prefer", "priority", "qos", "reservation", "sockets-per-node", "switches", "threads-per-core",
    "time", "time-min", "tmp", "tres-per-task", "wckey",
];
const SHARED_SHORT_OPTIONS: &str = "ABCGJLScdpqtwx";

/// The options that `srun` reads from `SLURM_NAME`, and `sbatch` from `SBATCH_NAME`.
const OPTION_VARIABLES: [&str; 8] =
    ["ACCOUNT", "CONSTRAINT", "GRES", "PARTITION", "QOS", "RESERVATION", "TIMELIMIT", "WCKEY"];

/// The only variables that Slurm stores with the job. The others travel over the relay's connection.
const STORED_VARIABLES: [&str; 7] =
    ["HOME", "LD_LIBRARY_PATH", "LOGNAME", "PATH", "SLURM_CONF", "TMPDIR", "USER"];
const VARIABLES_FILE: &str = "variables";

/// The limits of `ulimit` that Slurm can pass on to a job. They travel as variables, which `sbatch`
/// drops under `--export-file`. The node applies only those that the cluster's settings name.
const LIMITS: [(&str, Resource); 10] = [
    ("AS", Resource::RLIMIT_AS),
    ("CORE", Resource::RLIMIT_CORE),
    ("CPU", Resource::RLIMIT_CPU),
    ("DATA", Resource::RLIMIT_DATA),
    ("FSIZE", Resource::RLIMIT_FSIZE),
    ("MEMLOCK", Resource::RLIMIT_MEMLOCK),
    ("NOFILE", Resource::RLIMIT_NOFILE),
    ("NPROC", Resource::RLIMIT_NPROC),
    ("RSS", Resource::RLIMIT_RSS),
    ("STACK", Resource::RLIMIT_STACK),
];

/// The first of the job's options that `sbatch` lacks or reads differently.
pub fn unfit_option(slurm: &Slurm) -> Option<&str> {
    let mut words = slurm.options.iter();
    while let Some(word) = words.next() {
        let is_shared = if let Some(long) = word.strip_prefix("--") {
            SHARED_OPTIONS.contains(&long.split('=').next().unwrap_or(long))
        } else {
            // Every short option that a playbook may give takes a value.
            if word.len() == 2 {
                words.next();
            }
            word.chars().nth(1).is_some_and(|letter| SHARED_SHORT_OPTIONS.contains(letter))
        };
        if !is_shared {
            return Some(word);
        }
    }
    None
}

/// All that the elements of one array have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Sbatch {
    options: Vec<String>,
    /// The options of the `srun` that starts the ranks, if there are several.
    rank_options: Option<Vec<String>>,
    job_name: String,
    folder: PathBuf,
}

/// What `sbatch` has answered.
pub enum Answer {
    Queued {
        id: String,
        files: JobFolder,
    },
    /// What `sbatch` has printed.
    Refused(String),
}

impl Sbatch {
    pub fn new(slurm: &Slurm, folder: &Path) -> io::Result<Self> {
        let layout = srun::layout_options(slurm);
        Ok(Self {
            options: [&srun::resource_options(slurm)[..], &slurm.options, &layout].concat(),
            rank_options: (slurm.rank_count() > 1).then_some(layout),
            job_name: slurm.option("--job-name", "-J").unwrap_or(&slurm.name).into(),
            folder: fs_err::canonicalize(Path::new(".").join(folder))?,
        })
    }

    /// Submits an array with one element for each of `elements`, which holds a ticket for each rank.
    pub async fn submit(
        &self,
        elements: &[&[Ticket]],
        binary: &SharedBinary,
        spool: &SpoolHandle,
        link: &JobLink,
    ) -> Result<Answer, Failure> {
        let run = link.run();
        let mut files = spool.new_folder()?;
        for (index, tickets) in elements.iter().enumerate() {
            for (rank, ticket) in tickets.iter().enumerate() {
                files.write_ticket(&format!("{index}.{rank}"), ticket)?;
            }
        }
        let flags = files.relay_flags("$SLURM_ARRAY_TASK_ID.${SLURM_PROCID:-0}")?;
        files.write_script(&self.script(&binary.command(&flags, link).await?)?)?;

        let mut command = srun::with_clean_variables("sbatch", run);
        remove_options_of("sbatch", &mut command, run);
        for name in OPTION_VARIABLES {
            let value = run.var_os(&format!("SLURM_{name}"));
            command.envs(value.map(|value| (format!("SBATCH_{name}"), value)));
        }
        let mut stored = Vec::new();
        for (name, value) in command.as_std().get_envs() {
            if let Some(value) = value.filter(|_| STORED_VARIABLES.iter().any(|own| name == *own)) {
                stored.extend([name.as_bytes(), b"=", value.as_bytes(), b"\0"].concat());
            }
        }
        for (name, resource) in LIMITS {
            let limit = callers_limit(resource).map_err(io::Error::from)?;
            stored.extend(format!("SLURM_RLIMIT_{name}={limit}\0").bytes());
        }
        // `sbatch` drops this variable of its own too.
        stored.extend(format!("SLURM_JOB_NAME={}\0", self.job_name).bytes());
        files.write(VARIABLES_FILE, &stored)?;
        let folder = utf8(files.path())?;
        command.arg(format!("--comment={}", comment_of(run.id())));
        command.args(&self.options).args([
            "--parsable".into(),
            // A requeued element would find its ticket used. `retry` decides on another attempt.
            "--no-requeue".into(),
            format!("--array=0-{}", elements.len() - 1),
            format!("--export-file={folder}/{VARIABLES_FILE}"),
            format!("--output={}/%a.log", folder.replace('%', "%%")),
        ]);
        command.arg(files.script()).current_dir(&self.folder).process_group(0);
        // Should playbook be killed now, the watchdog waits for `sbatch`, and then finds the id.
        let id_file = files.path().join(ID_FILE);
        command.stdin(spool.lifeline()?).stdout(std::fs::File::create(&id_file)?);
        let child = match command.stderr(Stdio::piped()).spawn() {
            Ok(child) => child,
            Err(error) => return Ok(Answer::Refused(format!("cannot start it: {error}"))),
        };
        drop(command);
        files.may_be_queued = true;
        let output = bounded::output(child, MAX_ANSWER_BYTES).await.map_err(|error| {
            io::Error::other(format!("cannot read what `sbatch` has printed: {error}"))
        })?;
        let printed = fs_err::read(id_file)?;
        files.may_be_queued = false;
        Ok(match job_id(&String::from_utf8_lossy(&printed)) {
            Some(id) => Answer::Queued { id: id.into(), files },
            None => Answer::Refused(String::from_utf8_lossy(&output.stderr).trim().into()),
        })
    }

    /// The script of each element. `relay` is the shell command that starts one relay.
    fn script(&self, relay: &str) -> io::Result<String> {
        let Some(options) = &self.rank_options else { return Ok(relay.into()) };
        let relay = shlex::try_quote(relay).map_err(io::Error::other)?;
        // Some versions of `srun` do not inherit the job's number of CPUs.
        let cpus = "${SLURM_CPUS_PER_TASK:+--cpus-per-task=$SLURM_CPUS_PER_TASK}";
        let options = options.join(" ");
        Ok(format!("exec srun {options} {cpus} {} --export=ALL /bin/sh -c {relay}", srun::KILL_ALL))
    }
}

/// Finds the line `ID[;CLUSTER]`. A site's wrapper around `sbatch` may print other lines too.
pub fn job_id(printed: &str) -> Option<&str> {
    let is_number = |id: &&str| !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_digit());
    printed.lines().rev().filter_map(|line| line.split(';').next()).find(is_number)
}
