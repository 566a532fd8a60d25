//! What each step passes on to the keys of the steps that depend on it.

use std::rc::Rc;

use playbook_protocol::Digest;

use crate::plan::{Plan, Step};
use crate::schedule::branch::Branch;
use crate::store::Items;

/// What one task, or all tasks of a step, pass on.
#[derive(Clone, Default)]
pub struct Passing {
    /// `None` in a dry run that cannot tell.
    pub digest: Option<Digest>,
    /// Whether it is known to differ from what the last success passed on.
    pub has_changed: bool,
    /// For a result that `--step` borrows: why running the step now might give another.
    pub outdated: Option<Rc<str>>,
}

/// What a step has passed on, together with all the steps that it waits for.
#[derive(Clone)]
pub struct Lineage {
    pub own: Passing,
    /// The digest of `own` and of the lineages of those steps. Taking it stands for taking them all.
    whole: Digest,
    /// Of the step and those before it, the index of the first that a dry run cannot tell,
    unknown: Option<usize>,
    /// of the first that has changed,
    changed: Option<usize>,
    /// and of the first that is out of date.
    outdated: Option<usize>,
}

/// The steps that one task depends on.
#[derive(Default)]
pub struct Upstream {
    /// Each item's name, with the index of its step and of the step to blame for a change in it.
    items: Vec<(String, usize, Option<usize>)>,
    pub unknown: Option<usize>,
    pub outdated: Option<usize>,
}

impl Passing {
    pub fn of(digest: Digest) -> Self {
        Self { digest: Some(digest), ..Self::default() }
    }

    /// For a task that has no key, such as one that is skipped.
    pub fn word(word: &str) -> Self {
        Self::of(Digest::of(word.as_bytes()))
    }

    /// That of a sweep. Each task goes in with its item, in any order.
    pub fn of_all(tasks: &[(String, &Self)]) -> Self {
        let each: Option<Vec<_>> =
            tasks.iter().map(|(item, task)| Some(format!("{item} {}", task.digest?))).collect();
        Self {
            digest: each.map(digest_of_set),
            has_changed: tasks.iter().any(|(_, task)| task.has_changed),
            outdated: tasks.iter().find_map(|(_, task)| task.outdated.clone()),
        }
    }
}

impl Branch {
    /// Call this once `step` is done.
    pub fn pass_on(&self, step: &Step, own: Passing) {
        let before: Vec<_> =
            step.waits.iter().filter_map(|other| self.lineage_of(*other)).collect();
        let first = |of: fn(&Lineage) -> Option<usize>, is_own: bool| {
            before.iter().find_map(of).or(is_own.then_some(step.number - 1))
        };
        let digests = before.iter().map(|other| other.whole.to_string());
        let lineage = Lineage {
            whole: digest_of_set(
                digests.chain(own.digest.map(|digest| format!("own {digest}"))).collect(),
            ),
            unknown: first(|other| other.unknown, own.digest.is_none()),
            changed: first(|other| other.changed, own.has_changed),
            outdated: first(|other| other.outdated, own.outdated.is_some()),
            own,
        };
        self.lineages.borrow_mut().insert(step.number - 1, lineage);
    }

    pub fn lineage_of(&self, index: usize) -> Option<Lineage> {
        self.with_parents().find_map(|branch| branch.lineages.borrow().get(&index).cloned())
    }

    pub fn upstream_of(&self, step: &Step, has_sources: bool, plan: &Plan) -> Upstream {
        let mut upstream = Upstream::default();
        let others = if has_sources {
            plan.named_dependencies(step).into_iter().collect()
        } else {
            step.waits.clone()
        };
        for (index, other) in
            others.into_iter().filter_map(|index| Some((index, self.lineage_of(index)?)))
        {
            let own = other.own.digest.map(|digest| digest.to_string()).unwrap_or_default();
            if has_sources {
                upstream.items.push((own, index, None));
                upstream.unknown = upstream.unknown.or(other.own.digest.is_none().then_some(index));
                upstream.outdated = upstream.outdated.or(other.own.outdated.map(|_| index));
            } else {
                upstream.items.push((format!("{own} {}", other.whole), index, other.changed));
                upstream.unknown = upstream.unknown.or(other.unknown);
                upstream.outdated = upstream.outdated.or(other.outdated);
            }
        }
        upstream
    }
}

impl Upstream {
    /// The items have no step's name in them, so renaming or moving a step changes no key.
    pub fn items(&self) -> Items {
        self.items.iter().map(|(name, ..)| (name.clone(), String::new())).collect()
    }

    /// Why the items are not those of an earlier success.
    pub fn difference(&self, old: &Items, plan: &Plan) -> String {
        let Some((name, index, culprit)) =
            self.items.iter().find(|(name, ..)| !old.contains_key(name))
        else {
            return "a step that it depended on is gone".into();
        };
        let is_own_change = !old.keys().any(|other| other.get(..64) == name.get(..64));
        match (is_own_change, culprit) {
            (true, _) => format!("{} has changed", name_of(&plan.steps[*index])),
            (false, Some(culprit)) => format!("{} has changed", name_of(&plan.steps[*culprit])),
            (false, None) => format!("a step before {} has changed", name_of(&plan.steps[*index])),
        }
    }
}

pub fn name_of(step: &Step) -> String {
    step.id().map_or_else(|| format!("step {}", step.number), |id| format!("the step `{id}`"))
}

fn digest_of_set(mut lines: Vec<String>) -> Digest {
    lines.sort_unstable();
    Digest::of(lines.join("\n").as_bytes())
}
