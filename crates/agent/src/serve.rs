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
    AgentMessage, AgentRequest, Input, JobEvent, JobId, KnownBlobs, Signal, frame,
};
use playbook_system::channel::{MISSED_PULSES, greeting, queue};
use playbook_system::run_context::RunContext;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::warden::OpenReviews;
use crate::{Agent, AgentPolicy};

pub struct ServeOptions {
    /// The agent's own run, which its `warden` must share.
    pub run: RunContext,
    pub backends: crate::backends::Backends,
    /// Whether it is on a machine of its own, which a signal must leave clean.
    pub is_far: bool,
    /// How often the driver pulses, if this agent is to give up on one that it does not hear from.
    pub pulse: Option<Duration>,
    /// The policy of the agent's machine. An agent in a container has none.
    pub warden: Option<Arc<dyn AgentPolicy>>,
}

/// Returns once the input has ended, and all that was started here is gone.
pub async fn serve(post: ServeOptions) -> io::Result<()> {
    let (mut agent, reports) = Agent::new(&post.run, post.backends);
    let mut signalled = Box::pin(listen(post.is_far)?);
    // Threads, because these may be pipes, sockets or files, and are shared with our parent.
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let reviews = OpenReviews::default();
    let noted = reviews.clone();
    thread::Builder::new().spawn(move || write_reports(stdout, reports, &noted))?;
    let ((sender, mut requests), heard) = (mpsc::unbounded_channel(), Arc::<AtomicBool>::default());
    let mut stdin = BufReader::new(Heard(Arc::clone(&heard)));
    thread::Builder::new().spawn(move || {
        while let Some(request) = frame::read(&mut stdin).transpose() {
            if sender.send(request).is_err() {
                break;
            }
        }
    })?;

    let (mut blobs, mut missed) = (KnownBlobs::default(), 0);
    let mut pulse = tokio::time::interval(post.pulse.unwrap_or(post.run.heartbeat()));
    pulse.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let served = async {
        while missed < MISSED_PULSES {
            tokio::select! {
                request = requests.recv() => match request {
                    Some(request) => agent.take(request?, &mut blobs, post.warden.as_ref(), &reviews)?,
                    None => return Ok(()),
                },
                _ = pulse.tick(), if post.pulse.is_some() => {
                    missed = if heard.swap(false, Relaxed) { 0 } else { missed + 1 };
                    agent.reports.send(AgentMessage { job: JobId(usize::MAX), event: JobEvent::Pulse }, 0);
                }
                () = &mut signalled => {
                    agent.wind_up().await;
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
    fn take(
        &mut self,
        request: AgentRequest,
        blobs: &mut KnownBlobs,
        warden: Option<&Arc<dyn AgentPolicy>>,
        reviews: &OpenReviews,
    ) -> io::Result<()> {
        match request {
            AgentRequest::Blob(digest, bytes) => blobs.insert(digest, bytes),
            AgentRequest::Start(id, mut job) => {
                blobs.fill(job.blobs())?;
                let admitted = match warden {
                    Some(warden) => warden.admit(*job),
                    None => Ok(*job),
                };
                match admitted {
                    Ok(job) => self.start(id, job),
                    Err(refusal) => {
                        self.reports
                            .send(AgentMessage { job: id, event: JobEvent::Done(Err(refusal)) }, 0);
                    }
                }
            }
            AgentRequest::Input(id, Input::Verdict(Ok(allowed)))
                if let Some(warden) = warden.cloned() =>
            {
                let (asked, job) = (reviews.take(id), self.input(id));
                tokio::spawn(async move {
                    let verdict = Input::Verdict(warden.review(asked, allowed).await);
                    job.map(|job| job.send(verdict).is_ok())
                });
            }
            AgentRequest::Signal(id, signal) => self.signal(id, signal),
            AgentRequest::Input(id, input) => drop(self.input(id).map(|job| job.send(input))),
            AgentRequest::Finish(id, signal) => self.finish(id, signal),
            AgentRequest::Pulse => {}
        }
        Ok(())
    }

    /// Gives the jobs their time to end, as an interrupt of the driver would.
    async fn wind_up(&mut self) {
        self.running.values().for_each(|running| running.controls.signal(Signal::Terminate));
        let ended = async {
            while self.running.values().any(|running| !running.task.is_finished()) {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let _ = tokio::time::timeout(self.run.grace(), ended).await;
    }
}

fn listen(is_far: bool) -> io::Result<impl Future<Output = ()>> {
    let kinds = [SignalKind::terminate(), SignalKind::hangup(), SignalKind::interrupt()];
    let mut listeners =
        kinds.into_iter().filter(|_| is_far).map(signal).collect::<io::Result<Vec<_>>>()?;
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

/// Stdin, which notes that bytes have come. A large message may take longer than many pulses.
struct Heard(Arc<AtomicBool>);

impl Read for Heard {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        io::stdin().read(buffer).inspect(|_| self.0.store(true, Relaxed))
    }
}

fn write_reports(
    stdout: File,
    mut reports: queue::Receiver<AgentMessage>,
    reviews: &OpenReviews,
) -> io::Result<()> {
    let mut stdout = BufWriter::new(stdout);
    stdout.write_all(greeting().as_bytes())?;
    loop {
        stdout.flush()?;
        let Some(first) = reports.blocking_recv() else { return Ok(()) };
        for report in std::iter::once(first).chain(std::iter::from_fn(|| reports.try_recv())) {
            reviews.note(&report);
            stdout.write_all(&frame::encode(&report)?)?;
        }
    }
}
