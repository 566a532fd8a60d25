//! The patterns that grants and policies are written in.

mod net;

use wildmatch::WildMatch;

pub use net::{NetRule, is_internal};

/// `*` stands for any text, and `?` for one character.
pub fn glob_matches(glob: &str, text: &str) -> bool {
    WildMatch::new(glob).matches(text)
}

/// Whether `outer` matches all that the glob `inner` does. In doubt, it does not.
pub fn glob_covers(outer: &str, inner: &str) -> bool {
    outer == inner || glob_matches(outer, inner) && !(outer.contains('?') && inner.contains('*'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_covers_only_narrower_ones() {
        for (outer, inner) in [("*", "A*"), ("A*", "AB*"), ("A?", "AB"), ("A?*", "A?*")] {
            assert!(glob_covers(outer, inner), "{outer} {inner}");
        }
        for (outer, inner) in [("A*", "*"), ("A?", "A*"), ("AB", "A?"), ("A*B", "A*")] {
            assert!(!glob_covers(outer, inner), "{outer} {inner}");
        }
    }
}
