//! `sys_run`.

use futures_util::StreamExt;
use playbook_wire::{Cause, Event, Failure, OneOff, Stream, Value};

use super::{Done, mapping, watched};
use crate::channel::Link;
use crate::docker::Created;
use crate::route::Containers;

/// How much of its stdout is its result.
const MAX_KEPT: usize = 1 << 20;

pub async fn run(one_off: &OneOff, containers: &Containers, link: &Link) -> Done {
    let machine = containers.machine(one_off.host.as_deref(), link).await?;
    let mut service = one_off.service.clone();
    super::settle_image(&mut service.container, &machine.engine, containers, link).await?;
    let container = containers.create_for_the_run(&machine, &service, link).await?;
    let ended = watched(&machine.engine, link, follow(&container, one_off.is_quiet, link)).await;
    if link.signal().is_some() {
        let _ = link.until_killed().unless_signalled(container.halt()).await;
    }
    match ended? {
        (0, stdout) => Ok((
            String::new(),
            mapping([("stdout", Value::Text(String::from_utf8_lossy(&stdout).into()))]),
        )),
        (code, _) => Err(Failure::step(format!("the container ended with exit code {code}"))
            .cause(Cause::Exit(code.try_into().unwrap_or(u8::MAX)))),
    }
}

/// Returns its exit code, and the start of its stdout.
async fn follow(
    container: &Created,
    is_quiet: bool,
    link: &Link,
) -> Result<(i64, Vec<u8>), Failure> {
    let (mut pipes, mut stdout) = (container.start(false).await?, Vec::new());
    while let Some((stream, bytes)) = pipes.output.next().await.transpose()? {
        if stream == Stream::Stdout {
            stdout.extend(bytes.iter().take(MAX_KEPT - stdout.len()));
        }
        if stream == Stream::Stderr || !is_quiet {
            link.emit(Event::Output(stream, bytes));
            link.room().await;
        }
    }
    Ok((container.exit_code().await?, stdout))
}
