//! Runs Python steps. Each task gets an interpreter that no other has touched: a fork of a server
//! that has made the file's heavy imports, or else a new process. Only `worker: shared` reuses an
//! interpreter.

mod fork_server;
mod imports;
pub mod packages;
pub mod step_module;
mod worker;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use playbook_protocol::worker::Call;
use playbook_protocol::{Context, Failure, Function, JobEvent, Outcome, Usage};
use playbook_system::channel::JobLink;
use playbook_system::process::tree::Mark;
use playbook_system::sync::lock;

use self::fork_server::ForkServer;
pub use self::worker::MODULE;
use self::worker::Worker;
use super::JobProcesses;
use super::metrics::Metrics;
use super::process_env::ProcessEnv;

/// How many idle interpreters are kept. Each may hold hundreds of megabytes of imports.
const MAX_IDLE: usize = 4;

/// What an interpreter reads once, as it starts. Steps share an interpreter only if their setups
/// are equal.
#[derive(Clone, PartialEq)]
struct InterpreterSetup {
    interpreter: PathBuf,
    variables: BTreeMap<String, Option<OsString>>,
    /// The start of `sys.path`.
    roots: Vec<PathBuf>,
    merge_output: bool,
}

/// Identifies a fork server, which has made the imports of one file in one working directory.
#[derive(PartialEq)]
struct ServerKey {
    setup: InterpreterSetup,
    source: PathBuf,
    cwd: PathBuf,
}

/// The shared workers and the fork servers. In both lists, the least recently used comes first.
#[derive(Default)]
pub struct Pool {
    shared: Mutex<Vec<(InterpreterSetup, Worker)>>,
    servers: Mutex<Vec<(ServerKey, Arc<ForkServer>)>>,
}

impl Pool {
    pub async fn call(
        &self,
        function: &Function,
        context: Context,
        env: &ProcessEnv,
        processes: &JobProcesses,
        link: &JobLink,
    ) -> Outcome {
        let folder = function.source.parent().map(PathBuf::from);
        let setup = InterpreterSetup {
            interpreter: interpreter(env)?,
            variables: env.variables.clone(),
            roots: folder.into_iter().chain(function.sys_path.iter().cloned()).collect(),
            merge_output: env.merge_output,
        };
        let is_shared = function.shares_worker && !env.exclusive;
        // The server must outlive the worker, since only it can tell how its child ends.
        let server = (!is_shared && !env.exclusive).then(|| {
            self.server(ServerKey {
                setup: setup.clone(),
                source: function.source.clone(),
                cwd: env.cwd.clone(),
            })
        });
        let mut worker = if let Some(server) = &server {
            server.worker(&setup, &function.source, env, link).await?
        } else {
            let warm = if is_shared { self.take_shared(&setup, link).await } else { None };
            let worker = match warm {
                Some(worker) => worker,
                None => Worker::start(&setup, None, env, link).await?,
            };
            link.emit(JobEvent::Started);
            worker
        };
        let call = Call {
            source: function.source.clone().into(),
            function: function.name.clone(),
            cwd: env.cwd.clone().into(),
            context,
            variables: vec![
                (Mark::VARIABLE.into(), worker.process.tree.mark().listed()),
                (Metrics::VARIABLE.into(), worker.process.metrics.path()),
            ],
            is_last: !is_shared,
        };
        let outcome = worker.call(call, link).await;
        processes.count_memory(&worker.process);
        let roots: Vec<_> = function.roots(&env.base).collect();
        let packages = [worker.usage.packages.clone(), worker.imports.packages()].concat();
        link.emit(JobEvent::Used(
            Usage { modules: worker.imports.modules(&roots), packages, ..worker.usage.clone() }
                .into(),
        ));
        // A failed step's children cannot be told from the interpreter's older ones, so the
        // interpreter is stopped with all of them.
        if is_shared && (outcome.is_ok() || !worker.process.tree.has_descendants()) {
            self.keep_shared(setup, worker, link).await;
            return outcome;
        }
        if is_shared {
            processes.add(worker.process);
            return outcome;
        }
        let exit = worker.exit(processes, link).await;
        outcome.and_then(|result| exit.map(|()| result))
    }

    pub async fn finish(&self, link: &JobLink) {
        let shared = std::mem::take(&mut *lock(&self.shared));
        let servers = std::mem::take(&mut *lock(&self.servers));
        tokio::join!(
            join_all(shared.into_iter().map(|(_, worker)| worker.retire(link))),
            join_all(servers.iter().map(|(_, server)| server.stop(link))),
        );
    }

    fn server(&self, key: ServerKey) -> Arc<ForkServer> {
        let mut servers = lock(&self.servers);
        let known = servers.extract_if(.., |(other, _)| *other == key).next();
        let server = known.map_or_else(Arc::default, |(_, server)| server);
        servers.push((key, Arc::clone(&server)));
        let is_idle = |(_, server): &(ServerKey, Arc<ForkServer>)| Arc::strong_count(server) == 1;
        if servers.iter().filter(|entry| is_idle(entry)).count() > MAX_IDLE {
            servers.extract_if(.., |entry| is_idle(entry)).next();
        }
        server
    }

    async fn take_shared(&self, setup: &InterpreterSetup, link: &JobLink) -> Option<Worker> {
        let mut worker = {
            let mut idle = lock(&self.shared);
            let index = idle.iter().rposition(|(other, _)| other == setup)?;
            idle.remove(index).1
        };
        if worker.is_reusable(link) {
            worker.forget_peak_memory();
            return Some(worker);
        }
        worker.retire(link).await;
        None
    }

    async fn keep_shared(&self, setup: InterpreterSetup, worker: Worker, link: &JobLink) {
        let surplus = {
            let mut idle = lock(&self.shared);
            idle.push((setup, worker));
            (idle.len() > MAX_IDLE).then(|| idle.remove(0))
        };
        if let Some((_, worker)) = surplus {
            worker.retire(link).await;
        }
    }
}

pub fn interpreter(env: &ProcessEnv) -> Result<PathBuf, Failure> {
    let find = |program| env.find(program, &env.base);
    match &env.python {
        Some(python) => find(python.as_os_str()).ok_or_else(|| {
            let python = python.display();
            Failure::system(format!(
                "`python: {python}` is neither a program \
                nor an environment where the step runs"
            ))
            .hint("name an interpreter, or a folder that holds bin/python")
        }),
        None => find("python3".as_ref()).or_else(|| find("python".as_ref())).ok_or_else(|| {
            Failure::system(
                "there is no Python where the step runs: \
                neither `python3` nor `python` is on PATH",
            )
            .hint(
                "use an image or a machine that has Python 3.9 or later, \
                    or name one with `python:`",
            )
        }),
    }
}
