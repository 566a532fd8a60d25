//! The key `python`: an interpreter, or the packages of an environment to make.

use super::shape::Shape::{Either, Record, Text, Word};
use super::shape::{Shape, TEXT_OR_TEXTS, TEXTS, field};
use crate::diagnostic::{Diagnostic, Span};
use crate::yaml::Node;

pub(super) const SHAPE: Shape = Either(&[Text, LONG_FORM]);

const LONG_FORM: Shape = Record(&[&[
    field("path", Text).about("The interpreter, or the folder of a virtual environment"),
    field("packages", TEXTS).about("Python packages to make an environment of, as `numpy>=2`"),
    field("requirements", TEXT_OR_TEXTS).about("Requirements files to make an environment of"),
    field("project", Text)
        .about("A folder with a uv.lock or a pixi.lock to make an environment of"),
    field("conda", TEXT_OR_TEXTS)
        .about("A list of conda packages, or an environment.yml, to make an environment of"),
    field("channels", TEXT_OR_TEXTS).about("The channels of `conda`, before the user's own"),
    field("version", Text).about("The environment's Python, as `3.13` or `>=3.11`"),
    field("worker", Word(&["fresh", "shared"]))
        .about("With `shared`, steps share one process and its globals"),
]]);

/// The keys under `python` that ask for an environment.
pub const ENVIRONMENT_KEYS: [&str; 6] =
    ["packages", "requirements", "project", "conda", "channels", "version"];

/// The pairs of keys that cannot stand together, each with what to do.
const CLASHES: [(&str, &str, &str); 5] = [
    ("project", "packages", "add the packages to the project"),
    ("project", "requirements", "add the packages to the project"),
    ("project", "conda", "add the packages to a pixi project"),
    ("conda", "path", "a conda environment brings its own Python: use `version`"),
    ("path", "version", "`path` chooses the Python already: remove one"),
];

/// An environment as the playbook asks for it. Paths start from the step's folder.
#[derive(Clone, PartialEq)]
pub struct EnvironmentSpec {
    pub span: Span,
    pub packages: Vec<String>,
    pub requirements: Vec<String>,
    pub project: Option<String>,
    pub conda: Vec<String>,
    pub conda_file: Option<String>,
    pub channels: Vec<String>,
    /// `version`, or else the interpreter that `path` names.
    pub python: Option<String>,
    /// A Python file whose PEP 723 header lists the packages.
    pub script: Option<std::path::PathBuf>,
}

impl EnvironmentSpec {
    /// An environment with no packages.
    pub fn empty(span: &Span) -> Self {
        Self {
            span: span.clone(),
            packages: Vec::new(),
            requirements: Vec::new(),
            project: None,
            conda: Vec::new(),
            conda_file: None,
            channels: Vec::new(),
            python: None,
            script: None,
        }
    }

    /// Reads the value of `python`. Returns `None` if it asks for no environment, or while any part
    /// of it is a template.
    pub(super) fn read(python: &Node) -> Result<Option<Self>, Diagnostic> {
        for (first, second, fix) in CLASHES {
            if let (Some(_), Some(node)) = (python.get(first), python.get(second)) {
                let message = format!("`python` cannot have both `{first}` and `{second}`");
                return Err(Diagnostic::error(&node.span, message).label(fix));
            }
        }
        if let (Some(channels), None) = (python.get("channels"), python.get("conda")) {
            return Err(Diagnostic::error(
                &channels.span,
                "`channels` does nothing without `conda`",
            )
            .label("remove it; Python packages come from uv's indexes"));
        }
        if python.has_templates() || ENVIRONMENT_KEYS.iter().all(|key| python.get(key).is_none()) {
            return Ok(None);
        }
        if let Some(version) = python.get("version") {
            check_version(version)?;
        }
        let text = |key| python.get_text(key).map(String::from);
        let texts = |key| python.get(key).into_iter().flat_map(Node::texts).map(String::from);
        let conda_file = text("conda");
        Ok(Some(Self {
            packages: texts("packages").collect(),
            requirements: texts("requirements").collect(),
            project: text("project"),
            conda: texts("conda").filter(|_| conda_file.is_none()).collect(),
            conda_file,
            channels: texts("channels").collect(),
            python: text("version").or_else(|| text("path")),
            ..Self::empty(&python.span)
        }))
    }

    /// The files that the spec names.
    pub fn files(&self) -> Vec<String> {
        let locks = self
            .project
            .iter()
            .flat_map(|folder| ["uv.lock", "pixi.lock"].map(|name| format!("{folder}/{name}")));
        self.requirements.iter().chain(&self.conda_file).cloned().chain(locks).collect()
    }
}

fn check_version(version: &Node) -> Result<(), Diagnostic> {
    let text = version.text().unwrap_or_default();
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "<>=!~.,*@+ ".contains(c);
    if text.contains(|c: char| c.is_ascii_digit()) && text.chars().all(is_allowed) {
        return Ok(());
    }
    Err(Diagnostic::error(&version.span, format!("`{text}` is not a version of Python"))
        .label("write it like `3.13` or `>=3.11`; an interpreter goes under `path`"))
}

/// Removes from `lower` the choices that `higher`, which overrides it, makes in another way.
pub(super) fn without_overridden(lower: &Node, higher: &Node) -> Node {
    if !lower.is_map() {
        return lower.clone();
    } else if higher.text().is_some() {
        return lower.without(&ENVIRONMENT_KEYS);
    }
    let pairs = CLASHES.iter().flat_map(|&(first, second, _)| [(first, second), (second, first)]);
    let mut overridden: Vec<_> =
        pairs.filter(|(own, _)| higher.get(own).is_some()).map(|(_, other)| other).collect();
    if overridden.contains(&"conda") {
        overridden.push("channels");
    }
    lower.without(&overridden)
}
