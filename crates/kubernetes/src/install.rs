//! Puts playbook's binary into a pod, through a shell that `exec` starts there.

use std::io;
use std::path::Path;
use std::time::Duration;

use kube::api::AttachedProcess;
use playbook_agent::backends::binary::Binary;
use playbook_protocol::{Failure, Level};
use playbook_system::channel::JobLink;
use playbook_system::random;
use playbook_system::sync::blocking;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::causes::{self, HELPER_HINT};
use crate::in_pod::PodRole;
use crate::relay::{Reader, Wire, Writer};
use crate::store::{Bucket, ClaimStore, Store};

const CHUNK: usize = 256 << 10;
/// The most bytes that the shell may print in answer to one line.
const MAX_ANSWER: u64 = 16 << 10;
/// How long the shell may take for one line, which may download or copy the whole binary.
const ANSWER_TIMEOUT: Duration = Duration::from_mins(5);

/// A build of playbook that pods get.
pub struct ShippedBinary {
    pub binary: Binary,
    /// Whether it is another build, which cannot run plugins that this build has compiled.
    pub is_foreign: bool,
    digest: String,
}

/// Why an installation has ended early.
pub enum InstallError {
    /// The connection broke, so another attempt may succeed.
    Broken(io::Error),
    Failed(Failure),
}

/// The shell in a pod that runs `install.sh`.
pub struct Installer<'a> {
    process: AttachedProcess,
    input: Writer,
    output: BufReader<Reader>,
    /// What the shell has printed beside its last answer.
    remarks: String,
    shipped: &'a ShippedBinary,
    link: &'a JobLink,
}

impl ShippedBinary {
    pub async fn new(binary: Binary, is_foreign: bool) -> Result<Self, Failure> {
        blocking(move || Ok(Self { digest: binary.digest()?, binary, is_foreign })).await
    }

    /// The command of a container that waits for the installer, and then becomes the keeper.
    pub fn wait_command(&self, patience: Duration) -> Vec<String> {
        shell(include_str!("wait.sh"), PodRole::Keeper(patience).command(&self.binary))
    }

    /// The command that joins the keeper of a container whose image has a shell.
    pub fn join_command(&self) -> Vec<String> {
        shell(r#"unset LD_PRELOAD LD_AUDIT; exec "$@""#, PodRole::Join.command(&self.binary))
    }

    pub fn install_command(&self, store: &Store) -> Vec<String> {
        let kept =
            store.claim.as_ref().map(|claim| format!("{}/bin/{}", claim.folder, self.digest));
        let arguments = [vec![kept.unwrap_or_default()], PodRole::Join.command(&self.binary)];
        shell(include_str!("install.sh"), arguments.concat())
    }
}

/// The command that runs `script` without its comments, which would only lengthen each request.
fn shell(script: &str, arguments: Vec<String>) -> Vec<String> {
    let lines: Vec<_> = script.lines().filter(|line| !line.starts_with('#')).collect();
    [vec!["sh".into(), "-c".into(), lines.join("\n"), "playbook".into()], arguments].concat()
}

/// Takes the stdout and the stdin of `process`.
pub fn streams(process: &mut AttachedProcess) -> io::Result<(Reader, Writer)> {
    let (stdout, stdin) = process.stdout().zip(process.stdin()).ok_or(io::ErrorKind::BrokenPipe)?;
    Ok((Box::new(stdout), Box::new(stdin)))
}

impl<'a> Installer<'a> {
    pub fn new(
        mut process: AttachedProcess,
        shipped: &'a ShippedBinary,
        link: &'a JobLink,
    ) -> io::Result<Self> {
        let (output, input) = streams(&mut process)?;
        Ok(Self {
            process,
            input,
            output: BufReader::new(output),
            remarks: String::new(),
            shipped,
            link,
        })
    }

    /// Installs the binary unless an earlier attempt has, and returns a connection to the keeper.
    pub async fn install(mut self, store: &Store) -> Result<Wire, InstallError> {
        if !self.ask("installed").await? {
            match &store.claim {
                Some(claim) if claim.is_usable() => self.by_claim(claim, store).await?,
                _ => self.bring(store).await?,
            }
            self.require("start").await?;
        }
        self.require("join").await?;
        Ok(Wire::new(Box::new(self.output), self.input, self.process))
    }

