//! Plans a run on the user's machine, and starts its driver on the other one.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use indicatif::HumanBytes;
use playbook_agent::backends::ssh::Workspace;
use playbook_driver::DriverContext;
use playbook_driver::history::{History, MovedRun};
use playbook_driver::relocation::{self, Packed, Relocation};
use playbook_driver::watch::Watchlist;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, escape_controls};
use playbook_format::paths;
use playbook_protocol::{Digest, Failure, Fault, Ssh, Timestamp};
use playbook_system::channel::JobLink;
use playbook_system::machine::user_identity;
use playbook_system::run_context::RunContext;

use super::host::job;
use super::link::{Link, logged};
use super::parcel::Parcel;
use super::wire::{Claim, Claimed, Request, Started};
use crate::cli::input::{report, stop_for};
use crate::cli::run::{check_output_paths, mode_of};
use crate::cli::{Stop, args, detach};
use crate::display::Console;
use crate::planning::Planner;
use crate::runnable::RunnablePlan;

/// The command line as the user has typed it, before `playbook run` has changed the folder.
pub struct Typed {
    words: Vec<OsString>,
    folder: PathBuf,
    resolved: Vec<(PathBuf, PathBuf)>,
    cache: Option<String>,
}

impl Typed {
    pub fn note(args: &mut args::Run) -> Self {
        let cache = args.selection.cache.clone();
        let absolute = args.paths().into_iter().filter(|path| path.is_absolute());
        Self {
            words: std::env::args_os().collect(),
            folder: paths::resolve(".".as_ref()),
            resolved: absolute.map(|path| (path.clone(), paths::resolve(path))).collect(),
            cache,
        }
    }
}

/// A run that has passed the checks on this machine.
struct Launch<'a> {
    run: &'a RunContext,
    history: History,
    login: Ssh,
    claim: Claim,
    moved: MovedRun,
    job_options: Option<Vec<String>>,
}

