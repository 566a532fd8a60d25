//! From the user's `ssh` to an agent on the far side, which needs only `sh` and its usual tools.
//! We say one line to that shell and wait for its answer, so that it never reads ahead into what
//! follows. Whatever else it prints is passed over.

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
use playbook_system::machine::{go_architecture, this_user};
use playbook_system::run_context::RunContext;
use playbook_system::signals;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::process::Command;

use crate::actions::MIRROR_TREE;
use crate::backends::binary::{Binary, KEPT_FOLDER};
use crate::backends::os_error::OsError;
use crate::backends::transport::{Streams, Transport};

const MARK: &str = "playbook-login ";

/// Long enough for someone to type a password.
const PATIENCE: Duration = Duration::from_mins(5);

/// It ends in the version of the format.
const WORKSPACES: &str = "workspaces-1";

/// Gives the shell the variables of a login, such as a PATH with conda's Python.
const TAKE_LOGIN_VARIABLES: &str = include_str!("take_variables.sh");

pub struct Login {
    pub ssh: Transport,
    pub connection: Connection,
    /// Where the far side keeps its copy of our files.
    pub root: PathBuf,
    /// Whether its agent is another build than ours.
    pub is_foreign: bool,
}

struct Shell(Streams);

pub async fn log_in(remote: &Ssh, base: &Path, link: &JobLink) -> Result<Login, Failure> {
    let own = Binary::own(link.run())?;
    // What `ssh` says at the start may be a prompt to follow. Later it only tells why it ended.
    let is_starting = Arc::new(AtomicBool::new(true));
    let (shows, shown_to) = (Arc::clone(&is_starting), link.clone());
    let hear = move |line: &str| {
        if shows.load(Relaxed) {
            shown_to.log(Level::Info, line);
        }
        true
    };
    let (mut ssh, streams) =
        Transport::start(&mut command(remote, link.run()), hear).map_err(|error| {
            Failure::system(format!("cannot start `ssh`: {error}")).hint("install OpenSSH's client")
        })?;
    let started = Shell(streams).start_agent(remote, &own, base, link).await;
    let has_logged_in = started.is_ok();
    let why = match started {
        Ok((mut connection, root, is_foreign)) => {
            if connection.greeted(link).await? {
                is_starting.store(false, Relaxed);
                ssh.forget_words();
                return Ok(Login { ssh, connection, root, is_foreign });
            }
            "playbook does not start there".into()
        }
        Err(failure) => failure.message,
    };
    let said = ssh.last_words().await;
    let why = said.lines().last().map_or(why.clone(), |last| format!("{why}: {last}"));
    let hint = if has_logged_in && OsError::PermissionDenied.is_named_in(&why) {
        "its cache folder allows no programs: in your profile there, set XDG_CACHE_HOME to one that does".into()
    } else {
        format!("check that `ssh {} sh` works", remote.host)
    };
    Err(Failure::system(format!("cannot work on {}: {why}", remote.host)).hint(hint))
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
    // A login shell of any kind can read this much.
    command.args(["-T", "--", &remote.host, "exec sh"]).kill_on_drop(true);
    // `ssh` stays in our process group, to ask for a password. Ctrl-C must leave the connection up.
    signals::ignore_in_child(&mut command, &[Signal::SIGINT, Signal::SIGQUIT]);
    command
}

