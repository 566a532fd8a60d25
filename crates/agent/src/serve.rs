//! An agent that takes its requests on stdin, and reports on stdout.

use std::fs::File;
use std::future::pending;
use std::io::{BufReader, BufWriter, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use playbook_protocol::{
    Action, AgentMessage, AgentRequest, Delivery, Failure, Input, Job, JobEvent, JobId, KnownBlobs,
    Signal, frame,
};
use playbook_system::channel::{MAX_MISSED_HEARTBEATS, greeting, queue};
use playbook_system::run_context::RunContext;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::container::site_engine;
use crate::deadline::Deadlines;
use crate::policy::OpenReviews;
use crate::{Agent, AgentPolicy};

/// The settings of an agent that runs as a process of its own.
pub struct ServeOptions {
    /// The agent's own run, which its policy must share.
    pub run: RunContext,
    pub backends: crate::backends::Backends,
    /// Whether the agent is on a remote machine, where it must stop its jobs on a signal.
    pub is_remote: bool,
    /// The interval of the driver's heartbeats. If this is set, the agent gives up on a silent
    /// driver.
    pub heartbeat: Option<Duration>,
    /// The policy of the agent's machine. An agent in a container has none.
    pub policy: Option<Arc<dyn AgentPolicy>>,
}

/// Serves requests until stdin ends. Returns once all processes that the agent started are gone.
#[expect(clippy::disallowed_methods, reason = "this agent applies its machine's policy")]
pub async fn serve(options: ServeOptions) -> io::Result<()> {
    let (mut agent, messages) = Agent::new(&options.run, options.backends);
    let mut signalled = Box::pin(stop_signal(options.is_remote)?);
    // Threads handle stdin and stdout, which may be pipes, sockets or files, and are shared with
    // the parent process.
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let reviews = OpenReviews::default();
    let recorded = reviews.clone();
    thread::Builder::new().spawn(move || write_messages(stdout, messages, &recorded))?;
    let (sender, mut requests) = mpsc::unbounded_channel();
    let has_input = Arc::<AtomicBool>::default();
    let mut stdin = BufReader::new(WatchedStdin(Arc::clone(&has_input)));
    thread::Builder::new().spawn(move || {
        while let Some(request) = frame::read(&mut stdin).transpose() {
            if sender.send(request).is_err() {
                break;
            }
        }
    })?;

    let mut blobs = KnownBlobs::default();
    let mut missed = 0;
    let mut heartbeat = tokio::time::interval(options.heartbeat.unwrap_or(options.run.heartbeat()));
    heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let served = async {
        while missed < MAX_MISSED_HEARTBEATS {
            tokio::select! {
                request = requests.recv() => match request {
                    Some(request) => {
                        agent.handle(request?, &mut blobs, options.policy.as_ref(), &reviews)?;
                    }
                    None => return Ok(()),
                },
                _ = heartbeat.tick(), if options.heartbeat.is_some() => {
                    missed = if has_input.swap(false, Relaxed) { 0 } else { missed + 1 };
                    let message = AgentMessage { job: JobId(usize::MAX), event: JobEvent::Heartbeat };
                    agent.messages.send(message, 0);
                }
                () = &mut signalled => {
                    agent.terminate_jobs().await;
                    return Err(io::Error::other("playbook was stopped by a signal"));
                }
            }
        }
        Err(io::Error::other("the driver has gone silent"))
    };
    let result = served.await;
    // With no one to read their output, some jobs might never end.
    let _ = tokio::time::timeout(Duration::from_mins(1), agent.abort()).await;
    result
}

impl Agent {
    fn handle(
        &mut self,
        request: AgentRequest,
        blobs: &mut KnownBlobs,
        policy: Option<&Arc<dyn AgentPolicy>>,
        reviews: &OpenReviews,
    ) -> io::Result<()> {
        match request {
            AgentRequest::Blob(digest, bytes) => blobs.insert(digest, bytes),
            AgentRequest::Start(id, mut job) => {
                blobs.fill(job.blobs())?;
                let admitted = self.choose_engine(&mut job).and_then(|()| match policy {
                    Some(policy) => policy.admit(*job),
                    None => Ok(*job),
                });
                match admitted {
                    Ok(job) => self.start_judged(id, job, policy.cloned()),
                    Err(refusal) => {
                        self.messages
                            .send(AgentMessage { job: id, event: JobEvent::Done(Err(refusal)) }, 0);
                    }
                }
            }
            AgentRequest::Input(id, Input::Verdict(Ok(allowed)))
                if let Some(policy) = policy.cloned() =>
            {
                let asked = reviews.take(id);
                let job = self.input(id);
                let build = self.running.get(&id).and_then(|running| running.build.clone());
                tokio::spawn(async move {
                    let verdict = async {
                        if let Some(build) = build.filter(|_| !asked.images.is_empty()) {
                            policy.judge(&build, Some(&asked.images)).await?;
                        }
                        policy.review(asked, allowed).await
                    };
                    let verdict = Input::Verdict(verdict.await);
                    job.map(|job| job.send(verdict).is_ok())
                });
            }
            AgentRequest::Signal(id, signal) => self.signal(id, signal),
            AgentRequest::Input(id, input) => drop(self.input(id).map(|job| job.send(input))),
            AgentRequest::Finish(id, signal) => self.finish(id, signal),
            AgentRequest::Heartbeat => {}
        }
        Ok(())
    }

    /// Gives a container that has no engine yet the one that this machine names.
    fn choose_engine(&self, job: &mut Job) -> Result<(), Failure> {
        if let Some(container) =
            job.route.container_mut().filter(|container| container.engine.is_none())
        {
            container.engine = site_engine(&self.run)?;
        }
        Ok(())
    }

    /// Starts `job`, which first waits for the decision of this machine's admission plugins.
    fn start_judged(&mut self, id: JobId, mut job: Job, policy: Option<Arc<dyn AgentPolicy>>) {
        let Some(policy) = policy else { return self.start(id, job) };
        let build = matches!(job.action, Action::Deliver(Delivery::Build(_))).then(|| job.clone());
        self.spawn(id, None, Deadlines::take_from(&mut job), |executor, link| async move {
            link.unless_signalled(policy.judge(&job, None)).await?;
            executor.run(job, &link).await
        });
        if let Some(running) = self.running.get_mut(&id) {
            running.build = build.map(Arc::new);
        }
    }

    /// Asks all jobs to stop and waits for the grace time, as an interrupt of the driver would.
    async fn terminate_jobs(&mut self) {
        self.running.values().for_each(|running| running.controls.signal(Signal::Terminate));
        let ended = async {
            while self.running.values().any(|running| !running.task.is_finished()) {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let _ = tokio::time::timeout(self.run.grace(), ended).await;
    }
}

/// Resolves on TERM, HUP or INT if the agent is remote, and otherwise never.
pub(crate) fn stop_signal(is_remote: bool) -> io::Result<impl Future<Output = ()>> {
    let kinds = [SignalKind::terminate(), SignalKind::hangup(), SignalKind::interrupt()];
    let mut listeners =
        kinds.into_iter().filter(|_| is_remote).map(signal).collect::<io::Result<Vec<_>>>()?;
    Ok(async move {
        if listeners.is_empty() {
            return pending().await;
        }
        futures_util::future::select_all(
            listeners.iter_mut().map(|listener| Box::pin(listener.recv())),
        )
        .await;
    })
}

/// Stdin that sets a flag whenever bytes arrive, since a large message may take longer than many
/// heartbeats.
struct WatchedStdin(Arc<AtomicBool>);

impl Read for WatchedStdin {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        io::stdin().read(buffer).inspect(|_| self.0.store(true, Relaxed))
    }
}

fn write_messages(
    stdout: File,
    mut messages: queue::Receiver<AgentMessage>,
    reviews: &OpenReviews,
) -> io::Result<()> {
    let mut stdout = BufWriter::new(stdout);
    stdout.write_all(greeting().as_bytes())?;
    loop {
        stdout.flush()?;
        let Some(first) = messages.blocking_recv() else { return Ok(()) };
        for message in std::iter::once(first).chain(std::iter::from_fn(|| messages.try_recv())) {
            reviews.record(&message);
            stdout.write_all(&frame::encode(&message)?)?;
        }
    }
}
