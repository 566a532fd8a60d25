//! Finds steps in the plan's flat list, in which a group is followed by the steps inside it.

use std::ops::Range;

use playbook_format::spec::Work;

use super::{Plan, Step};

/// The two lists of the top level or of a group. The ranges include the steps of inner groups.
pub struct Level {
    pub steps: Range<usize>,
    pub finally: Range<usize>,
}

impl Plan {
    /// The lists of the group with this index, or with `None` of the top level.
    pub fn level(&self, group: Option<usize>) -> Level {
        let (start, finally, end) =
            match group.map(|index| (index, &self.steps[index].loaded.spec.work)) {
                Some((index, Work::Group { finally, end })) => (index + 1, *finally, *end),
                _ => (0, self.finally, self.steps.len()),
            };
        Level { steps: start..finally, finally: finally..end }
    }

    /// The steps of `list`, without those inside its groups.
    pub fn siblings(&self, list: Range<usize>) -> impl Iterator<Item = &Step> {
        let at = move |index: usize| self.steps.get(index).filter(|_| index < list.end);
        std::iter::successors(at(list.start), move |step| at(step.end()))
    }

    /// The siblings of `list` up to and including its first fork, whose branches have the others.
    pub fn up_to_fork(&self, list: Range<usize>) -> Vec<&Step> {
        let mut is_forked = false;
        let is_own = |step: &&Step| !std::mem::replace(&mut is_forked, step.is_fork());
        self.siblings(list).take_while(is_own).collect()
    }

    /// The rest of the list that `fork` stands in.
    pub fn after(&self, fork: &Step) -> Range<usize> {
        fork.end()..self.level(fork.group()).steps.end
    }

    /// All steps inside `group`, at any depth. For any other step there are none.
    pub fn inside(&self, group: &Step) -> &[Step] {
        &self.steps[group.number..group.end()]
    }

    /// `step`, and then the groups around it from the inside out.
    pub fn with_groups<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a Step> {
        std::iter::successors(Some(step), |step| Some(&self.steps[step.group()?]))
    }

    /// Whether `step` is itself an entry of a `finally`.
    pub fn is_under_finally(&self, step: &Step) -> bool {
        self.level(step.group()).finally.contains(&step.index())
    }

    /// The index of the step that `id` means in `step`: a sibling, or else a sibling of a group
    /// around it in the same playbook.
    pub fn index_seen_from(&self, step: &Step, id: &str) -> Option<usize> {
        self.with_own_groups(step).find_map(|at| self.ids.get(&at.group())?.get(id).copied())
    }

    /// The steps whose ids `step` can use, each id once.
    pub fn named_around<'a>(&'a self, step: &'a Step) -> Vec<&'a Step> {
        let levels = self.with_own_groups(step).filter_map(|at| self.ids.get(&at.group()));
        let named =
            levels.flatten().filter(|(id, index)| self.index_seen_from(step, id) == Some(**index));
        let mut steps: Vec<_> = named.map(|(_, index)| &self.steps[*index]).collect();
        steps.sort_by_key(|step| step.number);
        steps
    }
}
