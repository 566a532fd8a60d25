//! A running container with its agent, from the start of the program to the removal of its files.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use playbook_protocol::{
    AgentRequest, Container, Digest, Failure, Job, JobEvent, Level, Outcome, Value,
};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::gpu::GpuReservation;
use tokio::process::Child;
use tokio::sync::Mutex;

use super::causes;
use super::image::label;
use super::launch::Launch;
use super::program::Program;
use super::scratch::Scratch;
use crate::backends::peer::{Peer, PeerLocation};
use crate::backends::transport::Transport;
use crate::container::greeting::await_agent;
use crate::container::job_adapter::JobAdapter;
use crate::container::key_agent::KeyAgent;

/// How long the program gets to end after its agent has, and again after it is killed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

/// A started container. Its agent ends with its input, so also if this value is dropped or this
/// process is killed. The container's PID namespace then takes all other processes along.
pub struct Session {
    transport: Mutex<Transport>,
    peer: Peer,
    adapter: JobAdapter,
    image: Digest,
    scratch: Scratch,
    _key_agent: Option<KeyAgent>,
}

impl Session {
    /// Starts the container, and waits for its agent. The call is safe to cancel.
    pub async fn open(
        container: &Container,
        launch: Launch,
        program: &Program,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let Launch { arguments, adapter, image, scratch, key_agent } = launch;
        let logger = link.clone();
        let on_line = move |line: &str| {
            logger.log(
                if causes::lacks_gpu_libraries(line) { Level::Warn } else { Level::Debug },
                line,
            );
            !causes::is_remark(line)
        };
        let mut command = program.command(link.run());
        let (mut transport, streams) =
            Transport::start(command.args(arguments).current_dir("/"), on_line)
                .map_err(|error| program.cannot_start(&error))?;
        let mut connection = Connection::new(streams.into());
        let ended = &mut transport;
        let explain = |when, printed: String| async move { lost(ended, when, &printed).await };
        await_agent(&mut connection, container, explain, link).await?;
        transport.clear_stderr();
        Ok(Self {
            transport: transport.into(),
            peer: Peer::new(connection, PeerLocation::Container, link.run()),
            adapter,
            image,
            scratch,
            _key_agent: key_agent,
        })
    }

    pub async fn run(&self, mut job: Job, reservation: &GpuReservation, link: &JobLink) -> Outcome {
        self.adapter.adapt(&mut job, link.run())?;
        if !reservation.gpus.is_empty() {
            job.process.variables.extend(reservation.variables());
            job.process.has_reserved_gpus = true;
        }
        link.emit(JobEvent::Images(label(self.image)));
        match self.peer.request(|id| AgentRequest::Start(id, Box::new(job)), link).await {
            Some(Err(failure)) if link.signal().is_none() => {
                Err(self.adapter.links.explain(failure))
            }
            Some(outcome) => outcome,
            None if link.signal().is_some() => Err(Failure::step("it was stopped")),
            None => {
                let mut transport = self.transport.lock().await;
                Err(lost(&mut transport, "before the step ended", &self.peer.disconnect_reason())
                    .await)
            }
        }
    }

    /// Lets the agent's workers exit. Returns whether the agent is then the container's only process.
    pub async fn finish(&self, link: &JobLink) -> bool {
        let answer = self.peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await;
        matches!(answer, Some(Ok(Value::Bool(true))))
    }

    /// Ends the agent, and with it every process in the container, and removes the container's files.
    pub async fn close(self) {
        let Self { transport, peer, scratch, .. } = self;
        let mut child = transport.into_inner().child;
        if !peer.hang_up().await || tokio::time::timeout(EXIT_TIMEOUT, child.wait()).await.is_err()
        {
            kill_with_children(&mut child);
            let _ = tokio::time::timeout(EXIT_TIMEOUT, child.wait()).await;
        }
        let _ = tokio::task::spawn_blocking(move || drop(scratch)).await;
    }
}

/// Kills the program and its children: the container's process 1, and the helpers that mount a SIF
/// file, which have process groups of their own and would stay for good.
fn kill_with_children(program: &mut Child) {
    let Some(id) = program.id() else { return };
    for thread in std::fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten() {
        let children = std::fs::read_to_string(thread.path().join("children")).unwrap_or_default();
        for child in children.split_whitespace().filter_map(|child| child.parse().ok()) {
            let _ = kill(Pid::from_raw(child), Signal::SIGKILL);
        }
    }
    let _ = program.start_kill();
}

/// The failure of a container that has ended `when` it should not. `printed` is from its stdout.
async fn lost(transport: &mut Transport, when: &str, printed: &str) -> Failure {
    let status = tokio::time::timeout(EXIT_TIMEOUT, transport.child.wait()).await;
    let status =
        status.ok().and_then(Result::ok).map(|status| format!(" ({status})")).unwrap_or_default();
    let stderr = transport.final_stderr().await;
    let output = format!("{printed}\n{stderr}");
    let output = output.trim();
    let colon = if output.is_empty() { "" } else { ": " };
    let failure = Failure::system(format!("the container ended{status} {when}{colon}{output}"));
    causes::hint(&stderr).into_iter().fold(failure, Failure::hint)
}
