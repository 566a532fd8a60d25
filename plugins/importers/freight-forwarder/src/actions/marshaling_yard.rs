//! The actions of the command `marshaling-yard`, which list a registry's images and tags.

use base64::prelude::*;
use playbook_sdk::http::{Request, Response};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Explain, Map, Result, bail};
use serde::Deserialize;

use super::with_query;

/// The limit on the pages of a listing, in case a registry's pages link in a circle.
const MAX_PAGES: usize = 10_000;

#[derive(Deserialize, JsonSchema)]
pub struct Query {
    /// The registry's URL.
    registry: String,
    /// The text to search for, or the image whose tags are listed.
    subject: String,
    /// The registry's login as `USER:PASSWORD`, or empty if there is none.
    login: String,
}

#[derive(Deserialize)]
struct Page {
    #[serde(alias = "repositories", alias = "tags")]
    names: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

/// A search result of the registry API v1.
#[derive(Deserialize)]
struct OldSearch {
    results: Vec<Named>,
}

/// An image's tags in the registry API v1, which has two forms.
#[derive(Deserialize)]
#[serde(untagged)]
enum OldTags {
    List(Vec<Named>),
    Map(Map),
}

#[derive(Deserialize)]
struct Token {
    token: Option<String>,
    access_token: Option<String>,
}

pub fn search(query: Query) -> Result<()> {
    let names = match query.list("/v2/_catalog") {
        Ok(all) => all.into_iter().filter(|name| name.contains(&query.subject)).collect(),
        // Docker Hub has no catalog, but still supports the search of the API v1.
        Err(error) => {
            let path = with_query("/v1/search", &[("q", &query.subject)]);
            let found: OldSearch = query.get(&path).and_then(|page| page.json()).or(Err(error))?;
            found.results.into_iter().map(|found| found.name).collect::<Vec<_>>()
        }
    };
    for name in names {
        println!("{name}");
    }
    Ok(())
}

pub fn tags(query: Query) -> Result<()> {
    let image = &query.subject;
    let is_legal = |letter: char| letter.is_ascii_alphanumeric() || "._-/".contains(letter);
    if !image.chars().all(is_legal) {
        return Err(Error::new(format!("`{image}` is no image")).hint("write `NAMESPACE/IMAGE`"));
    }
    let tags = query.list(&format!("/v2/{image}/tags/list")).or_else(|error| {
        let old = query.get(&format!("/v1/repositories/{image}/tags"));
        Ok::<_, Error>(match old.and_then(|page| page.json()).or(Err(error))? {
            OldTags::List(tags) => tags.into_iter().map(|tag| tag.name).collect(),
            OldTags::Map(tags) => tags.into_iter().map(|(tag, _)| tag).collect(),
        })
    })?;
    for tag in tags {
        println!("{image}:{tag}");
    }
    Ok(())
}

impl Query {
    /// Returns the names on all pages of the listing that starts at the path `first`.
    fn list(&self, first: &str) -> Result<Vec<String>> {
        let mut names = Vec::new();
        let mut path = first.to_owned();
        for _ in 0..MAX_PAGES {
            let page = self.get(&path)?;
            names.extend(page.json::<Page>()?.names.unwrap_or_default());
            let Some(next) = next_page(&page) else { return Ok(names) };
            path = format!("{first}?{next}");
        }
        bail!("{} has over {MAX_PAGES} pages of names", self.registry)
    }

    /// Sends a GET request, and repeats it with a login or a token if the registry demands one.
    fn get(&self, path: &str) -> Result<Response> {
        let url = format!("{}{path}", self.registry);
        let fetch = || {
            let response = Request::new("GET", &url).send()?;
            let challenge = response.header("www-authenticate").filter(|_| response.status == 401);
            let Some(challenge) = challenge else { return response.success() };
            let response = match challenge.split_once(' ') {
                Some((scheme, terms)) if scheme.eq_ignore_ascii_case("bearer") => {
                    let bearer = format!("Bearer {}", self.token(terms)?);
                    Request::new("GET", &url).header("authorization", bearer).send()?
                }
                _ => self.authenticated_request(&url).send()?,
            };
            match response.status {
                401 => response.success().map_err(|error| error.hint("do `docker login` first")),
                _ => response.success(),
            }
        };
        fetch().explain(format!("cannot get {url}"))
    }

    /// Fetches a bearer token. `terms` is the rest of the registry's challenge:
    /// `realm="URL",service="NAME",scope="..."`.
    fn token(&self, terms: &str) -> Result<String> {
        let term = |key| Some((key, terms.split_once(&format!("{key}=\""))?.1.split('"').next()?));
        let (_, realm) = term("realm").explain("the registry names no server for tokens")?;
        let pairs: Vec<_> = ["service", "scope"].into_iter().filter_map(term).collect();
        let answer: Token =
            self.authenticated_request(&with_query(realm, &pairs)).send()?.success()?.json()?;
        answer.token.or(answer.access_token).explain(format!("{realm} gave no token"))
    }

    fn authenticated_request(&self, url: &str) -> Request {
        let request = Request::new("GET", url);
        if self.login.is_empty() {
            return request;
        }
        request.header("authorization", format!("Basic {}", BASE64_STANDARD.encode(&self.login)))
    }
}

/// Extracts the query from the header `Link: <PATH?QUERY>; rel="next"`.
fn next_page(page: &Response) -> Option<&str> {
    let link = page.header("link")?.split(',').find(|link| link.contains("next"))?;
    Some(link.split_once('?')?.1.split_once('>')?.0)
}
