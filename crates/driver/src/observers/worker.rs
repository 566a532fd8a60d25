//! The thread of one observer, which makes all the calls to the plugin.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use playbook_format::mask::Echoes;
use playbook_protocol::Failure;
use playbook_sandbox::Session;
use tokio::sync::oneshot;

use super::queue::EventQueue;
use super::warn;
use crate::policy::AdmittedObserver;

/// Batches grow and shrink so that a call takes about this long. A call cannot be cut short, and
/// one that took much longer would use up the time at the run's end.
const CALL_TIME: Duration = Duration::from_millis(500);
const FIRST_BATCH: usize = 8;
const LARGEST_BATCH: usize = 256;

/// How many different failures of one observer are shown.
const MAX_WARNINGS: usize = 5;

type Started = oneshot::Sender<Result<(), Failure>>;

pub struct Worker {
    pub observer: AdmittedObserver,
    /// The argument of the observer's `start`.
    pub run: String,
    pub queue: Arc<EventQueue>,
    pub started: Started,
    pub alive: oneshot::Sender<()>,
}

impl Worker {
    pub fn main(self) {
        let Self { observer, run, queue, started, mut alive } = self;
        let name = observer.name().to_owned();
        let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime,
            Err(error) => return report_start(&name, started, Err(error.into())),
        };
        let echoes = observer.echoes();
        let work = observer.with_session(async |session| {
            let start = async {
                let mut session = session?;
                session.start_observer(&run).await.map(|()| session)
            };
            match start.await {
                Ok(session) => {
                    report_start(&name, started, Ok(()));
                    follow(&name, session, &queue, &echoes).await;
                }
                Err(failure) => report_start(&name, started, Err(echoes.hide_in(failure))),
            }
        });
        runtime.block_on(async {
            tokio::select! {
                biased;
                () = alive.closed() => {}
                () = Box::pin(work) => {}
            }
        });
        queue.abandon();
        // A read that the plugin has left blocked must not keep the thread.
        runtime.shutdown_background();
    }
}

/// A failure that no one waits for becomes a warning.
fn report_start(name: &str, started: Started, outcome: Result<(), Failure>) {
    if let Err(Err(failure)) = started.send(outcome) {
        warn(&format!("The observer `{name}` cannot start"), &failure);
    }
}

async fn follow(name: &str, mut session: Session, queue: &EventQueue, echoes: &Echoes) {
    let mut most = FIRST_BATCH;
    let mut shown = HashSet::new();
    while let Some(batch) = queue.next_batch(most).await {
        let began = Instant::now();
        let answer = session.observe(&batch).await.map_err(|failure| echoes.hide_in(failure));
        let has_kept_pace = answer.is_ok() && began.elapsed() <= CALL_TIME;
        match answer {
            Err(failure) if !session.is_usable() => {
                return warn(&format!("The observer `{name}` has died"), &failure);
            }
            Err(failure) if shown.len() < MAX_WARNINGS && shown.insert(failure.message.clone()) => {
                warn(&format!("The observer `{name}` has failed"), &failure);
            }
            _ => {}
        }
        queue.note_delivered(batch.len(), has_kept_pace);
        if began.elapsed() > CALL_TIME {
            most = (batch.len() / 2).max(1);
        } else if batch.len() == most && began.elapsed() < CALL_TIME / 2 {
            most = (most * 2).min(LARGEST_BATCH);
        }
    }
    let (delivered, all) = queue.progress();
    if let Err(failure) = session.finish_observer(all - delivered).await {
        warn(&format!("The observer `{name}` has failed at the end"), &echoes.hide_in(failure));
    }
}
