//! Carries the `--hash` options of a user's requirements into a pin. uv's resolver drops them, and
//! lists the hashes of whatever the index has now.

use std::collections::{BTreeSet, HashMap};
use std::fmt::Write as _;

use playbook_protocol::Pin;

/// The name of the package that `line` asks for, and the URL or path that it comes from.
fn subjects(line: &str) -> impl Iterator<Item = String> {
    let end = line.find(|c: char| !c.is_alphanumeric() && !"-_.".contains(c));
    let (name, rest) = line.split_at(end.unwrap_or(line.len()));
    let is_named = !rest.starts_with(['/', ':', '+']);
    let place = if is_named { rest.split_once('@').map(|(_, place)| place) } else { Some(line) };
    let place = place.and_then(|place| place.split_whitespace().next());
    let place = place.map(|place| place.trim_start_matches("./").into());
    is_named.then(|| Pin::plain_name(name)).into_iter().chain(place)
}

fn hashes(line: &str) -> impl Iterator<Item = &str> {
    let values = line.split("--hash").skip(1);
    values.filter_map(|value| value.trim_start_matches('=').split_whitespace().next())
}

/// Returns the list `compiled`, in which a package has only the hashes that `written` gives it, if any.
pub fn impose<'a>(compiled: &str, written: impl Iterator<Item = &'a String>) -> String {
    let mut allowed = HashMap::<_, BTreeSet<_>>::new();
    for line in written.filter(|line| line.contains("--hash")) {
        for subject in subjects(line) {
            allowed.entry(subject).or_default().extend(hashes(line));
        }
    }
    let mut list = String::new();
    let mut own = None;
    for line in compiled.lines() {
        // An indented line holds a hash of the package above it.
        let is_hash = line.starts_with(' ');
        if !is_hash {
            own = subjects(line).find_map(|subject| allowed.get(&subject));
        }
        match own {
            Some(_) if is_hash => continue,
            Some(own) => {
                list += line.trim_end_matches([' ', '\\']);
                for hash in own {
                    let _ = write!(list, " \\\n    --hash={hash}");
                }
            }
            None => list += line,
        }
        list.push('\n');
    }
    list
}
