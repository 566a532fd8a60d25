//! Starts a driver in its slot, as a process of the login node or as a Slurm job.

use std::io;
use std::process::Stdio;

use playbook_agent::backends::binary::Binary;
use playbook_protocol::Failure;
use playbook_system::folders::utf8;
use playbook_system::run_context::RunContext;

use super::{RunFolder, job};
use crate::cli::moved::parcel::{self, KEY_VARIABLE};
use crate::cli::moved::wire::Started;

pub fn driver(
    folder: &mut RunFolder,
    parcel: Vec<u8>,
    job_options: Option<Vec<String>>,
    run: &RunContext,
) -> Result<Started, Failure> {
    let key = parcel::seal(parcel, &folder.parcel())?;
    let started = start(folder, &key, job_options, run);
    if !started.as_ref().is_ok_and(|started| started.job.is_some()) {
        let _ = std::fs::remove_file(folder.parcel());
    }
    started
}

fn start(
    folder: &mut RunFolder,
    key: &str,
    job_options: Option<Vec<String>>,
    run: &RunContext,
) -> Result<Started, Failure> {
    let variables = run.variables();
    let settings = variables.names().filter(|name| name.starts_with("SLURM"));
    folder.about.slurm_settings =
        settings.filter_map(|name| Some((name.into(), run.var(name)?))).collect();
    folder.save()?;
    let binary = Binary::own(run)?;
    let path = shlex::try_quote(utf8(&folder.path)?).map_err(io::Error::other)?.into_owned();
    let script = |role: &str| {
        let bin = binary.program().parent().unwrap_or(binary.program());
        binary.launch_command(bin, &format!("--drive {path} --role {role}"))
    };
    let mut command = run.command("/bin/sh").into_std();
    command.args(["-c", &script(if job_options.is_some() { "check" } else { "detach" })?]);
    let output = command.env(KEY_VARIABLE, key).stdin(Stdio::null()).output()?;
    let exit_code = output.status.code().and_then(|code| code.try_into().ok()).unwrap_or(1);
    if let Some(options) = job_options.filter(|_| exit_code == 0) {
        folder.about.job = Some(job::submit(folder, &script("job")?, key, &options, run)?);
        folder.save()?;
    }
    Ok(Started { exit_code, stderr: output.stderr, job: folder.about.job.clone() })
}
