//! A Python interpreter that answers a single call, or one call after another if it is shared.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use playbook_protocol::worker::{Answer, Call, Request, WarmUpReport};
use playbook_protocol::{Cause, Failure, Level, Outcome, SentBlobs, Usage, frame};
use playbook_system::channel::JobLink;
use playbook_system::process::memory_file::MemoryFile;
use playbook_system::process::memory_use;
use playbook_system::process::tree::Mark;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe::{Receiver, Sender};

use super::InterpreterSetup;
use super::imports::Imports;
use crate::actions::JobProcesses;
use crate::actions::process::{Process, exit_failure};
use crate::actions::process_env::ProcessEnv;

/// The extension module that each interpreter loads.
pub static MODULE: &[u8] = include_bytes!(env!("PYTHON_MODULE"));
const BOOT: &str = include_str!("boot.py");

/// How long an interpreter may take to exit before the user is told what the wait is for.
const QUIET_WAIT: Duration = Duration::from_secs(2);

/// A running interpreter that has loaded playbook's module.
pub struct Worker {
    pub process: Process,
    /// `None` once the channel is closed, which makes the interpreter exit.
    channel: Option<Channel>,
    sent: SentBlobs,
    pub imports: Imports,
    /// What the last call has used. Of the packages, this lists only those that the fork server
    /// loaded.
    pub usage: Usage,
    reusable: bool,
}

/// The pipes to and from an interpreter. On a single socket, every read would wake the other side
/// in vain.
pub struct Channel {
    requests: Sender,
    answers: BufReader<Receiver>,
}

impl Channel {
    /// The channel, and the ends from which the interpreter reads and to which it writes.
    pub fn new() -> io::Result<(Self, [OwnedFd; 2])> {
        let (worker_reads, requests) = io::pipe()?;
        let (answers, worker_writes) = io::pipe()?;
        let requests = Sender::from_owned_fd(requests.into())?;
        let answers = BufReader::new(Receiver::from_owned_fd(answers.into())?);
        Ok((Self { requests, answers }, [worker_reads.into(), worker_writes.into()]))
    }

    async fn exchange<T: DeserializeOwned>(&mut self, frames: &[u8]) -> io::Result<T> {
        self.requests.write_all(frames).await?;
        let mut header = [0; frame::HEADER];
        self.answers.read_exact(&mut header).await?;
        let mut body = vec![0; frame::body_length(header)?];
        self.answers.read_exact(&mut body).await?;
        frame::from_bytes(&body)
    }
}

impl Worker {
    pub fn new(mut process: Process, channel: Channel) -> Self {
        process.takes_interrupt = true;
        Self {
            process,
            channel: Some(channel),
            sent: SentBlobs::default(),
            imports: Imports::default(),
            usage: Usage::default(),
            reusable: true,
        }
    }

    /// Starts an interpreter. If `serving` gives a socket and a file, the interpreter becomes the
    /// fork server for that file.
    pub async fn start(
        setup: &InterpreterSetup,
        serving: Option<(RawFd, &Path)>,
        env: &ProcessEnv,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let python = setup.interpreter.display();
        let module = MemoryFile::new("_playbook.abi3.so", MODULE)?;
        let (mut channel, ends) = Channel::new()?;
        let (control, source) = serving.unwrap_or((-1, Path::new("")));
        let inherited = [module.descriptor(), ends[0].as_raw_fd(), ends[1].as_raw_fd(), control];
        let mut command = env.command(&setup.interpreter);
        command.argv.extend(["-u", "-c", BOOT].map(Into::into));
        command.argv.extend(inherited.map(|descriptor| descriptor.to_string().into()));
        command.argv.extend([source, &env.cwd].map(Into::into));
        command.argv.extend(setup.roots.iter().map(Into::into));
        command.inherited = inherited.into_iter().filter(|descriptor| *descriptor >= 0).collect();
        // Interpreters that a step starts do not inherit `-u`, so they need the variable.
        command.env("PYTHONUNBUFFERED", "1");
        // A fork server's mark must not pass to its forks, so each call brings its own.
        command.env(Mark::VARIABLE, Mark::inherited());
        let mut process = Process::spawn(command, env, env.stdin, link)
            .map_err(|error| Failure::system(format!("cannot start {python}: {error}")))?;
        drop(ends);
        link.log(Level::Debug, format!("Started {python}"));

        let mut greeting = String::new();
        while_alive(&mut process, link, channel.answers.read_line(&mut greeting)).await;
        if greeting == "ready\n" {
            return Ok(Self::new(process, channel));
        }
        drop(channel);
        let status = process.wait(link).await?;
        Err(match greeting.trim() {
            "" => Failure::system(
                exit_failure(&format!("{python} did not start: it"), status).message,
            )
            .hint("check that it runs where the step does, and can load extension modules"),
            kind => {
                // The program goes by its bare name if PATH finds it so, which is how a policy
                // would list it.
                let name = setup.interpreter.file_name().unwrap_or_default();
                let on_path = env.find(name, &env.cwd).as_ref() == Some(&setup.interpreter);
                let program = if on_path { name.display().to_string() } else { python.to_string() };
                Failure::system(format!(
                    "{python} is {kind}, and not standard CPython 3.9 or later"
                ))
                .cause(Cause::OldPython(program))
            }
        })
    }