    /// Copies the binary from the claim. The first pod that misses it there puts it there.
    async fn by_claim(&mut self, claim: &ClaimStore, store: &Store) -> Result<(), InstallError> {
        if self.ask("take").await? {
            return Ok(());
        }
        let turn = claim.filling.lock().await;
        if !claim.is_usable() {
            drop(turn);
            return self.bring(store).await;
        } else if claim.was_filled(&self.shipped.digest) {
            drop(turn);
            return if self.ask("take").await? { Ok(()) } else { self.bring(store).await };
        }
        self.bring(store).await?;
        if self.ask(&format!("keep {:x}", random::number())).await? {
            claim.mark_filled(&self.shipped.digest);
        } else {
            claim.give_up(&self.remarks, self.link);
        }
        Ok(())
    }

    async fn bring(&mut self, store: &Store) -> Result<(), InstallError> {
        if let Some(bucket) = store.bucket.as_ref().filter(|bucket| bucket.serves_binary()) {
            match self.download(bucket).await? {
                Ok(()) => return Ok(()),
                Err(why) => bucket.give_up_binary(&why, self.link),
            }
        }
        self.link.log(Level::Debug, "Uploading playbook itself");
        for (path, name) in &self.shipped.binary.files {
            self.upload(path, name).await?;
        }
        Ok(())
    }

    /// Has the pod download each file. The inner error tells why the pod cannot.
    async fn download(&mut self, bucket: &Bucket) -> io::Result<Result<(), String>> {
        for (path, name) in &self.shipped.binary.files {
            let offered = match bucket.offer_file(path).await {
                Ok(offered) => offered,
                Err(failure) => return Ok(Err(failure.message)),
            };
            if !self.ask(&format!("download {name} {} {}", offered.digest, offered.url)).await? {
                return Ok(Err(self.remarks.replace(&offered.url, "its URL")));
            }
        }
        Ok(Ok(()))
    }

    async fn upload(&mut self, path: &Path, name: &str) -> Result<(), InstallError> {
        let unreadable = |error: io::Error| InstallError::Failed(error.into());
        let mut file =
            tokio::fs::File::from_std(fs_err::File::open(path).map_err(unreadable)?.into());
        let size = file.metadata().await.map_err(unreadable)?.len();
        self.require(&format!("receive {name} {size}")).await?;
        let mut buffer = vec![0; CHUNK];
        while let length @ 1.. = file.read(&mut buffer).await.map_err(unreadable)? {
            self.send(&buffer[..length]).await?;
        }
        if self.answer().await? { Ok(()) } else { Err(self.refusal()) }
    }

    async fn require(&mut self, line: &str) -> Result<(), InstallError> {
        if self.ask(line).await? { Ok(()) } else { Err(self.refusal()) }
    }

    fn refusal(&self) -> InstallError {
        let message = format!("playbook cannot be installed in its pod: {}", self.remarks);
        let hints = Vec::from_iter(causes::lacks_tool(&self.remarks).then(|| HELPER_HINT.into()));
        InstallError::Failed(Failure { hints, ..Failure::system(message) })
    }

    async fn ask(&mut self, line: &str) -> io::Result<bool> {
        self.send(format!("{line}\n").as_bytes()).await?;
        self.answer().await
    }

    async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let limit = self.link.run().http_timeout();
        // The library's pipe never fails, so only the end of the output shows a broken connection.
        let ended = async {
            if self.output.fill_buf().await?.is_empty() {
                return Err(io::Error::other("it was closed"));
            }
            std::future::pending().await
        };
        tokio::select! {
            written = tokio::time::timeout(limit, self.input.write_all(bytes)) => written?,
            ended = ended => ended,
        }
    }

    async fn answer(&mut self) -> io::Result<bool> {
        let mut printed = Vec::new();
        let mut output = (&mut self.output).take(MAX_ANSWER);
        loop {
            let line = output.read_until(b'\n', &mut printed);
            if tokio::time::timeout(ANSWER_TIMEOUT, line).await?? == 0 {
                return Err(io::Error::other("it was closed"));
            }
            let text = String::from_utf8_lossy(&printed);
            for (ending, answer) in [("::yes\n", true), ("::no\n", false)] {
                if let Some(remarks) = text.strip_suffix(ending) {
                    remarks.trim().lines().last().unwrap_or_default().clone_into(&mut self.remarks);
                    return Ok(answer);
                }
            }
        }
    }
}

impl From<io::Error> for InstallError {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}
