//! A schema as help for people: one line for each key.

use super::Schema;
use super::validate::BOUNDS;
use super::values::ANY;
use crate::diagnostic::{escape_controls, shorten};
use crate::yaml::Node;

/// Help follows a recursive schema this far, and ends after this many keys.
const MAX_DEPTH: usize = 4;
const MAX_KEYS: usize = 500;

/// What a schema says about one key.
pub struct KeyHelp {
    /// The way to the key, as in `rules[].pattern`. A `*` stands for any key of a mapping.
    pub path: String,
    /// What the key takes, and whether it is required or has a default.
    pub summary: String,
    pub description: Option<String>,
}

impl Schema {
    /// Describes each key, followed by the keys inside it.
    pub fn help(&self) -> Vec<KeyHelp> {
        let mut keys = Vec::new();
        self.help_inside(&self.root, "", 0, &mut keys);
        keys
    }

    fn help_inside(&self, schema: &Node, path: &str, depth: usize, keys: &mut Vec<KeyHelp>) {
        if depth > MAX_DEPTH || keys.len() >= MAX_KEYS {
            return;
        }
        let below =
            |name: &str| if path.is_empty() { name.into() } else { format!("{path}.{name}") };
        for part in self.parts(schema) {
            let named = part.get_entries("properties").iter().map(|at| (at.name(), &at.value));
            let patterns = part.get_entries("patternProperties").iter().map(|at| &at.value);
            let others = part.get("additionalProperties");
            let others =
                others.filter(|rule| rule.is_map() || depth == 0 && !self.forbids_others());
            for (name, rule) in named.chain(patterns.chain(others).map(|rule| ("*", rule))) {
                let path: String = below(name);
                let summary = self.summary(name, rule, part);
                if let Some(known) = keys.iter_mut().find(|known| known.path == path) {
                    if !known.summary.contains(&summary) {
                        known.summary = format!("{}; or {summary}", known.summary);
                    }
                    continue;
                }
                keys.push(KeyHelp { path: path.clone(), summary, description: description(rule) });
                self.help_inside(rule, &path, depth + 1, keys);
            }
        }
        let items = self.parts(schema).into_iter().find_map(|part| part.get("items"));
        if let Some(items) = items {
            self.help_inside(items, &format!("{path}[]"), depth + 1, keys);
        }
    }

    /// Sums up `rule`, the schema of the key `name` in `holder`.
    fn summary(&self, name: &str, rule: &Node, holder: &Node) -> String {
        let mut notes = Vec::new();
        let item = rule.get("items").map(|items| self.expectation(items));
        notes.extend(item.filter(|item| item != ANY).map(|item| format!("each item {item}")));
        for (keyword, words, _) in BOUNDS {
            notes.extend(rule.get_text(keyword).map(|bound| format!("{words} {bound}")));
        }
        notes.extend(rule.get_text("pattern").map(|pattern| format!("matches {pattern}")));
        if holder.get_items("required").iter().any(|required| required.text() == Some(name)) {
            notes.push("required".into());
        }
        let default = rule.get("default").filter(|value| value.text() != Some(""));
        notes.extend(default.map(|value| format!("default {}", shorten(&value.spelled(), 60))));
        if rule.get_text("deprecated") == Some("true") {
            notes.push("deprecated".into());
        }
        let expected = self.expectation(rule);
        if notes.is_empty() { expected } else { format!("{expected} ({})", notes.join("; ")) }
    }
}

/// The `description` of `schema`, as one line that is safe for a terminal.
pub fn description(schema: &Node) -> Option<String> {
    let words: Vec<_> = schema.get_text("description")?.split_whitespace().collect();
    Some(escape_controls(&words.join(" ")).into())
}
