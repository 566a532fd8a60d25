//! Stores a task that has succeeded. The task ends only afterwards, so no later step edits its files
//! meanwhile.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use playbook_cache::{Cache, Entry, Error, Maker, RawPath};
use playbook_format::spec::StepOptions;
use playbook_protocol::{Digest, Failure, Job, Level, ProbeSubject};
use playbook_system::machine;

use super::extras::{Fate, Habits, replaced_first};
use super::key::{Findings, Shape, portable_names, settle};
use super::modes;
use super::outputs::Item;
use super::reads::EarlierOutputs;
use super::scope::Scope;
use super::standing::consulted_outputs;
use super::tree::Tree;
use super::{SharedTask, Writer};
use crate::reuse::{describe_files, name_of};
use crate::schedule::reuse::inputs::Inputs;
use crate::schedule::reuse::{PendingTask, SuccessfulAttempt};
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::{FileStat, Items, Part, Success};

/// What must be known before a task runs, for the task to be stored afterwards.
pub struct Upload {
    lookup: Digest,
    pub(super) writer: Rc<Writer>,
    pub(super) sources: Arc<Scope>,
    /// The links that stood among the outputs. They are the user's, and the task writes through them.
    pub(super) links: Arc<BTreeMap<PathBuf, Metadata>>,
    /// The description of each file among the outputs that the task may read.
    read: BTreeMap<PathBuf, String>,
    /// The other files among the outputs, unless the task is sure to replace them all unread.
    earlier: Cell<Option<io::Result<EarlierOutputs>>>,
}

/// Why a task is not stored.
pub enum Refusal {
    Task(String),
    Cache(io::Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable(error) => Self::Cache(error),
            other => Self::Task(other.to_string()),
        }
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::Task(failure.message)
    }
}

pub fn refuse<T>(why: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal::Task(why.into()))
}

/// Whether the modes of `outputs` come from this machine's umask alone.
fn follows_umask<'a>(
    mut outputs: impl Iterator<Item = &'a Item>,
    inputs: &Inputs,
    job: &Job,
) -> bool {
    let umask = machine::umask();
    let has_only_known_commands =
        || Habits::of_script(job, &inputs.location).usual == Some(Fate::Stays);
    inputs.location.is_on_host()
        && !inputs.code.handles_modes()
        && job.keep.artifacts.as_ref().is_none_or(|artifacts| artifacts.modes.is_none())
        && (!modes::is_private(umask) || has_only_known_commands())
        && outputs.all(|item| modes::is_usual(&item.metadata, umask))
}

