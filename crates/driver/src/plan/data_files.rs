//! Reads the files that a step's expressions ask for: the sheets of `table`, and the lists of
//! `glob`.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::env_file::Assignments;
use playbook_format::expression::{FileQuery, Need, Unresolved};
use playbook_format::paths;
use playbook_format::sheet::{self, SheetOptions};
use playbook_format::spec::Secret;
use playbook_format::yaml::Node;
use playbook_protocol::{Failure, Mount, MountReview};

use super::file_cache::FileCache;
use super::file_lists::FileLists;
use super::makers::{Makers, Wanted};
use super::{Plan, Step};
use crate::environment::Text;

/// What one plan has read so far.
#[derive(Default)]
pub struct DataFiles {
    phase: Cell<Phase>,
    sheets: FileCache<SheetOptions, Node>,
    pub(super) env_files: FileCache<(), Assignments>,
    /// The files that list the packages of environments.
    pub(super) texts: FileCache<(), Text>,
    /// The values that an `env_file` has for the variables of secrets, by each secret's `within`
    /// and its variable.
    pub(super) secrets: RefCell<HashMap<(Option<usize>, String), String>>,
    /// The resolved paths of the files of `env_file` that set the variable of a secret.
    pub(super) with_secrets: RefCell<HashSet<PathBuf>>,
    makers: RefCell<HashMap<Wanted, Rc<Makers>>>,
    pub(super) lists: FileLists,
    /// The policy's verdict on each path: the path to read in its place, or the refusal.
    verdicts: RefCell<HashMap<PathBuf, Result<PathBuf, Failure>>>,
    /// In a dry run, the numbers of the steps that would run.
    planned: RefCell<HashSet<usize>>,
    warned: RefCell<HashSet<String>>,
}

/// Whether the steps before a reader have done their work.
#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Check,
    DryRun,
    Run,
}

impl DataFiles {
    /// Call this once the check is over, before the first task.
    pub fn start_run(&self, is_dry: bool) {
        self.phase.set(if is_dry { Phase::DryRun } else { Phase::Run });
        self.lists.clear();
        self.planned.take();
    }

    /// Call this whenever a task of the step `number` ends.
    pub fn task_ended(&self, number: usize, is_planned: bool) {
        self.lists.task_ended(number);
        self.planned.borrow_mut().extend(is_planned.then_some(number));
    }

    /// The value of the `variable` of `secret`, if the check has found it in an `env_file`.
    pub fn secret(&self, secret: &Secret, variable: &str) -> Option<String> {
        self.secrets.borrow().get(&(secret.within, variable.into())).cloned()
    }

    pub(super) fn is_running(&self) -> bool {
        self.phase.get() == Phase::Run
    }

    pub(super) fn warn_once(&self, warning: &str) {
        if self.warned.borrow_mut().insert(warning.into()) {
            tracing::warn!("{warning}");
        }
    }
}

/// The file system, as one step's expressions see it.
#[derive(Clone, Copy)]
pub struct StepFiles<'a> {
    pub plan: &'a Plan,
    pub step: &'a Step,
}

