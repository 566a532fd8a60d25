//! The containers that run beside a step.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;
use playbook_agent::actions::await_http;
use playbook_agent::backends::peer::Peer;
use playbook_format::diagnostic::shorten;
use playbook_protocol::{AgentRequest, Cause, Failure, Job, Level, Outcome, Query, Ready, Service};
use playbook_system::channel::JobLink;
use tokio::sync::watch;

use crate::api::{ContainerEnd, ContainerHandle, Health};

const POLL: Duration = Duration::from_millis(100);
/// How long the engine has to tell of a service's end.
const END_TIMEOUT: Duration = Duration::from_secs(10);
const LOG_BYTES: usize = 16 << 10;
const LOG_LINES: usize = 40;

#[derive(Default)]
pub struct Services(Vec<RunningService>);

struct RunningService {
    service: Service,
    container: ContainerHandle,
    /// The host name under which the step's agent reaches the service.
    address: String,
    /// The last `LOG_BYTES` of the service's output.
    log: Arc<Mutex<VecDeque<u8>>>,
    ended: watch::Sender<bool>,
}

impl Services {
    pub fn add(&mut self, service: &Service, container: ContainerHandle, address: String) {
        let service = service.clone();
        let ended = watch::Sender::new(false);
        self.0.push(RunningService { service, container, address, log: Arc::default(), ended });
    }

    /// Starts the services in order, each once the previous one is ready. The step's agent waits
    /// for their ports.
    pub async fn start(&self, peer: &Peer, link: &JobLink) -> Result<(), Failure> {
        for running in &self.0 {
            let Service { name, container, ready, .. } = &running.service;
            link.log(Level::Info, format!("Starting the service {name}: {}", container.image));
            let began = Instant::now();
            running.start(link).await.map_err(|mut failure| {
                failure.message =
                    format!("the service `{name}` did not start: {}", failure.message);
                failure
            })?;
            if let Some(ready) = ready {
                link.unless_signalled(running.await_ready(ready, peer)).await?;
                link.log(
                    Level::Info,
                    format!(
                        "The service {name} is ready after {:.1} s",
                        began.elapsed().as_secs_f32()
                    ),
                );
            }
        }
        Ok(())
    }

    /// Adds to a step's outcome that a service has ended, which may well be the cause.
    pub async fn report_exits(&self, mut outcome: Outcome, link: &JobLink) -> Outcome {
        for running in &self.0 {
            if !running.has_ended(outcome.is_err() && link.signal().is_none()).await {
                continue;
            }
            let end = running.end_reason().await;
            let end_reason = format!("the service `{}` {end}", running.service.name);
            match &mut outcome {
                Ok(_) if matches!(end, ContainerEnd::Exited(0)) => {}
                Ok(_) => link.log(Level::Warn, format!("Meanwhile, {end_reason}")),
                Err(failure) => {
                    failure.hints.push(format!("meanwhile, {end_reason}; {}", running.log()));
                }
            }
        }
        outcome
    }

    /// Stops gracefully the services that have a writable volume, so that they can finish writing.
    pub async fn stop(&self) {
        let has_writable_volume = |running: &&RunningService| {
            running.service.container.volumes.iter().any(|volume| volume.writable)
        };
        join_all(self.0.iter().filter(has_writable_volume).map(|running| running.container.stop()))
            .await;
    }
}

impl RunningService {
    async fn start(&self, link: &JobLink) -> Result<(), Failure> {
        let mut pipes = self.container.start(false).await?;
        let log = Arc::clone(&self.log);
        let ended = self.ended.clone();
        tokio::spawn(async move {
            while let Some(Ok((_, bytes))) = pipes.output.next().await {
                let mut log = log.lock().unwrap_or_else(PoisonError::into_inner);
                log.extend(bytes);
                let excess = log.len().saturating_sub(LOG_BYTES);
                log.drain(..excess);
            }
            // The input is dropped last, since an engine may take its end for the end of the
            // attachment.
            drop(pipes.input);
            ended.send_replace(true);
        });
        if !self.service.container.ports.is_empty() || self.service.container.options.publish_all {
            link.log(
                Level::Info,
                format!("Publishing {}", self.container.published().await.join(", ")),
            );
        }
        Ok(())
    }

