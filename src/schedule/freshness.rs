//! Whether a step has to run, or has done just this work before.

use std::rc::Rc;
use std::time::SystemTime;

use playbook_wire::{Action, Failure, Job, Pull, Returned};

use super::jobs::Learned;
use super::perform::{Ending, Turn};
use super::{Note, Run, Schedule};
use crate::journal::{Entry, Files, Fingerprint, imports};
use crate::mask;
use crate::plan::{Prepared, Task};
use crate::yaml::Node;

pub enum Freshness {
    /// With its earlier result, and why that counts.
    Fresh(Returned, &'static str),
    /// With why it runs.
    Stale(Memo, String),
}

/// What is to be recorded if the step succeeds.
pub struct Memo {
    pub key: String,
    /// `None` for a step that is never skipped.
    fingerprint: Option<Fingerprint>,
    pub began: SystemTime,
}

/// The files of `sources` and of `generates`.
struct Tracked {
    sources: String,
    generated: String,
    /// The first glob of each that matches nothing.
    unmatched: [Option<String>; 2],
}

impl Schedule<'_> {
    pub(super) async fn freshness(
        &self,
        turn: &Turn<'_>,
        run: &Rc<Run>,
        prepared: &Prepared,
        job: &Job,
    ) -> Result<Freshness, Ending> {
        let details = &prepared.details;
        let mut memo = Memo { key: turn.key(), fingerprint: None, began: SystemTime::now() };
        if self.plan.manner.shell || job.environment.background.is_some() {
            return Ok(Freshness::Stale(memo, "it is in the background".into()));
        }
        let globs = [&details.sources[..], &details.generates];
        let mut fingerprint = Fingerprint::of(job, globs);
        if !turn.branch.first_resources.is_empty()
            && let Ok(other) = Box::pin(self.prepare(turn, &turn.branch.first_resources)).await
            && let Some(Task::Job(action)) = &other.task
        {
            fingerprint = Fingerprint::of(
                &other.job(action, self.plan, turn.step).map_err(Failure::from)?,
                globs,
            );
        }
        let tracked = if details.tracks_files() { Some(self.track(prepared).await?) } else { None };
        fingerprint.sources =
            tracked.as_ref().map(|tracked| tracked.sources.clone()).unwrap_or_default();
        if let Some(glob) = tracked.as_ref().and_then(|tracked| tracked.unmatched[0].as_ref()) {
            let why = format!("`{glob}` of its `sources` matches nothing");
            if !self.options.dry {
                self.warn(run, &why);
            }
            memo.fingerprint = Some(fingerprint);
            return Ok(Freshness::Stale(memo, why));
        }

        let resumes = self.options.resume && run.step <= self.plan.finally;
        let (earlier, success) = match &tracked {
            Some(_) => (self.journal.borrow().stamp(&memo.key), "it is up to date"),
            None => (
                self.journal.borrow().recalled(&memo.key).filter(|_| resumes),
                "it succeeded in the last run",
            ),
        };
        // What it left in the container is gone, and later steps may count on that.
        let is_reused = job.route.container.as_ref().is_some_and(|container| container.reuse);
        let why = match earlier {
            _ if tracked.is_none() && !resumes => {
                "it has no `sources` to be up to date with".into()
            }
            _ if self.options.force => "--force is given".into(),
            _ if is_reused && tracked.is_none() => "it is in a reused container".into(),
            None if tracked.is_some() => "it has not succeeded yet".into(),
            None => "it did not succeed in the last run".into(),
            Some(earlier) => match (
                Box::pin(self.change(&earlier, &fingerprint, tracked.as_ref(), run, job)).await,
                earlier.result(),
            ) {
                (Some(why), _) => why,
                (None, None) => "its earlier result cannot be read".into(),
                (None, Some(returned)) => {
                    if tracked.is_some() {
                        self.journal.borrow_mut().record(&memo.key, earlier, false);
                    }
                    return Ok(Freshness::Fresh(returned, success));
                }
            },
        };
        memo.fingerprint = Some(fingerprint);
        Ok(Freshness::Stale(memo, why))
    }

