//! The back end's end of the connection to one job, from the job's `setup` to its agent's exit.

use std::sync::{Arc, OnceLock};

use futures_util::StreamExt;
use playbook_format::diagnostic::escape_controls;
use playbook_net::pinned::PinnedStream;
use playbook_protocol::{AgentRequest, Failure, Job, JobEvent, Level, Outcome, Stream};
use playbook_system::channel::{Connection, JobLink, Pipes};

use super::wire;
use super::wire::{Report, Start};
use crate::backends::peer::{Peer, PeerLocation};

/// How a connection has ended.
pub enum SessionEnd {
    /// The step has this outcome, and the job ends by itself.
    Finished(Outcome),
    /// The agent went away, or the step was stopped before the agent had started.
    Lost,
}

/// Starts the agent in the scheduler's job `id`, and has that agent run `job`.
pub async fn run(
    mut stream: PinnedStream,
    start: Start,
    id: &str,
    job: Job,
    link: &JobLink,
) -> SessionEnd {
    let introduction = async {
        wire::send(&mut stream, &start).await?;
        Ok(wire::receive(&mut stream).await?)
    };
    let Ok(Report::Node(node)) = link.unless_signalled(introduction).await else {
        return SessionEnd::Lost;
    };
    link.emit(JobEvent::Situation(format!("Job {id} runs on {node}")));
    let succeeded = Arc::new(OnceLock::new());
    let mut connection = Connection::new(pipes(stream, Arc::clone(&succeeded), link));
    match link.unless_signalled(async { Ok(connection.read_greeting().await?) }).await {
        Ok(true) => {}
        Ok(false) if succeeded.get().is_some() => {
            let failure = Failure::step(format!("the `setup` of job {id} failed"));
            return SessionEnd::Finished(Err(match connection.stray_text() {
                printed if printed.is_empty() => failure,
                printed => failure.hint(printed),
            }));
        }
        Ok(false) | Err(_) => return SessionEnd::Lost,
    }
    let peer = Peer::new(connection, PeerLocation::Cluster, link.run());
    let outcome = peer.request(|id| AgentRequest::Start(id, Box::new(job)), link).await;
    link.emit(JobEvent::Ended);
    // An agent that the scheduler has signalled may still report its step, but answers no more.
    let is_undisturbed =
        peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await.is_some();
    let has_died = peer.hang_up().await && succeeded.get() != Some(&true);
    match outcome {
        // A scheduler that kills a job's processes one by one may reach the step first.
        Some(Err(_)) if has_died => SessionEnd::Lost,
        Some(outcome) if is_undisturbed => SessionEnd::Finished(outcome),
        _ => SessionEnd::Lost,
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
