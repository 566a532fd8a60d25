//! A launcher whose scheduler is this machine: a job is a background process, and its id is the
//! process's. Replace the three commands with those of your scheduler.

use playbook_sdk::launcher::{Job, JobState, Launcher, Submission};
use playbook_sdk::process::{Captured, Command};
use playbook_sdk::{Result, bail};

playbook_sdk::export!(include_str!("../plugin.json"), launcher: Background);

struct Background;

impl Launcher for Background {
    fn submit(job: &Job) -> Result<Submission> {
        if let Some(queue) = &job.queue {
            bail!("there is no queue `{queue}`");
        }
        let started = shell(
            r#"setsid "$1" >"$2" 2>&1 & echo $!"#,
            &[&job.script, &job.log],
        )?;
        if started.exit_code != 0 {
            bail!("the job was refused: {}", started.stderr_text());
        }
        Ok(Submission::Queued(started.stdout_text().trim().into()))
    }

    fn status(id: &str) -> Result<JobState> {
        Ok(match shell(r#"kill -0 "$1""#, &[id])?.exit_code {
            0 => JobState::Running,
            _ => JobState::Ended("its process is gone".into()),
        })
    }

    /// The exit code is ignored, since a job that has ended already is no failure.
    fn cancel(id: &str) -> Result<()> {
        shell(r#"kill "$1""#, &[id]).map(drop)
    }
}

/// Runs `script`. The `values` are its arguments, so that the shell never reads them as code.
fn shell(script: &str, values: &[&str]) -> Result<Captured> {
    Command::new("sh", &[&["-c", script, "sh"], values].concat()).capture()
}

#[test]
fn the_id_is_what_the_scheduler_prints() {
    playbook_sdk::testing::on_capture(|_| Ok(Captured::new(0, "42\n", "")));
    assert_eq!(
        Background::submit(&Job::default()),
        Ok(Submission::Queued("42".into()))
    );
}
