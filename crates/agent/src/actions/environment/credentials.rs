//! Takes the credentials out of URLs before they are stored or shown, and puts them back.

use std::ops::Range;

use super::queries;

/// A URL with credentials, as ranges of a text.
struct Login {
    /// The scheme, the credentials and the host.
    origin: Range<usize>,
    /// `USER:PASSWORD@`, or the `/t/TOKEN` that follows the host of a conda channel.
    secret: Range<usize>,
}

fn logins(text: &str) -> impl Iterator<Item = Login> {
    text.match_indices("://").filter_map(|(at, _)| {
        let is_in_scheme = |c: char| c.is_ascii_alphanumeric();
        let scheme = text[..at].trim_end_matches(is_in_scheme).len();
        let host = at + 3;
        let end_from = |start: usize| {
            let ends = |c: char| c.is_whitespace() || "/\"`<>".contains(c);
            start + text[start..].find(ends).unwrap_or(text.len() - start)
        };
        let end = end_from(host);
        match text[host..end].rfind('@') {
            // The user of an SSH address, such as `git@`, is no secret.
            Some(_) if &text[scheme..at] == "ssh" => None,
            Some(length) => Some(Login { origin: scheme..end, secret: host..host + length + 1 }),
            None if end > host && text[end..].starts_with("/t/") => {
                let secret = end..end_from(end + 3);
                Some(Login { origin: scheme..secret.end, secret })
            }
            None => None,
        }
    })
}

/// Returns `text` without the credentials of its URLs.
pub fn strip(text: &str) -> String {
    queries::hide(&strip_logins(text))
}

/// Like `strip`, for URLs that must still work once `restore` has been given `known`.
pub(super) fn strip_restorably(text: &str, known: &str) -> String {
    queries::hide_known(&strip_logins(text), &strip_logins(known))
}

fn strip_logins(text: &str) -> String {
    let mut stripped = String::new();
    let mut copied = 0;
    for Login { secret, .. } in logins(text) {
        stripped += text.get(copied..secret.start).unwrap_or_default();
        copied = copied.max(secret.end);
    }
    stripped + &text[copied..]
}

pub fn are_in(text: &str) -> bool {
    strip(text) != text
}

/// Gives each URL of `text` the credentials that `known` has for its host, and its query.
pub(super) fn restore(text: &str, known: &str) -> String {
    let text = queries::restore(text, &strip_logins(known));
    logins(known).fold(text, |text, login| {
        let origin = &known[login.origin];
        let bare = format!("{}/", strip_logins(origin));
        // A token stands after the host, so a URL that has it still starts like one that has not.
        if text.contains(origin) { text } else { text.replace(&bare, &format!("{origin}/")) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_taken_out_and_put_back() {
        for (whole, bare) in [
            ("a @ https://me:p@ss@host:8/a.whl#x", "a @ https://host:8/a.whl#x"),
            ("git+https://token@host/a@v1", "git+https://host/a@v1"),
            ("https://host/t/to-ken/main/a.conda", "https://host/main/a.conda"),
            ("(https://u:p@host/a.whl?private_token=x), b", "(https://host/a.whl), b"),
            ("https://host/a?X-Amz-Date=1&sig=x#egg=a", "https://host/a#egg=a"),
            ("git+ssh://git@host/a", "git+ssh://git@host/a"),
            ("file:///t/a/b é://", "file:///t/a/b é://"),
        ] {
            assert_eq!(strip(whole), bare);
            assert_eq!(restore(bare, &format!("{whole} {whole}")), whole);
        }
        let other = "https://host.example/a";
        assert_eq!(restore(other, "https://me:word@host/simple"), other);
    }
}
