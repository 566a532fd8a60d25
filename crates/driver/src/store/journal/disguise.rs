//! Keeps secrets out of the names and values that a journal stores, such as the name of a generated
//! file. Unlike masking, this can be undone by a run that knows the same secret, so that the task can
//! still be reused.

use std::collections::HashMap;

use playbook_format::mask::Mask;
use playbook_system::run_context::RunContext;

use crate::store::{Items, Part, Salt, Success, is_digest};

/// A stand-in is this text, the start of the secret's salted digest, and `]`.
const OPEN: &str = "***[";
const DIGITS: usize = 16;

/// A shorter secret is part of too many names by chance, and so says nothing when it is in one.
const MIN_LENGTH: usize = 4;

#[derive(Clone)]
pub struct Disguise {
    pub mask: Mask,
    salt: Salt,
}

/// Each spelling of the known secrets, by its stand-in.
pub struct Originals(HashMap<String, String>);

impl Disguise {
    pub fn of(run: &RunContext) -> Self {
        Self { mask: run.mask().clone(), salt: Salt::of(run) }
    }

    pub fn items(&self, items: &Items) -> Items {
        changed_items(items, &|text| self.text(text))
    }

    /// Large parts stay as they are, since `Parts` writes them.
    pub fn success(&self, success: &Success) -> Success {
        changed_success(success, &|text| self.text(text))
    }

    pub fn originals(&self) -> Originals {
        let pairs = self.mask.spellings().into_iter().map(|text| (self.stand_in(&text), text));
        Originals(pairs.collect())
    }

    fn text(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for range in self.mask.find_in(&text).into_iter().rev() {
            if range.len() >= MIN_LENGTH {
                let stand_in = self.stand_in(&text[range.clone()]);
                text.replace_range(range, &stand_in);
            }
        }
        text
    }

    fn stand_in(&self, secret: &str) -> String {
        format!("{OPEN}{:.DIGITS$}]", self.salt.digest(secret.as_bytes()))
    }
}

impl Originals {
    pub fn items(&self, items: &Items) -> Items {
        changed_items(items, &|text| self.text(text))
    }

    pub fn success(&self, success: &Success) -> Success {
        changed_success(success, &|text| self.text(text))
    }

    /// The stand-in of an unknown secret stays, and so the task counts as changed.
    fn text(&self, text: &str) -> String {
        let mut restored = text.to_owned();
        for (start, _) in text.rmatch_indices(OPEN) {
            let range = start..start + OPEN.len() + DIGITS + 1;
            if let Some(secret) = text.get(range.clone()).and_then(|found| self.0.get(found)) {
                restored.replace_range(range, secret);
            }
        }
        restored
    }
}

pub fn has_stand_in(success: &Success) -> bool {
    let inline = success.parts().filter_map(|part| match part {
        Part::Inline(items) => Some(items),
        Part::External(_) => None,
    });
    let mut items = inline.chain([&success.written]).flatten();
    items.any(|(name, value)| name.contains(OPEN) || value.contains(OPEN))
}

fn changed_items(items: &Items, change: &dyn Fn(&str) -> String) -> Items {
    let item = |(name, value): (&String, &String)| {
        (change(name), if is_digest(value) { value.clone() } else { change(value) })
    };
    items.iter().map(item).collect()
}

fn changed_success(success: &Success, change: &dyn Fn(&str) -> String) -> Success {
    let mut success = success.clone();
    success.written = changed_items(&success.written, change);
    for part in success.parts_mut() {
        if let Part::Inline(items) = part {
            *items = changed_items(items, change);
        }
    }
    success
}
