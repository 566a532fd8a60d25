//! The process that a scheduler's job starts. It connects to the back end, starts the agent, and
//! carries the agent's streams, as `srun` does under Slurm.

use std::io;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
use std::net::{Ipv4Addr, TcpListener};
use std::ops::RangeInclusive;
use std::path::Path;
use std::pin::pin;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use playbook_net::pinned;
use playbook_net::pinned::PinnedStream;
use playbook_protocol::{Stream, frame};
use playbook_system::gpu::Visibility;
use playbook_system::run_context::RunContext;
use playbook_system::{machine, random, signals, socket};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout};
use tokio_util::io::ReaderStream;

use super::wire;
use super::wire::{Node, Report, Start, Ticket};
use crate::backends::node::SHELL_ARGUMENTS;
use crate::serve::stop_signal;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// How often a connection is tried that the back end drops, as it does when thousands of ranks
/// connect at once.
const MAX_ATTEMPTS: u32 = 5;
/// These ports are below those that Linux gives to outgoing connections.
const MEETING_PORTS: RangeInclusive<u16> = 20_000..=29_999;
/// How long the script gets to end by itself once its input has ended, and how long its output is
/// awaited after its exit.
const LINGER: Duration = Duration::from_secs(1);
const CHUNK: usize = 64 << 10;
const MAX_LINE: u64 = 4 << 10;

/// The variables with which schedulers describe a job and its node, by the starts of their names.
/// Where the job has one, the run's variable of that name does not replace it.
const JOB_VARIABLES: [&str; 15] = [
    "_CONDOR_",
    "FLUX_",
    "HOSTNAME",
    "JOB_",
    "LSB_",
    "NHOSTS",
    "NSLOTS",
    "OAR_",
    "OMP_NUM_THREADS",
    "PBS_",
    "PE_",
    "QUEUE",
    "SGE_",
    "SLURM_",
    "TMP",
];

/// Runs the job that the file `ticket` belongs to. Returns once its agent has ended.
pub async fn relay(ticket: &Path, run: &RunContext) -> io::Result<()> {
    let (mut stream, start) = connect(take_ticket(ticket)?).await?;
    let signalled = stop_signal(true)?;
    let mut child = spawn(&start, run).map_err(|error| {
        let folder = start.folder.display();
        let fix = "the nodes must see the working directory";
        io::Error::other(format!("cannot start a shell in {folder}: {error}; {fix}"))
    })?;
    let (Some(stdin), Some(stdout), Some(stderr), Some(pid)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take(), child.id())
    else {
        return Err(BrokenPipe.into());
    };
    wire::send(&mut stream, &Report::Node(describe_node(run))).await?;
    let (requests, mut reports) = tokio::io::split(stream);
    let (status, was_stopped) = {
        let mut output = pin!(forward_output(stdout, stderr, &mut reports));
        // The input stays open after a signal, since its end would kill the step without grace.
        let mut input = pin!(forward_input(requests, stdin));
        let mut end = pin!(async {
            tokio::select! {
                biased;
                () = signalled => {}
                status = child.wait() => return (status, false),
                () = &mut input => {}
            }
            let _ = killpg(Pid::from_raw(pid.cast_signed()), Signal::SIGTERM);
            (child.wait().await, true)
        });
        tokio::select! {
            () = &mut output => end.await,
            ended = &mut end => {
                // A daemon that `setup` has started may hold the streams open.
                let _ = tokio::time::timeout(LINGER, output).await;
                ended
            }
        }
    };
    let status = status?;
    // Without an exit, the back end asks the scheduler why the job has ended.
    if status.code().is_some() && (status.success() || !was_stopped) {
        wire::send(&mut reports, &Report::Exit(status.success())).await?;
    }
    reports.shutdown().await
}

/// Reads the ticket and removes it, since it serves only once.
fn take_ticket(path: &Path) -> io::Result<Ticket> {
    let bytes = fs_err::read(path).map_err(|error| {
        io::Error::other(format!("this job has run before, or its run has ended: {error}"))
    })?;
    let _ = std::fs::remove_file(path);
    frame::from_bytes(&bytes)
}

