//! A container's life: create, attach, start, remove.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use bollard::container::LogOutput;
use bollard::errors::Error;
use bollard::models::NetworkCreateRequest;
use bollard::query_parameters::{
    AttachContainerOptions, CreateContainerOptions, RemoveContainerOptions,
};
use futures_util::StreamExt;
use playbook_wire::{Failure, Level, Stream};

use super::engine::{cannot, is_not_found, reason};
use super::{Engine, Spec};
use crate::channel::{Link, Pipes};

/// How long a container gets to stop once its output has ended.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// A container and its network, named before they exist. `remove` can thus clean up after a
/// request whose answer never came.
pub struct Created {
    engine: Engine,
    name: String,
    has_network: bool,
}

impl Engine {
    pub fn new_container(&self) -> Created {
        let name = format!("playbook-{:016x}", RandomState::new().hash_one(std::process::id()));
        Created { engine: self.clone(), name, has_network: false }
    }
}

impl Created {
    pub async fn start(&mut self, spec: Spec, link: &Link) -> Result<Pipes, Failure> {
        let (docker, name) = (&self.engine.docker, self.name.as_str());
        self.has_network = spec.private_network;
        let publishes = !spec.ports.is_empty();
        if self.has_network {
            let request = NetworkCreateRequest {
                name: name.into(),
                labels: Some(spec.labels.clone()),
                ..Default::default()
            };
            docker.create_network(request).await.map_err(cannot("create a network"))?;
        }
        let options = CreateContainerOptions { name: Some(name.into()), ..Default::default() };
        let request = spec.into_request(self.has_network.then_some(name));
        let created =
            docker.create_container(Some(options), request).await.map_err(create_failure)?;
        for warning in created.warnings {
            link.log(Level::Warn, format!("Docker: {warning}"));
        }
        link.log(Level::Debug, format!("Created the container {name}"));

        // Attached first, so that none of its output is lost.
        let options = AttachContainerOptions {
            stream: true,
            stdin: true,
            stdout: true,
            stderr: true,
            ..Default::default()
        };
        let attached = docker
            .attach_container(name, Some(options))
            .await
            .map_err(cannot("attach to the container"))?;
        docker.start_container(name, None).await.map_err(start_failure)?;
        if publishes {
            self.log_ports(link).await;
        }
        let output = attached.output.map(|frame| {
            match frame.map_err(|error| io::Error::other(reason(error)))? {
                LogOutput::StdOut { message } => Ok((Stream::Stdout, message)),
                other => Ok((Stream::Stderr, other.into_bytes())),
            }
        });
        Ok(Pipes { input: attached.input, output: output.boxed() })
    }

    async fn log_ports(&self, link: &Link) {
        let inspected = self.engine.docker.inspect_container(&self.name, None).await.ok();
        let ports =
            inspected.and_then(|container| container.network_settings?.ports).unwrap_or_default();
        let mut published: Vec<_> = (ports.into_iter())
            .filter_map(|(inside, bindings)| {
                let first = bindings?.into_iter().next()?;
                Some(format!("{inside} at {}:{}", first.host_ip?, first.host_port?))
            })
            .collect();
        published.sort();
        link.log(Level::Info, format!("Publishing {}", published.join(", ")));
    }

    /// Why the container is no longer there to answer, to follow "the container".
    pub async fn fate(&self) -> String {
        let docker = &self.engine.docker;
        let _ = tokio::time::timeout(STOP_TIMEOUT, docker.wait_container(&self.name, None).next())
            .await;
        match docker
            .inspect_container(&self.name, None)
            .await
            .map(|container| container.state.unwrap_or_default())
        {
            Ok(state) if state.oom_killed == Some(true) => "ran out of memory".into(),
            Ok(state) if state.running == Some(true) => "stopped answering".into(),
            Ok(state) => format!("stopped with exit code {}", state.exit_code.unwrap_or_default()),
            Err(error) if is_not_found(&error) => "was removed from outside".into(),
            Err(error) => format!("was lost with the engine ({})", reason(error)),
        }
    }

    pub async fn remove(self, link: &Link) {
        let (docker, name) = (&self.engine.docker, self.name.as_str());
        let report = |kind, result: Result<(), Error>| match result {
            // A conflict says that someone else is already removing it.
            Ok(()) | Err(Error::DockerResponseServerError { status_code: 404 | 409, .. }) => {}
            Err(error) => {
                link.log(
                    Level::Warn,
                    format!("Cannot remove the {kind} {name}: {}", reason(error)),
                );
            }
        };
        let options = RemoveContainerOptions { force: true, v: true, link: false };
        report("container", docker.remove_container(name, Some(options)).await);
        if self.has_network {
            report("network", docker.remove_network(name).await);
        }
    }
}

fn create_failure(error: Error) -> Failure {
    let failure = cannot("create the container")(error);
    if failure.message.contains("bind source path does not exist") {
        return failure
            .hint("the engine must see this machine's files; others are not supported yet");
    }
    failure
}

fn start_failure(error: Error) -> Failure {
    let failure = cannot("start the container")(error);
    if ["already allocated", "already in use"].iter().any(|words| failure.message.contains(words)) {
        return failure
            .hint("stop what listens on that port, or publish another one under `ports`");
    }
    failure
}
