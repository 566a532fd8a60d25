use std::sync::{Arc, Mutex, PoisonError};

use playbook_format::diagnostic::shorten;

const MOST: usize = 10;
const MAX_LENGTH: usize = 300;

/// What a plugin asked for and did not get. Its own message rarely says.
#[derive(Clone, Default)]
pub struct Denials(Arc<Mutex<Vec<Denial>>>);

#[derive(Clone, PartialEq)]
pub struct Denial {
    pub what: String,
    /// The key of `allow`, and the item of it, that would permit this.
    pub grant: Option<(&'static str, String)>,
}

impl Denials {
    pub fn record(&self, what: &str, grant: Option<(&'static str, &str)>) {
        let denial = Denial {
            what: shorten(what, MAX_LENGTH).into(),
            grant: grant.map(|(key, item)| (key, shorten(item, MAX_LENGTH).into())),
        };
        let mut list = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if list.len() < MOST && !list.contains(&denial) {
            list.push(denial);
        }
    }

    pub fn list(&self) -> Vec<Denial> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
