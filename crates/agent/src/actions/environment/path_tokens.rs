//! Hides the tokens in the paths of URLs, as in `https://dl.cloudsmith.io/TOKEN/team/repo`. Only
//! the URLs that the user has written count, since an index's own links have digests that look the
//! same.

use std::collections::BTreeMap;

use playbook_format::mask::credentials::is_like_token;

/// Stands for a token. It is the same for every user, who may each have a token of their own.
const HIDDEN: &str = "hidden-token";

/// The start of each URL with a token, from its host to the token's end, by its hidden form.
pub struct PathTokens(BTreeMap<String, Vec<String>>);

impl PathTokens {
    /// Finds the tokens in the URLs of `known`.
    pub fn of(known: &str) -> Self {
        let mut starts = BTreeMap::<_, Vec<_>>::new();
        let is_web = |at: &usize| known[..*at].trim_end_matches('s').ends_with("http");
        for at in known.match_indices("://").map(|(at, _)| at).filter(is_web) {
            let ends = |c: char| c.is_whitespace() || "\"'`<>#?\\,".contains(c);
            let url = known[at + 3..].split(ends).next().unwrap_or_default();
            let mut parts: Vec<_> = url.split('/').collect();
            parts[0] = parts[0].rsplit('@').next().unwrap_or_default();
            let is_token = |index: &usize| is_like_token(parts[*index]) && parts[index - 1] != "t";
            if let Some(index) = (1..parts.len()).find(is_token) {
                let above = parts[..index].join("/");
                let whole = format!("{above}/{}", parts[index]);
                let same = starts.entry(format!("{above}/{HIDDEN}")).or_default();
                same.extend((!same.contains(&whole)).then_some(whole));
            }
        }
        Self(starts)
    }

    pub fn hide(&self, text: &str) -> String {
        self.forms().fold(text.to_owned(), |text, (hidden, whole)| text.replace(whole, &hidden))
    }

    pub fn restore(&self, text: &str) -> String {
        let forms: Vec<_> = self.forms().collect();
        // In this order, a numbered form comes before the form that is only its start.
        forms
            .iter()
            .rev()
            .fold(text.to_owned(), |text, (hidden, whole)| text.replace(hidden, whole))
    }

    /// Each hidden form with what it stands for. Further tokens in one place are numbered.
    fn forms(&self) -> impl Iterator<Item = (String, &str)> {
        self.0.iter().flat_map(|(hidden, all)| {
            all.iter().enumerate().map(move |(index, whole)| match index {
                0 => (hidden.clone(), whole.as_str()),
                _ => (format!("{hidden}-{index}"), whole.as_str()),
            })
        })
    }
}
