//! Process 1 of a pod's container. It holds the agent's streams, so that the agent never sees a
//! connection break, and ends the pod once the driver has been away for too long.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use playbook_agent::backends::binary::Binary;
use playbook_system::run_context::RunContext;
use tokio::net::UnixListener;
use tokio::process::{ChildStdin, ChildStdout};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::Instant;

use super::{PodRole, SOCKET};
use crate::relay::{Relay, Wire};

/// The keeper's last words if the driver does not come back. They end up in the pod's status.
pub const ABANDONED: &str = "the driver has not come back";

const FAREWELL: Duration = Duration::from_secs(1);

pub async fn keep(patience: Duration, run: &RunContext) -> io::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut child_ended = signal(SignalKind::child())?;
    // An init container has used the same path.
    let _ = std::fs::remove_file(SOCKET);
    let listener = UnixListener::bind(SOCKET)?;
    let (agent, mut relay) = start_agent(run)?;
    let mut agent_end = None;
    // When to exit even if the agent has not, once it has been told to stop.
    let mut deadline = None;
    let mut is_abandoned = false;
    loop {
        let mut must_stop = false;
        let alarm = deadline.unwrap_or(relay.heard + patience);
        tokio::select! {
            // The driver notices a broken connection too, and joins again.
            _ = relay.turn() => {}
            Ok((stream, _)) = listener.accept() => {
                let (reader, writer) = stream.into_split();
                relay.attach(Wire::new(Box::new(reader), Box::new(writer), ()));
            }
            _ = terminate.recv() => must_stop = true,
            _ = child_ended.recv() => agent_end = agent_end.or(reap(agent)),
            () = tokio::time::sleep_until(alarm) => {
                if deadline.is_some() {
                    break;
                }
                // While there is a connection, its heartbeats decide whether it is alive.
                is_abandoned = !relay.is_connected();
                must_stop = is_abandoned;
                relay.heard = Instant::now();
            }
        }
        if must_stop && deadline.is_none() {
            relay.is_terminating = true;
            deadline = Some(Instant::now() + run.grace() + Duration::from_secs(3));
            let _ = kill(agent, Signal::SIGTERM);
        }
        let is_unheard = relay.is_terminating && !relay.is_connected();
        let is_told = relay.has_source_ended() && relay.is_all_acknowledged();
        if agent_end.is_some() && (relay.has_other_ended || is_unheard || is_told) {
            break;
        }
    }
    // The pod's end kills the process that joins, so the driver gets a moment to hang up first.
    let farewell = async {
        while relay.is_connected() {
            let _ = relay.turn().await;
        }
    };
    let _ = tokio::time::timeout(FAREWELL, farewell).await;
    match agent_end {
        _ if is_abandoned => Err(io::Error::other(ABANDONED)),
        Some(WaitStatus::Exited(_, 0)) => Ok(()),
        Some(WaitStatus::Signaled(_, signal, _)) => {
            Err(io::Error::other(format!("the agent was killed by {signal}")))
        }
        _ => Err(io::Error::other("the agent was stopped")),
    }
}

fn start_agent(run: &RunContext) -> io::Result<(Pid, Relay)> {
    let words = PodRole::Agent.command(&Binary::own(run).map_err(io::Error::other)?);
    let mut command = run.command(&words[0]).into_std();
    // `reap` waits for the agent, along with the orphans.
    let child = command.args(&words[1..]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let pid = Pid::from_raw(child.id().cast_signed());
    let (stdin, stdout) = child.stdin.zip(child.stdout).ok_or(io::ErrorKind::BrokenPipe)?;
    let source = Box::new(ChildStdout::from_std(stdout)?);
    Ok((pid, Relay::new(source, Box::new(ChildStdin::from_std(stdin)?), run.heartbeat())))
}

/// Collects all children that have ended. Returns the status of `agent` if it is among them.
fn reap(agent: Pid) -> Option<WaitStatus> {
    let ended = std::iter::from_fn(|| waitpid(None, Some(WaitPidFlag::WNOHANG)).ok());
    ended.take_while(|status| *status != WaitStatus::StillAlive).fold(None, |found, status| {
        found.or(Some(status).filter(|status| status.pid() == Some(agent)))
    })
}
