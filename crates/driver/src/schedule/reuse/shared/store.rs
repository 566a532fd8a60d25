//! Stores a task that has succeeded. The task ends only afterwards, so no later step edits its files
//! meanwhile.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use aho_corasick::AhoCorasick;
use bytes::Bytes;
use playbook_cache::{
    Cache, Entry, Error, Kind, MAX_OUTPUTS, Maker, Output, Packer, Packing, RawPath,
};
use playbook_format::paths::resolve;
use playbook_format::spec::StepOptions;
use playbook_format::yaml::Node;
use playbook_protocol::{Digest, Failure, Job, Level};
use playbook_system::machine;

use super::key::{Findings, Shape, portable_names, settle};
use super::scope::{Scope, is_direct};
use super::tree::{Tree, is_accounted_for};
use super::{SharedTask, Writer};
use crate::reuse::{describe_files, name_of};
use crate::schedule::reuse::inputs::Inputs;
use crate::schedule::reuse::{PendingTask, SuccessfulAttempt};
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::{FileStat, Items, Part, Success};

/// A shorter secret is found in too many files by chance.
const MIN_SECRET_BYTES: usize = 6;

/// What must be known before a task runs, for the task to be stored afterwards.
pub struct Upload {
    lookup: Digest,
    writer: Rc<Writer>,
    sources: Arc<Scope>,
    /// The links that stood among the outputs. They are the user's, and the task writes through them.
    links: Arc<BTreeMap<PathBuf, Metadata>>,
    /// The description of each file among the outputs that the task may read.
    read: BTreeMap<PathBuf, String>,
}

/// Why a task is not stored.
enum Refusal {
    Task(String),
    Cache(io::Error),
}

/// Something to store, with the path that the entry gives it.
struct Item {
    path: PathBuf,
    name: PathBuf,
    metadata: Metadata,
    /// The description of a file, as the task has left it.
    described: Option<String>,
}

/// The outputs, divided among blobs.
struct Packed {
    generated: Vec<Output>,
    artifacts: Vec<Output>,
    log: Vec<usize>,
    packing: Packing,
    has_secret: bool,
    names_folder: bool,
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

fn refuse<T>(why: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal::Task(why.into()))
}

