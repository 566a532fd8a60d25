//! Runs the command of a `run` secret, for a task or before the first step.

use playbook_format::mask;
use playbook_format::spec::Secret;
use playbook_protocol::{Action, Failure, Job, JobEvent, JobId, Stream};

use super::job_handle::JobEnd;
use super::secrets::Moment;
use crate::plan::Plan;
use crate::policy::Gate;

/// Returns what the script prints, which is masked from here on.
pub(super) async fn output(
    secret: &Secret,
    script: &str,
    plan: &Plan,
    moment: Moment<'_, '_>,
) -> Result<Vec<u8>, Failure> {
    let mut job = Job::of(Action::Script { text: script.into(), shell: None });
    job.set_folder(&secret.folder);
    let Moment::Task(scheduler, info) = moment else { return without_a_task(job, plan).await };
    let JobEnd { outcome, report } = scheduler.jobs.start(job, info, None)?.end().await;
    // The command's stderr may contain the secret, as under `set -x`.
    let mask = plan.run().mask();
    mask.add(&String::from_utf8_lossy(&report.stdout));
    let stderr = mask::Stream::default().pass(mask, report.stderr.into(), true);
    scheduler.events.output(Some(scheduler.events.masked(info)), Stream::Stderr, stderr);
    outcome.map(|_| report.stdout)
}

/// The command's stderr has no task to go to, so it becomes the hint of a failure.
async fn without_a_task(job: Job, plan: &Plan) -> Result<Vec<u8>, Failure> {
    let mut gate = Gate::new(&plan.policy, Vec::new(), Vec::new().into());
    gate.start(JobId(1), None, job)?;
    let mut stdout = Vec::new();
    let mut stderr = Vec::new();
    let outcome = loop {
        match gate.next().await.map(|message| message.event) {
            Some(JobEvent::Output(stream, bytes)) => {
                let kept = if stream == Stream::Stdout { &mut stdout } else { &mut stderr };
                if kept.len() as u64 <= Secret::MAX_BYTES {
                    kept.extend_from_slice(&bytes);
                }
            }
            Some(JobEvent::Done(outcome)) => break outcome,
            Some(_) => {}
            None => break Err(Failure::system("its command was lost")),
        }
    };
    let mask = plan.run().mask();
    mask.add(&String::from_utf8_lossy(&stdout));
    outcome.map(|_| stdout).map_err(|mut failure| {
        let said = mask.text(&String::from_utf8_lossy(&stderr)).into_owned();
        failure.hints.extend(said.trim().lines().next_back().map(Into::into));
        failure
    })
}
