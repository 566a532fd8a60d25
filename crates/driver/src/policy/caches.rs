//! Which shared caches may be used.

use playbook_cache::Address;
use playbook_format::pattern::source_matches;
use playbook_protocol::Failure;

use super::{Policy, Subject, Violation};

impl Policy {
    /// Fails unless each `caches` rule lists `address`.
    pub fn check_cache(&self, address: &Address) -> Result<(), Failure> {
        let text = address.to_string();
        // `s3://team/*` allows the bucket itself too.
        let names = |glob: &String| {
            source_matches(glob.trim_end_matches('/'), &text)
                || source_matches(glob, &format!("{text}/"))
        };
        let lists = self.files.iter().filter_map(|rules| rules.caches.as_ref());
        let violation = |span| {
            let message = format!("the operator's policy does not allow the cache {text}");
            let fix = "use a cache that it lists, or none with `--cache off`";
            Violation::new(Subject::Step, message, fix).by(span)
        };
        let forbidding = lists.filter(|list| !list.patterns.iter().any(names));
        Violation::refuse(forbidding.map(|list| violation(&list.span)).collect())
    }
}
