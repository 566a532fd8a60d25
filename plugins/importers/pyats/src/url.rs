//! The URLs in a text. They are found by position and never normalised, since a text may be a
//! whole `pip.conf`, and must stay as it is written.

use std::net::IpAddr;
use std::ops::Range;

use percent_encoding::percent_decode_str;

/// The parts of a URL, as ranges of the text that holds it.
pub struct Url {
    /// Empty if there is none, as in the proxy `me:secret@host:3128`.
    pub scheme: Range<usize>,
    /// With its `@`.
    pub userinfo: Range<usize>,
    /// With its port.
    pub host: Range<usize>,
    pub path: Range<usize>,
    /// With the fragment.
    pub query: Range<usize>,
}

/// Reads each word of `text` as a URL, whether or not it has a scheme.
pub fn all(text: &str) -> Vec<Url> {
    let (mut urls, mut start) = (Vec::new(), 0);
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
            // It may be the value of `proxy=...`.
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

    /// What proves who the user is: the password, or else the name, which may be a token.
    pub fn credential(&self, text: &str) -> Option<Range<usize>> {
        let userinfo = text[self.userinfo.clone()].strip_suffix('@')?;
        let (start, end) = (self.userinfo.start, self.userinfo.end - 1);
        match userinfo.split_once(':') {
            Some((name, password)) if !password.is_empty() => Some(start + name.len() + 1..end),
            _ => text[self.scheme.clone()].contains("http").then_some(start..end),
        }
    }

    /// The values in its query that have names such as `private_token`.
    pub fn tokens(&self, text: &str) -> Vec<Range<usize>> {
        let (mut tokens, mut start) = (Vec::new(), self.query.start);
        for pair in text[self.query.clone()].split(['?', '&', '#']) {
            if let Some((name, value)) = pair.split_once('=')
                && !value.is_empty()
                && (sounds_secret(name) || ["key", "sig"].contains(&name))
            {
                tokens.push(start + name.len() + 1..start + pair.len());
            }
            start += pair.len() + 1;
        }
        tokens
    }

    /// The host's name or address, and its port.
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

/// For the name of a variable, or of a value in a query.
pub fn sounds_secret(name: &str) -> bool {
    const ENDS: [&str; 6] = ["TOKEN", "PASSWORD", "PASSWD", "SECRET", "SIGNATURE", "APIKEY"];
    let is_telling =
        |word: &str| ["PASS", "PAT"].contains(&word) || ENDS.iter().any(|end| word.ends_with(end));
    name.to_uppercase().replace("API_KEY", "APIKEY").split(['_', '-']).any(is_telling)
}

pub struct Login {
    pub username: String,
    pub password: Option<String>,
}

/// The URL without its credentials, and those.
pub fn split_login(text: &str) -> (String, Option<Login>) {
    let url = Url::of(text);
    if url.scheme.is_empty() || url.credential(text).is_none() {
        return (text.into(), None);
    }
    let Range { start, end } = url.userinfo;
    let mut parts = text[start..end - 1]
        .splitn(2, ':')
        .map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned());
    let login = Login { username: parts.next().unwrap_or_default(), password: parts.next() };
    ([&text[..start], &text[end..]].concat(), Some(login))
}

pub fn names_loopback(text: &str) -> bool {
    all(text).iter().any(|url| {
        let (host, port) = url.endpoint(text);
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        // With neither, it is an item of some list, such as `trusted-host`.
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
    fn credentials_are_told_from_names_and_revisions() {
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
    fn loopback_is_a_host_and_not_any_word() {
        for text in ["url = http://localhost/x", "127.0.0.2:3128", "http://me:x@[::1]:80"] {
            assert!(names_loopback(text), "{text}");
        }
        for text in ["trusted-host = localhost", "http://localhost.example/127.0.0.1"] {
            assert!(!names_loopback(text), "{text}");
        }
    }
}
