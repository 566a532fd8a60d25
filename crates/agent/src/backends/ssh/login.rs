//! Starts an agent on a remote machine through the user's `ssh`. The machine needs only `sh` and
//! its usual tools. Each line to that shell is answered before the next is sent, so that the shell
//! never reads ahead into what follows. Any other output is ignored.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::signal::Signal;
use playbook_protocol::{Digest, Failure, Level, Ssh};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::folders::utf8;
use playbook_system::machine::{go_architecture, user_identity};
use playbook_system::run_context::RunContext;
use playbook_system::signals;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::process::Command;

use crate::actions::MIRROR_TREE;
use crate::backends::binary::{Binary, KEPT_FOLDER};
use crate::backends::os_error::OsError;
use crate::backends::transport::{Streams, Transport};

const ANSWER_PREFIX: &str = "playbook-login ";

/// What the command of `start_program` prints before all else.
pub const READY: &str = "\nplaybook-login ready\n";

/// How long the remote shell may take to answer, which allows for typing a password.
const ANSWER_TIMEOUT: Duration = Duration::from_mins(5);

/// The folder for copies of workspaces in the remote cache. Its name ends in the format's version.
const WORKSPACES: &str = "workspaces-1";

/// Gives the shell the variables of a login, such as a PATH with conda's Python.
const TAKE_LOGIN_VARIABLES: &str = include_str!("take_variables.sh");

/// A connection to a remote agent that has sent its greeting.
pub struct Login {
    pub ssh: Transport,
    pub connection: Connection,
    /// The remote folder that holds the copy of the workspace.
    pub root: PathBuf,
    /// Whether the remote agent is another build than this one.
    pub is_foreign: bool,
}

/// The remote `sh`, before the agent replaces it.
struct RemoteShell(Streams);

/// An `ssh` whose remote program has yet to answer.
struct StartingSsh {
    ssh: Transport,
    is_starting: Arc<AtomicBool>,
}

/// playbook's binary on the remote machine.
struct Installed {
    binary: Binary,
    is_foreign: bool,
    /// The folder of the binary.
    bin: PathBuf,
    /// The folder in the remote cache that was asked for.
    root: PathBuf,
}

/// Starts `ssh` in the folder `start`, and the remote agent in its copy of the folder `base`.
pub async fn log_in(
    remote: &Ssh,
    base: &Path,
    start: &Path,
    link: &JobLink,
) -> Result<Login, Failure> {
    let own = Binary::own(link.run())?;
    let (ssh, shell) = StartingSsh::start(remote, start, link)?;
    match shell.start_agent(remote, &own, base, link).await {
        Ok((mut connection, root, is_foreign)) => {
            if connection.wait_for_greeting(link).await? {
                return Ok(Login { ssh: ssh.started(), connection, root, is_foreign });
            }
            Err(ssh.failure(remote, None).await)
        }
        Err(failure) => Err(ssh.failure(remote, Some(failure)).await),
    }
}

/// Starts `ssh` in the folder `start`, and playbook's hidden command with `flags` on the remote
/// machine. The command starts in `folder` of the remote cache, and must first print `READY`.
pub async fn start_program(
    remote: &Ssh,
    start: &Path,
    (folder, flags): (&str, &str),
    link: &JobLink,
) -> Result<(Transport, Streams), Failure> {
    let own = Binary::own(link.run())?;
    let (ssh, mut shell) = StartingSsh::start(remote, start, link)?;
    let launch = async {
        let installed = shell.install(remote, &own, (folder, ""), link).await?;
        shell.launch(&installed, &installed.root, flags).await
    };
    if let Err(failure) = launch.await {
        return Err(ssh.failure(remote, Some(failure)).await);
    }
    match shell.answer().await {
        Ok(_) => Ok((ssh.started(), shell.0)),
        Err(_) => Err(ssh.failure(remote, None).await),
    }
}

impl StartingSsh {
    fn start(remote: &Ssh, start: &Path, link: &JobLink) -> Result<(Self, RemoteShell), Failure> {
        // Early output of `ssh` may be a prompt for the user. Later output only explains its exit.
        let is_starting = Arc::new(AtomicBool::new(true));
        let shows = Arc::clone(&is_starting);
        let shown_to = link.clone();
        let on_line = move |line: &str| {
            if shows.load(Relaxed) {
                shown_to.log(Level::Info, line);
            }
            true
        };
        let started = Transport::start(command(remote, link.run()).current_dir(start), on_line);
        let (ssh, streams) = started.map_err(|error| {
            Failure::system(format!("cannot start `ssh`: {error}")).hint("install OpenSSH's client")
        })?;
        Ok((Self { ssh, is_starting }, RemoteShell(streams)))
    }

