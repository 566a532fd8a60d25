//! Whether a step has to run, or has done just this work before.

use std::fs::{File, TryLockError};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use playbook_wire::{Action, Change, Delivery, Failure, Job, Keep, Level, Pull, Value};

use super::jobs::Learned;
use super::perform::{Ending, Turn};
use super::{Note, Run, Schedule};
use crate::docker::Reference;
use crate::journal::{Entry, Files, Fingerprint, Known, imports};
use crate::plan::{Prepared, Task};
use crate::spec::OnFailure;
use crate::yaml::Node;
use crate::{folders, mask};

const LOCK_POLL: Duration = Duration::from_millis(50);

pub enum Freshness {
    /// With its earlier result, and why that counts.
    Fresh(Value, &'static str),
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

/// The file that `job` writes anew, or without `anew` the one that it edits.
pub fn edited_file(job: &Job, anew: bool) -> Option<PathBuf> {
    let Action::File(edit) = &job.action else { return None };
    let cwd = folders::locate(".".as_ref(), job.environment.cwd.as_deref().unwrap_or("."));
    (matches!(edit.change, Change::Write { .. }) == anew).then(|| folders::locate(&cwd, &edit.path))
}

/// The name in full of the image that `job` makes.
pub fn made_image(job: &Job) -> Option<String> {
    let name = match &job.action {
        Action::Deliver { work: Delivery::Build(build), .. } => build.image.as_ref(),
        _ => job.keep.commit.as_ref().map(|commit| &commit.image),
    };
    Some(Reference::parse(name?).to_string())
}

fn used_images(job: &Job) -> Vec<String> {
    let mut names: Vec<_> = job
        .route
        .container
        .iter()
        .flat_map(playbook_wire::Container::with_services)
        .map(|container| container.image.clone())
        .collect();
    if let Action::Deliver { work, .. } = &job.action {
        names.extend(match work {
            Delivery::Build(build) => crate::docker::Dockerfile::bases(build),
            Delivery::Push(push) => push.images.clone(),
            Delivery::Remove(removal) => removal.images.clone(),
            Delivery::Tag(tag) => vec![tag.image.clone()],
            Delivery::Run(one_off) => vec![one_off.service.container.image.clone()],
            Delivery::Deploy(deploy) => {
                deploy.containers().map(|container| container.image.clone()).collect()
            }
            Delivery::Save(_) | Delivery::Login(_) => Vec::new(),
        });
    }
    names
}

impl Schedule<'_> {
    /// Two runs that made the same files at once could each stamp the other's as its own.
    pub(super) async fn wait_for_other_runs(
        &self,
        turn: &Turn<'_>,
        run: &Run,
        prepared: &Prepared,
    ) -> Result<Option<File>, Failure> {
        let is_stamped = prepared.details.tracks_files() && prepared.details.background.is_none();
        let Some(file) = is_stamped.then(|| self.journal.borrow().lock_file(&turn.key())).flatten()
        else {
            return Ok(None);
        };
        let is_taken = || matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        if is_taken() {
            let why = format!("Step {} waits for another run, which is at the same step", run.step);
            self.observer.note(Note::Log(Some(run), Level::Info, &why));
            let wait = async {
                while is_taken() {
                    tokio::time::sleep(LOCK_POLL).await;
                }
            };
            self.jobs.unless_stopped(wait).await.ok_or_else(|| Failure::step("it was stopped"))?;
        }
        Ok(Some(file))
    }

    fn fingerprint(&self, prepared: &Prepared, job: &Job) -> Result<Fingerprint, Failure> {
        let details = &prepared.details;
        let globs = [&details.sources[..], &details.generates];
        let context =
            self.plan.comparable(&prepared.context).map(|context| context.to_wire()).transpose()?;
        let mut fingerprint = Fingerprint::of(job, context.as_ref().unwrap_or(&job.context), globs);
        fingerprint.expects_failure = details.on_failure == OnFailure::Expect;
        Ok(fingerprint)
    }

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
        let mut fingerprint = self.fingerprint(prepared, job)?;
        if !turn.branch.first_resources.is_empty()
            && let Ok(other) = Box::pin(self.prepare(turn, &turn.branch.first_resources)).await
            && let Some(Task::Job(action)) = &other.task
        {
            fingerprint = self.fingerprint(
                &other,
                &other.job(action, self.plan, turn.step).map_err(Failure::from)?,
            )?;
        }
        let tracked = if details.tracks_files() {
            Some(self.track(prepared, &memo.key).await?)
        } else {
            None
        };
        fingerprint.sources =
            tracked.as_ref().map(|tracked| tracked.sources.clone()).unwrap_or_default();
        if let Some(glob) = tracked.as_ref().and_then(|tracked| tracked.unmatched[0].as_ref()) {
            let aside =
                if details.cwd.is_some() { " (globs do not start from its `cwd`)" } else { "" };
            let why = format!("`{glob}` of its `sources` matches nothing{aside}");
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
            _ if edited_file(job, false)
                .is_some_and(|path| self.rewritten.borrow().contains(&path)) =>
            {
                "an earlier step writes its file anew".into()
            }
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
        if job
            .keep
            .artifacts
            .as_ref()
            .is_some_and(|artifacts| !std::path::Path::new(&artifacts.folder).exists())
        {
            return Some("its `artifacts` are gone".into());
        }
        let is_remade =
            |name: &String| self.remade.borrow().contains(&Reference::parse(name).to_string());
        if let Some(name) =
            self.options.dry.then(|| used_images(job)).into_iter().flatten().find(is_remade)
        {
            return Some(format!("an earlier step may change {name}"));
        }
        let (action, why) = match &job.action {
            Action::Deliver { work, .. } => (
                Action::Deliver { work: work.clone(), only_identify: true },
                "its images or files have changed",
            ),
            _ => {
                job.route.container.as_ref().map(|_| (Action::Identify, "its image has changed"))?
            }
        };
        if self.options.dry && !(job.route.remote.is_none() && job.route.slurm.is_none()) {
            return Some("its image is checked only in the run".into());
        }
        let keep = Keep { artifacts: None, commit: job.keep.commit.clone() };
        let mut question = Job { route: job.route.clone(), keep, ..Job::of(action) };
        if let Some(container) = question.route.container.as_mut().filter(|_| self.options.dry) {
            container.services.iter_mut().for_each(|service| service.container.pull = Pull::Never);
            container.pull = Pull::Never;
        }
        let answer = match self.jobs.start(question, run, None) {
            Ok(ticket) => ticket.end().await,
            Err(failure) => (Err(failure), Learned::default()),
        };
        match answer {
            (Err(failure), _) => Some(format!("its image cannot be checked: {}", failure.message)),
            (_, learned) => (learned.images != earlier.images).then(|| why.into()),
        }
    }

    async fn track(&self, prepared: &Prepared, key: &str) -> Result<Tracked, Failure> {
        let (sources, generates) =
            (prepared.details.sources.clone(), prepared.details.generates.clone());
        let digests = self.journal.borrow().digests_path(key);
        self.blocking(move || {
            let mut known = Known::open(digests);
            let (mut read, made) = (Files::find(&sources)?, Files::find(&generates)?);
            read.paths.retain(|path| !made.paths.contains(path));
            let unmatched = [&read, &made].map(|files| files.unmatched.first().cloned());
            let tracked = Tracked {
                sources: read.digest(&mut known)?,
                generated: made.digest(&mut known)?,
                unmatched,
            };
            known.save();
            Ok(tracked)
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
        returned: Value,
        learned: Learned,
    ) -> Ending {
        let holds_secret =
            mask::is_active() && mask::holds_secret(&Node::from_value(&run.span, &returned));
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
                    Files::find(&generates).and_then(|files| {
                        Ok((files.digest(&mut Known::default())?, files.unmatched))
                    })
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
            Level::Warn,
            &format!("Step {} is never up to date: {why}", run.step),
        ));
    }
}
