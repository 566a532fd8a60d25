//! Compares what the steps of two runs have used and made.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use indexmap::{IndexMap, IndexSet};
use playbook_driver::environment;
use playbook_driver::history::{StoredRun, StoredTask};
use playbook_driver::schedule::{Status, StepInfo};
use playbook_driver::store::is_digest;
use playbook_protocol::ProbeSubject;

use super::{ABSENT, indented};
use crate::cli::history::values::{Flattener, contrasted, listed, step_name};

#[derive(Clone, Copy)]
pub enum Kind {
    Values,
    Settings,
    Code,
    Packages,
    Inputs,
    Outputs,
}

/// The values that a name has in the tasks of one step.
type Facts = IndexMap<String, IndexSet<String>>;

/// The tasks of one step in the first run and in the second.
pub type Pair<'a> = [Vec<&'a StoredTask>; 2];

/// Pairs steps by their ids or labels. A step without an id gets a new label when its command is
/// edited, so such steps are also paired by their numbers.
pub fn paired_steps<'a>(old: &'a StoredRun, new: &'a StoredRun) -> Vec<Pair<'a>> {
    let name = |step: &'a StepInfo| step.id.as_ref().unwrap_or(&step.label);
    let mut by_name = HashMap::<_, VecDeque<_>>::new();
    old.steps.iter().for_each(|step| by_name.entry(name(step)).or_default().push_back(step.number));
    let named: Vec<_> =
        new.steps.iter().map(|step| by_name.get_mut(name(step))?.pop_front()).collect();
    let unpaired: HashSet<_> = by_name.into_values().flatten().collect();
    let [mut old_tasks, mut new_tasks] = [old, new].map(|run| {
        let mut by_step = BTreeMap::<_, Vec<_>>::new();
        run.tasks.iter().for_each(|task| by_step.entry(task.head.step).or_default().push(task));
        by_step
    });
    let mut pairs = Vec::new();
    for (step, named) in new.steps.iter().zip(named) {
        let is_edited = step.id.is_none()
            && unpaired.contains(&step.number)
            && old.step(step.number).is_some_and(|other| other.id.is_none());
        let partner = named.or(is_edited.then_some(step.number));
        let tasks =
            [partner.and_then(|number| old_tasks.remove(&number)), new_tasks.remove(&step.number)];
        pairs.push(tasks.map(Option::unwrap_or_default));
    }
    pairs.extend(old_tasks.into_values().map(|tasks| [tasks, Vec::new()]));
    pairs
}

/// Lists each name of this `kind` whose values differ, with the steps that it differs in.
pub fn changes(kind: Kind, old: &StoredRun, new: &StoredRun, pairs: &[Pair]) -> String {
    let flattener = Flattener::default();
    let mut changed = IndexMap::<_, IndexSet<_>>::new();
    for [old_tasks, new_tasks] in pairs {
        let (Some(before), Some(after)) =
            (facts(kind, old, old_tasks, &flattener), facts(kind, new, new_tasks, &flattener))
        else {
            continue;
        };
        let names: IndexSet<_> = before.keys().chain(after.keys()).collect();
        for name in names.into_iter().filter(|name| before.get(*name) != after.get(*name)) {
            let sides = [before.get(name), after.get(name)];
            let [from, to] =
                sides.map(|own| own.map_or(ABSENT.into(), |own| contrasted(own, &sides)));
            let steps = changed.entry((name.clone(), format!("{from} → {to}"))).or_default();
            steps.insert(step_name(new, new_tasks[0]).to_owned());
        }
    }
    let row = |((name, change), steps)| vec![name, change, format!("in {}", listed(&steps))];
    indented(&changed.into_iter().map(row).collect::<Vec<_>>())
}

/// Returns `None` if no task got far enough to record this `kind`, which is then unknown and not
/// empty.
fn facts(
    kind: Kind,
    run: &StoredRun,
    tasks: &[&StoredTask],
    flattener: &Flattener,
) -> Option<Facts> {
    let mut facts = None::<Facts>;
    let mut seen = HashSet::new();
    for task in tasks {
        let end = task.end.as_ref();
        let succeeded = end.is_some_and(|end| matches!(end.status, Status::Ok | Status::Reused));
        let known = end.map(|end| &end.provenance).filter(|known| known.settings.is_some());
        let (pieces, items) = match (kind, known) {
            (Kind::Values, _) => {
                let values = flattener.context(run, task);
                if values.is_empty() && known.is_none() {
                    continue;
                }
                (
                    vec![],
                    values.into_iter().map(|(path, value)| (path, value.text().into())).collect(),
                )
            }
            (Kind::Settings, Some(known)) => (vec![known.settings], vec![]),
            (Kind::Inputs, Some(known)) => (vec![known.sources], vec![]),
            (Kind::Code, Some(known)) => (vec![known.code, known.local, known.remote], vec![]),
            (Kind::Packages, Some(known)) if succeeded => {
                let images =
                    (!known.images.is_empty()).then(|| ("image".into(), known.images.clone()));
                let settings = run.items(known.settings.filter(|it| seen.insert(Some(*it))));
                let made = settings.into_iter().filter(|(name, _)| environment::is_item(name));
                let made = made.filter_map(|item| as_shown(kind, item));
                (vec![known.local, known.remote], images.into_iter().chain(made).collect())
            }
            (Kind::Outputs, Some(known)) if succeeded => {
                (vec![known.generated, known.artifacts], vec![])
            }
            _ => continue,
        };
        let unseen = pieces.into_iter().filter(|piece| seen.insert(*piece));
        let stored = unseen.flat_map(|piece| run.items(piece));
        let facts = facts.get_or_insert_default();
        for (name, value) in stored.filter_map(|item| as_shown(kind, item)).chain(items) {
            facts.entry(name).or_default().insert(value);
        }
    }
    facts
}

/// Returns an item of a task's key as a row shows it, if the item belongs to this `kind`.
fn as_shown(kind: Kind, (name, value): (String, String)) -> Option<(String, String)> {
    let name = match (kind, ProbeSubject::parse(&name)) {
        (Kind::Settings, _) if environment::is_item(&name) => return None,
        // A module that is only mentioned has its digest in another piece, if it was loaded.
        (Kind::Code, Some(ProbeSubject::File(path))) if value != "present" && value != "none" => {
            path.display().to_string()
        }
        (Kind::Packages, Some(ProbeSubject::Package(path))) => {
            path.file_name()?.to_string_lossy().into()
        }
        (
            Kind::Packages,
            Some(ProbeSubject::File(_) | ProbeSubject::Packages(_) | ProbeSubject::Variables),
        )
        | (Kind::Code, Some(_)) => return None,
        // The difference of the playbook shows a script, and that of the values its expressions.
        (Kind::Code, None) if name == "script" || name == "command" => return None,
        _ => name,
    };
    let value = match value.strip_prefix('=') {
        Some(literal) => literal.into(),
        None if is_digest(&value) => {
            format!("{}{}", &value[..12], value[64..].replace(" x", " (executable)"))
        }
        None if value == "none" => ABSENT.into(),
        None => value,
    };
    Some((name, value))
}
