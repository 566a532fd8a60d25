//! A plugin's `tests/cases.yml`. Each test case is one call and its expected outcome.

use playbook_protocol::{Mount, MountKind};

use super::check;
use super::grant::ALLOW;
use super::shape::Shape::{Any, List, MapOf, Record, Text};
use super::shape::{Field, Shape, TEXTS, field};
use crate::diagnostic::{Diagnostic, Diagnostics, one_of};
use crate::yaml::Node;

const COMMON: &[Field] = &[field("name", Text).required(), field("error", Text)];
const RESULT: &[Field] = &[field("result", Any)];
const DECLARATION: &[Field] = &[field("config", MapOf(&Any)), field("allow", ALLOW)];
const STEP_CALL: &[Field] =
    &[field("context", MapOf(&Any)), field("env", MapOf(&Text)), field("output", Text)];
const STEP: Shape = Record(&[&[field("name", Text), field("image", Text), field("user", Text)]]);

/// The kinds of test case: the key that selects each kind, and the keys that the kind takes.
const CALLS: [(&str, CallKind, Shape); 11] = [
    (
        "action",
        CallKind::Action,
        Record(&[COMMON, RESULT, DECLARATION, STEP_CALL, &[field("action", Text)]]),
    ),
    (
        "function",
        CallKind::Function,
        Record(&[
            COMMON,
            RESULT,
            DECLARATION,
            STEP_CALL,
            &[field("function", Text), field("file", Text).required()],
        ]),
    ),
    (
        "transform",
        CallKind::Transform,
        Record(&[COMMON, RESULT, DECLARATION, &[field("transform", MapOf(&Any))]]),
    ),
    (
        "review",
        CallKind::Review,
        Record(&[COMMON, RESULT, DECLARATION, &[field("review", TEXTS), field("step", STEP)]]),
    ),
    ("admit", CallKind::Admit, Record(&[COMMON, DECLARATION, &[field("admit", MapOf(&Any))]])),
    (
        "import",
        CallKind::Import,
        Record(&[
            COMMON,
            RESULT,
            &[field("import", Text), field("args", TEXTS), field("output", Text)],
        ]),
    ),
    (
        "observe",
        CallKind::Observe,
        Record(&[
            COMMON,
            DECLARATION,
            &[field("observe", List(&MapOf(&Any))), field("output", Text)],
        ]),
    ),
    ("fetch", CallKind::Fetch, Record(&[COMMON, RESULT, DECLARATION, &[field("fetch", Any)]])),
    (
        "launch",
        CallKind::Launch,
        Record(&[
            COMMON,
            DECLARATION,
            &[
                field("launch", Text),
                field("remote", MapOf(&Any)),
                field("resources", MapOf(&Any)),
                field("output", Text),
            ],
        ]),
    ),
    (
        "search",
        CallKind::Search,
        Record(&[
            COMMON,
            RESULT,
            DECLARATION,
            &[field("search", MapOf(&Any)), field("run", Text).required(), field("output", Text)],
        ]),
    ),
    (
        "playbook",
        CallKind::Playbook,
        Record(&[COMMON, &[field("playbook", Text), field("args", TEXTS), field("output", Text)]]),
    ),
];

/// The interface of the plugin that a test case calls, or a whole playbook.
#[derive(Clone, Copy)]
pub enum CallKind {
    Action,
    Function,
    Transform,
    Review,
    Admit,
    Import,
    Observe,
    Fetch,
    Launch,
    Search,
    Playbook,
}

/// One test case of a plugin.
pub struct Case {
    pub call: CallKind,
    /// The value of the key that selects `call`, such as the name under `action`.
    pub subject: Node,
    /// The whole case, as written.
    pub node: Node,
    /// The mounts listed under `review`.
    pub mounts: Vec<Mount>,
}

impl Case {
    pub fn read_all(root: &Node, problems: &mut Diagnostics) -> Vec<Self> {
        if root.items().is_empty() {
            let error = Diagnostic::error(&root.span, "this file must be a list of cases");
            problems
                .push(error.label("write one like `- {name: it works, action: NAME, result: 1}`"));
        }
        root.items().iter().filter_map(|node| Self::read(node, problems)).collect()
    }

    fn read(node: &Node, problems: &mut Diagnostics) -> Option<Self> {
        let found =
            CALLS.iter().find_map(|(key, call, shape)| Some((node.get(key)?, *call, shape)));
        let (subject, call, shape) = problems.ok(found.ok_or_else(|| {
            Diagnostic::error(&node.span, "this case calls nothing")
                .label(format!("add {}", one_of(CALLS.map(|(key, ..)| key))))
        }))?;
        check::whole(node, shape, "this case", problems);
        if let Some((error, _)) = node.entry("error").zip(node.entry("result")) {
            problems.push(
                Diagnostic::error(
                    &error.key.span,
                    "a case that expects an `error` has no `result`",
                )
                .label("remove one"),
            );
        }
        let mounts = node
            .get_items("review")
            .iter()
            .filter_map(|item| problems.ok(mount(item.text()?, item)))
            .collect();
        Some(Self { call, subject: subject.clone(), node: node.clone(), mounts })
    }

    pub fn name(&self) -> &str {
        self.node.get_text("name").unwrap_or_default()
    }

    pub fn arguments(&self) -> Vec<String> {
        self.node.get("args").into_iter().flat_map(Node::texts).map(Into::into).collect()
    }
}

/// Parses an item of `review`. The source of the mount need not exist.
fn mount(text: &str, item: &Node) -> Result<Mount, Diagnostic> {
    let (paths, writable) = text
        .strip_suffix(":rw")
        .map_or((text.trim_end_matches(":ro"), false), |paths| (paths, true));
    let (source, target) = paths
        .rsplit_once(':')
        .filter(|(source, target)| !source.starts_with(['.', '~']) && target.starts_with('/'))
        .ok_or_else(|| {
            Diagnostic::error(&item.span, "a mount is `SOURCE:/TARGET[:rw]`")
                .label("give an absolute path, or a volume's name")
        })?;
    let kind = match source {
        _ if source.starts_with("/dev/") => MountKind::Device,
        _ if source.starts_with('/') => MountKind::Bind,
        _ => MountKind::Volume,
    };
    Ok(Mount { kind, ..Mount::bind(source, target, writable) })
}
