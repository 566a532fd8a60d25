//! What a job does once it has reached the place where it runs.

mod memory_file;
mod plugin;
mod process;
mod pump;
mod python;
mod shell;
mod surroundings;

use std::sync::{Mutex, MutexGuard, PoisonError};

use futures_util::future::join_all;
use playbook_wire::{Action, Job, Outcome};

pub use self::plugin::host_call;
use self::process::Process;
use self::surroundings::Surroundings;
use crate::channel::Link;

/// Runs jobs here, and holds what outlives one of them.
#[derive(Default)]
pub struct Actions {
    python: python::Pool,
    /// Finished steps whose children still hold their output open.
    leftovers: Mutex<Vec<Process>>,
}

impl Actions {
    pub async fn run(&self, job: Job, link: &Link) -> Outcome {
        let surroundings = Surroundings::resolve(&job.environment)?;
        let step = shell::Step {
            surroundings: &surroundings,
            context: &job.context,
            leftovers: &self.leftovers,
            link,
        };
        match &job.action {
            Action::Script { text, shell } => step.script(text, shell.as_deref()).await,
            Action::Command(words) => step.command(words).await,
            Action::Python(function) => {
                self.python.call(function, job.context, &surroundings, link).await
            }
            Action::Plugin { plugin, action } => {
                plugin::Step { plugin, surroundings, context: &job.context, link }
                    .action(action)
                    .await
            }
            Action::Runner { plugin, function, text } => {
                plugin::Step { plugin, surroundings, context: &job.context, link }
                    .function(function, text)
                    .await
            }
        }
    }

    /// Lets the Python workers exit. What steps left running stays, unless `link` is signalled.
    pub async fn finish(&self, link: &Link) {
        let mut leftovers = std::mem::take(&mut *lock(&self.leftovers));
        leftovers.retain(Process::holds_output);
        let leftovers = leftovers.iter_mut().map(|process| process.wait(link));
        tokio::join!(self.python.finish(link), join_all(leftovers));
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
