//! Starts one Slurm job with `srun`. Each task of the job is an agent, or a relay to one.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use playbook_protocol::{Failure, Level, Slurm};
use playbook_system::channel::JobLink;
use playbook_system::gpu::Visibility;
use playbook_system::run_context::RunContext;
use playbook_system::signals;
use tokio::process::Command;
use tokio::sync::watch;

use super::causes::accepted_job;
use super::queue::comment_of;
use crate::backends::node::{SHELL_ARGUMENTS, setup_script};
use crate::backends::transport::{Streams, Transport};

/// The start of the first line that the script prints on the node. The job's id and the node's name
/// follow.
const PLACEMENT_PREFIX: &str = "playbook-job ";
const SETUP_DONE: &str = "playbook-job is set up";

/// The `SLURM_` variables that `srun` may inherit, since they describe neither an enclosing Slurm
/// job nor its streams.
const KEPT_VARIABLES: [&str; 8] =
    ["CONF", "CLUSTERS", "JWT", "ACCOUNT", "PARTITION", "QOS", "RESERVATION", "CONSTRAINT"];

const STREAM_VARIABLES: [&str; 3] = ["SRUN_INPUT", "SRUN_OUTPUT", "SRUN_ERROR"];

/// Step ids from this one up belong to a batch script or the shell of `salloc`, which hold no
/// resources.
const FIRST_SPECIAL_STEP: u32 = 0xFFFF_FFF0;

/// The option that ends all ranks when the relay of one has failed.
pub const KILL_ALL: &str = "--kill-on-bad-exit=1";

/// How long `srun` gets to end by itself, and again after TERM.
const EXIT_TIMEOUT: Duration = Duration::from_secs(40);

/// A Slurm job's id and node, as far as they are known.
#[derive(Clone, Default)]
pub struct Placement {
    pub id: Option<String>,
    pub node: Option<String>,
}

/// A running `srun`.
pub struct Srun {
    transport: Transport,
    pub placement: watch::Receiver<Placement>,
    is_set_up: Arc<AtomicBool>,
    was_cancelled: bool,
}

/// How an `srun` has ended.
pub struct SrunExit {
    pub succeeded: bool,
    pub stderr: String,
    /// Whether the Slurm job reached its node, but did not finish its `setup`.
    pub in_setup: bool,
    /// Whether playbook has cancelled the Slurm job.
    pub was_cancelled: bool,
}

impl Srun {
    /// Submits the Slurm job. `launch` is the shell command that starts the agent.
    pub fn start(
        slurm: &Slurm,
        launch: &str,
        folder: &Path,
        link: &JobLink,
    ) -> Result<(Self, Streams), Failure> {
        let (placement_sender, placement) = watch::channel(Placement::default());
        let is_set_up = Arc::new(AtomicBool::new(false));
        let mut command = command(slurm, launch, link.run());
        if !folder.as_os_str().is_empty() {
            command.current_dir(folder).env("PWD", fs_err::canonicalize(folder)?);
        }
        let link = link.clone();
        let set_up = Arc::clone(&is_set_up);
        let on_line = move |line: &str| {
            if line == SETUP_DONE {
                set_up.store(true, Relaxed);
            } else if let Some((id, node)) =
                line.strip_prefix(PLACEMENT_PREFIX).and_then(|rest| rest.split_once(' '))
            {
                placement_sender
                    .send_replace(Placement { id: Some(id.into()), node: Some(node.into()) });
            } else if let Some(id) = accepted_job(line) {
                placement_sender.send_if_modified(|known| known.id.replace(id.into()).is_none());
            } else {
                let is_of_setup = placement_sender.borrow().node.is_some() && !set_up.load(Relaxed);
                link.log(if is_of_setup { Level::Info } else { Level::Debug }, line);
                return true;
            }
            false
        };
        let (transport, streams) = Transport::start(&mut command, on_line).map_err(|error| {
            Failure::system(format!("cannot start `srun`: {error}"))
                .hint("run it on the cluster's login node, or name that with `remote`")
        })?;
        Ok((Self { transport, placement, is_set_up, was_cancelled: false }, streams))
    }

    /// Cancels the Slurm job, even a pending one, by sending TERM to `srun`. KILL would leave the
    /// job in the queue.
    pub fn cancel(&mut self) {
        self.was_cancelled = true;
        if let Some(pid) = self.transport.child.id() {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGTERM);
        }
    }

    /// Resolves once `srun` has exited. The call is safe to cancel.
    pub async fn exited(&mut self) {
        let _ = self.transport.child.wait().await;
    }

    pub async fn wait(&mut self) -> SrunExit {
        let mut status = tokio::time::timeout(EXIT_TIMEOUT, self.transport.child.wait()).await;
        if status.is_err() {
            self.cancel();
            status = tokio::time::timeout(EXIT_TIMEOUT, self.transport.child.wait()).await;
        }
        let _ = self.transport.child.start_kill();
        SrunExit {
            succeeded: matches!(status, Ok(Ok(status)) if status.success()),
            stderr: self.transport.final_stderr().await,
            in_setup: self.placement.borrow().node.is_some() && !self.is_set_up.load(Relaxed),
            was_cancelled: self.was_cancelled,
        }
    }
}

/// The id of the Slurm job that playbook runs in, unless `slurm` names another partition or cluster
/// than that job has.
pub fn allocation(slurm: &Slurm, run: &RunContext) -> Option<String> {
    let variable = |name: &str| run.var(name).filter(|value| !value.is_empty());
    let fits = |wanted: Option<&str>, name| {
        wanted.zip(variable(name)).is_none_or(|(list, own)| list.split(',').any(|item| item == own))
    };
    let partition = slurm.option("--partition", "-p").or(slurm.partition.as_deref());
    variable("SLURM_JOB_ID").filter(|_| {
        fits(partition, "SLURM_JOB_PARTITION")
            && fits(slurm.option("--clusters", "-M"), "SLURM_CLUSTER_NAME")
    })
}