    fn started(self) -> Transport {
        self.is_starting.store(false, Relaxed);
        self.ssh.clear_stderr();
        self.ssh
    }

    /// Explains why the remote program has not started. `of_login` is `None` if the login worked.
    async fn failure(mut self, remote: &Ssh, of_login: Option<Failure>) -> Failure {
        let has_logged_in = of_login.is_none();
        let why = of_login.map_or("playbook does not start there".into(), |it| it.message);
        let stderr = self.ssh.final_stderr().await;
        let why = stderr.lines().last().map_or(why.clone(), |last| format!("{why}: {last}"));
        let hint = if has_logged_in && OsError::PermissionDenied.is_named_in(&why) {
            "its cache folder allows no programs: \
            in your profile there, set XDG_CACHE_HOME to one that does"
                .into()
        } else {
            format!("check that `ssh {} sh` works", remote.host)
        };
        Failure::system(format!("cannot work on {}: {why}", remote.host)).hint(hint)
    }
}

fn command(remote: &Ssh, run: &RunContext) -> Command {
    let mut command = run.command("ssh");
    // Of two values for one option the first counts, so the user's win.
    let own = [
        "ConnectTimeout=20",
        "ServerAliveInterval=10",
        "ServerAliveCountMax=4",
        "RemoteCommand=none",
        "ExitOnForwardFailure=no",
    ];
    command.args(&remote.ssh_options).args(own.iter().flat_map(|option| ["-o", option]));
    // A login shell of any kind can parse `exec sh`.
    command.args(["-T", "--", &remote.host, "exec sh"]).kill_on_drop(true);
    // `ssh` stays in playbook's process group, so that it can ask for a password. Ctrl-C must leave
    // the connection up.
    signals::ignore_in_child(&mut command, &[Signal::SIGINT, Signal::SIGQUIT]);
    command
}

impl RemoteShell {
    async fn start_agent(
        mut self,
        remote: &Ssh,
        own: &Binary,
        base: &Path,
        link: &JobLink,
    ) -> Result<(Connection, PathBuf, bool), Failure> {
        // Two machines may have folders of one name.
        let origin = format!("{}/{}", user_identity(), base.display());
        let key = format!("{:.32}", Digest::of(origin.as_bytes()).to_string());
        let installed = self.install(remote, own, (WORKSPACES, &key), link).await?;
        let folder = installed.root.join(MIRROR_TREE).join(base.strip_prefix("/").unwrap_or(base));
        let flags = format!("--far --pulse {}ms", link.run().heartbeat().as_millis());
        self.launch(&installed, &folder, &flags).await?;
        Ok((Connection::new(self.0.into()), installed.root, installed.is_foreign))
    }

    /// Takes the variables of a login, and makes sure that the remote cache has the binary and the
    /// folder `key` in `private`, which only the user can enter.
    async fn install(
        &mut self,
        remote: &Ssh,
        own: &Binary,
        (private, key): (&str, &str),
        link: &JobLink,
    ) -> Result<Installed, Failure> {
        let system = self.evaluate("uname -sm").await?;
        let Some(("Linux", machine)) = system.split_once(' ') else {
            return Err(Failure::system(format!("it runs {system}, and not Linux")));
        };
        self.send_line(TAKE_LOGIN_VARIABLES).await?;
        if self.evaluate("echo $has_variables").await?.is_empty() {
            let why = "its profile ends the shell, as `exit` or `exec tmux` do";
            link.log(
                Level::Warn,
                format!(
                    "Steps on {} lack the PATH and variables of a login, since {why}",
                    remote.host
                ),
            );
        }
        let other =
            Binary::for_architecture(go_architecture(machine), remote.agent_binary.as_deref(), own)
                .map_err(|mismatch| {
                    Failure::system(format!("it {}; {}", mismatch.message, mismatch.hints.concat()))
                })?;
        let binary = other.as_ref().unwrap_or(own);
        let folders = format!(
            "case $XDG_CACHE_HOME in /*) ;; *) XDG_CACHE_HOME=$HOME/.cache ;; esac; \
             top=$XDG_CACHE_HOME/playbook; mkdir -p \"$top\" && cd \"$top\" && \
             mkdir -p {KEPT_FOLDER} {private}/{key} && \
             test -O {KEPT_FOLDER} && test -O {private} && \
             chmod 700 {KEPT_FOLDER} {private} && pwd -P"
        );
        let top = PathBuf::from(self.evaluate(&folders).await?);
        if !top.is_absolute() {
            return Err(Failure::system("it has no cache folder of the user's own"));
        }
        let bin = top.join(KEPT_FOLDER).join(binary.digest()?);
        let root = top.join(private).join(key);
        if self
            .evaluate(&format!("test -d {0} && touch {0} && echo present", quoted(&bin)?))
            .await?
            != "present"
        {
            link.log(Level::Info, format!("Sending playbook itself to {}", remote.host));
            self.upload_binary(binary, &bin).await?;
        }
        Ok(Installed { binary: binary.clone(), is_foreign: other.is_some(), bin, root })
    }

