//! Runs a job of playbook's in a scheduler's job that has connected.

use playbook_net::pinned::PinnedStream;
use playbook_protocol::{AgentRequest, Job, JobEvent, Outcome};
use playbook_system::channel::JobLink;

use crate::backends::relay::{Arrival, Start};

/// How a connection has ended.
pub enum SessionEnd {
    /// The step has this outcome, and the job ends by itself.
    Finished(Outcome),
    /// The agent went away, or the step was stopped before the agent had started.
    Lost,
}

/// Starts the agent in the scheduler's job `id`, and has that agent run `job`.
pub async fn run(
    stream: PinnedStream,
    start: Start,
    id: &str,
    job: Job,
    link: &JobLink,
) -> SessionEnd {
    let Ok(arrival) = Arrival::receive(stream, &start, link).await else {
        return SessionEnd::Lost;
    };
    link.emit(JobEvent::Situation(format!("Job {id} runs on {}", arrival.node.host)));
    let agent = match arrival.agent(link).await.map_err(|why| why.failure(id)) {
        Ok(agent) => agent,
        Err(Some(failure)) => return SessionEnd::Finished(Err(failure)),
        Err(None) => return SessionEnd::Lost,
    };
    let outcome = agent.peer.request(|id| AgentRequest::Start(id, Box::new(job)), link).await;
    link.emit(JobEvent::Ended);
    // An agent that the scheduler has signalled may still report its step, but answers no more.
    let is_undisturbed =
        agent.peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await.is_some();
    let has_died = agent.hang_up().await;
    match outcome {
        // A scheduler that kills a job's processes one by one may reach the step first.
        Some(Err(_)) if has_died => SessionEnd::Lost,
        Some(outcome) if is_undisturbed => SessionEnd::Finished(outcome),
        _ => SessionEnd::Lost,
    }
}
