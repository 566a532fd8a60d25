//! Records what a plugin was denied during a call, for the error or warning that follows.

use std::sync::{Arc, Mutex, PoisonError};

use playbook_format::diagnostic::shorten;

const MAX_DENIALS: usize = 10;
const MAX_LENGTH: usize = 300;

/// The requests of a plugin that were denied. The plugin's own error rarely names them.
#[derive(Clone, Default)]
pub struct Denials(Arc<Mutex<Vec<Denial>>>);

#[derive(Clone, PartialEq)]
pub struct Denial {
    pub what: String,
    /// The key of `allow`, and the item under that key, that would permit the request.
    pub grant: Option<(&'static str, String)>,
}

impl Denials {
    pub fn record(&self, what: &str, grant: Option<(&'static str, &str)>) {
        let denial = Denial {
            what: shorten(what, MAX_LENGTH).into(),
            grant: grant.map(|(key, item)| (key, shorten(item, MAX_LENGTH).into())),
        };
        let mut list = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if list.len() < MAX_DENIALS && !list.contains(&denial) {
            list.push(denial);
        }
    }

    pub fn list(&self) -> Vec<Denial> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
