//! Waits until a deployed container is ready.

use std::sync::Arc;
use std::time::Duration;

use playbook_agent::actions::await_http;
use playbook_protocol::{Container, Failure, Job, Network, Query, Ready, User};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use serde_json::{Value, json};
use tokio::net::TcpStream;

use crate::api::ContainerHandle;
use crate::container::{ContainerSession, DockerHost, await_checks, describe_log};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The conditions under which a deployed container counts as ready.
pub struct Readiness {
    pub ready: Option<Ready>,
    /// How long the container must keep running once it is ready.
    pub settle: Duration,
    /// Whether the container may also exit with code 0.
    pub may_exit: bool,
}

impl Readiness {
    /// Encodes the conditions as a label, so that a later deploy can wait for the container after a
    /// rollback. docs/reference/deploying.md has the format.
    pub fn to_label(&self) -> String {
        let mut label =
            json!({"version": 1, "settle": self.settle.as_secs_f64(), "may_exit": self.may_exit});
        if let Some(Ready { ports, http, run, healthcheck, timeout }) = &self.ready {
            label["ready"] = json!({
                "ports": ports,
                "run": run,
                "healthcheck": healthcheck,
                "timeout": timeout.as_secs_f64(),
            });
            if let Some(path) = http {
                label["ready"]["http"] = path.as_str().into();
            }
        }
        label.to_string()
    }

    pub fn from_label(label: &str) -> Self {
        let label: Value = serde_json::from_str(label).unwrap_or_default();
        let time = |seconds: &Value| Duration::try_from_secs_f64(seconds.as_f64()?).ok();
        let ready = &label["ready"];
        Self {
            ready: time(&ready["timeout"]).map(|timeout| Ready {
                ports: serde_json::from_value(ready["ports"].clone()).unwrap_or_default(),
                http: ready["http"].as_str().map(Into::into),
                run: serde_json::from_value(ready["run"].clone()).ok(),
                healthcheck: ready["healthcheck"] == true,
                timeout,
            }),
            settle: time(&label["settle"]).unwrap_or_default(),
            may_exit: label["may_exit"] == true,
        }
    }

    fn ports(&self) -> &[u16] {
        self.ready.as_ref().map_or(&[], |ready| &ready.ports)
    }

    /// Fails if a port to be checked is already in use on the host's network, where another
    /// program's response would pass for the container's.
    pub async fn expect_free_ports(
        &self,
        container: &ContainerHandle,
        docker_host: &Arc<DockerHost>,
        probe: &Container,
        link: &JobLink,
    ) -> Result<(), Failure> {
        if self.ports().is_empty() || !container.is_on_host_network().await? {
            return Ok(());
        }
        // The ports of another machine can be seen only from a container there.
        let mut session = None;
        if !docker_host.shares_files {
            let network = Network::Named("host".into());
            session = Some(open_probe(probe, network, docker_host, link).await?);
        }
        let checked = async {
            for &port in self.ports() {
                let is_taken = if let Some(session) = &session {
                    let query = Job::query(Query::CheckPort { port });
                    let answer = session.run(query, &JobLink::detached(link.run())).await?;
                    matches!(answer, playbook_protocol::Value::Bool(true))
                } else {
                    TcpStream::connect(("localhost", port)).await.is_ok()
                };
                if is_taken {
                    return Err(Failure::step(format!("something else listens on port {port}"))
                        .hint("stop it, or choose another port"));
                }
            }
            Ok(())
        };
        let checked = Box::pin(checked).await;
        if let Some(session) = session {
            session.close(link).await;
        }
        checked
    }

    /// Waits until the container is ready. `probe` has the base settings of the container that
    /// checks the ports. The error completes "it ...".
    pub async fn wait(
        &self,
        container: &ContainerHandle,
        docker_host: &Arc<DockerHost>,
        probe: &Container,
        link: &JobLink,
    ) -> Result<(), Failure> {
        // Ports are checked from the container's network, because an engine accepts connections on
        // a published port before anything listens.
        let mut session = None;
        let waited = async {
            if !self.ports().is_empty() {
                let network = Network::Named(format!("container:{}", container.id));
                session = Some(open_probe(probe, network, docker_host, link).await?);
            }
            link.unless_signalled(Box::pin(self.watch(container, session.as_ref(), link.run())))
                .await
        };
        let waited = waited.await;
        if let Some(session) = session {
            session.close(link).await;
        }
        let failure = match container.crash_reason(self.may_exit).await? {
            Some(crash_reason) => Failure::step(format!("it {crash_reason}")),
            None if self.may_exit && container.has_exited().await? => return Ok(()),
            None => match waited {
                Ok(()) => return Ok(()),
                Err(failure) => failure,
            },
        };
        Err(failure.hint(describe_log(&container.log_tail().await, Some("the failed container"))))
    }

    async fn watch(
        &self,
        container: &ContainerHandle,
        probe: Option<&ContainerSession>,
        run: &RunContext,
    ) -> Result<(), Failure> {
        let checks = async {
            if let Some(ready) = &self.ready {
                let mut missing = String::new();
                let checked = tokio::time::timeout(
                    ready.timeout,
                    check(ready, container, probe, &mut missing, run),
                )
                .await;
                checked.map_err(|_| {
                    Failure::step(format!(
                        "it is not ready after {}: {missing}",
                        humantime::format_duration(ready.timeout)
                    ))
                })??;
            }
            tokio::time::sleep(self.settle).await;
            Ok(())
        };
        let crash = async {
            while container.crash_reason(false).await?.is_none() {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            Err(Failure::step("it stopped"))
        };
        tokio::select! {
            checked = checks => checked,
            crashed = crash => crashed,
        }
    }
}

/// Starts the container that checks ports, with the settings of `base`.
async fn open_probe(
    base: &Container,
    network: Network,
    docker_host: &Arc<DockerHost>,
    link: &JobLink,
) -> Result<ContainerSession, Failure> {
    let probe = Container { image: "scratch".into(), user: User::Image, network, ..base.clone() };
    Box::pin(ContainerSession::open(docker_host, &probe, None, link)).await
}

async fn check(
    ready: &Ready,
    container: &ContainerHandle,
    probe: Option<&ContainerSession>,
    missing: &mut String,
    run: &RunContext,
) -> Result<(), Failure> {
    for &port in &ready.ports {
        let Some(probe) = probe else { break };
        let host = container.ip_address().await?.unwrap_or("localhost".into());
        *missing = format!("nothing listens on port {port} of {host}");
        let link = JobLink::detached(run);
        probe.run(Job::query(Query::AwaitPort { host: host.clone(), port }), &link).await?;
        if let Some((_, path)) = ready.request().filter(|(asked, _)| *asked == port) {
            let query = || Query::CheckHttp { host: host.clone(), port, path: path.into() };
            await_http(port, path, missing, || probe.run(Job::query(query()), &link)).await?;
        }
    }
    await_checks(container, ready, "its image", missing).await
}
