//! The back end's end of the connection to one relay, from the job's `setup` to its agent's exit.

use std::sync::{Arc, OnceLock};

use futures_util::StreamExt;
use playbook_format::diagnostic::escape_controls;
use playbook_net::pinned::PinnedStream;
use playbook_protocol::{Failure, Level, Stream};
use playbook_system::channel::{Connection, JobLink, Pipes};

use super::wire;
use super::wire::{Node, Report, Start};
use crate::backends::peer::{Peer, PeerLocation};

/// A relay that has started its script.
pub struct Arrival {
    stream: PinnedStream,
    pub node: Node,
}

/// An agent behind a relay.
pub struct RelayedAgent {
    pub peer: Peer,
    /// Whether the relay's script has succeeded, once the relay has reported its end.
    succeeded: Arc<OnceLock<bool>>,
}

/// Why a relay has started no agent.
pub enum NotStarted {
    /// The step's `setup` has failed. `rank` is the number and the node of one of several ranks.
    Setup { printed: String, rank: Option<(usize, String)> },
    /// The relay has gone, or the step was stopped.
    Lost,
}

impl NotStarted {
    /// The step's failure, if that is known without asking the scheduler about its job `id`.
    pub fn failure(self, id: &str) -> Option<Failure> {
        let Self::Setup { printed, rank } = self else { return None };
        let place = rank.map(|(number, node)| format!(", in rank {number} on {node}"));
        let place = place.unwrap_or_default();
        let failure = Failure::step(format!("the `setup` of job {id} failed{place}"));
        Some(if printed.is_empty() { failure } else { failure.hint(printed) })
    }
}

impl Arrival {
    /// Sends `start` to the relay at the other end of `stream`.
    pub async fn receive(
        mut stream: PinnedStream,
        start: &Start,
        link: &JobLink,
    ) -> Result<Self, NotStarted> {
        let introduction = async {
            wire::send(&mut stream, start).await?;
            Ok(wire::receive(&mut stream).await?)
        };
        match link.unless_signalled(introduction).await {
            Ok(Report::Node(node)) => Ok(Self { stream, node }),
            _ => Err(NotStarted::Lost),
        }
    }

    /// Waits for the `setup` to end and the agent to start.
    pub async fn agent(self, link: &JobLink) -> Result<RelayedAgent, NotStarted> {
        let succeeded = Arc::new(OnceLock::new());
        let mut connection = Connection::new(pipes(self.stream, Arc::clone(&succeeded), link));
        match link.unless_signalled(async { Ok(connection.read_greeting().await?) }).await {
            Ok(true) => {
                let peer = Peer::new(connection, PeerLocation::Cluster, link.run());
                Ok(RelayedAgent { peer, succeeded })
            }
            Ok(false) if succeeded.get().is_some() => {
                Err(NotStarted::Setup { printed: connection.stray_text(), rank: None })
            }
            Ok(false) | Err(_) => Err(NotStarted::Lost),
        }
    }
}

impl RelayedAgent {
    /// Ends the agent's input. Returns whether the agent has died, rather than ended well.
    pub async fn hang_up(&self) -> bool {
        self.peer.hang_up().await && self.succeeded.get() != Some(&true)
    }
}

/// The agent's streams within `stream`. Stderr is logged too, since it holds the output of `setup`.
/// `succeeded` is set if the relay reports the end of its script.
fn pipes(stream: PinnedStream, succeeded: Arc<OnceLock<bool>>, link: &JobLink) -> Pipes {
    let (reports, input) = tokio::io::split(stream);
    let link = link.clone();
    let output = futures_util::stream::unfold(reports, move |mut reports| {
        let link = link.clone();
        let succeeded = Arc::clone(&succeeded);
        async move {
            match wire::receive(&mut reports).await.ok()? {
                Report::Output(stream, bytes) => {
                    if stream == Stream::Stderr {
                        link.room().await;
                        let text = String::from_utf8_lossy(&bytes);
                        link.log(Level::Info, escape_controls(text.trim_end()));
                    }
                    Some((Ok((stream, bytes)), reports))
                }
                Report::Exit(success) => {
                    let _ = succeeded.set(success);
                    None
                }
                Report::Node(_) => None,
            }
        }
    });
    Pipes { input: Box::pin(input), output: output.fuse().boxed() }
}
