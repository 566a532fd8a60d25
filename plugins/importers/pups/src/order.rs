//! Selects the items of `run` by their tags, and inserts the commands of `hooks` among them.

use importer_common::yaml::Node;
use playbook_sdk::Result;

use crate::flags::Flags;

/// A command to run, from `run` or from a hook.
pub struct Item<'a> {
    pub node: &'a Node,
    /// The command's tag. A hook's command has the tag of the command that it is attached to, so
    /// that both run or neither does.
    pub tag: Option<&'a str>,
    hook: Option<&'a str>,
}

pub fn items<'a>(
    root: &'a Node,
    flags: &Flags,
    warnings: &mut Vec<String>,
) -> Result<Vec<Item<'a>>> {
    let mut items: Vec<_> = root
        .list("run")?
        .iter()
        .map(|node| {
            let mark = |key| node.entries().first()?.1.spelling(key).ok()?;
            Item { node, tag: mark("tag"), hook: mark("hook") }
        })
        .collect();
    let anchors: Vec<_> = items.iter().filter_map(|item| item.hook).collect();
    let has = |tags: &[String], item: &Item| tags.iter().any(|tag| item.tag == Some(tag));
    items.retain(|item| {
        flags.tags.as_ref().is_none_or(|tags| has(tags, item)) && !has(&flags.skip_tags, item)
    });

    for (key, list) in root.map("hooks")? {
        let (side, name) = key.split_once('_').unwrap_or_default();
        if !["before", "after"].contains(&side) || !anchors.contains(&name) {
            warnings.push(
                list.place
                    .message(format!("no command has the `hook` for `{key}`, so that is skipped")),
            );
        } else if let Some(at) = items.iter().rposition(|item| item.hook == Some(name)) {
            let tag = items[at].tag;
            let at = at + usize::from(side == "after");
            let nodes =
                root.get("hooks").map(|hooks| hooks.list(key)).transpose()?.unwrap_or_default();
            items.splice(at..at, nodes.iter().map(|node| Item { node, tag, hook: None }));
        }
    }
    Ok(items)
}
