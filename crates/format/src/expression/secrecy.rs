//! What an expression computes from a secret is a secret too.

use std::collections::HashSet;

use super::references::References;
use crate::mask;
use crate::mask::Mask;
use crate::yaml::{Node, Type};

/// The shortest value that is masked. Masking a shorter one in all output would garble ordinary
/// text, and give the value away.
const MIN_MASKED: usize = 4;

/// Whether an expression reads a secret that is not named as one. That is a secret in a result, which
/// does not taint the result's other values, or a secret's variable, which the keys that are read
/// before the run can see.
pub fn reads_secret<'a>(
    mask: &Mask,
    references: &References,
    value_at: impl Fn(&Vec<String>) -> Option<&'a Node>,
) -> bool {
    let may_hold_one =
        |path: &&Vec<_>| path[0] == "steps" || path[0] == "env" && !references.is_path;
    references
        .paths
        .iter()
        .filter(may_hold_one)
        .filter_map(value_at)
        .any(|read| mask.holds_secret(read))
}

/// Masks the scalars of `value` that the expression `source` has computed, and not just picked from
/// its own text or its `inputs`. Returns whether any such scalar is too short to mask.
pub fn mask_computed<'a>(
    mask: &Mask,
    value: &Node,
    source: &str,
    inputs: impl Iterator<Item = &'a Node>,
) -> bool {
    let mut computed = Vec::new();
    let mut given = Vec::new();
    gather_texts(value, &mut computed);
    inputs.filter(|input| !input.span.is_private).for_each(|input| gather_texts(input, &mut given));
    let given: HashSet<_> = given.into_iter().collect();
    let is_literal = |text: &str| {
        ['"', '\''].iter().any(|quote| source.contains(&format!("{quote}{text}{quote}")))
    };
    computed.retain(|text| {
        !given.contains(text)
            && !is_literal(text)
            && !text.contains(mask::MASK)
            && mask.text(text) != mask::MASK
    });
    let (mut long, short): (Vec<_>, Vec<_>) =
        computed.into_iter().partition(|text| text.trim().len() >= MIN_MASKED);
    // Short parts give the secret away when they stand together, as in a list of its characters.
    let whole = value.spelled();
    long.extend((short.concat().len() >= MIN_MASKED).then_some(&*whole));
    if !long.is_empty() {
        mask.add_all(&long);
    }
    !short.is_empty()
}

/// Whether `root` has a private value on the way to `keys`, or below.
pub fn reaches_private(root: &Node, keys: &[String]) -> bool {
    match keys.split_first().and_then(|(key, rest)| Some((root.child(key)?, rest))) {
        Some((child, rest)) => root.span.is_private || reaches_private(child, rest),
        None => mask::has_private_part(root),
    }
}

/// Whether `root` has a sensitive value on the way to `keys`, or at their end.
pub fn reaches_sensitive(root: &Node, keys: &[String]) -> bool {
    let next = || keys.split_first().and_then(|(key, rest)| Some((root.child(key)?, rest)));
    root.span.is_sensitive || next().is_some_and(|(child, rest)| reaches_sensitive(child, rest))
}

/// Collects the text of each scalar. A boolean or a null reveals too little to be a secret.
fn gather_texts<'a>(tree: &'a Node, texts: &mut Vec<&'a str>) {
    texts.extend(tree.text().filter(|_| tree.scalar_type() != Some(Type::Bool)));
    for child in tree.items().iter().chain(tree.entries().iter().map(|entry| &entry.value)) {
        gather_texts(child, texts);
    }
}

/// Masks the texts that the error message `why` quotes, which may be computed from a secret.
pub fn without_values(why: &str) -> String {
    match why.split_once('"').zip(why.rsplit_once('"')) {
        Some(((before, _), (_, after))) => format!("{before}{}{after}", mask::MASK),
        None => why.into(),
    }
}
