//! Sorts the steps of a build file by their `depends`.

use playbook_sdk::Result;

use super::file::Step;
use super::read::{Named, suggestion};

/// Sorts steps exactly as Python's `graphlib` does, since files that omit a dependency rely on that
/// order. Steps without dependencies come first, in the order of their first mention. Every other
/// step follows as it becomes ready.
pub fn by_dependencies(Named(mut steps): Named<Step>) -> Result<Named<Step>> {
    let names: Vec<_> = steps.iter().map(|step| step.name.as_str()).collect();
    let mut waits_for = Vec::new();
    for step in &steps {
        let position = |name: &String| {
            names.iter().position(|other| other == name).ok_or_else(|| {
                let why = format!("`{}` depends on `{name}`, which is no step", step.name);
                step.place.error(why, &suggestion(name, &names))
            })
        };
        waits_for.push(step.value.depends.iter().map(position).collect::<Result<Vec<_>>>()?);
    }

    let mut order = Vec::new();
    for (index, needed) in waits_for.iter().enumerate() {
        for &mentioned in [index].iter().chain(needed) {
            if waits_for[mentioned].is_empty() && !order.contains(&mentioned) {
                order.push(mentioned);
            }
        }
    }
    let mut next = 0;
    while let Some(&done) = order.get(next) {
        for (index, needed) in
            waits_for.iter_mut().enumerate().filter(|(_, needed)| needed.contains(&done))
        {
            needed.retain(|other| *other != done);
            order.extend(needed.is_empty().then_some(index));
        }
        next += 1;
    }

    let stuck: Vec<_> =
        steps.iter().zip(&waits_for).filter(|(_, needed)| !needed.is_empty()).collect();
    if let Some((first, _)) = stuck.first() {
        let names: Vec<_> = stuck.iter().map(|(step, _)| step.name.as_str()).collect();
        let why =
            format!("`depends` goes in a circle, so these can never start: {}", names.join(", "));
        return Err(first.place.error(why, "remove one dependency"));
    }
    let ordered: Vec<_> = order.into_iter().map(|index| names[index].to_owned()).collect();
    steps.sort_by_cached_key(|step| ordered.iter().position(|name| *name == step.name));
    Ok(Named(steps))
}
