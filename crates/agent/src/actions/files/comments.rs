//! Carries the comments of a YAML file over to a new text of that file.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write as _;

use playbook_format::diagnostic::{Diagnostics, Source};
use playbook_format::yaml::{self, Node};

/// Surrounds the number that `find` gives each `#`. The character is for private use.
const MARK: char = '\u{F8FF}';

struct Comment<'a> {
    line: usize,
    /// Whether the comment has its line to itself.
    is_alone: bool,
    text: &'a str,
}

/// Returns `text` with the comments of the file `old`, each at the key or item that it was at.
pub fn carry_over(old: &Node, old_text: &str, text: String) -> String {
    let comments = find(old_text);
    let Some(new) = parse(&text).filter(|_| !comments.is_empty()) else { return text };
    let mut places = BTreeMap::new();
    pair_lines(old, Some(&new), 1, &mut places);
    let mut above = BTreeMap::<usize, Vec<&str>>::new();
    let mut beside = BTreeMap::new();
    for Comment { line, is_alone, text } in comments {
        let own = places.range(..=line).next_back().filter(|_| !is_alone);
        match own {
            Some((_, place)) if !beside.contains_key(place) => drop(beside.insert(*place, text)),
            _ => {
                let place = own.or(places.range(line..).next());
                above.entry(place.map_or(usize::MAX, |(_, place)| *place)).or_default().push(text);
            }
        }
    }
    let mut commented = String::new();
    for (number, line) in (1..).zip(text.split_terminator('\n')) {
        let indent = &line[..line.len() - line.trim_start_matches(' ').len()];
        for comment in above.remove(&number).unwrap_or_default() {
            let _ = writeln!(commented, "{indent}{comment}");
        }
        let _ = match beside.get(&number) {
            Some(comment) => writeln!(commented, "{line}  {comment}"),
            None => writeln!(commented, "{line}"),
        };
    }
    commented.extend(above.into_values().flatten().flat_map(|comment| [comment, "\n"]));
    commented
}

fn parse(text: &str) -> Option<Node> {
    yaml::parse(&Source::named("text", text), &mut Diagnostics::default())
}

/// The comments of `text`. Each `#` that may start one is numbered, and the parser then shows which
/// of them are inside a scalar.
fn find(text: &str) -> Vec<Comment<'_>> {
    let mut candidates = Vec::new();
    let mut marked = String::new();
    for (line, content) in (1..).zip(text.split('\n')) {
        let mut copied = 0;
        for (at, _) in content.match_indices('#') {
            let before = &content[..at];
            if before.is_empty() || before.ends_with([' ', '\t']) {
                let _ = write!(marked, "{}{MARK}{}{MARK}", &content[copied..=at], candidates.len());
                copied = at + 1;
                let is_alone = before.trim().is_empty();
                candidates.push(Comment { line, is_alone, text: content[at..].trim_end() });
            }
        }
        marked.extend([&content[copied..], "\n"]);
    }
    let mut in_scalars = HashSet::new();
    if let Some(root) = parse(&marked) {
        collect_marks(&root, &mut in_scalars);
    }
    let outside = candidates.into_iter().enumerate().filter(|(at, _)| !in_scalars.contains(at));
    let mut comments: Vec<_> = outside.map(|(_, comment)| comment).collect();
    comments.dedup_by_key(|comment| comment.line);
    comments
}

fn collect_marks(node: &Node, marks: &mut HashSet<usize>) {
    let numbers = node.text().unwrap_or_default().split(MARK).skip(1).step_by(2);
    marks.extend(numbers.filter_map(|number| number.parse::<usize>().ok()));
    let entries = node.entries().iter().flat_map(|entry| [&entry.key, &entry.value]);
    entries.chain(node.items()).for_each(|child| collect_marks(child, marks));
}

/// Maps the line of each key and item in `old` to its line in `new`. One that is gone gets the line
/// of its `parent`.
fn pair_lines(old: &Node, new: Option<&Node>, parent: usize, places: &mut BTreeMap<usize, usize>) {
    // A merge adds keys only at the end.
    for (index, entry) in old.entries().iter().enumerate() {
        let counterpart = new.and_then(|new| new.entries().get(index));
        let line = counterpart.map_or(parent, |entry| entry.key.span.line());
        places.entry(entry.key.span.line()).or_insert(line);
        pair_lines(&entry.value, counterpart.map(|entry| &entry.value), line, places);
    }
    let same_list = new.filter(|new| old.is_list() && new.to_value() == old.to_value());
    for (index, item) in old.items().iter().enumerate() {
        let counterpart = same_list.and_then(|new| new.items().get(index));
        let line = counterpart.map_or(parent, |item| item.span.line());
        places.entry(item.span.line()).or_insert(line);
        pair_lines(item, counterpart, line, places);
    }
}