pub async fn run(
    args: &args::Run,
    host: &str,
    typed: Typed,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Stop> {
    let failed = |error: Diagnostic| {
        console.diagnostic(&error);
        Stop::Fault(error.fault.unwrap_or(Fault::Usage))
    };
    let time = now();
    let job_options = check_flags(args, &typed).map_err(|failure| failed(failure.into()))?;
    // An importer may change the working directory.
    let folder = paths::resolve(".".as_ref());
    let playbook = paths::resolve(args.input.path());
    let policies: Vec<_> = args.input.policy.iter().map(|path| paths::resolve(path)).collect();
    let reports = [&args.json, &args.report, &args.junit].into_iter().flatten();
    let reports: Vec<_> = reports.map(|path| paths::resolve(path)).collect();

    let mut driver = driver.for_watched_run(Watchlist::new_session(false));
    driver.relocation = Relocation::Leaves(Arc::default());
    args.input.agent_binary.iter().for_each(|path| driver.watchlist.add_file(path));
    let options = args.options();
    let planner = Planner { path: args.input.path(), options: &options, driver: &driver };
    let mut problems = Diagnostics::default();
    let outcome = Box::pin(planner.plan(mode_of(args), &mut problems)).await;
    // The other machine plans the run again, and reports the warnings.
    let stop_at_errors = |problems: &Diagnostics| match problems.fault() {
        Some(_) => report(problems, console),
        None => Ok(()),
    };
    stop_at_errors(&problems)?;
    let (plan, _) = outcome.map_err(|why| stop_for(why, console))?;
    let history = detach::check(args, &plan).map_err(failed)?;
    let login = relocation::login_to(host, &plan);
    plan.policy.check_move(&login, job_options.as_deref()).map_err(failed)?;

    let runnable = RunnablePlan::new(plan, &options);
    let secrets = Box::pin(runnable.secrets.carry(&runnable.plan, &mut problems)).await;
    stop_at_errors(&problems)?;
    let packing =
        relocation::pack(&runnable.plan, &login, runnable.invocation(), secrets, &policies);
    let mut packed = Box::pin(packing).await.map_err(|failure| failed(failure.into()))?;
    packed.destinations.extend(reports);
    let id = driver.run.id().to_owned();
    let launch = Launch {
        run: &driver.run,
        history,
        claim: Claim {
            id: id.clone(),
            workspace: workspace_key(&folder),
            folder: folder.clone(),
            playbook,
            time,
            continues: options.resume || !options.steps.is_empty(),
        },
        moved: MovedRun {
            id: id.clone(),
            host: host.into(),
            ssh_options: login.ssh_options.clone(),
            agent_binary: login.agent_binary.clone(),
            folder,
            destinations: packed.destinations.clone(),
            policies,
            ..MovedRun::default()
        },
        login,
        job_options,
    };
    let started = logged(&driver.run, console, async |log| launch.send(packed, typed, log).await);
    let Started { exit_code, stderr, job } = started.await.map_err(|it| failed(it.into()))?;
    console.printer.lines(escape_controls(&String::from_utf8_lossy(&stderr)).into());
    if exit_code != 0 {
        tracing::error!("The run has not started on {host}");
        return Err(Stop::Code(exit_code));
    }
    let place = job.map_or("runs on".into(), |job| format!("is Slurm job {job} at"));
    tracing::info!("The driver {place} {host}");
    console.print(format!("{id}\n"));
    Ok(())
}

/// Returns the options of the driver's Slurm job, if it is to be one.
fn check_flags(args: &args::Run, typed: &Typed) -> Result<Option<Vec<String>>, Failure> {
    check_output_paths(args)?;
    let mut read = [args.input.path()].into_iter().chain(args.input.vars.iter().map(|it| &**it));
    if let Some(path) =
        read.find(|path| *path == Path::new("-") || path.exists() && !path.is_file())
    {
        let message = format!("--on cannot take `{}` along, which is no file", path.display());
        return Err(Failure::new(Fault::Usage, message).hint("save it to a file first"));
    }
    let is_relative = |cache: &&str| {
        !["", "off"].contains(cache) && !cache.contains("://") && !cache.starts_with(['/', '~'])
    };
    if let Some(cache) = typed.cache.as_deref().filter(is_relative) {
        let message = format!("the driver cannot reach the cache `{cache}` once it has moved");
        return Err(Failure::new(Fault::Usage, message)
            .hint("give a bucket, or the absolute path of a folder on that machine"));
    }
    args.driver_job.as_deref().map(job::parse_options).transpose()
}

impl Launch<'_> {
    async fn send(self, packed: Packed, typed: Typed, log: &JobLink) -> Result<Started, Failure> {
        let Self { run, history, login, claim, moved, job_options } = self;
        let Packed { baggage, files, .. } = packed;
        let host = &login.host;
        let continues = claim.continues;
        log.log(playbook_protocol::Level::Info, format!("Connecting to {host}"));
        let link = Link::open(&login, &moved.folder, log).await?;
        let Claimed { is_diverted, saved_bytes } = link.ask(&Request::Claim(claim)).await?;
        if saved_bytes > 0 {
            let size = HumanBytes(saved_bytes);
            tracing::info!("Saved the last run's outputs on {host} for `playbook attach` ({size})");
        }
        if is_diverted {
            tracing::info!("Another run is using this folder's copy, so this one gets its own");
        }
        Workspace::new(!continues).send(&link, files, None, log).await?;
        for path in run.downloads() {
            if let (Some(name), Ok(bytes)) = (path.file_name(), std::fs::read(&path)) {
                link.ask::<()>(&Request::Download(name.into(), bytes.into())).await?;
            }
        }
        let start = baggage.departure.start.clone();
        let Typed { words, folder: typed_in, resolved, .. } = typed;
        let parcel = serde_json::to_vec(&Parcel { words, typed_in, resolved, baggage });
        let parcel = parcel.map_err(io::Error::other)?.into();
        // The run is recorded first, so that it can be found if the answer gets lost.
        history.add_moved_run(&moved, start, run.mask())?;
        let started = link.ask::<Started>(&Request::Start { parcel, job_options }).await;
        if link.is_lost().await {
            let hint = format!("`playbook runs` tells whether the run {} has started", moved.id);
            return started.map_err(|failure| failure.hint(hint));
        }
        if !started.as_ref().is_ok_and(|started| started.exit_code == 0) {
            history.remove_moved_run(&moved.id)?;
        }
        started
    }
}

/// Identifies `folder` among those of all machines that log in as one user.
pub fn workspace_key(folder: &Path) -> String {
    let origin = format!("{}/{}", user_identity(), folder.display());
    format!("{:.32}", Digest::of(origin.as_bytes()).to_string())
}

fn now() -> Timestamp {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp { seconds: since.as_secs().cast_signed(), nanoseconds: since.subsec_nanos().into() }
}
