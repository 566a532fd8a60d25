//! One interpreter that answers calls: a single one, or one after another if it is shared.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use playbook_protocol::worker::{Answer, Call, Request, WarmUpReport};
use playbook_protocol::{Cause, Failure, Level, Outcome, SentBlobs, Usage, frame};
use playbook_system::channel::JobLink;
use playbook_system::process::memory_file::MemoryFile;
use playbook_system::process::tree::Mark;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe::{Receiver, Sender};

use super::Setup;
use super::imports::Imports;
use crate::actions::JobProcesses;
use crate::actions::process::{Process, ended_badly};
use crate::actions::process_env::ProcessEnv;

pub static MODULE: &[u8] = include_bytes!(env!("PYTHON_MODULE"));
const BOOT: &str = include_str!("boot.py");

/// How long an interpreter may take to exit before the user is told what the wait is for.
const QUIET_WAIT: Duration = Duration::from_secs(2);

pub struct Worker {
    pub process: Process,
    /// `None` once it is closed, which tells the interpreter to exit.
    channel: Option<Channel>,
    sent: SentBlobs,
    pub imports: Imports,
    /// What its last call has used. Of the packages, this has only those that its fork server loaded.
    pub usage: Usage,
    reusable: bool,
}

/// A pipe for each way: on one socket, every read would wake the other side in vain.
pub struct Channel {
    requests: Sender,
    answers: BufReader<Receiver>,
}

impl Channel {
    /// The channel, and the ends from which the interpreter reads and to which it writes.
    pub fn new() -> io::Result<(Self, [OwnedFd; 2])> {
        let ((it_reads, requests), (answers, it_writes)) = (io::pipe()?, io::pipe()?);
        let requests = Sender::from_owned_fd(requests.into())?;
        let answers = BufReader::new(Receiver::from_owned_fd(answers.into())?);
        Ok((Self { requests, answers }, [it_reads.into(), it_writes.into()]))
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
        let (sent, imports, usage) = Default::default();
        Self { process, channel: Some(channel), sent, imports, usage, reusable: true }
    }

    /// With `serving`, a socket and a file, the interpreter is to be the fork server for that file.
    pub async fn start(
        setup: &Setup,
        serving: Option<(RawFd, &Path)>,
        surroundings: &ProcessEnv,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let python = setup.interpreter.display();
        let module = MemoryFile::new("_playbook.abi3.so", MODULE)?;
        let (mut channel, ends) = Channel::new()?;
        let (control, source) = serving.unwrap_or((-1, Path::new("")));
        let inherited = [module.descriptor(), ends[0].as_raw_fd(), ends[1].as_raw_fd(), control];
        let mut command = surroundings.command(&setup.interpreter);
        command.words.extend(["-u", "-c", BOOT].map(Into::into));
        command.words.extend(inherited.map(|descriptor| descriptor.to_string().into()));
        command.words.extend([source, &surroundings.cwd].map(Into::into));
        command.words.extend(setup.roots.iter().map(Into::into));
        command.inherited = inherited.into_iter().filter(|descriptor| *descriptor >= 0).collect();
        // For the interpreters that a step starts, which do not inherit `-u`.
        command.env("PYTHONUNBUFFERED", "1");
        // A fork server's mark must not pass to its forks, so each call brings its own.
        command.env(Mark::VARIABLE, Mark::inherited());
        let mut process = Process::spawn(command, surroundings, surroundings.stdin, link)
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
            "" => {
                Failure::system(ended_badly(&format!("{python} did not start: it"), status).message)
                    .hint("check that it runs where the step does, and can load extension modules")
            }
            kind => {
                // By its bare name where that finds it, which is how a policy would list it.
                let name = setup.interpreter.file_name().unwrap_or_default();
                let on_path =
                    surroundings.find(name, &surroundings.cwd).as_ref() == Some(&setup.interpreter);
                let program = if on_path { name.display().to_string() } else { python.to_string() };
                Failure::system(format!(
                    "{python} is {kind}, and not standard CPython 3.9 or later"
                ))
                .cause(Cause::OldPython(program))
            }
        })
    }

    /// Waits for a fork server's imports. Returns those, and why it cannot fork, if it cannot.
    pub async fn warmed(&mut self, link: &JobLink) -> Result<(Imports, Option<String>), Failure> {
        let started = Imports::now();
        // In a namespace of its own, the ids of its children would be other processes' here.
        let session = frame::encode(&self.process.pid().as_raw())?;
        let warmed: WarmUpReport = self.ask(&session, link).await?;
        let mut imports = Imports::default();
        imports.record(warmed.imported, Vec::new(), started);
        Ok((imports, warmed.obstacle))
    }

    pub async fn call(&mut self, mut call: Call, link: &JobLink) -> Outcome {
        let mut frames = Vec::new();
        for blob in self.sent.missing(call.context.blobs()) {
            frames.extend(frame::encode(&Request::Blob(blob.digest, blob.bytes))?);
        }
        frames.extend(frame::encode(&Request::Call(call))?);

        self.process.output.redirect(link);
        let started = Imports::now();
        let answer: Answer = self.ask(&frames, link).await?;
        self.imports.record(answer.imported, answer.sources, started);
        self.usage.keys = answer.keys;
        self.usage.variables = answer.variables;
        self.usage.commands = answer.commands;
        self.usage.has_children = answer.has_children;
        self.reusable = answer.reusable;
        answer.outcome
    }

    async fn ask<T: DeserializeOwned>(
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
            return Err(ended_badly("the Python interpreter", self.process.wait(link).await?));
        };
        self.process.output.drain().await;
        Ok(answer)
    }

    pub fn is_fit(&mut self, link: &JobLink) -> bool {
        self.imports.is_current(link) && self.reusable && !self.process.has_ended()
    }

    /// Ends the step as a script ends: its threads finish, `atexit` handlers run, and files are flushed.
    pub async fn exit(mut self, remains: &JobProcesses, link: &JobLink) -> Result<(), Failure> {
        // Without a channel, the interpreter has been waited for already.
        let status = match self.channel.take() {
            Some(channel) => {
                drop(channel);
                Some(self.process.wait(link).await?)
            }
            None => None,
        };
        remains.add(self.process);
        status.filter(|status| !status.success()).map_or(Ok(()), |status| {
            Err(ended_badly("after the function had returned, the Python interpreter", status))
        })
    }

    /// Lets a shared interpreter exit. Its steps have ended, so how it exits fails none of them.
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

/// `None` if `talk` fails, the process ends or a signal comes. The end of the channel alone would
/// not tell of a crash, since a forked child holds it open.
async fn while_alive<T>(
    process: &mut Process,
    link: &JobLink,
    talk: impl Future<Output = io::Result<T>>,
) -> Option<T> {
    tokio::select! {
        biased;
        said = talk => said.ok(),
        () = process.ended() => None,
        _ = link.signal_after(None) => None,
    }
}
