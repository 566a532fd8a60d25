//! One job of Slurm's, whose task is an agent.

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
use crate::backends::transport::{Streams, Transport};

/// What our script says first on the node, before the job's id and the node's name.
const ARRIVED: &str = "playbook-job ";
const SET_UP: &str = "playbook-job is set up";

/// Of Slurm's own variables, those that say nothing of a job that we may be in, or of its streams.
const HARMLESS: [&str; 8] =
    ["CONF", "CLUSTERS", "JWT", "ACCOUNT", "PARTITION", "QOS", "RESERVATION", "CONSTRAINT"];

const STREAM_VARIABLES: [&str; 3] = ["SRUN_INPUT", "SRUN_OUTPUT", "SRUN_ERROR"];

/// The ids from here on are those of a batch script and of the shell of `salloc`, which hold no resources.
const SPECIAL_STEPS: u32 = 0xFFFF_FFF0;

/// How long `srun` gets to end by itself, and again after TERM.
const PATIENCE: Duration = Duration::from_secs(40);

#[derive(Clone, Default)]
pub struct Whereabouts {
    pub id: Option<String>,
    pub node: Option<String>,
}

pub struct Srun {
    carrier: Transport,
    pub whereabouts: watch::Receiver<Whereabouts>,
    is_set_up: Arc<AtomicBool>,
}

pub struct Ending {
    pub succeeded: bool,
    pub said: String,
    /// Whether it got to its node, and no further than its `setup`.
    pub in_setup: bool,
}

impl Srun {
    /// `launch` is the shell command that becomes the agent.
    pub fn start(slurm: &Slurm, launch: &str, link: &JobLink) -> Result<(Self, Streams), Failure> {
        let (news, whereabouts) = watch::channel(Whereabouts::default());
        let is_set_up = Arc::new(AtomicBool::new(false));
        let mut command = command(slurm, launch, link.run());
        let (link, set_up) = (link.clone(), Arc::clone(&is_set_up));
        let hear = move |line: &str| {
            if line == SET_UP {
                set_up.store(true, Relaxed);
            } else if let Some((id, node)) =
                line.strip_prefix(ARRIVED).and_then(|rest| rest.split_once(' '))
            {
                news.send_replace(Whereabouts { id: Some(id.into()), node: Some(node.into()) });
            } else if let Some(id) = accepted_job(line) {
                news.send_if_modified(|known| known.id.replace(id.into()).is_none());
            } else {
                let is_of_setup = news.borrow().node.is_some() && !set_up.load(Relaxed);
                link.log(if is_of_setup { Level::Info } else { Level::Debug }, line);
                return true;
            }
            false
        };
        let (carrier, streams) = Transport::start(&mut command, hear).map_err(|error| {
            Failure::system(format!("cannot start `srun`: {error}"))
                .hint("run it on the cluster's login node, or name that with `remote`")
        })?;
        Ok((Self { carrier, whereabouts, is_set_up }, streams))
    }

    /// `srun` cancels its job on TERM, also one that waits. On KILL it would leave that in the queue.
    pub fn cancel(&self) {
        if let Some(pid) = self.carrier.child.id() {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGTERM);
        }
    }

    pub async fn end(&mut self) -> Ending {
        let mut status = tokio::time::timeout(PATIENCE, self.carrier.child.wait()).await;
        if status.is_err() {
            self.cancel();
            status = tokio::time::timeout(PATIENCE, self.carrier.child.wait()).await;
        }
        let _ = self.carrier.child.start_kill();
        Ending {
            succeeded: matches!(status, Ok(Ok(status)) if status.success()),
            said: self.carrier.last_words().await,
            in_setup: self.whereabouts.borrow().node.is_some() && !self.is_set_up.load(Relaxed),
        }
    }
}

/// The job that we run in, unless `slurm` names another partition or cluster than that has.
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