async fn connect(ticket: Ticket) -> io::Result<(PinnedStream, Start)> {
    let mut errors = Vec::new();
    for host in &ticket.hosts {
        for attempt in 1..=MAX_ATTEMPTS {
            let connected = tokio::time::timeout(CONNECT_TIMEOUT, connect_to(host, &ticket)).await;
            let error = match connected.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
                Ok(connected) => return Ok(connected),
                Err(error) => error,
            };
            let was_dropped = matches!(error.kind(), ConnectionReset | UnexpectedEof | BrokenPipe);
            if !was_dropped || attempt == MAX_ATTEMPTS {
                errors.push(format!("at {host}, port {}: {error}", ticket.port));
                break;
            }
            tokio::time::sleep(Duration::from_millis(random::number() % 500) * attempt).await;
        }
    }
    Err(io::Error::other(format!(
        "cannot reach playbook {}; if its run still goes on, set `address` under `slurm`, or \
         `address` and `ports` under `remote`, to what the nodes can reach",
        errors.join("; nor ")
    )))
}

async fn connect_to(host: &str, ticket: &Ticket) -> io::Result<(PinnedStream, Start)> {
    let stream = TcpStream::connect((host, ticket.port)).await?;
    stream.set_nodelay(true)?;
    socket::keep_alive(&stream)?;
    let mut stream = pinned::connect(stream, &ticket.key, &ticket.listener).await?;
    let start = wire::receive(&mut stream).await?;
    Ok((stream, start))
}

fn describe_node(run: &RunContext) -> Node {
    let host = machine::host_name();
    // Jobs that share a node start their searches at different ports.
    let skipped = usize::try_from(random::number()).unwrap_or_default() % MEETING_PORTS.len();
    let mut ports = MEETING_PORTS.skip(skipped).chain(MEETING_PORTS);
    let free_port = ports.find(|port| TcpListener::bind((Ipv4Addr::UNSPECIFIED, *port)).is_ok());
    Node {
        name: run.var("SLURMD_NODENAME").unwrap_or_else(|| host.clone()),
        host,
        free_port: free_port.unwrap_or(*MEETING_PORTS.start()),
    }
}

fn spawn(start: &Start, run: &RunContext) -> io::Result<Child> {
    let mut command = run.command("/bin/sh");
    for (name, value) in &start.variables {
        let text = name.to_string_lossy();
        let is_jobs_own =
            JOB_VARIABLES.iter().any(|own| text.starts_with(own)) && run.var_os(&text).is_some();
        if !is_jobs_own && !Visibility::VARIABLES.contains(&&*text) {
            command.env(name, value);
        }
    }
    command.args(SHELL_ARGUMENTS).arg(&start.script);
    command.current_dir(&start.folder).env("PWD", &start.folder);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // The group lets one signal reach all that `setup` has started.
    command.process_group(0);
    signals::send_on_parent_death(&mut command, Signal::SIGTERM);
    command.spawn()
}

/// Resolves a moment after the back end has hung up or is gone. An agent ends with its input, but a
/// `setup` does not.
async fn forward_input(mut requests: impl AsyncRead + Unpin, mut stdin: ChildStdin) {
    let _ = tokio::io::copy(&mut requests, &mut stdin).await;
    drop(stdin);
    tokio::time::sleep(LINGER).await;
}

/// Sends stdout in chunks and stderr in lines. Both are read to their ends even if the back end is
/// gone, so that the agent never blocks.
async fn forward_output(
    stdout: ChildStdout,
    stderr: ChildStderr,
    reports: &mut (impl AsyncWrite + Unpin),
) {
    let chunks = ReaderStream::with_capacity(stdout, CHUNK)
        .filter_map(|chunk| async move { Some(Report::Output(Stream::Stdout, chunk.ok()?)) });
    let lines = futures_util::stream::unfold(BufReader::new(stderr), |mut stderr| async move {
        let mut line = Vec::new();
        let length = (&mut stderr).take(MAX_LINE).read_until(b'\n', &mut line).await.ok()?;
        (length > 0).then(|| (Report::Output(Stream::Stderr, Bytes::from(line)), stderr))
    });
    let mut output = pin!(futures_util::stream::select(chunks, lines));
    let mut is_connected = true;
    while let Some(report) = output.next().await {
        is_connected = is_connected && wire::send(reports, &report).await.is_ok();
    }
}