impl Scheduler<'_> {
    fn writable_cache(&self) -> Option<&Cache> {
        let is_closed = self.plan.mode.only_reads_cache || self.sharing.refuses_writes.get();
        self.cache().filter(|_| !is_closed)
    }

    /// Call this just before the task runs, and read none of its outputs afterwards. Returns `None`
    /// if the task will not be stored.
    pub(in crate::schedule) async fn prepare_upload(
        &self,
        pending: &PendingTask,
        options: &StepOptions,
        job: &Job,
    ) -> Option<Upload> {
        self.writable_cache()?;
        let PendingTask { inputs, shared, writer, .. } = pending;
        let (shared, writer): (&SharedTask, _) = shared.as_ref().zip(writer.clone())?;
        if !inputs.sources.unmatched.is_empty() {
            return None;
        }
        let sources = Arc::new(Scope::of(&self.source_patterns(options, job)));
        let outputs = Arc::clone(&writer.scope);
        let lookup = self.lookup_key(shared, inputs, [&outputs, &sources]).await.ok()?;
        let consulted = consulted_outputs(inputs, job, &outputs);
        let is_replaced = replaced_first(job, &inputs.location);
        let may_be_read = |name: &&PathBuf| {
            let path = outputs.locate(name);
            sources.covers(&path)
                || consulted.contains(&path)
                // What happens on another machine cannot be watched.
                || inputs.location.is_remote && !is_replaced(&path)
                || self.sharing.is_made_by_another(&name_of(name), &inputs.identity.id)
        };
        let (read, others): (Vec<_>, Vec<_>) = inputs.generated.paths.iter().partition(may_be_read);
        let read: Vec<_> = read.into_iter().cloned().collect();
        let others = others.into_iter().map(|name| outputs.locate(name));
        let others: Vec<_> = others.filter(|path| !is_replaced(path)).collect();
        let digests = Arc::clone(&self.digests);
        let step = inputs.identity.number;
        let look = move || {
            let described = describe_files(&read, &digests, step)?;
            let pair = |name: &PathBuf| {
                Some((outputs.locate(name), described.get(&name_of(name))?.clone()))
            };
            let earlier = (!others.is_empty()).then(|| EarlierOutputs::watch(others));
            Ok((Tree::of(&outputs, &|_, _| true)?, read.iter().filter_map(pair).collect(), earlier))
        };
        let (tree, read, earlier) = self.blocking(look).await.ok()?;
        let earlier = Cell::new(earlier);
        Some(Upload { lookup, writer, sources, links: tree.followed.into(), read, earlier })
    }

    /// No failure to store fails the task.
    pub(in crate::schedule::reuse) async fn store_in_cache(
        &self,
        upload: &Upload,
        (success, attempt): (&Success, &SuccessfulAttempt),
        inputs: &Inputs,
        (options, job): (&StepOptions, &Job),
        info: &Arc<TaskInfo>,
    ) {
        let Some(cache) = self.writable_cache() else { return };
        let stored = async {
            self.check_unchanged(success, inputs).await?;
            let (generated, kept) = self.generated_items(upload, success, options, job).await?;
            self.check_earlier_outputs(upload, &kept).await?;
            let artifacts = self.artifact_items(success, attempt, job)?;
            let follows_umask = follows_umask(generated.iter().chain(&artifacts), inputs, job);
            let (mut shape, found) =
                self.shape_of((success, attempt), follows_umask, inputs, job, info).await?;
            let secrets = self.secret_finder(options, job);
            let packed = self.pack(generated, artifacts, attempt, secrets.clone(), info).await?;
            let outputs = &upload.writer.scope;
            let names = |files: &BTreeMap<PathBuf, String>| {
                files.keys().map(|path| RawPath(outputs.portable(path))).collect()
            };
            shape.read = names(&upload.read);
            shape.kept = names(&kept);
            shape.is_bound_to_folder = packed.names_folder || inputs.code.uses_folder_name;
            let encoded = Bytes::from(shape.encode());
            let run = self.plan.run();
            if packed.has_secret || secrets.is_some_and(|it| it.is_match(&encoded[..])) {
                return refuse("its files, its result or its log hold a secret");
            }
            let standing: Vec<_> =
                upload.read.values().chain(kept.values()).map(String::as_str).collect();
            let entry = Entry {
                key: shape.key(upload.lookup, &found, &standing, &outputs.top),
                lookup: upload.lookup,
                shape: Digest::of(&encoded),
                made_by: Maker {
                    run: run.id().into(),
                    user: run.user(),
                    host: machine::host_name(),
                },
                result: serde_json::to_value(&success.result).unwrap_or_default(),
                generated: packed.generated,
                artifacts: packed.artifacts,
                log: packed.log,
                blobs: packed.packing.blobs().into(),
            };
            let progress = |done, total| self.show_transfer("Storing", info, done, total);
            Ok(cache.store(&entry, encoded, &packed.packing, self.options.force, &progress).await?)
        };
        match self.jobs.unless_stopped(stored).await {
            Some(Err(Refusal::Task(why))) if !self.jobs.is_stopping() => {
                self.log_exception(info, Level::Info, "stored in", &why);
            }
            Some(Err(Refusal::Cache(error)))
                if !self.sharing.refuses_writes.replace(true) && !self.sharing.is_down.get() =>
            {
                let address = cache.address();
                let why = format!("Storing nothing more in the cache {address}: {error}");
                self.events.log(None, Level::Warn, &why);
            }
            _ => {}
        }
    }

    /// Fails if a source or a file of code was written while the task ran, even if it has since been
    /// put back.
    async fn check_unchanged(&self, success: &Success, inputs: &Inputs) -> Result<(), Refusal> {
        let code = &inputs.code;
        let is_own =
            |path: &&PathBuf| code.maybe_made.contains(*path) || code.written.contains(*path);
        let executed = code.files.keys().filter(|path| !is_own(path));
        let paths: Vec<_> = inputs.sources.paths.iter().chain(executed).cloned().collect();
        let began = success.began;
        // A new hard link changes only one of the times, and a wrong clock may have set the other.
        let is_newer = move |file: Metadata| {
            let modified = i128::from(file.mtime()) * 1_000_000_000 + i128::from(file.mtime_nsec());
            FileStat::of(&file).changed_at() > began && modified > began.into()
        };
        let find = move || Ok(paths.into_iter().find(|path| path.metadata().is_ok_and(is_newer)));
        match self.blocking(find).await? {
            Some(path) => refuse(format!("{} was written while it ran", path.display())),
            None => Ok(()),
        }
    }

    /// Fails if the task has built on an earlier output that the entry's key does not hold.
    async fn check_earlier_outputs(
        &self,
        upload: &Upload,
        kept: &BTreeMap<PathBuf, String>,
    ) -> Result<(), Refusal> {
        let Some(earlier) = upload.earlier.take() else { return Ok(()) };
        let kept = kept.clone();
        match self.blocking(move || Ok(earlier.and_then(|it| it.find_used(&kept)))).await? {
            Ok(None) => Ok(()),
            Ok(Some(path)) => refuse(format!(
                "it may have built on the {} that stood before it ran; \
                remove that first, or list it under `sources`",
                upload.writer.scope.portable(&path).display()
            )),
            Err(error) => refuse(format!(
                "the outputs that stood before it ran cannot be watched ({error}); remove them first"
            )),
        }
    }

    /// The names of what `success` has used, without the files among its outputs, and their values.
    async fn shape_of(
        &self,
        (success, attempt): (&Success, &SuccessfulAttempt),
        follows_umask: bool,
        inputs: &Inputs,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<(Shape, Findings), Refusal> {
        let observed = &success.key.observed;
        let [context, local, remote] =
            [&observed.context, &observed.local, &observed.remote].map(|part| self.all_of(part));
        let mut shape = Shape {
            context: (!observed.has_whole_context).then(|| context.keys().cloned().collect()),
            local: portable_names(&local, job),
            remote: portable_names(&remote, job),
            read: Vec::new(),
            kept: Vec::new(),
            is_bound_to_folder: false,
            follows_umask,
        };
        let usage = attempt.report.usage.as_deref();
        let mut ambient = inputs.code.ambient(job, usage, &inputs.location);
        // An engine gives each container the same umask.
        if !follows_umask && (!inputs.location.is_in_container() || info.is_under_apptainer) {
            ambient.push(ProbeSubject::Umask);
        }
        let of_machine =
            if inputs.location.is_remote { &mut shape.remote } else { &mut shape.local };
        of_machine.extend(ambient.iter().map(ToString::to_string));
        let found = self.find_values(&shape, observed.images.clone(), inputs, job, info).await?;
        for (recorded, now) in [(local, &found.local), (remote, &found.remote)] {
            let differs =
                |(name, old): &(&String, &String)| now.get(*name).is_some_and(|it| it != *old);
            if let Some((name, _)) = recorded.iter().find(differs) {
                return refuse(format!("the {name} changed while it ran"));
            }
        }
        settle(&mut shape.local, &found.local);
        settle(&mut shape.remote, &found.remote);
        Ok((shape, found))
    }

    pub(super) fn all_of(&self, part: &Part) -> Arc<Items> {
        self.items_of(part).unwrap_or_default()
    }
}
