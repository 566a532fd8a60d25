//! Loads the global configuration and the build file. Each is a Jinja template, and may `redirect`
//! to another file.

mod fetch;
mod file;
mod global;
mod order;
mod read;

use std::collections::BTreeMap;

use importer_common::yaml::{Kind, Node, Place};
use playbook_sdk::{Error, Map, Result, Value};

pub use self::file::{Build, Container, File, PackageIndex, Remote, Run, Service, Step, Target};
pub use self::global::Global;
pub use self::read::{Entry, Named, Read, field, suggestion};
use crate::access::Access;
use crate::identity::{Clock, Variables};
use crate::jinja::Jinja;

/// The version of Buildrunner whose format the importer reads.
pub const VERSION: f64 = 3.26;

const DEFAULT_FILES: [&str; 2] = ["/etc/buildrunner/buildrunner.yaml", "~/.buildrunner.yaml"];
const PROJECT_FILE: &str = ".buildrunner.yaml";

pub struct Loader<'a> {
    access: &'a Access,
    jinja: Jinja,
    pub warnings: Vec<String>,
}

impl<'a> Loader<'a> {
    pub fn new(access: &'a Access, clock: Clock) -> Self {
        Self { access, jinja: Jinja::new(access, clock), warnings: Vec::new() }
    }

    /// Loads and merges the global configuration files. `texts` holds the text of each default file
    /// that exists. `chosen` is the path given with `-c`, which replaces the project's file.
    pub fn global(
        &mut self,
        texts: &BTreeMap<String, String>,
        chosen: Option<&str>,
    ) -> Result<Global> {
        let mut merged = Node { kind: Kind::Map(Vec::new()), ..Node::default() };
        for path in DEFAULT_FILES.into_iter().chain([chosen.unwrap_or(PROJECT_FILE)]) {
            let text = match texts.get(path) {
                Some(text) => text.clone(),
                None if chosen != Some(path) => continue,
                None if self.access.is_file(path) => self.access.read(path)?,
                None => {
                    self.warnings.push(format!("there is no global configuration {path}"));
                    continue;
                }
            };
            let earlier = merged.entries().iter().map(|(key, value)| (key.clone(), value.value()));
            let root = self.load_following_redirects(path, text, earlier.collect(), None)?;
            if !matches!(root.kind, Kind::Null) {
                global::merge(&mut merged, root);
            }
        }
        // The rendered global files hold credentials, so their text is discarded and never shown.
        self.jinja.take_generated();
        Global::read(&merged, PROJECT_FILE)
    }

    /// Renders and parses the build file.
    pub fn file(
        &mut self,
        path: &str,
        text: &str,
        global: &Global,
        variables: &Variables,
    ) -> Result<Node> {
        let inherited =
            variables.inherited.iter().map(|(name, value)| (name.clone(), value.as_str().into()));
        let mut context: Map = variables.own.iter().cloned().chain(inherited).collect();
        context.insert("DOCKER_REGISTRY".into(), global.registry().into());
        self.load_following_redirects(path, text.into(), context, Some(global))
    }

    /// Returns the rendered text of the build file and of the templates that it has read.
    pub fn generated(&self) -> String {
        self.jinja.take_generated()
    }

    /// Renders and parses `text`, and follows each `redirect` until a file has none.
    fn load_following_redirects(
        &mut self,
        path: &str,
        mut text: String,
        mut context: Map,
        global: Option<&Global>,
    ) -> Result<Node> {
        let file = self.access.absolute(path);
        for (name, path) in
            [("CONFIG_FILE", &*file), ("CONFIG_DIR", file.parent().unwrap_or(&file))]
        {
            context.insert(name.into(), Value::from(path.to_string_lossy()));
        }
        let mut start = Place { file: path.into(), line: 1, named_at: None };
        let mut visited = vec![file];
        loop {
            let root = self.jinja.load(&text, &start, &context, &mut self.warnings)?;
            let Some(redirect) = root.get("redirect") else { return Ok(root) };
            let address = redirect.spelled("redirect")?;
            let place = &redirect.place;
            let identity = self.access.absolute(address.trim_start_matches("file://"));
            if visited.contains(&identity) {
                return Err(place.error(
                    format!("`redirect` goes in a circle, back to {address}"),
                    "end it at a file with `steps`",
                ));
            }
            visited.push(identity);
            if let Some((key, other)) = root.entries().iter().find(|(key, _)| key != "redirect") {
                self.warnings
                    .push(other.place.message(format!("`{key}` has no effect beside `redirect`")));
            }
            text =
                fetch::fetch(address, global, self.access).map_err(|error| locate(place, error))?;
            start = Place {
                file: address.into(),
                line: 1,
                named_at: place.named_at.or(Some(place.line)),
            };
        }
    }
}

/// Prefixes the message of `error` with the file and line of `place`.
pub fn locate(place: &Place, error: Error) -> Error {
    Error { message: place.message(&error.message), ..error }
}
