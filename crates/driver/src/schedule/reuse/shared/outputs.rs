//! Collects the outputs of a task that is to be stored, and divides them among blobs.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aho_corasick::AhoCorasick;
use playbook_cache::{Error, Kind, MAX_OUTPUTS, Output, Packer, Packing, RawPath};
use playbook_format::mask::credentials;
use playbook_format::paths::resolve;
use playbook_format::spec::StepOptions;
use playbook_format::yaml::Node;
use playbook_protocol::{Digest, Job};

use super::scope::is_direct;
use super::store::{Refusal, Upload, refuse};
use super::tree::{Tree, is_accounted_for};
use crate::reuse::name_of;
use crate::schedule::reuse::SuccessfulAttempt;
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::{FileStat, Success};

/// A shorter secret is found in too many files by chance.
const MIN_SECRET_BYTES: usize = 6;

/// Something to store, with the path that the entry gives it.
pub struct Item {
    path: PathBuf,
    name: PathBuf,
    pub metadata: Metadata,
    /// The description of a file, as the task has left it.
    described: Option<String>,
}

/// The outputs, divided among blobs.
pub struct Packed {
    pub generated: Vec<Output>,
    pub artifacts: Vec<Output>,
    pub log: Vec<usize>,
    pub packing: Packing,
    pub has_secret: bool,
    pub names_folder: bool,
}

impl Scheduler<'_> {
    /// What the task has generated, and the description of each file that it has left as it stood.
    pub(super) async fn generated_items(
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

    pub(super) fn artifact_items(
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
    pub(super) async fn pack(
        &self,
        generated: Vec<Item>,
        artifacts: Vec<Item>,
        attempt: &SuccessfulAttempt,
        secrets: Option<AhoCorasick>,
        info: &TaskInfo,
    ) -> Result<Packed, Refusal> {
        let count = generated.len() + artifacts.len();
        if count > MAX_OUTPUTS {
            return refuse(format!("it has more than {MAX_OUTPUTS} files and folders"));
        }
        let Some(log) = attempt.report.transcript.encode() else {
            return refuse("it has logged too many metrics");
        };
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
            || secrets.as_ref().is_some_and(|secrets| {
                secrets.is_match(&log[..]) || result.any_scalar(&|it| secrets.is_match(&*it.text))
            });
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

    /// Finds the secrets that the run knows, and the credentials among the variables that `job` may
    /// have, such as the cache's own. `None` if there are none.
    pub(super) fn secret_finder(&self, options: &StepOptions, job: &Job) -> Option<AhoCorasick> {
        let mut spellings = self.plan.run().mask().spellings();
        let inherited = self.plan.run().variables();
        let inherited =
            inherited.iter().filter_map(|(name, value)| name.to_str().zip(value.to_str()));
        // What is left comes from an `env_file`. A value that the playbook spells out is public.
        let is_written = |name: &String| options.env.iter().any(|(own, _)| own == name);
        let own = job.process.variables.iter().filter(|(name, _)| !is_written(name));
        let own = own.filter_map(|(name, value)| Some((name.as_str(), value.as_deref()?)));
        let found = inherited.chain(own).flat_map(|(name, it)| credentials::in_variable(name, it));
        spellings.extend(found.map(String::from));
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