    async fn change(
        &self,
        earlier: &Entry,
        now: &Fingerprint,
        tracked: Option<&Tracked>,
        run: &Rc<Run>,
        job: &Job,
    ) -> Option<String> {
        if let Some(change) = now.change(&earlier.fingerprint) {
            return Some(change.into());
        }
        if let Some(file) = imports::changed(&earlier.imports) {
            return Some(format!("{file}, which it imports, has changed"));
        }
        match tracked {
            Some(Tracked { unmatched: [_, Some(glob)], .. }) => {
                return Some(format!("`{glob}` of its `generates` is missing"));
            }
            Some(tracked) if tracked.generated != earlier.generated => {
                return Some("what it `generates` has changed".into());
            }
            _ => {}
        }
        let mut question = Job { route: job.route.clone(), ..Job::of(Action::Identify) };
        let container = question.route.container.as_mut()?;
        if self.options.dry {
            container.services.iter_mut().for_each(|service| service.container.pull = Pull::Never);
            container.pull = Pull::Never;
        }
        let answer = match self.jobs.start(question, run, None) {
            Ok(ticket) => ticket.end().await,
            Err(failure) => (Err(failure), Learned::default()),
        };
        match answer {
            (Err(failure), _) => Some(format!("its image cannot be checked: {}", failure.message)),
            (_, learned) => {
                (learned.images != earlier.images).then(|| "its image has changed".into())
            }
        }
    }

    async fn track(&self, prepared: &Prepared) -> Result<Tracked, Failure> {
        let (sources, generates) =
            (prepared.details.sources.clone(), prepared.details.generates.clone());
        self.blocking(move || {
            let (mut read, made) = (Files::find(&sources)?, Files::find(&generates)?);
            read.paths.retain(|path| !made.paths.contains(path));
            let unmatched = [&read, &made].map(|files| files.unmatched.first().cloned());
            Ok(Tracked { sources: read.digest()?, generated: made.digest()?, unmatched })
        })
        .await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let done = self
            .jobs
            .unless_stopped(tokio::task::spawn_blocking(work))
            .await
            .ok_or_else(|| Failure::step("it was stopped"))?;
        Ok(done.map_err(std::io::Error::other)??)
    }

    /// Records a success, and gives it as the run's ending.
    pub(super) async fn remember(
        &self,
        memo: Memo,
        run: &Run,
        prepared: &Prepared,
        job: &Job,
        returned: Returned,
        learned: Learned,
    ) -> Ending {
        let holds_secret = match &returned {
            Returned::Data(value) => {
                mask::is_active() && mask::holds_secret(&Node::from_value(&run.span, value))
            }
            Returned::NotData(why) => mask::text(why) != *why,
        };
        let Some(fingerprint) = memo.fingerprint.filter(|_| !holds_secret) else {
            return Ending::Returned(returned, None);
        };
        let mut entry = Entry::default();
        (entry.fingerprint, entry.images) = (fingerprint, learned.images);
        entry.set_result(&returned, &run.span);
        if let Action::Python(function) | Action::Runner { function, .. } = &job.action {
            entry.imports = imports::record(function, learned.imports.as_deref(), memo.began);
        }
        if prepared.details.tracks_files() {
            let generates = prepared.details.generates.clone();
            match self
                .blocking(move || {
                    Files::find(&generates).and_then(|files| Ok((files.digest()?, files.unmatched)))
                })
                .await
            {
                Ok((digest, unmatched)) => {
                    for glob in unmatched {
                        self.warn(run, &format!("`{glob}` of its `generates` matches nothing"));
                    }
                    entry.generated = digest;
                }
                Err(failure) => self.warn(run, &failure.message),
            }
        }
        self.journal.borrow_mut().record(&memo.key, entry, prepared.details.tracks_files());
        Ending::Returned(returned, None)
    }

    fn warn(&self, run: &Run, why: &str) {
        self.observer.note(Note::Log(
            Some(run),
            playbook_wire::Level::Warn,
            &format!("Step {} is never up to date: {why}", run.step),
        ));
    }
}
