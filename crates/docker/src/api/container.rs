//! Starts and stops an existing container, runs commands in it, and inspects its state.

use std::io;
use std::time::Duration;

use bollard::container::LogOutput;
use bollard::exec::StartExecResults;
use bollard::models::{EndpointSettings, ExecConfig, NetworkConnectRequest};
use bollard::query_parameters::{AttachContainerOptions, StopContainerOptions};
use futures_util::{StreamExt, TryStreamExt};
use playbook_protocol::{Cause, Failure, Mount, MountKind, Stream};
use playbook_system::channel::Pipes;

use super::causes::{StartCause, is_not_running};
use super::engine::{cannot, is_not_found, reason};
use super::{Engine, Image, replies};

/// How long a container has to exit, after its output ends or after a request to stop.
const STOP_SECONDS: u8 = 10;

/// A container that exists on an engine. Dropping the handle does not remove the container.
#[derive(Clone)]
pub struct ContainerHandle {
    pub(super) engine: Engine,
    pub id: String,
}

/// The state of a container's health check.
pub enum Health {
    Healthy,
    /// The check has not passed. Holds the output of the last check.
    NotYet(String),
    NoCheck,
}

/// Why a container stopped responding. The text completes "the container ...".
#[derive(Debug, thiserror::Error)]
pub enum ContainerEnd {
    #[error("stopped with exit code {0}")]
    Exited(i64),
    #[error("ran out of memory")]
    OutOfMemory,
    #[error("stopped answering")]
    Unresponsive,
    #[error("was removed from outside")]
    Removed,
    #[error("was lost with the engine")]
    EngineSilent,
    #[error("was lost with the engine ({0})")]
    EngineFailed(String),
}

impl ContainerHandle {
    /// Starts the container, and returns its attached streams.
    pub async fn start(&self, with_stdin: bool) -> Result<Pipes, Failure> {
        let docker = &self.engine.docker;
        // Attaching before the start ensures that no output is lost.
        let options = AttachContainerOptions {
            stream: true,
            stdin: with_stdin,
            stdout: true,
            stderr: true,
            ..Default::default()
        };
        let attached = docker
            .attach_container(&self.id, Some(options))
            .await
            .map_err(cannot("attach to the container"))?;
        docker.start_container(&self.id, None).await.map_err(start_failure)?;
        let output = attached.output.map(|frame| {
            match frame.map_err(|error| io::Error::other(reason(error)))? {
                LogOutput::StdOut { message } | LogOutput::Console { message } => {
                    Ok((Stream::Stdout, message))
                }
                other => Ok((Stream::Stderr, other.into_bytes())),
            }
        });
        Ok(Pipes { input: attached.input, output: output.boxed() })
    }

    /// Whether the container was created from `image`, and has never been started.
    pub async fn is_unstarted_of(&self, image: &Image) -> bool {
        self.inspect()
            .await
            .is_ok_and(|found| found.image == image.id && found.state.status == "created")
    }

    /// Whether the engine says that the container no longer runs.
    pub async fn has_stopped(&self) -> bool {
        self.inspect().await.is_ok_and(|found| !found.state.running)
    }

    /// Waits for the container to exit, and returns its exit code.
    pub async fn exit_code(&self) -> Result<i64, Failure> {
        // bollard returns a nonzero exit code as an error. The inspection shows any real error.
        let _ = self.engine.with_long_timeout().wait_container(&self.id, None).next().await;
        let state = self.inspect().await?.state;
        state
            .exit_code
            .filter(|_| !state.running)
            .ok_or_else(|| Failure::system("the engine has lost track of the container"))
    }

    /// Stops the container, which has `STOP_SECONDS` to exit before it is killed.
    pub async fn stop(&self) {
        let options = StopContainerOptions { t: Some(STOP_SECONDS.into()), signal: None };
        let _ = self.engine.docker.stop_container(&self.id, Some(options)).await;
    }

    /// Connects the container to `network` under the name `alias`.
    pub async fn join(&self, network: &str, alias: &str) -> Result<(), Failure> {
        let endpoint = EndpointSettings { aliases: Some(vec![alias.into()]), ..Default::default() };
        let request =
            NetworkConnectRequest { container: self.id.clone(), endpoint_config: Some(endpoint) };
        self.engine
            .docker
            .connect_network(network, request)
            .await
            .map_err(cannot(&format!("join the network {network}")))
    }

    /// Describes each published port, as in "80/tcp at 0.0.0.0:8080".
    pub async fn published(&self) -> Vec<String> {
        let ports = self.inspect().await.unwrap_or_default().network_settings.ports;
        let mut published: Vec<_> = ports
            .into_iter()
            .filter_map(|(container_port, bindings)| {
                let first = bindings.first()?;
                Some(format!("{container_port} at {}:{}", first.host_ip, first.host_port))
            })
            .collect();
        published.sort();
        published
    }