    async fn await_ready(&self, ready: &Ready, peer: &Peer) -> Result<(), Failure> {
        let mut missing = String::new();
        let mut ended = self.ended.subscribe();
        let checked = tokio::select! {
            biased;
            _ = ended.wait_for(|ended| *ended) => None,
            checked = tokio::time::timeout(ready.timeout, self.check(ready, peer, &mut missing)) => Some(checked),
        };
        let why = match checked {
            Some(Ok(Ok(()))) => return Ok(()),
            // A check can fail in many ways while its service exits.
            Some(Ok(Err(failure))) => {
                if !matches!(failure.cause, Some(Cause::NotRunning)) && !self.has_ended(true).await
                {
                    return Err(failure);
                }
                self.ended_early().await
            }
            Some(Err(_)) => format!(
                "is not ready after {}: {missing}",
                humantime::format_duration(ready.timeout)
            ),
            None => self.ended_early().await,
        };
        Err(Failure::step(format!("the service `{}` {why}", self.service.name)).hint(self.log()))
    }

    /// The end of the service's output may come later than a failure that its exit has caused. With
    /// `asks_engine`, the answer does not depend on that output.
    async fn has_ended(&self, asks_engine: bool) -> bool {
        let has_output_ended = *self.ended.borrow();
        let asked = tokio::time::timeout(END_TIMEOUT, self.container.has_stopped());
        has_output_ended || asks_engine && asked.await.unwrap_or(false)
    }

    /// Says why the service has ended, once its last output is in `log`.
    async fn end_reason(&self) -> ContainerEnd {
        let mut ended = self.ended.subscribe();
        let output_ends = async { drop(ended.wait_for(|ended| *ended).await) };
        let _ = tokio::time::timeout(END_TIMEOUT, output_ends).await;
        self.container.end_reason().await
    }

    async fn ended_early(&self) -> String {
        format!("{} before it was ready", self.end_reason().await)
    }

    /// Waits until the service is ready, and keeps a description of the pending check in `missing`.
    async fn check(&self, ready: &Ready, peer: &Peer, missing: &mut String) -> Result<(), Failure> {
        let ask = |query| async move {
            let job = Box::new(Job::query(query));
            let gone = || Failure::system("the step's container ended while its services started");
            peer.request(|id| AgentRequest::Start(id, job), &JobLink::detached(peer.run()))
                .await
                .ok_or_else(gone)?
        };
        for &port in &ready.ports {
            *missing = format!("nothing listens on port {port} of its network address");
            ask(Query::AwaitPort { host: self.address.clone(), port }).await?;
        }
        if let Some((port, path)) = ready.request() {
            let query = || Query::CheckHttp { host: self.address.clone(), port, path: path.into() };
            await_http(port, path, missing, || ask(query())).await?;
        }
        let whose = format!("the image of the service `{}`", self.service.name);
        await_checks(&self.container, ready, &whose, missing).await
    }

    fn log(&self) -> String {
        let mut log = self.log.lock().unwrap_or_else(PoisonError::into_inner);
        describe_log(&String::from_utf8_lossy(log.make_contiguous()), None)
    }
}

/// `subject` names the container, where "it" could be taken for another one.
pub fn describe_log(text: &str, subject: Option<&str>) -> String {
    let owner = subject.map_or("its".into(), |subject| format!("{subject}'s"));
    let lines: Vec<_> = text.lines().collect();
    match &lines[lines.len().saturating_sub(LOG_LINES)..] {
        [] => format!("{} printed nothing", subject.unwrap_or("it")),
        last => format!("{owner} log ends:\n{}", last.join("\n")),
    }
}

/// Waits for the `run` and the health check of `ready`, and keeps a description of the pending
/// check in `missing`.
pub async fn await_checks(
    container: &ContainerHandle,
    ready: &Ready,
    image: &str,
    missing: &mut String,
) -> Result<(), Failure> {
    *missing = "its check has not ended".into();
    while let Some(command) = &ready.run {
        match container.exec(command).await? {
            (true, _) => break,
            (false, output) => *missing = format!("its `run` fails{}", quoted(&output)),
        }
        tokio::time::sleep(POLL).await;
    }
    if !ready.healthcheck {
        return Ok(());
    }
    loop {
        match container.health().await? {
            Health::Healthy => return Ok(()),
            Health::NotYet(output) => {
                *missing = format!("its health check does not pass{}", quoted(&output));
            }
            Health::NoCheck => {
                return Err(Failure::invalid(format!("{image} has no health check"))
                    .hint("wait with `ready: {port: N}` or `ready: {run: COMMAND}`"));
            }
        }
        tokio::time::sleep(POLL).await;
    }
}

fn quoted(output: &str) -> String {
    output
        .trim()
        .lines()
        .last()
        .map(|line| format!(" ({})", shorten(line, 200)))
        .unwrap_or_default()
}
