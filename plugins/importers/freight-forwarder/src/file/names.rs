//! Normalises and compares the names in a file, and suggests corrections for unknown ones.

use importer_common::yaml::{self, Kind, Node};
use playbook_sdk::Result;

/// The lowest Jaro-Winkler similarity at which a name is suggested as a correction.
const MIN_SIMILARITY: f64 = 0.85;

/// Whether two names are equal, with `-` and `_` counting as the same character.
pub fn same(one: &str, other: &str) -> bool {
    one.replace('-', "_") == other.replace('-', "_")
}

pub fn find<'a>(entries: &'a [(String, Node)], name: &str) -> Option<&'a (String, Node)> {
    entries.iter().find(|(key, _)| same(key, name))
}

/// Whether a `word` of the command line names `key`, which has been converted to lower case.
pub fn matches_key(word: &str, key: &str) -> bool {
    same(&snake_case(word), key) || same(&word.to_lowercase(), key)
}

/// Converts camel case to snake case. Unlike most such conversions, this keeps hyphens and dots.
pub fn snake_case(name: &str) -> String {
    let letters: Vec<_> = name.chars().collect();
    let mut snake = String::new();
    for (index, letter) in letters.iter().enumerate() {
        let starts_word = letters[..index].last().is_some_and(|before| {
            before.is_ascii_lowercase()
                || before.is_ascii_digit()
                || letters.get(index + 1).is_some_and(char::is_ascii_lowercase)
        });
        snake.extend((letter.is_ascii_uppercase() && starts_word).then_some('_'));
        snake.extend(letter.to_lowercase());
    }
    snake
}

/// Applies `spell` to the keys at every depth. If two keys become equal, the later one wins.
pub fn respell_keys(node: &mut Node, spell: fn(&str) -> String) {
    match &mut node.kind {
        Kind::List(items) => items.iter_mut().for_each(|item| respell_keys(item, spell)),
        Kind::Map(entries) => {
            for (key, mut value) in std::mem::take(entries) {
                respell_keys(&mut value, spell);
                yaml::set(entries, &spell(&key), value);
            }
        }
        _ => {}
    }
}

/// Returns a hint if `name` looks like a misspelling of one of the `known` names.
pub fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let scored = known.into_iter().map(|known| (strsim::jaro_winkler(name, known), known));
    let (score, best) = scored.max_by(|one, other| one.0.total_cmp(&other.0))?;
    (score >= MIN_SIMILARITY).then(|| format!("did you mean `{best}`?"))
}

/// Returns the hint for an unknown `name`: the nearest of the `known` names, or a list of them all.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    match did_you_mean(name, known.iter().copied()) {
        Some(hint) => hint,
        None if known.is_empty() => "add it".into(),
        None => format!("use one of: {}", known.join(", ")),
    }
}

/// Returns the entries of a mapping. Null counts as an empty mapping.
pub fn mapping<'a>(node: &'a Node, what: &str) -> Result<&'a [(String, Node)]> {
    match node.kind {
        Kind::Null | Kind::Map(_) => Ok(node.entries()),
        _ => Err(node.place.error(format!("{what} is no mapping"), "write `NAME: VALUE` lines")),
    }
}

/// Checks that `node` is a mapping whose keys are all `known`.
pub fn only_keys(node: &Node, what: &str, known: &[&str]) -> Result<()> {
    match mapping(node, what)?.iter().find(|(key, _)| !known.contains(&key.as_str())) {
        Some((key, value)) => {
            let hint = suggestion(key, known.iter().copied());
            Err(value.place.error(format!("{what} has no key `{key}`"), &hint))
        }
        None => Ok(()),
    }
}
