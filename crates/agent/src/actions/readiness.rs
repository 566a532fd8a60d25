//! Reports to the driver when a background step is ready. The check runs where the step does, so
//! that the step's own network and files count.

use std::future::pending;
use std::time::Duration;

use playbook_protocol::{Failure, JobEvent, ProcessOptions, Ready};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;

use super::http_check::{await_http, check_http};
use super::port::await_port;
use super::process_env::ProcessEnv;

const POLL: Duration = Duration::from_millis(50);

/// Emits `JobEvent::Ready` once the step is ready. Resolves only if the step fails to get ready.
pub async fn watch_readiness(options: &ProcessOptions, link: &JobLink) -> Failure {
    let Some(ready) = options.background.as_ref().and_then(|background| background.ready.as_ref())
    else {
        return pending().await;
    };
    let mut missing = String::new();
    match tokio::time::timeout(ready.timeout, check(ready, options, &mut missing, link.run())).await
    {
        Ok(Ok(())) => link.emit(JobEvent::Ready),
        Ok(Err(failure)) => return failure,
        Err(_) => {
            let message = format!(
                "it is not ready after {}: {missing}",
                humantime::format_duration(ready.timeout)
            );
            return Failure::step(message).hint("for more time, raise `timeout` under `ready`");
        }
    }
    pending().await
}

async fn check(
    ready: &Ready,
    options: &ProcessOptions,
    missing: &mut String,
    run: &RunContext,
) -> Result<(), Failure> {
    for &port in &ready.ports {
        *missing = format!("nothing listens on port {port}");
        let host = tokio::select! {
            reached = await_port("127.0.0.1", port) => reached.map(|_| "127.0.0.1")?,
            reached = await_port("::1", port) => reached.map(|_| "::1")?,
        };
        if let Some((_, path)) = ready.request().filter(|(asked, _)| *asked == port) {
            let check = || async { Ok(check_http(host, port, path).await) };
            Box::pin(await_http(port, path, missing, check)).await?;
        }
    }
    let Some([name, arguments @ ..]) = ready.run.as_deref() else { return Ok(()) };
    *missing = "its `run` does not succeed".into();
    let env = ProcessEnv::resolve(options, run)?;
    let program = env.find(name, &env.cwd);
    let program = program.ok_or_else(|| {
        Failure::step(format!("there is no program `{name}` to tell whether it is ready"))
    })?;
    loop {
        let mut command = env.command_in_cwd(&program);
        command.argv.extend(arguments.iter().map(Into::into));
        let (mut child, mut tree) = command.spawn()?;
        // A check that hangs is killed when this future is dropped.
        tree.set_kill_on_drop(true);
        if child.wait().await?.success() {
            return Ok(());
        }
        drop(tree);
        tokio::time::sleep(POLL).await;
    }
}