    /// Replaces the shell with playbook's hidden command, in `folder`.
    async fn launch(
        &mut self,
        Installed { binary, bin, .. }: &Installed,
        folder: &Path,
        flags: &str,
    ) -> Result<(), Failure> {
        let folder = quoted(folder)?;
        // With a lower SHLVL, each bash of a step would take itself for the login's, and run
        // `.bashrc`.
        self.send_line(&format!(
            "mkdir -p {folder} && cd {folder} || exit; export SHLVL=2; {}",
            binary.launch_command(bin, flags)?
        ))
        .await
    }

    /// Uploads `binary` to the folder `bin`, which appears only once it is complete. Removes the
    /// binaries that have been unused for a month.
    async fn upload_binary(&mut self, binary: &Binary, bin: &Path) -> Result<(), Failure> {
        let all = quoted(bin.parent().unwrap_or(bin))?;
        let bin = quoted(bin)?;
        let staging =
            quoted(self.evaluate(&format!("mktemp -d {all}/.draft-XXXXXX")).await?.as_ref())?;
        for (file, name) in &binary.files {
            let bytes = fs_err::read(file)?;
            let target = format!("{staging}/{}", quoted(name.as_ref())?);
            let size = bytes.len();
            self.send_line(&format!(
                "echo {ANSWER_PREFIX}go; head -c {size} >{target} && chmod 700 {target} || exit; \
                echo {ANSWER_PREFIX}$(wc -c <{target})"
            ))
            .await?;
            self.answer().await?;
            self.0.input.write_all(&bytes).await?;
            if self.answer().await? != size.to_string() {
                return Err(Failure::system("playbook did not arrive whole"));
            }
        }
        let clean_up = format!(
            "rm -rf {staging}; find {all} -mindepth 1 -maxdepth 1 -mtime +30 -exec rm -rf {{}} +"
        );
        self.evaluate(&format!("mv -T {staging} {bin} 2>/dev/null; {clean_up}")).await.map(drop)
    }

    /// Returns what `script` prints, which is to be one line.
    async fn evaluate(&mut self, script: &str) -> Result<String, Failure> {
        self.send_line(&format!(
            "answer=$( ({script}) </dev/null); printf '\\n{ANSWER_PREFIX}%s\\n' \"$answer\""
        ))
        .await?;
        self.answer().await
    }

    async fn send_line(&mut self, line: &str) -> Result<(), Failure> {
        self.0.input.write_all(format!("{line}\n").as_bytes()).await.map_err(|_| ssh_ended())
    }

    async fn answer(&mut self) -> Result<String, Failure> {
        loop {
            let mut line = Vec::new();
            let read =
                tokio::time::timeout(ANSWER_TIMEOUT, self.0.output.read_until(b'\n', &mut line))
                    .await;
            if read.map_err(|_| Failure::system("its shell does not answer"))?? == 0 {
                return Err(ssh_ended());
            }
            if let Some(answer) = String::from_utf8_lossy(&line).strip_prefix(ANSWER_PREFIX) {
                return Ok(answer.trim_end_matches('\n').into());
            }
        }
    }
}

fn ssh_ended() -> Failure {
    Failure::system("`ssh` has ended")
}

fn quoted(path: &Path) -> Result<String, Failure> {
    Ok(shlex::try_quote(utf8(path)?).map_err(io::Error::other)?.into())
}