    pub async fn health(&self) -> Result<Health, Failure> {
        let mut health = self.inspect().await?.state.health;
        Ok(match health.status.as_str() {
            "healthy" => Health::Healthy,
            "starting" | "unhealthy" => Health::NotYet(health.log.pop().unwrap_or_default().output),
            _ => Health::NoCheck,
        })
    }

    /// Runs `command` in the container. Returns whether the command succeeded, and the last chunk
    /// of its output.
    pub async fn exec(&self, command: &[String]) -> Result<(bool, String), Failure> {
        let docker = &self.engine.docker;
        let run = async {
            let config = ExecConfig {
                cmd: Some(command.into()),
                attach_stdout: Some(true),
                attach_stderr: Some(true),
                ..Default::default()
            };
            let id = docker.create_exec(&self.id, config).await?.id;
            let mut last_output = String::new();
            if let StartExecResults::Attached { mut output, .. } =
                docker.start_exec(&id, None).await?
            {
                while let Some(frame) = output.try_next().await? {
                    last_output = frame.to_string();
                }
            }
            loop {
                let exec = docker.inspect_exec(&id).await?;
                if exec.running != Some(true) {
                    return Ok((exec.exit_code == Some(0), last_output));
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        run.await.map_err(exec_failure)
    }

    /// Finds out why the container stopped responding, after a short wait for it to exit.
    pub async fn end_reason(&self) -> ContainerEnd {
        let docker = &self.engine.docker;
        let timeout = Duration::from_secs(STOP_SECONDS.into());
        let _ = tokio::time::timeout(timeout, docker.wait_container(&self.id, None).next()).await;
        let Ok(inspected) = tokio::time::timeout(timeout, self.engine.inspect(&self.id)).await
        else {
            return ContainerEnd::EngineSilent;
        };
        match inspected.map(|container| container.state) {
            Ok(state) if state.oom_killed => ContainerEnd::OutOfMemory,
            Ok(state) if state.running => ContainerEnd::Unresponsive,
            Ok(state) if state.dead => ContainerEnd::Removed,
            Ok(state) => ContainerEnd::Exited(state.exit_code.unwrap_or_default()),
            Err(error) if is_not_found(&error) => ContainerEnd::Removed,
            Err(error) => ContainerEnd::EngineFailed(reason(error)),
        }
    }

    pub(super) async fn inspect(&self) -> Result<replies::ContainerDetails, Failure> {
        self.engine.inspect(&self.id).await.map_err(cannot("inspect the container"))
    }
}

impl Engine {
    /// Finds a container by its name or id.
    pub async fn container(&self, name: &str) -> Result<ContainerHandle, Failure> {
        let inspected = self.inspect(name).await;
        let id = inspected.map_err(cannot(&format!("find the container {name}")))?.id;
        Ok(ContainerHandle { engine: self.clone(), id })
    }

    pub async fn has_volume(&self, name: &str) -> Result<bool, Failure> {
        match self.docker.inspect_volume(name).await {
            Err(error) if super::engine::is_not_found(&error) => Ok(false),
            found => found.map(|_| true).map_err(cannot(&format!("look for the volume {name}"))),
        }
    }

    /// Returns the bind mounts and volumes of `container`, which need not be playbook's.
    pub async fn mounts_of(&self, container: &str) -> Result<Vec<Mount>, Failure> {
        let inspected = self.inspect(container).await;
        let inspected = inspected.map_err(cannot(&format!("take the volumes of {container}")))?;
        let mounts = inspected.mounts.into_iter().filter_map(|point| {
            let (kind, source) = match point.kind.as_str() {
                "volume" => (MountKind::Volume, point.name),
                "bind" => (MountKind::Bind, point.source),
                _ => return None,
            };
            Some(Mount { kind, ..Mount::bind(&source, &point.destination, point.writable) })
        });
        Ok(mounts.collect())
    }
}

pub(super) fn start_failure(error: bollard::errors::Error) -> Failure {
    let failure = cannot("start the container")(error);
    match StartCause::of(&failure.message) {
        StartCause::PortTaken => {
            failure.hint("stop what listens on that port, or publish another one under `ports`")
        }
        StartCause::NoGpuSupport => failure.hint(
            "install NVIDIA's or AMD's Container Toolkit on the engine's machine, \
            and restart the engine; a GPU step never runs on the CPU instead",
        ),
        StartCause::Other => failure,
    }
}

fn exec_failure(error: bollard::errors::Error) -> Failure {
    let failure = cannot("run a command in the container")(error);
    if is_not_running(&failure.message) { failure.cause(Cause::NotRunning) } else { failure }
}