impl Shell {
    async fn start_agent(
        mut self,
        remote: &Ssh,
        own: &Binary,
        base: &Path,
        link: &JobLink,
    ) -> Result<(Connection, PathBuf, bool), Failure> {
        let system = self.ask("uname -sm").await?;
        let Some(("Linux", machine)) = system.split_once(' ') else {
            return Err(Failure::system(format!("it runs {system}, and not Linux")));
        };
        self.say(TAKE_LOGIN_VARIABLES).await?;
        if self.ask("echo $has_variables").await?.is_empty() {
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

        // Two machines may have folders of one name.
        let origin = format!("{}/{}", this_user(), base.display());
        let key = format!("{:.32}", Digest::of(origin.as_bytes()).to_string());
        let folders = format!(
            "case $XDG_CACHE_HOME in /*) ;; *) XDG_CACHE_HOME=$HOME/.cache ;; esac; \
             top=$XDG_CACHE_HOME/playbook; mkdir -p \"$top\" && cd \"$top\" && \
             mkdir -p {KEPT_FOLDER} {WORKSPACES}/{key} && \
             test -O {KEPT_FOLDER} && test -O {WORKSPACES} && \
             chmod 700 {KEPT_FOLDER} {WORKSPACES} && pwd -P"
        );
        let top = PathBuf::from(self.ask(&folders).await?);
        if !top.is_absolute() {
            return Err(Failure::system("it has no cache folder of the user's own"));
        }
        let (bin, root) =
            (top.join(KEPT_FOLDER).join(binary.digest()?), top.join(WORKSPACES).join(key));
        if self.ask(&format!("test -d {0} && touch {0} && echo present", quoted(&bin)?)).await?
            != "present"
        {
            link.log(Level::Info, format!("Sending playbook itself to {}", remote.host));
            self.send(binary, &bin).await?;
        }
        let folder = quoted(&root.join(MIRROR_TREE).join(base.strip_prefix("/").unwrap_or(base)))?;
        // Below that level, each bash of a step would take itself for the login's, and run `.bashrc`.
        self.say(&format!(
            "mkdir -p {folder} && cd {folder} || exit; export SHLVL=2; {}",
            binary
                .launch(&bin, &format!("--far --pulse {}ms", link.run().heartbeat().as_millis()))?
        ))
        .await?;
        Ok((Connection::new(self.0.into()), root, other.is_some()))
    }

    /// Its folder appears only once it is whole. Those that no one has used for a month go.
    async fn send(&mut self, binary: &Binary, bin: &Path) -> Result<(), Failure> {
        let (bin, all) = (quoted(bin)?, quoted(bin.parent().unwrap_or(bin))?);
        let draft = quoted(self.ask(&format!("mktemp -d {all}/.draft-XXXXXX")).await?.as_ref())?;
        for (file, name) in &binary.files {
            let (bytes, target) =
                (fs_err::read(file)?, format!("{draft}/{}", quoted(name.as_ref())?));
            let size = bytes.len();
            self.say(&format!(
                "echo {MARK}go; head -c {size} >{target} && chmod 700 {target} || exit; \
                echo {MARK}$(wc -c <{target})"
            ))
            .await?;
            self.answer().await?;
            self.0.input.write_all(&bytes).await?;
            if self.answer().await? != size.to_string() {
                return Err(Failure::system("playbook did not arrive whole"));
            }
        }
        let tidy = format!(
            "rm -rf {draft}; find {all} -mindepth 1 -maxdepth 1 -mtime +30 -exec rm -rf {{}} +"
        );
        self.ask(&format!("mv -T {draft} {bin} 2>/dev/null; {tidy}")).await.map(drop)
    }

    /// Returns what `script` prints, which is to be one line.
    async fn ask(&mut self, script: &str) -> Result<String, Failure> {
        self.say(&format!("answer=$( ({script}) </dev/null); printf '\\n{MARK}%s\\n' \"$answer\""))
            .await?;
        self.answer().await
    }

    async fn say(&mut self, line: &str) -> Result<(), Failure> {
        self.0.input.write_all(format!("{line}\n").as_bytes()).await.map_err(|_| ended())
    }

    async fn answer(&mut self) -> Result<String, Failure> {
        loop {
            let mut line = Vec::new();
            let read =
                tokio::time::timeout(PATIENCE, self.0.output.read_until(b'\n', &mut line)).await;
            if read.map_err(|_| Failure::system("its shell does not answer"))?? == 0 {
                return Err(ended());
            }
            if let Some(answer) = String::from_utf8_lossy(&line).strip_prefix(MARK) {
                return Ok(answer.trim_end_matches('\n').into());
            }
        }
    }
}

fn ended() -> Failure {
    Failure::system("`ssh` has ended")
}

fn quoted(path: &Path) -> Result<String, Failure> {
    Ok(shlex::try_quote(utf8(path)?).map_err(io::Error::other)?.into())
}
