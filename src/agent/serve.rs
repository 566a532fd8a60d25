//! An agent that takes its requests on stdin, and reports on stdout.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::thread;

use playbook_wire::{KnownBlobs, Report, Request, frame};
use tokio::sync::mpsc;

use super::Agent;
use crate::channel::{greeting, queue};

/// Returns once the input has ended, and all that was started here is gone.
pub async fn serve() -> io::Result<()> {
    let (mut agent, reports) = Agent::new();
    // Threads, because these may be pipes, sockets or files, and are shared with our parent.
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    thread::Builder::new().spawn(|| write_reports(stdout, reports))?;
    let (sender, mut requests) = mpsc::unbounded_channel();
    thread::Builder::new().spawn(move || {
        let mut stdin = io::stdin().lock();
        while let Some(request) = frame::read(&mut stdin).transpose() {
            if sender.send(request).is_err() {
                break;
            }
        }
    })?;

    let mut blobs = KnownBlobs::default();
    let served = async {
        while let Some(request) = requests.recv().await {
            match request? {
                Request::Blob(digest, bytes) => blobs.insert(digest, bytes),
                Request::Start(id, mut job) => {
                    blobs.fill(job.blobs())?;
                    agent.start(id, *job);
                }
                Request::Signal(id, signal) => agent.signal(id, signal),
                Request::Input(id, input) => drop(agent.input(id).map(|job| job.send(input))),
                Request::Finish(id, signal) => agent.finish(id, signal),
            }
        }
        Ok(())
    };
    let result = served.await;
    agent.abort().await;
    result
}

fn write_reports(stdout: File, mut reports: queue::Receiver<Report>) -> io::Result<()> {
    let mut stdout = BufWriter::new(stdout);
    stdout.write_all(greeting().as_bytes())?;
    loop {
        stdout.flush()?;
        let Some(first) = reports.blocking_recv() else { return Ok(()) };
        for report in std::iter::once(first).chain(std::iter::from_fn(|| reports.try_recv())) {
            stdout.write_all(&frame::encode(&report)?)?;
        }
    }
}
