//! An SSH agent that holds only the keys of `ssh_agent`, and ends with its container.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix::sys::signal::Signal;
use playbook_format::paths::locate;
use playbook_protocol::{Container, Failure, KeySource, Mount, MountReview, SshKey};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;
use playbook_system::signals;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::process::Child;
use tokio::task::JoinSet;

/// `ssh-add` asks until the passphrase is right or empty, so this script answers only once.
const ASKPASS: &str =
    "#!/bin/sh\ncase $1 in Bad*) exit 1;; esac\nprintf '%s\\n' \"$PLAYBOOK_PASSPHRASE\"\n";

pub struct KeyAgent {
    _agent: Child,
    relay_task: JoinSet<()>,
    /// The folder of both sockets, which only the caller can enter.
    folder: TempDir,
}

impl KeyAgent {
    pub async fn start(container: &Container, link: &JobLink) -> Result<Self, Failure> {
        let folder = tempfile::Builder::new()
            .prefix("playbook-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()?;
        let own = folder.path().join("agent");
        let mut command = link.run().command("ssh-agent");
        command
            .args(["-D", "-s", "-a"])
            .arg(&own)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        signals::send_on_parent_death(&mut command, Signal::SIGKILL);
        let mut agent = command
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| missing("ssh-agent", &error))?;
        // `ssh-agent` is listening by the time that it prints a line.
        if let Some(stdout) = &mut agent.stdout {
            BufReader::new(stdout).read_line(&mut String::new()).await?;
        }
        for key in &container.ssh_keys {
            add(key, &container.folder, folder.path(), link).await?;
        }
        let mut new = Self { _agent: agent, relay_task: JoinSet::new(), folder };
        let listener = UnixListener::bind(new.socket())?;
        fs_err::set_permissions(new.socket(), Permissions::from_mode(0o666))?;
        new.relay_task.spawn(relay(listener, own));
        Ok(new)
    }

    /// The socket of a relay that any user can connect to. OpenSSH's own socket refuses other
    /// users.
    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("relay")
    }
}

async fn relay(listener: UnixListener, agent: PathBuf) {
    let mut connections = JoinSet::new();
    while let Ok((mut client, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let agent = agent.clone();
        connections.spawn(async move {
            tokio::io::copy_bidirectional(&mut client, &mut UnixStream::connect(agent).await?).await
        });
    }
}

/// Adds `key` to the agent in `folder`. The path of a key's file starts from `base`.
async fn add(key: &SshKey, base: &Path, folder: &Path, link: &JobLink) -> Result<(), Failure> {
    let (name, text) = match &key.source {
        KeySource::Text(text) => ("an SSH key", text.clone()),
        KeySource::File(written) => {
            let mounts =
                vec![Mount::bind(utf8(&locate(base, written))?, "/run/secrets/ssh-key", false)];
            let allowed = link.review(MountReview { mounts, ..MountReview::default() }).await?;
            (
                written.as_str(),
                allowed
                    .iter()
                    .map(|mount| fs_err::read_to_string(&mount.source))
                    .collect::<io::Result<_>>()?,
            )
        }
    };
    let mut command = link.run().command("ssh-add");
    command.args(["-q", "-"]).env("SSH_AUTH_SOCK", folder.join("agent"));
    if key.passphrase.is_some() || !key.ask {
        let askpass = folder.join("askpass");
        fs_err::write(&askpass, ASKPASS)?;
        fs_err::set_permissions(&askpass, Permissions::from_mode(0o700))?;
        command.env("SSH_ASKPASS", askpass).env("SSH_ASKPASS_REQUIRE", "force");
        command.env("PLAYBOOK_PASSPHRASE", key.passphrase.as_deref().unwrap_or_default());
    }
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().map_err(|error| missing("ssh-add", &error))?;
    if let Some(mut stdin) = child.stdin.take() {
        // The stderr of `ssh-add` explains more than a broken pipe does.
        let _ = stdin.write_all(format!("{}\n", text.trim_end()).as_bytes()).await;
    }
    let added = child.wait_with_output().await?;
    if added.status.success() {
        return Ok(());
    }
    let stderr = String::from_utf8_lossy(&added.stderr);
    let why = stderr.lines().last().unwrap_or("its passphrase is missing or wrong");
    Err(Failure::system(format!("cannot load {name}: {why}"))
        .hint("give its `passphrase`, or `ask: true`"))
}

fn missing(program: &str, error: &io::Error) -> Failure {
    Failure::system(format!("cannot start `{program}`: {error}")).hint("install OpenSSH's client")
}
