//! What an expression computes from a secret is a secret too.

use std::collections::HashSet;

use crate::mask;
use crate::mask::Mask;
use crate::yaml::{Node, Type};

/// Masking a shorter value in all output would garble ordinary text, and give the value away.
const MIN_MASKED: usize = 4;

/// Masks the scalars of `value` that the expression `source` has made, and not just picked from its
/// own text or its `inputs`. Returns whether one of them is too short for that.
pub fn mask_computed<'a>(
    mask: &Mask,
    value: &Node,
    source: &str,
    inputs: impl Iterator<Item = &'a Node>,
) -> bool {
    let (mut made, mut given) = (Vec::new(), Vec::new());
    gather_texts(value, &mut made);
    inputs.filter(|input| !input.span.is_private).for_each(|input| gather_texts(input, &mut given));
    let given: HashSet<_> = given.into_iter().collect();
    let is_literal = |text: &str| {
        ['"', '\''].iter().any(|quote| source.contains(&format!("{quote}{text}{quote}")))
    };
    made.retain(|text| {
        !given.contains(text)
            && !is_literal(text)
            && !text.contains(mask::MASK)
            && mask.text(text) != mask::MASK
    });
    let (mut long, short): (Vec<_>, Vec<_>) =
        made.into_iter().partition(|text| text.trim().len() >= MIN_MASKED);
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

/// A boolean or a null tells too little to be a secret.
fn gather_texts<'a>(tree: &'a Node, texts: &mut Vec<&'a str>) {
    texts.extend(tree.text().filter(|_| tree.scalar_type() != Some(Type::Bool)));
    for child in tree.items().iter().chain(tree.entries().iter().map(|entry| &entry.value)) {
        gather_texts(child, texts);
    }
}

/// The error `why` without the texts that it quotes, which may have been computed from a secret.
pub fn without_values(why: &str) -> String {
    match why.split_once('"').zip(why.rsplit_once('"')) {
        Some(((before, _), (_, after))) => format!("{before}{}{after}", mask::MASK),
        None => why.into(),
    }
}
