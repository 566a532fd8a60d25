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
use playbook_system::channel::{Connection, JobLink, MAX_MISSED_HEARTBEATS, queue};
use playbook_system::run_context::RunContext;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot, watch};

use super::os_error::OsError;

/// How long an agent gets to answer `Kill`, or to end, before it is given up.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// How much of the end of a step's output is searched for the cause of its failure.
const TAIL_BYTES: usize = 4 << 10;

/// The connection to another agent.
pub struct Peer {
    run: RunContext,
    commands: mpsc::UnboundedSender<PeerCommand>,
    jobs: AtomicUsize,
    location: PeerLocation,
    /// `Some` once the agent is gone, with the reason if one is known.
    gone: watch::Receiver<Option<String>>,
}

/// Where the agent is.
#[derive(Clone, Copy, PartialEq)]
pub enum PeerLocation {
    /// In a container. Such an agent starts no containers, so its mount reviews are ignored.
    Container,
    /// In a scheduler's job. The scheduler watches over the agent, and may suspend it for any time.
    Cluster,
    /// Behind a network connection, which can break silently and so needs heartbeats.
    Network,
}

/// What a `Peer` asks of its dispatch task.
enum PeerCommand {
    Expect(JobId, PendingJob),
    Send(AgentRequest),
    HangUp,
}

struct PendingJob {
    link: JobLink,
    done: oneshot::Sender<Outcome>,
    /// The end of the job's output, kept only for a container.
    tail: Option<Vec<u8>>,
}

impl Peer {
    pub fn new(connection: Connection, location: PeerLocation, run: &RunContext) -> Self {
        let (commands, received) = mpsc::unbounded_channel();
        let (gone_sender, gone) = watch::channel(None);
        let dispatching = dispatch(connection, location, received, run.clone());
        tokio::spawn(async move { gone_sender.send(Some(dispatching.await)) });
        Self { run: run.clone(), commands, jobs: AtomicUsize::new(0), location, gone }
    }

    /// Sends a request that starts a job, and waits for the outcome. Returns `None` if the agent
    /// went away first, or was given up.
    pub async fn request(
        &self,
        request: impl FnOnce(JobId) -> AgentRequest,
        link: &JobLink,
    ) -> Option<Outcome> {
        let id = JobId(self.jobs.fetch_add(1, SeqCst));
        let (done, mut outcome) = oneshot::channel();
        let _ = self.commands.send(PeerCommand::Expect(
            id,
            PendingJob {
                link: link.clone(),
                done,
                tail: (self.location == PeerLocation::Container).then(Vec::new),
            },
        ));
        let send = |request| drop(self.commands.send(PeerCommand::Send(request)));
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
        tokio::time::timeout(EXIT_TIMEOUT, outcome).await.ok()?.ok()
    }

    /// Runs `job`, and returns `file` with all that the job has printed.
    pub async fn save_output(&self, job: Job, file: File) -> Result<File, Failure> {
        let (sender, mut messages) = queue::new();
        let (link, _controls) = JobLink::new(&self.run, JobId(0), sender, None);
        let mut file = tokio::fs::File::from_std(file);
        let mut outcome = pin!(self.request(|id| AgentRequest::Start(id, Box::new(job)), &link));
        loop {
            // All output is in the queue by the time that the job has ended.
            tokio::select! {
                biased;
                Some(message) = messages.recv() => {
                    if let JobEvent::Output(_, bytes) = message.event {
                        file.write_all(&bytes).await?;
                    }
                }
                outcome = &mut outcome => {
                    outcome.ok_or_else(|| Failure::system("the agent has ended"))??;
                    while let Some(AgentMessage { event: JobEvent::Output(_, bytes), .. }) =
                        messages.try_recv()
                    {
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
        let _ = self.commands.send(PeerCommand::HangUp);
        tokio::time::timeout(EXIT_TIMEOUT, self.gone.clone().wait_for(Option::is_some))
            .await
            .is_ok()
    }

    /// The run that the agent works for.
    pub fn run(&self) -> &RunContext {
        &self.run
    }

    pub fn is_gone(&self) -> bool {
        self.commands.is_closed()
    }

    /// Why the agent is gone. Empty if the agent still runs, or the reason is unknown.
    pub fn disconnect_reason(&self) -> String {
        self.gone.borrow().clone().unwrap_or_default()
    }
}

/// Moves requests and events over `connection` until it ends, and returns the reason for the end.
async fn dispatch(
    mut connection: Connection,
    location: PeerLocation,
    mut commands: mpsc::UnboundedReceiver<PeerCommand>,
    run: RunContext,
) -> String {
    let mut pending: HashMap<JobId, PendingJob> = HashMap::new();
    // Output that comes after its job's end goes to the latest job.
    let mut latest = JobLink::detached(&run);
    let mut heartbeat = tokio::time::interval(run.heartbeat());
    let mut missed = 0;
    heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let next = async {
            // Jobs may report to different queues, and each queue must have room.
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
            command = commands.recv() => match command {
                Some(PeerCommand::Expect(id, job)) => {
                    if job.link.has_listener() {
                        latest = job.link.clone();
                    }
                    pending.insert(id, job);
                    Ok(())
                }
                Some(PeerCommand::Send(request)) => connection.send(request),
                Some(PeerCommand::HangUp) => {
                    connection.hang_up();
                    Ok(())
                }
                None => return String::new(),
            },
            _ = heartbeat.tick(), if location == PeerLocation::Network => {
                // While back pressure stops the reading, silence is not the agent's fault.
                let is_held =
                    !latest.has_room() || pending.values().any(|job| !job.link.has_room());
                let has_received = std::mem::take(&mut connection.has_received);
                missed = if has_received || is_held { 0 } else { missed + 1 };
                if missed == MAX_MISSED_HEARTBEATS {
                    let silence = humantime::format_duration(run.heartbeat() * missed);
                    return format!("it has been silent for {silence}");
                }
                connection.send(AgentRequest::Heartbeat)
            }
            message = next => match message {
                Ok(Some(AgentMessage { event: JobEvent::Review(_), .. }))
                    if location == PeerLocation::Container => Ok(()),
                Ok(Some(message)) => {
                    deliver(message, &mut pending, &latest);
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
    pending: &mut HashMap<JobId, PendingJob>,
    latest: &JobLink,
) {
    match (event, pending.get_mut(&job)) {
        (JobEvent::Done(outcome), _) => {
            if let Some(PendingJob { done, tail, .. }) = pending.remove(&job) {
                let _ = done.send(match tail {
                    Some(tail) => with_read_only_hint(outcome, &tail),
                    None => outcome,
                });
            }
        }
        (event, Some(PendingJob { link, tail, .. })) => {
            if let (JobEvent::Output(_, bytes), Some(tail)) = (&event, tail) {
                tail.extend(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
                tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
            }
            link.emit(event);
        }
        (event @ (JobEvent::Output(..) | JobEvent::Log(..)), None) => latest.emit(event),
        (_, None) => {}
    }
}

fn with_read_only_hint(outcome: Outcome, tail: &[u8]) -> Outcome {
    const HINT: &str = "the workspace and volumes are read-only: set `workspace: rw` or \
                       `workspace: {writable: [FOLDER]}` under `docker`, or add `:rw` to a volume";
    let is_read_only = |text: &str| OsError::ReadOnlyFileSystem.is_named_in(text);
    match outcome {
        Err(failure)
            if is_read_only(&String::from_utf8_lossy(tail)) || is_read_only(&failure.message) =>
        {
            Err(failure.hint(HINT))
        }
        outcome => outcome,
    }
}
