//! Follows the sidecars that a step's `services` have become.

use std::collections::HashMap;
use std::time::Instant;

use k8s_openapi::api::core::v1::{ContainerStateTerminated, ContainerStatus};
use playbook_agent::actions::await_http;
use playbook_protocol::{Container, Failure, Job, Level, Outcome, Query, Ready, Service, User};
use playbook_system::channel::JobLink;

use crate::api::PodView;
use crate::causes;
use crate::job::KubeJob;
use crate::session::Session;

/// All containers of a pod share this address.
pub const LOOPBACK: &str = "127.0.0.1";

/// When each service was first seen to run.
#[derive(Default)]
pub struct ServiceStarts(HashMap<String, Instant>);

impl ServiceStarts {
    /// Fails if a service of `container` keeps the step from starting.
    pub async fn check(
        &mut self,
        view: &PodView,
        container: &Container,
        job: &KubeJob,
    ) -> Result<(), Failure> {
        for service in &container.services {
            let Some(status) = causes::container(view, &service.name) else { continue };
            if status.started == Some(true) {
                continue;
            }
            let is_given_up = service.ready.is_some() || status.restart_count > 1;
            let why = match (last_end(status), &service.ready) {
                (Some(end), _) if is_given_up => format!("{} before it was ready", describe(end)),
                (None, Some(ready)) if causes::is_running(view, &service.name) => {
                    let since = self.0.entry(service.name.clone()).or_insert_with(Instant::now);
                    if since.elapsed() < ready.timeout {
                        continue;
                    }
                    format!("is not ready after {}", humantime::format_duration(ready.timeout))
                }
                _ => continue,
            };
            let failure = Failure::step(format!("the service `{}` {why}", service.name))
                .hint(log(status, job).await);
            let hint = "a service runs as the step's user, unless it has its own `impersonate`";
            let has_own_user = service.container.user != User::Image;
            return Err(if has_own_user { failure } else { failure.hint(hint) });
        }
        Ok(())
    }
}

/// Waits for the conditions that the services' probes do not cover, since a probe has only one.
pub async fn await_ports(container: &Container, session: &Session) -> Result<(), Failure> {
    for Service { name, ready, .. } in &container.services {
        let has_more = |ready: &&Ready| ready.ports.len() + usize::from(ready.run.is_some()) > 1;
        let Some(ready) = ready.as_ref().filter(has_more) else { continue };
        let link = JobLink::detached(session.peer.run());
        let ask = |query| session.run(Job::query(query), &link);
        let mut missing = String::new();
        let checks = async {
            for &port in &ready.ports {
                missing = format!("nothing listens on port {port}");
                ask(Query::AwaitPort { host: LOOPBACK.into(), port }).await?;
            }
            let Some((port, path)) = ready.request() else { return Ok(()) };
            let query = || Query::CheckHttp { host: LOOPBACK.into(), port, path: path.into() };
            await_http(port, path, &mut missing, || ask(query())).await
        };
        let Ok(checked) = tokio::time::timeout(ready.timeout, checks).await else {
            let timeout = humantime::format_duration(ready.timeout);
            let message = format!("the service `{name}` is not ready after {timeout}: {missing}");
            return Err(Failure::step(message));
        };
        checked?;
    }
    Ok(())
}

/// Adds to a step's outcome that a service has ended, which may well be the cause.
pub async fn report_exits(
    outcome: &mut Outcome,
    container: &Container,
    job: &KubeJob,
    link: &JobLink,
) {
    let view = job.view().borrow().clone();
    for Service { name, .. } in &container.services {
        let Some(status) = causes::container(&view, name) else { continue };
        let Some(end) = last_end(status) else { continue };
        let news = format!("the service `{name}` {}", describe(end));
        match outcome {
            Ok(_) if end.exit_code == 0 => {}
            Ok(_) => link.log(Level::Warn, format!("Meanwhile, {news}")),
            Err(failure) => {
                failure.hints.push(format!("meanwhile, {news}; {}", log(status, job).await));
            }
        }
    }
}

fn last_end(status: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    [&status.state, &status.last_state]
        .into_iter()
        .find_map(|state| state.as_ref()?.terminated.as_ref())
}

fn describe(end: &ContainerStateTerminated) -> String {
    match end.reason.as_deref() {
        Some("OOMKilled") => "ran out of memory".into(),
        Some("StartError") => format!("could not start ({})", end.message.as_deref().unwrap_or("")),
        _ => format!("exited with code {}", end.exit_code),
    }
}

async fn log(status: &ContainerStatus, job: &KubeJob) -> String {
    // A container that has failed leaves the end of its log in its status.
    let text = match last_end(status).and_then(|end| end.message.clone()) {
        Some(message) => Ok(message),
        None => job.log(&status.name).await,
    };
    match text.as_deref().map(str::trim_end) {
        Ok("") => "it printed nothing".into(),
        Ok(text) => format!("its log ends:\n{text}"),
        Err(error) => format!("its log cannot be read: {error}"),
    }
}
