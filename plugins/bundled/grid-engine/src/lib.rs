//! A launcher for Grid Engine, which it drives through `qsub`, `qstat`, `qacct` and `qdel`.

mod arguments;
mod causes;

use std::time::Duration;

use playbook_sdk::launcher::{Job, JobState, Launcher, Submission};
use playbook_sdk::process::{Captured, Command};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Result, host};

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, launcher: GridEngine);

/// The exit code with which `qsub` asks to be called again later.
const TRY_AGAIN: i32 = 25;

/// The seconds to wait before each call of `qacct`. By default, Grid Engine writes its records every
/// 15 seconds.
const ACCOUNTING_PAUSES: [u64; 5] = [0, 1, 2, 4, 10];

/// The names that a cluster's operator has given to its resources.
#[derive(Default, serde::Deserialize, JsonSchema)]
struct Config {
    /// The parallel environment that gives a job several slots on one node. The default is `smp`.
    parallel_environment: Option<String>,
    /// The resource that reserves memory for each slot. The default is `mem_free`.
    memory_resource: Option<String>,
    /// The resource that counts a job's GPUs. The default is `gpu`.
    gpu_resource: Option<String>,
}

struct GridEngine;

impl Launcher for GridEngine {
    fn submit(job: &Job) -> Result<Submission> {
        let arguments = arguments::for_qsub(job, &host::config()?)?;
        let qsub = run("qsub", &arguments.iter().map(String::as_str).collect::<Vec<_>>())?;
        match (qsub.exit_code, causes::job_id(&qsub.stdout_text())) {
            (0, Some(id)) => Ok(Submission::Queued(id.into())),
            (TRY_AGAIN, _) => Ok(Submission::Busy(causes::complaint(&qsub))),
            _ => Err(failure("qsub", &qsub).hint(
                "check the keys under `remote`, and the names of resources in the plugin's `config`",
            )),
        }
    }

    fn status(id: &str) -> Result<JobState> {
        let qstat = run("qstat", &["-j", id])?;
        if causes::is_unknown_job(&qstat) {
            how_it_ended(id).map(JobState::Ended)
        } else if qstat.exit_code == 0 {
            Ok(causes::state(&qstat.stdout_text()))
        } else {
            Err(failure("qstat", &qstat))
        }
    }

    fn cancel(id: &str) -> Result<()> {
        let qdel = run("qdel", &[id])?;
        if qdel.exit_code == 0 || causes::is_unknown_job(&qdel) {
            Ok(())
        } else {
            Err(failure("qdel", &qdel))
        }
    }
}

/// Why a job has left the queue. A job that was deleted before it started has no record.
fn how_it_ended(id: &str) -> Result<String> {
    for pause in ACCOUNTING_PAUSES {
        std::thread::sleep(Duration::from_secs(pause));
        if let Some(why) = causes::end(&run("qacct", &["-j", id])?.stdout_text()) {
            return Ok(why);
        }
    }
    Ok("it has left the queue, and `qacct` has no record of it; it may have been deleted".into())
}

fn run(program: &str, arguments: &[&str]) -> Result<Captured> {
    Command::new(program, arguments).capture().map_err(|error| {
        error.hint(
            "it needs `allow: {exec: [qsub, qstat, qacct, qdel]}`, and a machine that can submit \
             jobs, which `host` under `remote` can name",
        )
    })
}

fn failure(program: &str, captured: &Captured) -> Error {
    let code = captured.exit_code;
    Error::new(format!("`{program}` ended with code {code}: {}", causes::complaint(captured)))
}