impl StepFiles<'_> {
    /// The folder that the step's relative paths start from.
    pub(super) fn folder(&self) -> &Path {
        Some(self.step.folder()).filter(|own| !own.as_os_str().is_empty()).unwrap_or(".".as_ref())
    }

    /// Answers `query`, for the template at `span`. The answer is unknown while an earlier step may
    /// still write the files.
    pub fn read(&self, query: &FileQuery, span: &Span) -> Result<Node, Unresolved> {
        if self.is_watched(|| Wanted::of(query, self.folder())) {
            let watchlist = &self.plan.policy.driver().watchlist;
            match query {
                FileQuery::Table { path, .. } => {
                    watchlist.add_file(&self.folder().join(paths::expand_home(path)));
                }
                FileQuery::Glob { pattern } => watchlist.add_listing(self.folder(), pattern),
            }
        }
        let read = match query {
            FileQuery::Table { path, options } => self.sheet(path, options),
            FileQuery::Glob { pattern } => self.list(pattern, span),
        };
        let read = read.map_err(|unresolved| located(unresolved, span))?;
        let makers = self.makers_to_come(|| Wanted::of(query, self.folder()));
        if makers.is_possible {
            if let Some(error) = read.err().filter(|error| error.span.is_some() && !makers.is_named)
            {
                let number = self.step.number;
                self.plan.files.warn_once(&format!(
                    "{error}; step {number} fails unless an earlier step changes that"
                ));
            }
            return Err(Unresolved::Unknown);
        }
        read.map_err(|error| located(error.into(), span))
    }

    /// Whether `--watch` is to take the `wanted` files as they are now, which it does once no earlier
    /// step can write them any more.
    pub(super) fn is_watched(&self, wanted: impl FnOnce() -> Wanted) -> bool {
        self.plan.policy.driver().watchlist.is_active() && !self.makers_to_come(wanted).is_possible
    }

    /// The outer error is the policy's. The inner one is the sheet's, which an earlier step may
    /// still mend.
    fn sheet(&self, written: &str, options: &SheetOptions) -> Result<Outcome, Unresolved> {
        let path = self.allowed(&paths::locate(self.folder(), written))?;
        let parse = |bytes| sheet::parse(written.as_ref(), bytes, options);
        Ok(self.plan.files.sheets.get(&path, written, options, parse))
    }

    /// The path to read in place of `path`. Reading a file exposes as much as a read-only mount
    /// does, so the operator's volume policies decide.
    pub(super) fn allowed(&self, path: &Path) -> Result<PathBuf, Unresolved> {
        if !self.plan.policy.reviews_paths() {
            return Ok(path.into());
        }
        match self.plan.files.verdicts.borrow().get(path) {
            Some(verdict) => Ok(verdict.clone()?),
            None => Err(Unresolved::Need(Need::Review(path.into()))),
        }
    }

    /// Fetches the verdict that `allowed` has reported as needed.
    pub async fn review(&self, path: PathBuf) {
        let source = path.display().to_string();
        let mounts = vec![Mount::bind(&source, &source, false)];
        let label = self.step.label(self.step.options());
        let reviewed =
            self.plan.policy.review(&[], &label, MountReview { mounts, ..MountReview::default() });
        let verdict = reviewed
            .await
            .map(|mut allowed| allowed.pop().map(|mount| mount.source.into()).unwrap_or_default());
        self.plan.files.verdicts.borrow_mut().insert(path, verdict);
    }

    /// What the steps that have yet to run before this one may do to the `wanted` files.
    pub(super) fn makers_to_come(&self, wanted: impl FnOnce() -> Wanted) -> Outlook {
        let Self { plan, step } = *self;
        let phase = plan.files.phase.get();
        if phase == Phase::Run {
            return Outlook::default();
        }
        let is_to_come = |number: &usize| {
            (phase == Phase::Check || plan.files.planned.borrow().contains(number))
                && plan.may_run_before(*number, step.number)
        };
        let makers = self.makers(wanted());
        Outlook {
            is_possible: makers.possible.iter().any(is_to_come),
            is_named: makers.naming.iter().any(is_to_come),
        }
    }

    fn makers(&self, wanted: Wanted) -> Rc<Makers> {
        let mut known = self.plan.files.makers.borrow_mut();
        Rc::clone(known.entry(wanted).or_insert_with_key(|wanted| self.plan.makers(wanted).into()))
    }

    /// Whether this step or a later one may make the file that `query` cannot read. A top-level
    /// value that reads the file is then meant for the steps after that one.
    pub(super) fn is_awaited(&self, query: &FileQuery) -> bool {
        let makers = self.makers(Wanted::of(query, self.folder()));
        let with_readers = self.step.number..self.plan.steps.len();
        let is_awaited = makers.possible.iter().rev().any(|number| with_readers.contains(number));
        if is_awaited && makers.naming.is_empty() && self.plan.files.is_running() {
            self.plan.files.warn_once(&format!(
                "{} cannot be read yet, so step {} does not get the value that reads it",
                query.written(),
                self.step.number
            ));
        }
        is_awaited
    }
}

/// What earlier steps may still do to a file.
#[derive(Default)]
pub(super) struct Outlook {
    /// Whether one of them may write the file.
    pub is_possible: bool,
    /// Whether one of them spells out the file's name, and so is likely to write the file.
    pub is_named: bool,
}

/// A file's value, or what is wrong with the file.
pub(super) type Outcome = Result<Node, Diagnostic>;

/// Points an error at the template at `span`, besides any place in a sheet.
pub(super) fn located(unresolved: Unresolved, span: &Span) -> Unresolved {
    match unresolved {
        Unresolved::Error(error) if error.span.is_none() => error.at(span).into(),
        Unresolved::Error(error) if error.related.is_none() => {
            error.related(span, "it is read here").into()
        }
        other => other,
    }
}
