//! The patterns that grants, policies and lists of files are written in.

mod ignore;
mod listing;
mod net;
mod search;

pub use ignore::Ignore;
pub use listing::{Lister, Listing, NameEnds, list_folder};
pub use net::{NetRule, is_internal};
pub(crate) use search::check_length;
pub use search::{Found, Search, fixed_part, is_glob};
use url::{Host, Url};
use wildmatch::WildMatch;

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// Whether `glob` matches a plugin's source. A URL's host is also matched by itself, so that a `*`
/// in the host cannot reach into the path.
pub fn source_matches(glob: &str, source: &str) -> bool {
    let host = |text: &'_ str| Some(text.split_once("://")?.1.split('/').next()?.to_lowercase());
    glob_matches(glob, source)
        && host(glob).is_none_or(|glob| host(source).is_some_and(|host| glob_matches(&glob, &host)))
}

/// Whether `glob` matches all of `text`. `*` stands for any text, and `?` for one character.
pub fn glob_matches(glob: &str, text: &str) -> bool {
    WildMatch::new(glob).matches(text)
}

/// Whether `outer` matches all that the glob `inner` does. In doubt, the answer is `false`.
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
