//! One login to the other machine, over which a command sends its requests.

use std::path::Path;

use playbook_agent::backends::ssh::{RemoteCopy, start_program};
use playbook_agent::backends::transport::{Streams, Transport};
use playbook_driver::history::MovedRun;
use playbook_protocol::{Failure, JobEvent, JobId, Level, MirrorAnswer, MirrorWork, Ssh, frame};
use playbook_system::channel::{JobLink, queue};
use playbook_system::run_context::RunContext;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Mutex;

use super::wire::{FOLDER, Request};
use crate::display::Console;

pub struct Link {
    host: String,
    connection: Mutex<Option<(Transport, Streams)>>,
}

/// Whether `ssh` may talk to the user.
#[derive(Clone, Copy, PartialEq)]
pub enum Prompts {
    Allowed,
    Forbidden,
}

impl Link {
    /// Logs in. Relative paths in the options of `ssh` start from `folder`.
    pub async fn open(login: &Ssh, folder: &Path, log: &JobLink) -> Result<Self, Failure> {
        let folder = if folder.is_dir() { folder } else { ".".as_ref() };
        let connection = Box::pin(start_program(login, folder, (FOLDER, "--keep"), log)).await?;
        Ok(Self { host: login.host.clone(), connection: Mutex::new(Some(connection)) })
    }

    /// Logs in to the machine of `moved`.
    pub async fn to(
        moved: &MovedRun,
        prompts: Prompts,
        run: &RunContext,
        console: &Console,
    ) -> Result<Self, Failure> {
        let mut login = Ssh {
            host: moved.host.clone(),
            ssh_options: moved.ssh_options.clone(),
            agent_binary: moved.agent_binary.clone(),
            ..Ssh::default()
        };
        if prompts == Prompts::Allowed {
            return logged(run, console, async |log| Self::open(&login, &moved.folder, log).await)
                .await;
        }
        login.ssh_options.extend(["-oBatchMode=yes".into(), "-oConnectTimeout=10".into()]);
        Self::open(&login, &moved.folder, &JobLink::detached(run)).await
    }

    pub async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Failure> {
        let frame = frame::encode(request)?;
        if let Some((_, streams)) = &mut *self.connection.lock().await {
            // A broken connection shows when the answer is read.
            let _ = streams.input.write_all(&frame).await;
        }
        self.answer().await
    }

    pub async fn answer<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let mut connection = self.connection.lock().await;
        let mut said = String::new();
        if let Some((ssh, streams)) = &mut *connection {
            let read = async {
                let mut header = [0; frame::HEADER];
                streams.output.read_exact(&mut header).await?;
                let mut body = vec![0; frame::body_length(header)?];
                streams.output.read_exact(&mut body).await?;
                frame::from_bytes::<Result<T, Failure>>(&body)
            };
            if let Ok(answer) = read.await {
                let on_host = |it: Failure| format!("on {}: {}", self.host, it.message);
                return answer.map_err(|it| Failure { message: on_host(it.clone()), ..it });
            }
            said = ssh.final_stderr().await;
        }
        *connection = None;
        let why = said.lines().last().map(|why| format!(": {why}")).unwrap_or_default();
        Err(Failure::system(format!("the connection to {} is lost{why}", self.host)))
    }

    pub async fn is_lost(&self) -> bool {
        self.connection.lock().await.is_none()
    }
}

impl RemoteCopy for Link {
    fn host(&self) -> &str {
        &self.host
    }

    async fn update(&self, work: MirrorWork) -> Result<MirrorAnswer, Failure> {
        self.ask(&Request::Mirror(work)).await
    }
}

/// Awaits `work`, and shows what it reports to its link.
pub async fn logged<T>(
    run: &RunContext,
    console: &Console,
    work: impl AsyncFnOnce(&JobLink) -> T,
) -> T {
    let (sender, mut messages) = queue::new();
    let (link, _controls) = JobLink::new(run, JobId(0), sender, None);
    let show = |event| match event {
        JobEvent::Log(Level::Warn, message) => tracing::warn!("{message}"),
        JobEvent::Log(_, message) => tracing::info!("{message}"),
        JobEvent::Progress(progress) => console.printer.progress(progress),
        _ => {}
    };
    let mut work = Box::pin(work(&link));
    let done = loop {
        tokio::select! {
            done = &mut work => break done,
            Some(message) = messages.recv() => show(message.event),
        }
    };
    std::iter::from_fn(|| messages.try_recv()).for_each(|message| show(message.event));
    done
}