    /// Waits for a fork server's imports. Returns the imports, and the reason if the server cannot
    /// fork.
    pub async fn warm_up(&mut self, link: &JobLink) -> Result<(Imports, Option<String>), Failure> {
        let started = Imports::now();
        // The server gets its pid as the agent sees it. In a PID namespace of its own, the pids of
        // its children would name other processes here.
        let session = frame::encode(&self.process.pid().as_raw())?;
        let report: WarmUpReport = self.request(&session, link).await?;
        let mut imports = Imports::default();
        imports.record(report.imported, Vec::new(), started);
        Ok((imports, report.obstacle))
    }

    pub async fn call(&mut self, mut call: Call, link: &JobLink) -> Outcome {
        let mut frames = Vec::new();
        for blob in self.sent.missing(call.context.blobs()) {
            frames.extend(frame::encode(&Request::Blob(blob.digest, blob.bytes))?);
        }
        frames.extend(frame::encode(&Request::Call(call))?);

        self.process.output.redirect(link);
        let started = Imports::now();
        let answer: Answer = self.request(&frames, link).await?;
        self.imports.record(answer.imported, answer.sources, started);
        self.usage.keys = answer.keys;
        self.usage.variables = answer.variables;
        self.usage.commands = answer.commands;
        self.usage.has_children = answer.has_children;
        self.reusable = answer.reusable;
        answer.outcome
    }

    async fn request<T: DeserializeOwned>(
        &mut self,
        frames: &[u8],
        link: &JobLink,
    ) -> Result<T, Failure> {
        let answer = match &mut self.channel {
            Some(channel) => while_alive(&mut self.process, link, channel.exchange(frames)).await,
            None => None,
        };
        let Some(answer) = answer else {
            self.reusable = false;
            self.channel = None;
            return Err(exit_failure("the Python interpreter", self.process.wait(link).await?));
        };
        self.process.memory.note(memory_use::peak(self.process.pid()));
        self.process.drain(link).await;
        Ok(answer)
    }

    /// Keeps the peak of a shared interpreter's earlier steps from counting for its next step.
    pub fn forget_peak_memory(&mut self) {
        memory_use::reset_peak(self.process.pid());
        self.process.memory.bytes = 0;
    }

    pub fn is_reusable(&mut self, link: &JobLink) -> bool {
        self.imports.is_current(link) && self.reusable && !self.process.has_ended()
    }

    /// Ends the step as a script ends: its threads finish, `atexit` handlers run, and files are
    /// flushed.
    pub async fn exit(mut self, processes: &JobProcesses, link: &JobLink) -> Result<(), Failure> {
        // Without a channel, the interpreter has been waited for already.
        let status = match self.channel.take() {
            Some(channel) => {
                drop(channel);
                Some(self.process.wait(link).await?)
            }
            None => None,
        };
        processes.add(self.process);
        match status {
            Some(status) if !status.success() => {
                Err(exit_failure("after the function had returned, the Python interpreter", status))
            }
            _ => Ok(()),
        }
    }

    /// Lets a shared interpreter exit. The worker's steps have ended, so a bad exit fails none of
    /// them.
    pub async fn retire(mut self, link: &JobLink) {
        if self.process.has_ended() && !self.process.lingers() {
            return;
        }
        self.process.output.redirect(link);
        self.channel = None;
        let mut exit = pin!(self.process.wait(link));
        if tokio::time::timeout(QUIET_WAIT, &mut exit).await.is_err() {
            link.log(Level::Info, "Waiting for Python to exit");
            let _ = exit.await;
        }
    }
}

/// Awaits `exchange`. Returns `None` if that fails, the process ends or a signal comes. The end of
/// the channel alone would not show a crash, since a forked child holds the channel open.
async fn while_alive<T>(
    process: &mut Process,
    link: &JobLink,
    exchange: impl Future<Output = io::Result<T>>,
) -> Option<T> {
    tokio::select! {
        biased;
        answer = exchange => answer.ok(),
        _ = process.watch(link) => None,
        _ = link.signal_after(None) => None,
    }
}