/// Whether `srun` started playbook itself. In that case playbook holds the resources that its job
/// steps would wait for, so they must overlap with it.
pub fn is_in_a_step(run: &RunContext) -> bool {
    let own_step = run.var("SLURM_STEP_ID").and_then(|id| id.parse::<u32>().ok());
    own_step.is_some_and(|id| id < FIRST_SPECIAL_STEP)
}

/// The options for a job step inside the allocation `job`. By default a job step takes all of the
/// allocation's CPUs, memory and GPUs, and so would run alone.
fn step_options(job: &str, slurm: &Slurm, run: &RunContext) -> Vec<String> {
    let has = |start: &str| slurm.options.iter().any(|option| option.starts_with(start));
    let options = [
        (true, "--exact"),
        (!slurm.asks_for_cpus(), "--cpus-per-task=1"),
        (!slurm.asks_for_memory() && run.var_os("SLURM_MEM_PER_NODE").is_some(), "--mem=0"),
        (!slurm.asks_for_gpus() && !has("--gres"), "--gres=none"),
        (is_in_a_step(run), "--overlap"),
    ];
    let given =
        options.into_iter().filter(|(applies, _)| *applies).map(|(_, option)| option.into());
    given.chain([format!("--jobid={job}")]).collect()
}

/// The options that the keys under `slurm` stand for, apart from the number of ranks.
pub fn resource_options(slurm: &Slurm) -> Vec<String> {
    let resources = [
        ("partition", slurm.partition.clone()),
        ("cpus-per-task", slurm.cpus.map(|cpus| cpus.to_string())),
        ("mem", slurm.memory.map(|bytes| format!("{}M", bytes.div_ceil(1 << 20)))),
        ("gres", slurm.gpus.as_ref().map(|gpus| format!("gpu:{gpus}"))),
        ("time", slurm.time.clone()),
        ("job-name", Some(slurm.name.clone())),
    ];
    resources.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?))).collect()
}

/// The options that give the job its nodes and ranks.
pub fn layout_options(slurm: &Slurm) -> Vec<String> {
    let mut options =
        vec![format!("--nodes={}", slurm.node_count()), format!("--ntasks={}", slurm.rank_count())];
    if slurm.rank_count() > 1 {
        options.push(format!("--ntasks-per-node={}", slurm.tasks_per_node.unwrap_or(1)));
    }
    options
}

fn command(slurm: &Slurm, launch: &str, run: &RunContext) -> Command {
    let mut command = with_clean_variables("srun", run);
    command.args(resource_options(slurm)).arg(format!("--comment={}", comment_of(run.id())));
    command
        .args(allocation(slurm, run).map(|id| step_options(&id, slurm, run)).unwrap_or_default());
    command.args(&slurm.options).args(layout_options(slurm));
    command.args(slurm.has_ranks().then_some(KILL_ALL)).args(["--unbuffered", "/bin/sh"]);
    command.args(SHELL_ARGUMENTS).arg(script(slurm, launch, run));
    // playbook passes Ctrl-C on by itself. If playbook is killed, the Slurm job must be cancelled.
    command.process_group(0);
    signals::send_on_parent_death(&mut command, Signal::SIGTERM);
    command
}

/// A command with those of the run's variables that a new Slurm job may inherit.
pub fn with_clean_variables(program: &str, run: &RunContext) -> Command {
    let mut command = run.command(program);
    // The variables of an enclosing Slurm job would pass for options, and for the new job's GPUs.
    let is_in_slurm_job = run.var_os("SLURM_JOB_ID").is_some();
    for name in run.variables().names() {
        let misleads = name.strip_prefix("SLURM_").is_some_and(|rest| {
            rest == "LABELIO"
                || rest.starts_with("STD")
                || is_in_slurm_job && !KEPT_VARIABLES.iter().any(|start| rest.starts_with(start))
        });
        if misleads
            || STREAM_VARIABLES.iter().chain(&Visibility::VARIABLES).any(|other| *other == name)
        {
            command.env_remove(name);
        }
    }
    command
}

/// The variable that limits which of the run's variables `srun` passes on, as `--export` does.
pub fn export_variable(run: &RunContext) -> Option<&'static str> {
    let is_in_slurm_job = run.var_os("SLURM_JOB_ID").is_some();
    let inherited = ["SRUN_EXPORT_ENV", "SLURM_EXPORT_ENV"].into_iter();
    inherited
        .filter(|name| !(is_in_slurm_job && name.starts_with("SLURM_")))
        .find(|name| run.var(name).is_some_and(|value| !value.eq_ignore_ascii_case("ALL")))
}

/// The script that runs on the node.
fn script(slurm: &Slurm, launch: &str, run: &RunContext) -> String {
    // A relay runs the `setup` itself.
    let setup = slurm.setup.as_deref().filter(|_| !slurm.has_ranks());
    // The agent holds all of the job's resources, for which an `srun` in the step would wait for ever.
    let has_whole_job = slurm.rank_count() == 1 && allocation(slurm, run).is_none();
    let overlap = if has_whole_job { "export SLURM_OVERLAP=1" } else { "" };
    format!(
        "echo \"{PLACEMENT_PREFIX}$SLURM_JOB_ID $SLURMD_NODENAME\" >&2\n{overlap}\n{}\n\
        printf '\\n{SETUP_DONE}\\n' >&2\n{launch}",
        setup_script(setup)
    )
}
