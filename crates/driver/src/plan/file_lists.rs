//! Lists the files of a `glob`, and keeps each list for as long as it is sure to hold.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use playbook_format::diagnostic::{Span, shorten};
use playbook_format::expression::Unresolved;
use playbook_format::paths;
use playbook_format::pattern::{NameEnds, Search, fixed_part, list_folder};
use playbook_format::yaml::Node;
use playbook_protocol::{Failure, Fault};

use super::StepFiles;
use super::data_files::Outcome;
use crate::store::{FileStat, is_trusted};

#[derive(Default)]
pub(super) struct FileLists {
    /// The last list of each `glob`, by the folder that it starts from and its pattern.
    lists: RefCell<HashMap<(PathBuf, String), FileList>>,
    /// The number of the step whose task has ended last.
    last_ended: Cell<usize>,
    /// Grows whenever a task ends whose step is not `last_ended`.
    turn: Cell<usize>,
}

/// The value of a `glob`.
struct FileList {
    paths: Node,
    /// The number of the step that has asked for the list, and the `turn` at that time.
    asked: (usize, usize),
    /// Each folder that was listed. `None` if a change to one of them might not show in its times.
    folders: Option<Vec<(PathBuf, FileStat)>>,
}

impl FileLists {
    pub fn clear(&self) {
        self.lists.take();
    }

    pub fn task_ended(&self, number: usize) {
        if self.last_ended.replace(number) != number {
            self.turn.set(self.turn.get() + 1);
        }
    }

    /// Whether the step `number` may use `list` again. The tasks of one step do not wait for each
    /// other, so they share a list until a task of another step has ended.
    fn is_current(&self, list: &FileList, number: usize, is_running: bool) -> bool {
        let (step, turn) = list.asked;
        let is_own_turn = turn == self.turn.get() && self.last_ended.get() == number;
        let is_unchanged = |(folder, stat): &(PathBuf, FileStat)| {
            fs::metadata(folder).is_ok_and(|now| FileStat::of(&now) == *stat)
        };
        step == number && (is_own_turn || !is_running)
            || list.folders.as_ref().is_some_and(|folders| folders.iter().all(is_unchanged))
    }
}

impl StepFiles<'_> {
    pub(super) fn list(&self, pattern: &str, span: &Span) -> Result<Outcome, Unresolved> {
        let files = &self.plan.files.lists;
        let key = (self.folder().to_owned(), pattern.to_owned());
        let number = self.step.number;
        if let Some(list) = files
            .lists
            .borrow()
            .get(&key)
            .filter(|list| files.is_current(list, number, self.plan.files.is_running()))
        {
            return Ok(Ok(list.paths.clone()));
        }
        let folders = RefCell::new(Vec::new());
        let start = paths::locate(self.folder(), &fixed_part(pattern).to_string_lossy());
        self.allow_listing(&start)?;
        let found = match self.search(pattern, &folders) {
            Ok(found) => found,
            Err(failure) => return Ok(Err(failure.into())),
        };
        if self.plan.policy.reviews_paths() {
            // A symlink may lead a wildcard out of the folder that the policy has allowed.
            let folders: BTreeSet<_> =
                found.iter().filter_map(|path| Path::new(path).parent()).collect();
            for folder in folders.iter().map(|folder| paths::resolve(&self.folder().join(folder))) {
                if !folder.starts_with(&start) {
                    self.allow_listing(&folder)?;
                }
            }
        }
        let mut lists = files.lists.borrow_mut();
        // An equal list keeps its node, so that the work on values that hold it is not repeated.
        let equal = lists
            .remove(&key)
            .filter(|last| last.paths.texts().eq(found.iter().map(String::as_str)));
        let paths = equal.map_or_else(
            || Node::new_list(span, found.iter().map(|path| Node::new_text(span, path))),
            |last| last.paths,
        );
        let folders: Option<Vec<_>> = folders.take().into_iter().collect();
        let folders = folders.filter(|folders| !folders.is_empty());
        lists.insert(
            key,
            FileList { paths: paths.clone(), asked: (number, files.turn.get()), folders },
        );
        Ok(Ok(paths))
    }

    /// The files that match, or the folders for a pattern that ends in `/`. Adds each folder that
    /// it lists to `folders`.
    fn search(
        &self,
        pattern: &str,
        folders: &RefCell<Vec<Option<(PathBuf, FileStat)>>>,
    ) -> Result<Vec<String>, Failure> {
        let shown = shorten(pattern, 200);
        let failure = |why: &str| Failure::invalid(format!("cannot list `{shown}`: {why}"));
        let list = |folder: &Path, ends: &NameEnds| {
            folders.borrow_mut().push(reliable_stat(folder).map(|stat| (folder.into(), stat)));
            list_folder(folder, ends)
        };
        let found = Search::bounded(self.folder(), pattern, &list)
            .map_err(|error| failure(&error.to_string()))?;
        let (wanted, others): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|found| found.is_folder == pattern.ends_with('/'));
        if wanted.is_empty() && others.iter().any(|other| other.is_folder) {
            self.plan.files.warn_once(&format!(
                "`{pattern}` matches folders and no file; to list folders, end it with `/`"
            ));
        }
        let texts = wanted.into_iter().map(|found| found.path.into_os_string().into_string());
        let mut texts = texts
            .collect::<Result<Vec<_>, _>>()
            .map_err(|name| failure(&format!("the name {} is not in UTF-8", name.display())))?;
        texts.sort_unstable();
        Ok(texts)
    }

    fn allow_listing(&self, folder: &Path) -> Result<(), Unresolved> {
        if self.allowed(folder)? != folder {
            let message =
                format!("the policy redirects {}, so it cannot be listed", folder.display());
            return Err(Failure::new(Fault::Refused, message).into());
        }
        Ok(())
    }
}

/// The metadata of `folder`, if any later change to its names will change the metadata too.
fn reliable_stat(folder: &Path) -> Option<FileStat> {
    let opened = File::open(folder).ok().filter(is_trusted)?;
    Some(FileStat::of(&opened.metadata().ok()?)).filter(|stat| stat.settled_for().is_some())
}