impl Scheduler<'_> {
    fn writable_cache(&self) -> Option<&Cache> {
        let is_closed = self.plan.mode.only_reads_cache || self.sharing.refuses_writes.get();
        self.cache().filter(|_| !is_closed)
    }

    /// Call this just before the task runs. Returns `None` if the task will not be stored.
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
        let may_be_read = |name: &&PathBuf| {
            let path = outputs.locate(name);
            sources.covers(&path)
                || inputs.code.appended.contains(&path)
                || self.sharing.is_made_by_another(&name_of(name), &inputs.identity.id)
        };
        let read: Vec<_> = inputs.generated.paths.iter().filter(may_be_read).cloned().collect();
        let digests = Arc::clone(&self.digests);
        let step = inputs.identity.number;
        let look = move || {
            let described = describe_files(&read, &digests, step)?;
            let pair = |name: &PathBuf| {
                Some((outputs.locate(name), described.get(&name_of(name))?.clone()))
            };
            Ok((Tree::of(&outputs, &|_, _| true)?, read.iter().filter_map(pair).collect()))
        };
        let (tree, read) = self.blocking(look).await.ok()?;
        let lookup = shared.lookup(inputs, &writer.scope);
        Some(Upload { lookup, writer, sources, links: tree.followed.into(), read })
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
            let (mut shape, found) = self.shape_of((success, attempt), inputs, job, info).await?;
            let (generated, kept) = self.generated_items(upload, success, options, job).await?;
            let artifacts = self.artifact_items(success, attempt, job)?;
            let packed = self.pack(generated, artifacts, attempt, info).await?;
            let outputs = &upload.writer.scope;
            let names = |files: &BTreeMap<PathBuf, String>| {
                files.keys().map(|path| RawPath(outputs.portable(path))).collect()
            };
            shape.read = names(&upload.read);
            shape.kept = names(&kept);
            shape.is_bound_to_folder = packed.names_folder;
            let encoded = Bytes::from(shape.encode());
            let run = self.plan.run();
            if packed.has_secret || self.secret_finder().is_some_and(|it| it.is_match(&encoded[..]))
            {
                return refuse("its files or its result hold a secret");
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

    /// The names of what `success` has used, without the files among its outputs, and their values.
    async fn shape_of(
        &self,
        (success, attempt): (&Success, &SuccessfulAttempt),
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
        };
        let commands = inputs.code.commands(job, attempt.report.usage.as_deref(), &inputs.location);
        let of_machine =
            if inputs.location.is_remote { &mut shape.remote } else { &mut shape.local };
        of_machine.extend(commands.iter().map(ToString::to_string));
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

    fn all_of(&self, part: &Part) -> Arc<Items> {
        self.items_of(part).unwrap_or_default()
    }

    /// What the task has generated, and the description of each file that it has left as it stood.
    async fn generated_items(
        &self,
        upload: &Upload,
        success: &Success,
        options: &StepOptions,
        job: &Job,
    ) -> Result<(Vec<Item>, BTreeMap<PathBuf, String>), Refusal> {
        let outputs = &upload.writer.scope;
        let patterns = self.output_patterns(options, job);
        let (scope, links) = (Arc::clone(outputs), Arc::clone(&upload.links));
        let look = move || {
            let stood = |path: &Path, link: &Metadata| {
                links.get(path).is_some_and(|old| FileStat::of(old) == FileStat::of(link))
            };
            Ok((patterns.find()?, Tree::of(&scope, &stood)?))
        };
        let (files, tree) = self.blocking(look).await?;
        let recorded = success.outputs.as_ref().map(|made| self.all_of(&made.generated));
        let recorded = recorded.unwrap_or_default();
        if let Some(glob) = files.unmatched.first() {
            return refuse(format!("`{glob}` of its `generates` matches nothing"));
        } else if tree.has_repository {
            return refuse("its outputs hold a git repository");
        } else if files.paths.len() != recorded.len() {
            return refuse("its outputs have changed since it ended");
        }
        let names: HashMap<_, _> =
            files.paths.iter().map(|name| (outputs.locate(name), name_of(name))).collect();
        let links: HashSet<_> =
            tree.items.iter().filter(|(_, it)| it.is_symlink()).map(|(path, _)| &**path).collect();
        let is_listed = |path: &PathBuf| {
            tree.items.contains_key(path) || path.ancestors().any(|above| links.contains(above))
        };
        if let Some((_, name)) = names.iter().find(|(path, _)| !is_direct(path) || !is_listed(path))
        {
            return refuse(format!("the path of its output {name} is not plain"));
        }
        let untouched = self.all_of(&success.untouched);
        let neighbours = upload.writer.neighbours.borrow();
        let mut items = Vec::new();
        let mut kept = BTreeMap::new();
        for (path, metadata) in tree.items {
            let name = outputs.portable(&path);
            let in_key = names.get(&path).filter(|_| metadata.is_file());
            let described = in_key.and_then(|name| recorded.get(name)).cloned();
            let is_foreign =
                |target: PathBuf| !is_accounted_for(&path, &target, [outputs, &upload.sources]);
            let shown = name.display();
            if !metadata.is_dir() && neighbours.iter().any(|other| other.covers(&path)) {
                return refuse(format!("a task that ran at the same time generates {shown} too"));
            } else if metadata.is_symlink() && path.read_link().ok().is_none_or(is_foreign) {
                return refuse(format!("the link {shown} leads out of its sources and outputs"));
            } else if in_key.is_some_and(|name| untouched.contains_key(name)) {
                kept.insert(path, described.unwrap_or_default());
            } else {
                items.push(Item { path, name, metadata, described });
            }
        }
        Ok((items, kept))
    }

    fn artifact_items(
        &self,
        success: &Success,
        attempt: &SuccessfulAttempt,
        job: &Job,
    ) -> Result<Vec<Item>, Refusal> {
        let Some((artifacts, made)) = job.keep.artifacts.as_ref().zip(success.outputs.as_ref())
        else {
            return Ok(Vec::new());
        };
        let recorded = self.all_of(&made.artifacts);
        let folder = Path::new(&artifacts.folder);
        let top = resolve(".".as_ref());
        let folders = attempt.report.artifact_folders.iter().map(|name| folder.join(name));
        let item = |delivered: PathBuf| {
            let path = top.join(&delivered);
            Ok(Item {
                name: path.strip_prefix(folder).unwrap_or(&path).into(),
                metadata: fs_err::symlink_metadata(&path).map_err(Error::Local)?,
                described: recorded.get(&name_of(&delivered)).cloned(),
                path,
            })
        };
        folders.chain(attempt.artifacts.iter().cloned()).map(item).collect()
    }

    /// Reads all that is to be stored, and looks for secrets and for the working directory in it.
    async fn pack(
        &self,
        generated: Vec<Item>,
        artifacts: Vec<Item>,
        attempt: &SuccessfulAttempt,
        info: &TaskInfo,
    ) -> Result<Packed, Refusal> {
        let count = generated.len() + artifacts.len();
        if count > MAX_OUTPUTS {
            return refuse(format!("it has more than {MAX_OUTPUTS} files and folders"));
        }
        let Some(log) = attempt.report.transcript.encode() else {
            return refuse("it has logged too many metrics");
        };
        let secrets = self.secret_finder();
        let top = resolve(".".as_ref());
        // A shell's `pwd` prints the path as the user has typed it.
        let typed = self.plan.run().var_os("PWD").map(PathBuf::from);
        let typed = typed.filter(|typed| typed.is_absolute() && resolve(typed) == top);
        let spellings = typed.into_iter().chain([top]).map(PathBuf::into_os_string);
        let folder = AhoCorasick::new(spellings.map(std::ffi::OsString::into_encoded_bytes));
        let folder = folder.map_err(|error| Refusal::Task(error.to_string()))?;
        let result = Node::from_value(&info.span, &attempt.result);
        let mut names_folder = result.any_scalar(&|it| folder.is_match(&*it.text));
        let mut has_secret = self.plan.run().mask().holds_secret(&result)
            || secrets.as_ref().is_some_and(|secrets| secrets.is_match(&log[..]));
        let pack = move || {
            let mut inspect = |bytes: &[u8]| {
                has_secret = has_secret || secrets.as_ref().is_some_and(|it| it.is_match(bytes));
                names_folder = names_folder || folder.is_match(bytes);
            };
            for item in generated.iter().chain(&artifacts) {
                inspect(item.name.as_os_str().as_encoded_bytes());
                if item.metadata.is_symlink() {
                    inspect(
                        item.path.read_link().unwrap_or_default().as_os_str().as_encoded_bytes(),
                    );
                }
            }
            let mut packer = Packer::new(count, &mut inspect);
            let mut add = |items: Vec<Item>| {
                items.into_iter().map(|item| item.pack(&mut packer)).collect::<Result<Vec<_>, _>>()
            };
            let generated = add(generated)?;
            let artifacts = add(artifacts)?;
            let log = packer.add_bytes(&log);
            let packing = packer.finish();
            Ok(Packed { generated, artifacts, log, packing, has_secret, names_folder })
        };
        self.blocking(move || Ok(pack())).await?
    }

    /// Finds the secrets that the run knows. `None` if there are none.
    fn secret_finder(&self) -> Option<AhoCorasick> {
        let mut spellings = self.plan.run().mask().spellings();
        spellings.retain(|text| text.len() >= MIN_SECRET_BYTES);
        AhoCorasick::new(&spellings).ok().filter(|_| !spellings.is_empty())
    }
}

impl Item {
    fn pack(self, packer: &mut Packer) -> Result<Output, Refusal> {
        let mode = self.metadata.mode() & 0o777;
        let kind = if self.metadata.is_dir() {
            Kind::Folder { mode }
        } else if self.metadata.is_symlink() {
            Kind::Link { target: RawPath(fs_err::read_link(&self.path).map_err(Error::Local)?) }
        } else if !self.metadata.is_file() {
            return refuse(format!("{} is a socket, a pipe or a device", self.name.display()));
        } else {
            let digest = self.described.and_then(|text| Digest::parse(text.get(..64)?));
            let digest = digest.ok_or_else(|| Error::Changed(self.name.clone()))?;
            Kind::File { mode, contents: packer.add_file(&self.path, digest)? }
        };
        Ok(Output { path: RawPath(self.name), kind })
    }
}
