//! Has another agent run jobs, and passes their events, input and signals along.

use std::collections::HashMap;
use std::fs::File;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use playbook_protocol::{
    AgentMessage, AgentRequest, Failure, Job, JobEvent, JobId, Outcome, Signal,
};
use playbook_system::channel::{Connection, JobLink, MISSED_PULSES, queue};
use playbook_system::run_context::RunContext;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot, watch};

use super::os_error::OsError;

/// How long an agent gets to answer `Kill`, or to end, before it is given up.
const LAST_CHANCE: Duration = Duration::from_secs(3);

/// How much of the end of a step's output is searched for the cause of its failure.
const TAIL: usize = 4 << 10;

pub struct Peer {
    run: RunContext,
    orders: mpsc::UnboundedSender<Order>,
    jobs: AtomicUsize,
    distance: Distance,
    /// `Some` once the agent is gone, with whatever tells why.
    gone: watch::Receiver<Option<String>>,
}

/// Where the agent is.
#[derive(Clone, Copy, PartialEq)]
pub enum Distance {
    /// It starts no other, so it has nothing to be reviewed.
    Container,
    /// Slurm watches over it, and may suspend it for any time.
    Cluster,
    /// The way there can break without a sign.
    Network,
}

enum Order {
    Expect(JobId, Pending),
    Send(AgentRequest),
    HangUp,
}

struct Pending {
    link: JobLink,
    done: oneshot::Sender<Outcome>,
    /// Kept only for a container.
    tail: Option<Vec<u8>>,
}

impl Peer {
    pub fn new(connection: Connection, distance: Distance, run: &RunContext) -> Self {
        let (orders, received) = mpsc::unbounded_channel();
        let (going, gone) = watch::channel(None);
        let dispatching = dispatch(connection, distance, received, run.clone());
        tokio::spawn(async move { going.send(Some(dispatching.await)) });
        Self { run: run.clone(), orders, jobs: AtomicUsize::new(0), distance, gone }
    }

    /// Sends a request that starts a job. `None` if the agent went away first, or was given up.
    pub async fn ask(
        &self,
        request: impl FnOnce(JobId) -> AgentRequest,
        link: &JobLink,
    ) -> Option<Outcome> {
        let id = JobId(self.jobs.fetch_add(1, SeqCst));
        let (done, mut outcome) = oneshot::channel();
        let _ = self.orders.send(Order::Expect(
            id,
            Pending {
                link: link.clone(),
                done,
                tail: (self.distance == Distance::Container).then(Vec::new),
            },
        ));
        let send = |request| drop(self.orders.send(Order::Send(request)));
        send(request(id));
        let mut passed_on = None;
        while passed_on != Some(Signal::Kill) {
            tokio::select! {
                outcome = &mut outcome => return outcome.ok(),
                input = link.input() => send(AgentRequest::Input(id, input)),
                signal = link.signal_after(passed_on) => {
                    passed_on = Some(signal);
                    send(AgentRequest::Signal(id, signal));
                }
            }
        }
        tokio::time::timeout(LAST_CHANCE, outcome).await.ok()?.ok()
    }

    /// Runs `job`, and returns `file` with all that the job has printed.
    pub async fn save_output(&self, job: Job, file: File) -> Result<File, Failure> {
        let (sender, mut reports) = queue::new();
        let (link, _controls) = JobLink::new(&self.run, JobId(0), sender, None);
        let mut file = tokio::fs::File::from_std(file);
        let mut outcome = pin!(self.ask(|id| AgentRequest::Start(id, Box::new(job)), &link));
        loop {
            // All output is in the queue by the time that the job has ended.
            tokio::select! {
                biased;
                Some(report) = reports.recv() => if let JobEvent::Output(_, bytes) = report.event {
                    file.write_all(&bytes).await?;
                },
                outcome = &mut outcome => {
                    outcome.ok_or_else(|| Failure::system("the agent has ended"))??;
                    while let Some(AgentMessage { event: JobEvent::Output(_, bytes), .. }) = reports.try_recv() {
                        file.write_all(&bytes).await?;
                    }
                    file.flush().await?;
                    return Ok(file.into_std().await);
                }
            }
        }
    }

