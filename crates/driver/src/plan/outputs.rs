//! Detects two tasks that may run at once, and that declare the same file under `generates`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::rc::Rc;

use playbook_format::diagnostic::shorten;
use playbook_format::paths;
use playbook_format::yaml::Entry;
use playbook_protocol::Failure;

use super::{Plan, Step};

/// How many of the paths that one glob spells out are claimed.
const MAX_SPELLED: usize = 1000;

/// The resolved paths claimed so far, each with the last task that generates it.
#[derive(Default)]
pub struct ClaimedOutputs(HashMap<PathBuf, Rc<Claimant>>);

/// A task that generates files.
pub struct Claimant {
    /// The index of the task's step.
    step: usize,
    /// The index of each group and fork around the task, and then of its step, each with its item.
    place: Vec<usize>,
    /// The task's values, as in `seed=1 lr=0.1`.
    values: String,
}

impl ClaimedOutputs {
    /// Fails if a path that `globs` spell out is claimed by a task that may run at the same
    /// time as the task of `step` at `place`. See `Claimant` for `place`.
    pub fn claim(
        &mut self,
        plan: &Plan,
        step: &Step,
        place: Vec<usize>,
        globs: &[String],
        values: &[Entry],
    ) -> Result<(), Failure> {
        if globs.is_empty() {
            return Ok(());
        }
        let task = Rc::new(Claimant::new(step, place, values));
        for name in globs.iter().flat_map(|glob| spelled_out(glob, None)) {
            let path = paths::locate(step.folder(), &name);
            if let Some(other) = self.0.get(&path).filter(|other| other.may_overlap(&task, plan)) {
                let shown = paths::between(&paths::resolve(".".as_ref()), &path);
                return Err(other.clash(&task, &shown.to_string_lossy(), plan));
            }
            self.0.insert(path, Rc::clone(&task));
        }
        Ok(())
    }
}

impl Claimant {
    pub fn new(step: &Step, place: Vec<usize>, values: &[Entry]) -> Self {
        let values = values.iter().map(|entry| {
            format!("{}={}", entry.name(), shorten(&entry.value.label().spelled(), 40))
        });
        Self { step: step.index(), place, values: values.collect::<Vec<_>>().join(" ") }
    }

    /// Whether neither task waits for the other.
    pub fn may_overlap(&self, other: &Self, plan: &Plan) -> bool {
        let mut pairs = self.place.iter().zip(&other.place).enumerate();
        match pairs.find(|(_, (ours, theirs))| ours != theirs) {
            None => false,
            // The tasks belong to two items of one step.
            Some((position, _)) if position % 2 == 1 => true,
            Some((_, (ours, theirs))) => {
                !plan.waits_for(*theirs, *ours) && !plan.waits_for(*ours, *theirs)
            }
        }
    }

    pub fn clash(&self, later: &Self, path: &str, plan: &Plan) -> Failure {
        if self.step == later.step {
            let message = format!(
                "two runs of this step generate {path}: `{}` and `{}`",
                self.values, later.values
            );
            return Failure::invalid(message)
                .hint("put each axis into the path, as in `model-${{ seed }}.pt`");
        }
        let [first, second] = [self, later].map(|task| {
            let step = &plan.steps[task.step];
            let name = step.id().map_or_else(|| format!("step {}", step.number), String::from);
            format!("{name} {}", task.values).trim_end().to_owned()
        });
        let message = format!("`{first}` and `{second}` both generate {path}, and may run at once");
        Failure::invalid(message)
            .hint("give each a path of its own, or make one wait for the other with `needs`")
    }
}

/// The globs that have no wildcard, and so name one file or folder.
pub fn plain_paths(globs: &[String]) -> impl Iterator<Item = &str> {
    globs.iter().map(String::as_str).filter(|glob| !glob.contains(['*', '?', '[', '{', '\\']))
}

/// The paths that `glob` names one by one, as `model.p[t]` and `out.{a,b}` do. `stand_in` takes
/// the place of each wildcard. Without it, a path with a wildcard is left out, since tasks that
/// share `out/*` may each write files of their own.
pub fn spelled_out(glob: &str, stand_in: Option<char>) -> Vec<String> {
    let mut characters = glob.chars();
    let mut paths = vec![String::new()];
    // For each open brace, the paths before it, and those of its finished alternatives.
    let mut braces: Vec<(Vec<String>, Vec<String>)> = Vec::new();
    while let Some(next) = characters.next() {
        let letter = match (next, braces.last_mut()) {
            ('{', _) => {
                braces.push((paths.clone(), Vec::new()));
                continue;
            }
            (',', Some((before, finished))) => {
                finished.extend(std::mem::replace(&mut paths, before.clone()));
                finished.truncate(MAX_SPELLED);
                continue;
            }
            ('}', Some((_, finished))) => {
                paths.append(finished);
                paths.truncate(MAX_SPELLED);
                braces.pop();
                continue;
            }
            ('*' | '?', _) => None,
            ('\\', _) => characters.next(),
            ('[', _) => {
                let first = characters.next();
                let others = characters.by_ref().take_while(|other| *other != ']').count();
                first.filter(|_| others == 0)
            }
            _ => Some(next),
        };
        match letter.or(stand_in) {
            Some(letter) => paths.iter_mut().for_each(|path| path.push(letter)),
            None => paths.clear(),
        }
    }
    paths
}