/// Started by `srun` itself, we hold what our steps would wait for, so they must overlap with us.
pub fn is_in_a_step(run: &RunContext) -> bool {
    let own_step = run.var("SLURM_STEP_ID").and_then(|id| id.parse::<u32>().ok());
    own_step.is_some_and(|id| id < SPECIAL_STEPS)
}

/// By default a step takes all of its job's CPUs, memory and GPUs, and so would run alone.
fn step_options(job: &str, slurm: &Slurm, run: &RunContext) -> Vec<String> {
    let has = |start: &str| slurm.options.iter().any(|option| option.starts_with(start));
    let options = [
        (true, "--exact"),
        (slurm.cpus.is_none() && !has("--cpus-per") && !has("-c"), "--cpus-per-task=1"),
        (
            slurm.memory.is_none() && !has("--mem") && run.var_os("SLURM_MEM_PER_NODE").is_some(),
            "--mem=0",
        ),
        (!slurm.asks_for_gpus() && !has("--gres"), "--gres=none"),
        (is_in_a_step(run), "--overlap"),
    ];
    let given =
        options.into_iter().filter(|(applies, _)| *applies).map(|(_, option)| option.into());
    given.chain([format!("--jobid={job}")]).collect()
}

fn command(slurm: &Slurm, launch: &str, run: &RunContext) -> Command {
    let resources = [
        ("partition", slurm.partition.clone()),
        ("cpus-per-task", slurm.cpus.map(|cpus| cpus.to_string())),
        ("mem", slurm.memory.map(|bytes| format!("{}M", bytes.div_ceil(1 << 20)))),
        ("gres", slurm.gpus.as_ref().map(|gpus| format!("gpu:{gpus}"))),
        ("time", slurm.time.clone()),
        ("job-name", Some(slurm.name.clone())),
    ];
    let mut command = run.command("srun");
    command.args(
        resources.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?))),
    );
    command
        .args(allocation(slurm, run).map(|id| step_options(&id, slurm, run)).unwrap_or_default());
    command.args(&slurm.options).args(["--nodes=1", "--ntasks=1", "--unbuffered", "/bin/sh", "-c"]);
    command.args([
        r#"command -v bash >/dev/null && exec bash -c "$0"; eval "$0""#,
        &script(slurm, launch),
    ]);
    // The variables of a job that we are in would pass for options, and for the new one's GPUs.
    let is_in_job = run.var_os("SLURM_JOB_ID").is_some();
    for name in run.variables().names() {
        let misleads = name.strip_prefix("SLURM_").is_some_and(|rest| {
            rest == "LABELIO"
                || rest.starts_with("STD")
                || is_in_job && !HARMLESS.iter().any(|start| rest.starts_with(start))
        });
        if misleads
            || STREAM_VARIABLES.iter().chain(&Visibility::VARIABLES).any(|other| *other == name)
        {
            command.env_remove(name);
        }
    }
    // Ctrl-C is for us to pass on, and if we are killed the job is to be cancelled.
    command.process_group(0);
    signals::send_on_parent_death(&mut command, Signal::SIGTERM);
    command
}

/// `setup` must neither read the channel nor write to it.
fn script(slurm: &Slurm, launch: &str) -> String {
    // Only a login shell has `module`, unless it was exported.
    let profile = "command -v module >/dev/null || { own=$PATH; \
        . /etc/profile >/dev/null 2>&1 </dev/null; PATH=$own:$PATH; }";
    let setup = slurm.setup.as_ref().map(|setup| {
        format!(
            "{profile}\nstart=$PWD; set -e; {{ :\n{setup}\n}} </dev/null >&2; set +e; cd \"$start\""
        )
    });
    format!(
        "echo \"{ARRIVED}$SLURM_JOB_ID $SLURMD_NODENAME\" >&2\n{}\nprintf '\\n{SET_UP}\\n' >&2\n{launch}",
        setup.unwrap_or_default()
    )
}
