//! The driver's end of the channel to a pod's agent, which it joins again whenever it breaks.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use playbook_agent::backends::peer::{Peer, PeerLocation};
use playbook_protocol::{AgentRequest, Failure, Job, JobEvent, Level, Outcome, Stream};
use playbook_system::channel::{Connection, JobLink, Pipes};
use tokio::io::AsyncReadExt;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::api::Backoff;
use crate::causes;
use crate::install::streams;
use crate::job::KubeJob;
use crate::relay::{Relay, Wire};

const BUFFER: usize = 64 << 10;

/// The agent in one container of a pod.
pub struct Session {
    pub peer: Peer,
    job: Arc<KubeJob>,
    state: watch::Receiver<ChannelState>,
    _carrier: JoinSet<()>,
}

#[derive(Clone, Default)]
struct ChannelState {
    /// Whether the pod has been told to stop.
    is_terminating: bool,
    /// Why the connection was given up, if it was.
    lost: Option<Failure>,
}

/// Moves the session's bytes, and makes each new connection.
struct Carrier {
    relay: Relay,
    job: Arc<KubeJob>,
    container: &'static str,
    join_command: Vec<String>,
    state: watch::Sender<ChannelState>,
    link: JobLink,
}

impl Session {
    /// Starts the session on `wire`, or else on a connection that `join_command` makes.
    pub fn open(
        job: &Arc<KubeJob>,
        container: &'static str,
        join_command: Vec<String>,
        wire: Option<Wire>,
        link: &JobLink,
    ) -> Self {
        let (input, source) = tokio::io::duplex(BUFFER);
        let (sink, output) = tokio::io::duplex(BUFFER);
        let relay = Relay::new(Box::new(source), Box::new(sink), link.run().heartbeat());
        let (sender, state) = watch::channel(ChannelState::default());
        let carrier = Carrier {
            relay,
            job: Arc::clone(job),
            container,
            join_command,
            state: sender,
            link: link.clone(),
        };
        let mut task = JoinSet::new();
        task.spawn(carrier.run(wire));
        let chunks = futures_util::stream::try_unfold(output, |mut output| async {
            let mut chunk = Vec::with_capacity(BUFFER / 4);
            let length = output.read_buf(&mut chunk).await?;
            Ok((length > 0).then_some((chunk, output)))
        });
        let output = chunks.map_ok(|chunk| (Stream::Stdout, chunk.into())).boxed();
        let connection = Connection::new(Pipes { input: Box::pin(input), output });
        let peer = Peer::new(connection, PeerLocation::Container, link.run());
        Self { peer, job: Arc::clone(job), state, _carrier: task }
    }

    /// Runs `job` on the agent. A job that ends while its pod is being stopped has failed, even if
    /// its program has caught the signal and exited with 0.
    pub async fn run(&self, job: Job, link: &JobLink) -> Outcome {
        let outcome = self.peer.request(|id| AgentRequest::Start(id, Box::new(job)), link).await;
        let ChannelState { is_terminating, lost } = self.state.borrow().clone();
        match (outcome, lost) {
            (Some(outcome), _) if !is_terminating || link.signal().is_some() => outcome,
            _ if link.signal().is_some() => Err(Failure::step("it was stopped")),
            (_, Some(failure)) => Err(failure),
            _ => {
                link.emit(JobEvent::Ended);
                self.peer.hang_up().await;
                link.unless_signalled(async { Err(self.job.explain_end().await) }).await
            }
        }
    }

    /// Whether the agent can take more jobs.
    pub fn is_usable(&self) -> bool {
        !self.peer.is_gone() && !self.state.borrow().is_terminating
    }
}

impl Carrier {
    async fn run(mut self, wire: Option<Wire>) {
        let mut why = String::new();
        let mut backoff = Backoff::default();
        // Whether the user knows that the connection is lost.
        let mut is_reported = false;
        let mut wire = wire;
        loop {
            let next = match wire.take() {
                Some(wire) => Some(wire),
                None => self.join(&mut why, &mut backoff).await,
            };
            let Some(next) = next else { break };
            self.relay.attach(next);
            let mut was_connected = false;
            why = loop {
                if let Err(error) = self.relay.turn().await {
                    break error.to_string();
                } else if self.relay.has_other_ended && self.relay.has_source_ended() {
                    break String::new();
                }
                if self.relay.is_other_terminating {
                    self.state.send_modify(|state| state.is_terminating = true);
                }
                was_connected |= self.relay.is_connected();
                if was_connected && std::mem::take(&mut is_reported) {
                    self.link.emit(JobEvent::Situation("The connection to its pod is back".into()));
                }
            };
            if self.relay.has_other_ended {
                break;
            } else if was_connected {
                backoff = Backoff::default();
                is_reported = !self.relay.has_source_ended() && !self.relay.is_other_terminating;
                if is_reported {
                    let message = format!("The connection to its pod is lost ({why}); rejoining");
                    self.link.log(Level::Warn, message);
                }
            }
            backoff.pause().await;
        }
        while !self.relay.is_all_delivered() {
            let _ = self.relay.turn().await;
        }
    }

    /// Makes a new connection. Returns `None` if the pod has ended, or will have given up by now.
    async fn join(&mut self, why: &mut String, backoff: &mut Backoff) -> Option<Wire> {
        let deadline = self.relay.heard + self.job.patience;
        let mut view = self.job.view();
        let connect = async {
            while Instant::now() < deadline {
                match self.job.exec(self.container, &self.join_command).await {
                    Ok(mut process) => {
                        let (reader, writer) = streams(&mut process).ok()?;
                        return Some(Wire::new(reader, writer, process));
                    }
                    Err(error) => *why = error.to_string(),
                }
                backoff.pause().await;
            }
            None
        };
        let has_ended = view.wait_for(|view| causes::has_ended(view, self.container));
        let wire = {
            let mut connect = pin!(connect);
            let mut has_ended = pin!(async { drop(has_ended.await) });
            loop {
                tokio::select! {
                    biased;
                    () = &mut has_ended => return None,
                    wire = &mut connect => break wire,
                    _ = self.relay.turn() => {}
                }
            }
        };
        if wire.is_none() {
            self.state.send_modify(|state| state.lost = Some(self.job.lost(why)));
        }
        wire
    }
}