    /// Ends the agent's input. Returns whether the agent then ended.
    pub async fn hang_up(&self) -> bool {
        let _ = self.orders.send(Order::HangUp);
        tokio::time::timeout(LAST_CHANCE, self.gone.clone().wait_for(Option::is_some)).await.is_ok()
    }

    /// The run that the agent works for.
    pub fn run(&self) -> &RunContext {
        &self.run
    }

    pub fn is_gone(&self) -> bool {
        self.orders.is_closed()
    }

    pub fn last_words(&self) -> String {
        self.gone.borrow().clone().unwrap_or_default()
    }
}

async fn dispatch(
    mut connection: Connection,
    distance: Distance,
    mut orders: mpsc::UnboundedReceiver<Order>,
    run: RunContext,
) -> String {
    let mut pending: HashMap<JobId, Pending> = HashMap::new();
    // Output that comes after its job's end goes to the latest job.
    let mut latest = JobLink::detached(&run);
    let (mut pulse, mut missed) = (tokio::time::interval(run.heartbeat()), 0);
    pulse.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let next = async {
            // Some jobs are listened to by another than the rest.
            for link in pending
                .values()
                .map(|job| &job.link)
                .chain([&latest])
                .filter(|link| !link.has_room())
            {
                link.room().await;
            }
            connection.next().await
        };
        let sent = tokio::select! {
            biased;
            order = orders.recv() => match order {
                Some(Order::Expect(id, job)) => {
                    if job.link.is_heard() {
                        latest = job.link.clone();
                    }
                    pending.insert(id, job);
                    Ok(())
                }
                Some(Order::Send(request)) => connection.send(request),
                Some(Order::HangUp) => {
                    connection.hang_up();
                    Ok(())
                }
                None => return String::new(),
            },
            _ = pulse.tick(), if distance == Distance::Network => {
                // While we do not read, its silence is ours.
                let is_held =
                    !latest.has_room() || pending.values().any(|job| !job.link.has_room());
                let has_heard = std::mem::take(&mut connection.has_heard);
                missed = if has_heard || is_held { 0 } else { missed + 1 };
                if missed == MISSED_PULSES {
                    let silence = humantime::format_duration(run.heartbeat() * missed);
                    return format!("it has been silent for {silence}");
                }
                connection.send(AgentRequest::Pulse)
            }
            report = next => match report {
                Ok(Some(AgentMessage { event: JobEvent::Review(_), .. }))
                    if distance == Distance::Container => Ok(()),
                Ok(Some(report)) => {
                    deliver(report, &mut pending, &latest);
                    Ok(())
                }
                Ok(None) => return connection.stray_text(),
                Err(error) => Err(error),
            },
        };
        if let Err(error) = sent {
            return error.to_string();
        }
    }
}

fn deliver(
    AgentMessage { job, event }: AgentMessage,
    pending: &mut HashMap<JobId, Pending>,
    latest: &JobLink,
) {
    match (event, pending.get_mut(&job)) {
        (JobEvent::Done(outcome), _) => {
            if let Some(Pending { done, tail, .. }) = pending.remove(&job) {
                let _ = done.send(match tail {
                    Some(tail) => explained(outcome, &tail),
                    None => outcome,
                });
            }
        }
        (event, Some(Pending { link, tail, .. })) => {
            if let (JobEvent::Output(_, bytes), Some(tail)) = (&event, tail) {
                tail.extend(&bytes[bytes.len().saturating_sub(TAIL)..]);
                tail.drain(..tail.len().saturating_sub(TAIL));
            }
            link.emit(event);
        }
        (event @ (JobEvent::Output(..) | JobEvent::Log(..)), None) => latest.emit(event),
        (_, None) => {}
    }
}

fn explained(outcome: Outcome, tail: &[u8]) -> Outcome {
    const FIX: &str = "the workspace and volumes are read-only: set `workspace: rw` or \
                       `workspace: {writable: [FOLDER]}` under `docker`, or add `:rw` to a volume";
    let is_read_only = |text: &str| OsError::ReadOnlyFileSystem.is_named_in(text);
    match outcome {
        Err(failure)
            if is_read_only(&String::from_utf8_lossy(tail)) || is_read_only(&failure.message) =>
        {
            Err(failure.hint(FIX))
        }
        outcome => outcome,
    }
}
