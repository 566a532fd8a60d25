//! Has another agent run a job, and passes its events and signals along.

use std::io;

use playbook_wire::{Event, Job, JobId, Outcome, Report, Request, Signal};

use crate::channel::{Connection, Link};

const STEP: JobId = JobId(0);
const WIND_DOWN: JobId = JobId(1);

/// Runs `job` as the only one of that agent. `watch` sees its output. `None` if the agent went
/// away first, or was given up after `Kill`.
pub async fn relay(
    connection: &mut Connection,
    job: Job,
    link: &Link,
    mut watch: impl FnMut(&[u8]),
) -> io::Result<Option<Outcome>> {
    connection.send(Request::Start(STEP, Box::new(job)))?;
    let (mut outcome, mut passed_on) = (None, None);
    loop {
        let next = async {
            link.room().await;
            connection.next().await
        };
        tokio::select! {
            biased;
            signal = link.signal_after(passed_on) => {
                if signal == Signal::Kill {
                    return Ok(None);
                }
                passed_on = Some(signal);
                connection.send(Request::Signal(if outcome.is_some() { WIND_DOWN } else { STEP }, signal))?;
            }
            report = next => match report? {
                // Python may still print as it exits, so the step's end waits for the agent's.
                Some(Report { job: STEP, event: Event::Done(done) }) => {
                    outcome = Some(done);
                    connection.send(Request::Finish(WIND_DOWN, passed_on))?;
                }
                Some(Report { event: Event::Done(_), .. }) | None => return Ok(outcome),
                // What runs in a container starts no other, so it has nothing to be reviewed.
                Some(Report { event: Event::Review(_), .. }) => {}
                Some(Report { event, .. }) => {
                    if let Event::Output(_, bytes) = &event {
                        watch(bytes);
                    }
                    link.emit(event);
                }
            },
        }
    }
}
