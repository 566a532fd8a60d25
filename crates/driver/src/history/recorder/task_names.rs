//! Keeps the values of inherited variables out of the names of recorded tasks, as they are kept out
//! of their contexts.

use std::collections::BTreeMap;

use playbook_format::diagnostic::shorten;
use playbook_format::mask::Mask;
use playbook_format::yaml::Node;

use super::contexts::storable;
use crate::history::{Json, TaskHead};
use crate::schedule::TaskInfo;
use crate::store::Salt;

pub struct TaskNames {
    salt: Salt,
    /// What the record has in place of each label and parameter, as messages spell them.
    replacements: BTreeMap<String, String>,
    /// The same for images and machines, which are replaced only as whole words.
    places: BTreeMap<String, String>,
}

impl TaskNames {
    pub fn new(salt: Salt) -> Self {
        Self { salt, replacements: BTreeMap::new(), places: BTreeMap::new() }
    }

    pub fn head(&mut self, task: &TaskInfo, mask: &Mask) -> TaskHead {
        let mut head = TaskHead::of(task);
        if let Some(written) = &task.written_label {
            // A message quotes a label, and a short one would otherwise match ordinary words.
            self.replacements.insert(format!("`{}`", task.label), format!("`{written}`"));
            if task.tag == shorten(&task.label, TaskInfo::MAX_TAG) {
                head.tag = shorten(written, TaskInfo::MAX_TAG).into();
            }
            head.label.clone_from(written);
        }
        for (shown, written) in
            [(&mut head.image, &task.written_image), (&mut head.host, &task.written_host)]
        {
            if let Some((shown, written)) = shown.as_mut().zip(written.as_ref()) {
                self.places.insert(std::mem::replace(shown, written.clone()), written.clone());
            }
        }
        let all = Node::new_map(&task.span, task.parameters.iter().cloned());
        let stored = storable(&all, mask, &self.salt);
        head.parameters = Json::of(&stored);
        let stored = Node::from_value(&task.span, &stored);
        for (shown, stored) in task.parameters.iter().zip(stored.entries()) {
            if shown.value.to_value() != stored.value.to_value() {
                let [shown, stored] = [shown, stored].map(TaskInfo::parameter);
                self.replacements.insert(shown, stored);
            }
        }
        head
    }

    /// Returns `message` with the tasks named as the record names them.
    pub fn in_message(&self, message: &str) -> String {
        let mut message = message.to_owned();
        // In this order, a text comes before those that are only its start.
        for (shown, stored) in self.replacements.iter().rev() {
            if message.contains(shown) {
                message = message.replace(shown, stored);
            }
        }
        for (shown, stored) in self.places.iter().rev().filter(|(shown, _)| !shown.is_empty()) {
            message = replace_word(&message, shown, stored);
        }
        message
    }
}

/// Replaces `word` wherever no letter or digit touches it.
fn replace_word(text: &str, word: &str, replacement: &str) -> String {
    let mut replaced = String::new();
    let mut copied = 0;
    for (start, _) in text.match_indices(word) {
        let end = start + word.len();
        if !text[..start].ends_with(char::is_alphanumeric)
            && !text[end..].starts_with(char::is_alphanumeric)
        {
            replaced.extend([&text[copied..start], replacement]);
            copied = end;
        }
    }
    replaced + &text[copied..]
}
