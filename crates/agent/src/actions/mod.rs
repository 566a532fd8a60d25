//! What a job does once it has reached the place where it runs.

mod artifacts;
mod captured_output;
mod changes;
mod chown;
pub mod environment;
mod feeder;
mod files;
mod http_check;
mod leftovers;
mod metrics;
pub mod mirror;
mod oom;
mod peak_memory;
mod plugin;
mod port;
mod portable_probe;
mod probe;
mod process;
mod process_env;
mod pump;
mod python;
mod readiness;
mod serve;
mod shell;

use std::collections::hash_map::{Entry, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use playbook_format::paths;
use playbook_protocol::{Action, Job, JobEvent, Outcome, ProcessOptions, Query, Value};
use playbook_system::capacity;
use playbook_system::channel::JobLink;
use playbook_system::process::memory_file::MemoryFile;
use playbook_system::process::reusable_file::SpareFiles;
use playbook_system::sync::lock;

use self::artifacts::ArtifactCollector;
pub use self::artifacts::readable_folders;
pub use self::chown::walk as find_foreign_files;
pub use self::http_check::await_http;
use self::leftovers::{JobProcesses, Leftovers};
pub use self::mirror::TREE as MIRROR_TREE;
pub(crate) use self::plugin::call_in_folder;
pub use self::plugin::host_call;
pub use self::probe::{digest_of_contents, digest_of_file, editable_folders, probe};
use self::process_env::ProcessEnv;
pub use self::python::MODULE as PYTHON_MODULE;
pub use self::readiness::watch_readiness;

/// Runs jobs on this machine, and holds the state that outlives a job.
#[derive(Default)]
pub struct Actions {
    python: python::Pool,
    environments: environment::Environments,
    mirrors: Arc<Mutex<mirror::Mirrors>>,
    leftovers: Leftovers,
    root: changes::Root,
    context_files: SpareFiles,
    /// Memory files by their contents. The files stay open, since a worker or a child may read them
    /// later.
    files: Mutex<HashMap<Vec<u8>, MemoryFile>>,
}

impl Actions {
    pub async fn run(&self, mut job: Job, link: &JobLink) -> Outcome {
        let ProcessOptions { memory_limit: limit, retried_task, .. } = job.process;
        if let Some(task) = retried_task {
            self.leftovers.stop_earlier_attempts(task, link).await;
        }
        let ProcessOptions { stops_descendants, awaits_ranks, .. } = job.process;
        let change_owner = job.process.change_owner.take();
        let kills = limit.map(|_| oom::memory_kills());
        let artifacts = job
            .keep
            .artifacts
            .take()
            .map(|artifacts| Box::new(ArtifactCollector::of(artifacts, &job)));
        let has_more_to_do = artifacts.is_some() || job.keep.commit.is_some();
        let processes = Arc::<JobProcesses>::default();
        let mut outcome = self.perform(job, &processes, link).await;
        if let bytes @ 1.. = processes.peak_memory() {
            link.emit(JobEvent::PeakMemory(bytes));
        }
        if has_more_to_do || outcome.is_err() {
            link.emit(JobEvent::Ended);
        }
        if outcome.is_err() {
            Box::pin(processes.stop(link)).await;
        }
        if let Some(artifacts) = artifacts {
            if awaits_ranks && outcome.is_ok() {
                let _ = link.unless_signalled(link.proceed().map(Ok)).await;
            }
            outcome = Box::pin(artifacts.send(outcome, link)).await;
            if outcome.is_err() {
                Box::pin(processes.stop(link)).await;
            }
        }
        if stops_descendants {
            link.emit(JobEvent::Ended);
            Box::pin(processes.stop(link)).await;
        }
        self.leftovers.adopt(&processes, retried_task);
        if let Some(request) = change_owner {
            let _ = tokio::task::spawn_blocking(move || chown::change_owner(&request)).await;
        }
        outcome.map_err(|failure| match limit {
            Some(limit) if kills < Some(oom::memory_kills()) => oom::out_of_memory(&failure, limit),
            _ => failure,
        })
    }

    async fn perform(
        &self,
        mut job: Job,
        processes: &Arc<JobProcesses>,
        link: &JobLink,
    ) -> Outcome {
        if let Some(request) = job.process.environment.take() {
            let options = ProcessOptions { activation: None, cwd: None, ..job.process.clone() };
            let env = ProcessEnv::resolve(&options, link.run())?;
            let made = Box::pin(self.environments.make(&request, &env, link)).await?;
            job.process.activation = Some(made.activation.into());
        }
        let mut env = ProcessEnv::resolve(&job.process, link.run())?;
        if !matches!(job.action, Action::Query(_)) {
            env.check_environment()?;
        }
        for (variable, contents) in job.process.files {
            let path = match lock(&self.files).entry(contents) {
                Entry::Occupied(known) => known.get().path(),
                Entry::Vacant(new) => {
                    let file = MemoryFile::new(&variable, new.key())?;
                    new.insert(file).path()
                }
            };
            env.variables.insert(variable, Some(path.into()));
        }
        let context = &job.context;
        let context_files = &self.context_files;
        let shell_job = shell::ShellJob { env: &env, context, context_files, processes, link };
        match &job.action {
            Action::Script { text, shell } => shell_job.script(text, shell.as_deref()).await,
            Action::Command(words) => shell_job.command(words).await,
            // The Docker back end performs the first, and turns the second into a command.
            Action::Deliver(_) | Action::OfImage { .. } => Ok(Value::Null),
            Action::Query(query) => self.answer(query, &env, link).await,
            Action::File(edit) => Box::pin(files::edit(edit, &env.cwd, link)).await,
            Action::Serve(server) => Box::pin(serve::serve(server, link)).await,
            Action::Shell => shell_job.session().await,
            Action::Python(function) => {
                Box::pin(self.python.call(function, job.context, &env, processes, link)).await
            }
            Action::Plugin { plugin, action } => {
                plugin::PluginJob { plugin, env, context, processes: Arc::clone(processes), link }
                    .action(action)
                    .await
            }
            Action::Runner { plugin, function, text } => {
                plugin::PluginJob { plugin, env, context, processes: Arc::clone(processes), link }
                    .function(function, text)
                    .await
            }
        }
    }

    async fn answer(&self, query: &Query, env: &ProcessEnv, link: &JobLink) -> Outcome {
        match query {
            // The Docker back end answers the last three.
            Query::Noop
            | Query::IdentifyImages
            | Query::IdentifyDelivery { .. }
            | Query::RemoveLeftovers => Ok(Value::Null),
            Query::PodFiles(_) => Err(crate::backends::own_bug()),
            Query::Probe { subjects } => {
                let found = probe::look_up(subjects, env, &digest_of_file).into_iter();
                Ok(Value::Map(
                    found.map(|(name, value)| (Value::Text(name), Value::Text(value))).collect(),
                ))
            }
            Query::Environment(request) => {
                Box::pin(self.environments.answer(request, env, link)).await
            }
            Query::Capacity => Ok(capacity::measure().to_value()),
            Query::ResolvePaths { paths } => {
                let resolved = |path| Value::Text(paths::resolve(path).display().to_string());
                Ok(Value::List(paths.iter().map(PathBuf::as_path).map(resolved).collect()))
            }
            Query::AwaitPort { host, port } => {
                link.unless_signalled(port::await_port(host, *port)).await
            }
            Query::CheckPort { port } => Ok(Value::Bool(port::is_open("localhost", *port).await)),
            Query::RemoveEntries { paths } => {
                for path in paths {
                    playbook_system::file_tree::remove_entry(path);
                }
                Ok(Value::Null)
            }
            Query::CheckHttp { host, port, path } => {
                let check = async { Ok(http_check::check_http(host, *port, path).await) };
                link.unless_signalled(Box::pin(check)).await
            }
            Query::ListRoot { skips_closed } => Box::pin(self.root.list(*skips_closed)).await,
            Query::SendChanges => Box::pin(self.root.send_changes(link)).await,
            Query::Mirror(work) => Box::pin(mirror::run(&self.mirrors, work, link)).await,
        }
    }

    /// Lets the Python workers exit. Processes that steps left running stay, unless `link` is
    /// signalled.
    pub async fn finish(&self, link: &JobLink) {
        tokio::join!(self.python.finish(link), self.leftovers.finish(link));
    }
}
