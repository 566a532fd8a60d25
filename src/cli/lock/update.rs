//! The pins that `--update` chooses.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};

use playbook_format::diagnostic::{Diagnostics, did_you_mean, one_of};
use playbook_protocol::{Failure, Fault};

pub struct Update<'a> {
    /// `None` without the flag, and empty if the flag stands for all pins.
    names: Option<&'a [String]>,
    /// The names that have stood for a pin.
    matched: RefCell<HashSet<&'a str>>,
    /// The names that could have been given.
    known: RefCell<BTreeSet<String>>,
}

impl<'a> Update<'a> {
    pub fn new(names: Option<&'a [String]>) -> Self {
        Self { names, matched: RefCell::default(), known: RefCell::default() }
    }

    /// Whether to replace the pin that is known by `name`, or by any name for which `is_alias` holds.
    pub fn chooses(&self, name: &str, is_alias: impl Fn(&str) -> bool) -> bool {
        let Some(names) = self.names else { return false };
        self.known.borrow_mut().insert(name.into());
        let given = names.iter().map(String::as_str);
        let matching: Vec<_> = given.filter(|given| *given == name || is_alias(given)).collect();
        self.matched.borrow_mut().extend(&matching);
        names.is_empty() || !matching.is_empty()
    }

    /// Reports each name that has stood for no pin. `kinds` says what a name can stand for.
    pub fn check_names(&self, kinds: &str, problems: &mut Diagnostics) {
        let known = self.known.borrow();
        let known = || known.iter().map(String::as_str);
        for name in self.names.unwrap_or_default() {
            if !self.matched.borrow().contains(name.as_str()) {
                let message = format!("`{name}` is no {kinds} that the lock file pins");
                let fix = did_you_mean(name, known())
                    .unwrap_or_else(|| format!("there is {}", one_of(known())));
                problems.push(Failure::new(Fault::Usage, message).hint(fix));
            }
        }
    }
}
