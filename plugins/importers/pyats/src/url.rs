//! Finds the URLs in a text. URLs are described by their positions and never normalised, since the
//! text may be a whole `pip.conf`, and must stay as it is written.

use std::net::IpAddr;
use std::ops::Range;

use percent_encoding::percent_decode_str;

/// The parts of a URL, as ranges of the text that holds it.
pub struct Url {
    /// The scheme, which is empty in a proxy such as `me:secret@host:3128`.
    pub scheme: Range<usize>,
    /// The user's name and password, including the `@`.
    pub userinfo: Range<usize>,
    /// The host, including its port.
    pub host: Range<usize>,
    pub path: Range<usize>,
    /// The query and the fragment.
    pub query: Range<usize>,
}

/// Reads each word of `text` as a URL, whether or not it has a scheme.
pub fn all(text: &str) -> Vec<Url> {
    let mut urls = Vec::new();
    let mut start = 0;
    for word in text.split_inclusive(|c: char| c.is_ascii_whitespace()) {
        urls.push(Url::within(text, start..start + word.trim_ascii_end().len()));
        start += word.len();
    }
    urls
}

impl Url {
    pub fn of(text: &str) -> Self {
        Self::within(text, 0..text.len())
    }

    fn within(text: &str, Range { start, end }: Range<usize>) -> Self {
        let next =
            |from: usize, any: &[char]| text[from..end].find(any).map_or(end, |at| from + at);
        let (scheme, authority) = if let Some((before, _)) = text[start..end].split_once("://") {
            let lead = before.trim_end_matches(|c: char| c.is_ascii_alphanumeric() || c == '+');
            (start + lead.len()..start + before.len(), start + before.len() + "://".len())
        } else {
            // A URL with no scheme may be the value of `proxy=...`.
            let value =
                text[start..next(start, &[':'])].rfind('=').map_or(start, |at| start + at + 1);
            (value..value, value)
        };
        let path = next(authority, &['/', '?', '#']);
        let host = text[authority..path].rfind('@').map_or(authority, |at| authority + at + 1);
        let query = next(path, &['?', '#']);
        Self {
            scheme,
            userinfo: authority..host,
            host: host..path,
            path: path..query,
            query: query..end,
        }
    }

    /// Returns the range of the password. Without a password, the user's name in an HTTP URL
    /// counts, since it may be a token.
    pub fn credential(&self, text: &str) -> Option<Range<usize>> {
        let userinfo = text[self.userinfo.clone()].strip_suffix('@')?;
        let start = self.userinfo.start;
        let end = self.userinfo.end - 1;
        match userinfo.split_once(':') {
            Some((name, password)) if !password.is_empty() => Some(start + name.len() + 1..end),
            _ => text[self.scheme.clone()].contains("http").then_some(start..end),
        }
    }

    /// Returns the ranges of the query's values that have names such as `private_token`.
    pub fn tokens(&self, text: &str) -> Vec<Range<usize>> {
        let mut tokens = Vec::new();
        let mut start = self.query.start;
        for pair in text[self.query.clone()].split(['?', '&', '#']) {
            if let Some((name, value)) = pair.split_once('=')
                && !value.is_empty()
                && (looks_secret(name) || ["key", "sig"].contains(&name))
            {
                tokens.push(start + name.len() + 1..start + pair.len());
            }
            start += pair.len() + 1;
        }
        tokens
    }

    /// Returns the host's name or address, and its port.
    pub fn endpoint<'a>(&self, text: &'a str) -> (&'a str, Option<&'a str>) {
        let host = &text[self.host.clone()];
        match host.rsplit_once(':') {
            Some((name, port)) if !port.ends_with(']') => {
                (name, Some(port).filter(|port| !port.is_empty()))
            }
            _ => (host, None),
        }
    }
}

/// Whether the name of a variable or of a query parameter suggests a credential.
pub fn looks_secret(name: &str) -> bool {
    const ENDS: [&str; 6] = ["TOKEN", "PASSWORD", "PASSWD", "SECRET", "SIGNATURE", "APIKEY"];
    let is_secret_word =
        |word: &str| ["PASS", "PAT"].contains(&word) || ENDS.iter().any(|end| word.ends_with(end));
    name.to_uppercase().replace("API_KEY", "APIKEY").split(['_', '-']).any(is_secret_word)
}

pub struct Login {
    pub username: String,
    pub password: Option<String>,
}

/// A URL without its credentials, and the login that was removed from it.
pub struct SplitUrl {
    pub url: String,
    pub login: Option<Login>,
}

pub fn split_login(text: &str) -> SplitUrl {
    let url = Url::of(text);
    if url.scheme.is_empty() || url.credential(text).is_none() {
        return SplitUrl { url: text.into(), login: None };
    }
    let Range { start, end } = url.userinfo;
    let mut parts = text[start..end - 1]
        .splitn(2, ':')
        .map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned());
    let login = Login { username: parts.next().unwrap_or_default(), password: parts.next() };
    SplitUrl { url: [&text[..start], &text[end..]].concat(), login: Some(login) }
}

/// Whether any URL in `text` points at a loopback address.
pub fn names_loopback(text: &str) -> bool {
    all(text).iter().any(|url| {
        let (host, port) = url.endpoint(text);
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        // A word with no port and no scheme is not a URL, but an item of a list such as
        // `trusted-host`.
        (port.is_some() || !url.scheme.is_empty())
            && (host == "localhost" || address.is_ok_and(|address| address.is_loopback()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn credentials(text: &str) -> Vec<&str> {
        all(text).iter().filter_map(|url| Some(&text[url.credential(text)?])).collect()
    }

    #[test]
    fn passwords_and_tokens_are_credentials_but_ssh_users_and_revisions_are_not() {
        assert_eq!(
            credentials("a = https://me:p@ss@h/x\n\tgit+http://token@h/r@v1"),
            ["p@ss", "token"]
        );
        assert_eq!(credentials("proxy=me:é@h:3128 lib@https://me:x@h"), ["é", "x"]);
        assert_eq!(
            credentials("ssh://git@h/r git@h:r https://h/r@v1 https://h?a=b:c@d é://"),
            [""; 0]
        );
    }

    #[test]
    fn only_the_host_of_a_url_counts_as_loopback() {
        for text in ["url = http://localhost/x", "127.0.0.2:3128", "http://me:x@[::1]:80"] {
            assert!(names_loopback(text), "{text}");
        }
        for text in ["trusted-host = localhost", "http://localhost.example/127.0.0.1"] {
            assert!(!names_loopback(text), "{text}");
        }
    }
}
