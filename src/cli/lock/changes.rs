//! Describes how an updated plugin differs from the version that was pinned.

use playbook_format::yaml::flow_text;
use playbook_sandbox::Description;

/// Returns indented lines. `old` is `None` if the old version can no longer be read.
pub fn between(old: Option<&Description>, new: &Description) -> String {
    let before = old.map(facts).unwrap_or_default();
    let after = facts(new);
    let removed = before.iter().filter(|fact| !after.contains(fact));
    let added = after.iter().filter(|fact| !before.contains(fact));
    let mut lines: Vec<_> = removed.map(|fact| format!("  - {fact}\n")).collect();
    lines.extend(added.map(|fact| format!("  + {fact}\n")));
    if old.is_none() {
        lines.insert(0, "  the old version cannot be read, so all of the new one follows\n".into());
    } else if lines.is_empty() {
        lines.push("  no change in name, interfaces or wants\n".into());
    }
    lines.concat()
}

fn facts(description: &Description) -> Vec<String> {
    let interfaces = description.interfaces.iter().filter(|name| *name != "info");
    let wants = description.wants.iter();
    [format!("name: {}", flow_text(&description.name))]
        .into_iter()
        .chain(interfaces.map(|name| format!("interface: {name}")))
        .chain(wants.map(|(key, why)| format!("wants {}: {}", flow_text(key), flow_text(why))))
        .collect()
}
