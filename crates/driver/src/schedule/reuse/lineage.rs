//! What each step contributes to the task keys of its dependents.

use std::rc::Rc;

use playbook_protocol::Digest;

use crate::plan::{Plan, Step};
use crate::schedule::branch::Branch;
use crate::store::Items;

/// A digest of the work of one task, or of all tasks of a step, for the keys of its dependents.
#[derive(Clone, Default)]
pub struct Fingerprint {
    /// `None` in a dry run that cannot tell.
    pub digest: Option<Digest>,
    /// What stands for `digest` in the keys of the shared cache, if the two differ.
    pub portable: Option<Digest>,
    /// Whether the digest is known to differ from that of the last success.
    pub has_changed: bool,
    /// For an earlier result that `--step` uses: why running the step now might give another.
    pub outdated: Option<Rc<str>>,
}

/// A step's fingerprint, combined with those of all steps that it waits for, directly or not.
#[derive(Clone)]
pub struct Lineage {
    pub own: Fingerprint,
    /// The digest of `own` and of the lineages of the steps that the step waits for.
    whole: Digest,
    /// The same for the keys of the shared cache.
    portable: Digest,
    /// The index of the first step in the lineage whose fingerprint a dry run cannot tell.
    unknown: Option<usize>,
    /// The index of the first step in the lineage that has changed.
    changed: Option<usize>,
    /// The index of the first step in the lineage that is out of date.
    outdated: Option<usize>,
}

/// The steps that one task depends on.
#[derive(Default)]
pub struct Upstream {
    items: Vec<UpstreamItem>,
    /// The index of the first dependency whose fingerprint a dry run cannot tell.
    pub unknown: Option<usize>,
    /// The index of the first dependency that is out of date.
    pub outdated: Option<usize>,
}

/// A dependency in the `upstream` part of a key.
struct UpstreamItem {
    /// The item's name in the key, which starts with the dependency's own digest.
    name: String,
    /// The item's name in the keys of the shared cache.
    portable: String,
    /// The index of the dependency's step.
    index: usize,
    /// The index of the first step in the dependency's lineage that has changed.
    first_changed: Option<usize>,
}

impl Fingerprint {
    pub fn of(digest: Digest) -> Self {
        Self { digest: Some(digest), ..Self::default() }
    }

    fn portable(&self) -> Option<Digest> {
        self.portable.or(self.digest)
    }

    /// The fingerprint of a task that has no key, such as a skipped task.
    pub fn of_label(label: &str) -> Self {
        Self::of(Digest::of(label.as_bytes()))
    }

    /// The fingerprint of a sweep, from the item and fingerprint of each task, in any order.
    pub fn of_all(tasks: &[(String, &Self)]) -> Self {
        let combine = |of: fn(&Self) -> Option<Digest>| {
            let each = tasks.iter().map(|(item, task)| Some(format!("{item} {}", of(task)?)));
            each.collect::<Option<_>>().map(digest_of_set)
        };
        let differs = tasks.iter().any(|(_, task)| task.portable.is_some());
        Self {
            digest: combine(|task| task.digest),
            portable: differs.then(|| combine(Self::portable)).flatten(),
            has_changed: tasks.iter().any(|(_, task)| task.has_changed),
            outdated: tasks.iter().find_map(|(_, task)| task.outdated.clone()),
        }
    }
}

impl Branch {
    /// Records the lineage of `step`. Call this once the step is done.
    pub fn record_lineage(&self, plan: &Plan, step: &Step, own: Fingerprint) {
        let before: Vec<_> =
            plan.predecessors(step).iter().filter_map(|other| self.lineage_of(*other)).collect();
        let first = |of: fn(&Lineage) -> Option<usize>, is_own: bool| {
            before.iter().find_map(of).or(is_own.then_some(step.number - 1))
        };
        let combine = |of: fn(&Lineage) -> Digest, own: Option<Digest>| {
            let digests = before.iter().map(|other| of(other).to_string());
            digest_of_set(digests.chain(own.map(|digest| format!("own {digest}"))).collect())
        };
        let whole = combine(|other| other.whole, own.digest);
        let differs =
            own.portable.is_some() || before.iter().any(|other| other.portable != other.whole);
        let lineage = Lineage {
            whole,
            portable: if differs { combine(|other| other.portable, own.portable()) } else { whole },
            unknown: first(|other| other.unknown, own.digest.is_none()),
            changed: first(|other| other.changed, own.has_changed),
            outdated: first(|other| other.outdated, own.outdated.is_some()),
            own,
        };
        self.lineages.borrow_mut().insert(step.number - 1, lineage);
    }

    /// The fingerprint of all of `steps` together, which does not depend on their names.
    pub fn fingerprint_of(&self, steps: &[&Step]) -> Fingerprint {
        let lineages = self.lineages.borrow();
        let each = steps
            .iter()
            .filter_map(|step| Some((String::new(), &lineages.get(&step.index())?.own)));
        Fingerprint::of_all(&each.collect::<Vec<_>>())
    }

    pub fn lineage_of(&self, index: usize) -> Option<Lineage> {
        self.with_parents().find_map(|branch| branch.lineages.borrow().get(&index).cloned())
    }

    pub fn upstream_of(&self, step: &Step, has_sources: bool, plan: &Plan) -> Upstream {
        let mut upstream = Upstream::default();
        let others = if has_sources {
            plan.named_dependencies(step).into_iter().collect()
        } else {
            plan.predecessors(step).to_vec()
        };
        for (index, other) in
            others.into_iter().filter_map(|index| Some((index, self.lineage_of(index)?)))
        {
            let [own, portable] = [other.own.digest, other.own.portable()]
                .map(|digest| digest.map(|digest| digest.to_string()).unwrap_or_default());
            if has_sources {
                upstream.items.push(UpstreamItem {
                    name: own,
                    portable,
                    index,
                    first_changed: None,
                });
                upstream.unknown = upstream.unknown.or(other.own.digest.is_none().then_some(index));
                upstream.outdated = upstream.outdated.or(other.own.outdated.map(|_| index));
            } else {
                let name = format!("{own} {}", other.whole);
                let portable = format!("{portable} {}", other.portable);
                upstream.items.push(UpstreamItem {
                    name,
                    portable,
                    index,
                    first_changed: other.changed,
                });
                upstream.unknown = upstream.unknown.or(other.unknown);
                upstream.outdated = upstream.outdated.or(other.outdated);
            }
        }
        upstream
    }
}

impl Upstream {
    /// The `upstream` part of the key. No item holds a step's name, so renaming or moving a step
    /// changes no key.
    pub fn items(&self) -> Items {
        self.items.iter().map(|item| (item.name.clone(), String::new())).collect()
    }

    /// Like `items`, for the keys of the shared cache.
    pub fn portable_items(&self) -> Items {
        self.items.iter().map(|item| (item.portable.clone(), String::new())).collect()
    }

    /// Explains how the items differ from the `old` items of an earlier success.
    pub fn difference(&self, old: &Items, plan: &Plan) -> String {
        let Some(UpstreamItem { name, index, first_changed, .. }) =
            self.items.iter().find(|item| !old.contains_key(&item.name))
        else {
            return "a step that it depended on is gone".into();
        };
        let is_own_change = !old.keys().any(|other| other.get(..64) == name.get(..64));
        match (is_own_change, first_changed) {
            (true, _) => format!("{} has changed", name_of(&plan.steps[*index])),
            (false, Some(first)) => format!("{} has changed", name_of(&plan.steps[*first])),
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
