//! Reaches an engine at `ssh://` as the Docker CLI does: through the user's `ssh`, which runs
//! `docker system dial-stdio` on the remote machine.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use anyhow::Context;
use hyper::Uri;
use nix::sys::signal::Signal;
use playbook_system::run_context::RunContext;
use playbook_system::signals;
use tokio::process::Child;

pub fn arguments(url: &str) -> anyhow::Result<Vec<String>> {
    let uri: Uri = url.parse().ok().context("write it like `ssh://USER@HOST:PORT`")?;
    let authority = uri.authority().context("it names no host")?;
    // A command or forwarding in the user's configuration is meant for other logins, so it is
    // turned off, as `scp` does.
    let options = ["ConnectTimeout=15", "RemoteCommand=none", "ClearAllForwardings=yes"];
    let options = options.into_iter().flat_map(|option| ["-o", option]);
    let mut arguments: Vec<_> = std::iter::once("-T").chain(options).map(String::from).collect();
    if let Some((user, _)) = authority.as_str().rsplit_once('@') {
        arguments.extend(["-l".into(), user.into()]);
    }
    arguments.extend(authority.port().into_iter().flat_map(|port| ["-p".into(), port.to_string()]));
    arguments.extend(["--", authority.host().trim_matches(['[', ']']), "docker"].map(Into::into));
    if uri.path() != "/" {
        arguments.push(shlex::try_quote(&format!("--host=unix://{}", uri.path()))?.into());
    }
    arguments.extend(["system", "dial-stdio"].map(Into::into));
    Ok(arguments)
}

/// Starts `ssh`, and returns the connection through it. `ssh` exits once the connection is dropped.
pub fn dial(arguments: &[String], run: &RunContext) -> io::Result<(tokio::net::UnixStream, Child)> {
    let (parent_end, child_end) = UnixStream::pair()?;
    parent_end.set_nonblocking(true)?;
    let mut command = run.command("ssh");
    command
        .args(arguments)
        .stdin(OwnedFd::from(child_end.try_clone()?))
        .stdout(OwnedFd::from(child_end));
    // Ctrl-C must not close the connection, which is still needed to stop the container.
    signals::ignore_in_child(&mut command, &[Signal::SIGINT]);
    let ssh = command.stderr(Stdio::piped()).spawn();
    let ssh = ssh.map_err(|error| io::Error::other(format!("cannot start `ssh`: {error}")))?;
    Ok((tokio::net::UnixStream::from_std(parent_end)?, ssh))
}
