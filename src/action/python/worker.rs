//! One interpreter that runs steps, one after another.

use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use playbook_wire::worker::{Answer, Call, Request};
use playbook_wire::{Cause, Event, Failure, Level, Outcome, SentBlobs, frame};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe::{Receiver, Sender};

use super::Setup;
use super::imports::Imports;
use crate::action::memory_file::MemoryFile;
use crate::action::process::{Process, ended_badly};
use crate::action::surroundings::Surroundings;
use crate::channel::Link;

static MODULE: &[u8] = include_bytes!(env!("PYTHON_MODULE"));
const BOOT: &str = include_str!("boot.py");

/// How long an interpreter may take to exit before the user is told what the wait is for.
const QUIET_WAIT: Duration = Duration::from_secs(2);

pub struct Worker {
    process: Process,
    /// A pipe for each way: on one socket, every read would wake the other side in vain.
    requests: Option<Sender>,
    answers: BufReader<Receiver>,
    sent: SentBlobs,
    imports: Imports,
    reusable: bool,
}

impl Worker {
    pub async fn start(
        setup: &Setup,
        surroundings: &Surroundings,
        link: &Link,
    ) -> Result<Self, Failure> {
        let python = setup.interpreter.display();
        let module = MemoryFile::new("_playbook.abi3.so", MODULE)?;
        let ((it_reads, requests), (answers, it_writes)) = (io::pipe()?, io::pipe()?);
        let requests = Some(Sender::from_owned_fd(requests.into())?);
        let mut answers = BufReader::new(Receiver::from_owned_fd(answers.into())?);
        let inherited = [module.descriptor(), it_reads.as_raw_fd(), it_writes.as_raw_fd()];
        let mut command = surroundings.command(&setup.interpreter);
        command.words.extend(["-u", "-c", BOOT].map(Into::into));
        command.words.extend(inherited.map(|descriptor| descriptor.to_string().into()));
        command.words.extend(setup.roots.iter().map(Into::into));
        command.inherited = inherited.into();
        // For the interpreters that a step starts, which do not inherit `-u`.
        command.env("PYTHONUNBUFFERED", "1");
        let mut process = Process::spawn(command, surroundings, surroundings.stdin, link)
            .map_err(|error| Failure::system(format!("cannot start {python}: {error}")))?;
        drop((it_reads, it_writes));
        link.log(Level::Debug, format!("Started {python}"));

        let mut greeting = String::new();
        while_alive(&mut process, link, answers.read_line(&mut greeting)).await;
        if greeting == "ready\n" {
            return Ok(Self {
                process,
                requests,
                answers,
                sent: SentBlobs::default(),
                imports: Imports::default(),
                reusable: true,
            });
        }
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

    pub async fn call(&mut self, mut call: Call, link: &Link) -> Outcome {
        let mut frames = Vec::new();
        for blob in self.sent.missing(call.context.blobs()) {
            frames.extend(frame::encode(&Request::Blob(blob.digest, blob.bytes))?);
        }
        frames.extend(frame::encode(&Request::Call(call))?);

        self.process.output.redirect(link);
        link.emit(Event::Started);
        let started = Imports::now();
        let talk = exchange(self.requests.as_mut(), &mut self.answers, &frames);
        let Some(answer) = while_alive(&mut self.process, link, talk).await else {
            self.reusable = false;
            // One that is alive with a broken channel must not wait for another call.
            if link.signal().is_none() {
                self.requests = None;
            }
            return Err(ended_badly("the Python interpreter", self.process.wait(link).await?));
        };
        self.process.output.drain().await;
        self.imports.record(answer.imported, started);
        self.reusable = answer.reusable;
        answer.outcome
    }

    /// The files that it has imported from under `roots`, other than installed packages.
    pub fn local_imports(&self, roots: &[PathBuf]) -> Vec<(usize, PathBuf)> {
        let is_own = |path: &&Path| {
            !path.iter().any(|part| part == "site-packages" || part == "dist-packages")
        };
        let relative = |file: &Path| {
            roots.iter().enumerate().find_map(|(index, root)| {
                Some((index, file.strip_prefix(root).ok().filter(is_own)?.to_owned()))
            })
        };
        self.imports.files().filter_map(relative).collect()
    }

    pub fn is_fit(&mut self, link: &Link) -> bool {
        if let Some(file) = self.imports.changed() {
            link.log(
                Level::Debug,
                format!("Restarting Python, since {} has changed", file.display()),
            );
            return false;
        }
        self.reusable && !self.process.has_ended()
    }

    /// Lets the interpreter exit as after a script: `atexit` handlers run, and files are flushed.
    pub async fn retire(mut self, link: &Link) {
        if self.process.has_ended() && !self.process.lingers() {
            return;
        }
        self.process.output.redirect(link);
        drop((self.requests, self.answers));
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
    link: &Link,
    talk: impl Future<Output = io::Result<T>>,
) -> Option<T> {
    tokio::select! {
        biased;
        said = talk => said.ok(),
        () = process.ended() => None,
        _ = link.signal_after(None) => None,
    }
}

async fn exchange(
    requests: Option<&mut Sender>,
    answers: &mut BufReader<Receiver>,
    frames: &[u8],
) -> io::Result<Answer> {
    requests.ok_or(io::ErrorKind::BrokenPipe)?.write_all(frames).await?;
    let mut header = [0; frame::HEADER];
    answers.read_exact(&mut header).await?;
    let mut body = vec![0; frame::body_length(header)?];
    answers.read_exact(&mut body).await?;
    frame::from_bytes(&body)
}
