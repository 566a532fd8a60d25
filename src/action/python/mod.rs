//! Python steps, run by workers that stay warm between them.

mod imports;
mod worker;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Mutex;

use futures_util::future::join_all;
use playbook_wire::worker::Call;
use playbook_wire::{Context, Event, Failure, Function, Outcome};

use self::worker::Worker;
use super::lock;
use super::surroundings::Surroundings;
use crate::channel::Link;

const MAX_IDLE_WORKERS: usize = 4;

/// What an interpreter reads once, as it starts. Steps share a worker only if this is equal.
#[derive(PartialEq)]
struct Setup {
    interpreter: PathBuf,
    variables: BTreeMap<String, Option<OsString>>,
    /// The start of `sys.path`.
    roots: Vec<PathBuf>,
    merge_output: bool,
}

#[derive(Default)]
pub struct Pool {
    /// The one that was used longest ago comes first.
    idle: Mutex<Vec<(Setup, Worker)>>,
}

impl Pool {
    pub async fn call(
        &self,
        function: &Function,
        context: Context,
        surroundings: &Surroundings,
        link: &Link,
    ) -> Outcome {
        let folder = function.source.parent().map(PathBuf::from);
        let setup = Setup {
            interpreter: interpreter(surroundings)?,
            variables: surroundings.variables.clone(),
            roots: folder.into_iter().chain(function.sys_path.iter().cloned()).collect(),
            merge_output: surroundings.merge_output,
        };
        let warm = if surroundings.exclusive { None } else { self.take(&setup, link).await };
        let mut worker = match warm {
            Some(worker) => worker,
            None => Worker::start(&setup, surroundings, link).await?,
        };
        let call = Call {
            source: function.source.clone().into(),
            function: function.name.clone(),
            cwd: surroundings.cwd.clone().into(),
            context,
        };
        let outcome = worker.call(call, link).await;
        link.emit(Event::Imported(
            worker.local_imports(&function.roots(&surroundings.base).collect::<Vec<_>>()),
        ));
        if surroundings.exclusive {
            worker.retire(link).await;
            return outcome;
        }
        let surplus = {
            let mut idle = lock(&self.idle);
            idle.push((setup, worker));
            (idle.len() > MAX_IDLE_WORKERS).then(|| idle.remove(0))
        };
        if let Some((_, worker)) = surplus {
            worker.retire(link).await;
        }
        outcome
    }

    pub async fn finish(&self, link: &Link) {
        let idle = std::mem::take(&mut *lock(&self.idle));
        join_all(idle.into_iter().map(|(_, worker)| worker.retire(link))).await;
    }

    async fn take(&self, setup: &Setup, link: &Link) -> Option<Worker> {
        let mut worker = {
            let mut idle = lock(&self.idle);
            let index = idle.iter().rposition(|(other, _)| other == setup)?;
            idle.remove(index).1
        };
        if worker.is_fit(link) {
            return Some(worker);
        }
        worker.retire(link).await;
        None
    }
}

fn interpreter(surroundings: &Surroundings) -> Result<PathBuf, Failure> {
    let find = |program| surroundings.find(program, &surroundings.base);
    match &surroundings.python {
        Some(python) => find(python.as_os_str()).ok_or_else(|| {
            let python = python.display();
            Failure::system(format!("`python: {python}` is neither a program \
                nor an environment where the step runs"))
                .hint("name an interpreter, or a folder that holds bin/python")
        }),
        None => find("python3".as_ref()).or_else(|| find("python".as_ref())).ok_or_else(|| {
            Failure::system("there is no Python where the step runs: \
                neither `python3` nor `python` is on PATH")
                .hint("use an image or a machine that has Python 3.9 or later, or name one with `python:`")
        }),
    }
}
