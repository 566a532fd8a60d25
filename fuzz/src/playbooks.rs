//! The targets for playbooks, for what they name, and for the files of other tools.

use std::collections::HashMap;
use std::path::Path;

use playbook_format::context::{Overrides, json};
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span};
use playbook_format::expression::{self, Expander, Root, Script, Unresolved, World};
use playbook_format::markers::Exports;
use playbook_format::mask::Mask;
use playbook_format::pattern::{self, Ignore, NetRule};
use playbook_format::spec::{Playbook, Rules};
use playbook_format::yaml::{self, Node, Writer};
use playbook_net::dockerfile::Dockerfile;
use playbook_net::image_name::ImageName;
use playbook_protocol::{AgentMessage, AgentRequest, Build, frame};

use crate::included::other_yaml::{self, Dialect, Place};

pub fn tree(bytes: &[u8]) -> Option<Node> {
    let source = yaml::decode("p.yml".as_ref(), bytes.into()).ok()?;
    let mut problems = Diagnostics::default();
    yaml::parse(&source, &mut problems).filter(|_| problems.first_error().is_none())
}

/// What the writer makes of a mapping must read back as the same.
pub fn reader(bytes: &[u8]) {
    let Some(root) = tree(bytes).filter(|root| !root.entries().is_empty()) else { return };
    let (written, _) = Writer::new(false).mapping(root.entries().iter());
    let [first, again] = [Some(root), tree(written.as_bytes())]
        .map(|root| format!("{:?}", root.map(|root| root.to_value())));
    assert_eq!(first, again, "written as {written:?}");
}

/// Reads a playbook and a policy, with the syntax of every key: volumes, ports, sizes, addresses
/// and grants.
pub fn playbook(bytes: &[u8]) {
    let Some(root) = tree(bytes).filter(Node::is_map) else { return };
    let problems = &mut Diagnostics::default();
    Playbook::read(&expression::mark(&root, problems), problems);
    Rules::read(&root, problems);
}

struct Variables {
    values: HashMap<String, Node>,
    mask: Mask,
}

impl World for Variables {
    fn variable(&self, name: &str) -> Result<Option<Node>, Unresolved> {
        Ok(self.values.get(name).cloned())
    }

    fn variable_names(&self) -> Vec<String> {
        self.values.keys().cloned().collect()
    }

    fn provided(&self, _: Root, key: &str, _: &Span) -> Result<Option<Node>, Unresolved> {
        self.variable(key)
    }

    fn provided_names(&self, _: Root) -> Vec<String> {
        self.variable_names()
    }

    fn mask(&self) -> &Mask {
        &self.mask
    }

    fn failed(&self, error: Diagnostic) -> Unresolved {
        error.into()
    }
}

/// Expands the text as a value, and then as a script.
pub fn expressions(bytes: &[u8]) {
    let Some(root) = tree(b"{a: 1, b: [x, 2.5, null], c: {d: 'it''s'}}") else { return };
    let text = String::from_utf8_lossy(bytes);
    let mut problems = Diagnostics::default();
    let template = expression::mark(&Node::new_text(&root.span, &text), &mut problems);
    if !template.is_template() {
        return;
    }
    let given = root.entries().iter().map(|entry| (entry.name().into(), entry.value.clone()));
    let world = Variables {
        values: given.chain([("own".into(), template.clone())]).collect(),
        mask: Mask::default(),
    };
    let _ = Expander::new(&world).expand(&template);
    let _ = Expander::new(&world).words(&template).map(Script::new);
}

pub fn markers(bytes: &[u8]) {
    let Ok(source) = yaml::decode("steps".as_ref(), bytes.into()) else { return };
    for extension in ["py", "sh", "js", "rb", "r", "other"] {
        Exports::scan(&source, extension, &mut Diagnostics::default());
    }
}

pub fn dockerfile(bytes: &[u8]) {
    let dockerfile = Dockerfile { text: String::from_utf8_lossy(bytes).into() };
    dockerfile.declares("A");
    for image in dockerfile.images(&Build::default()) {
        ImageName::parse(&image).path();
    }
}

/// Parses each line as a pattern of each kind, and tries the pattern on the whole text.
pub fn patterns(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(ignore) = Ignore::new(text.lines()) {
        ignore.excludes(Path::new(&*text));
        ignore.may_include_within(Path::new(&*text));
    }
    for line in text.lines() {
        pattern::source_matches(line, &text);
        pattern::glob_covers(line, &text);
        if let Ok(rule) = line.parse::<NetRule>() {
            assert!(rule.covers(&rule), "{line}");
        }
    }
}

/// Decodes the messages that a container or a step can send.
pub fn frames(bytes: &[u8]) {
    let _ = frame::read::<AgentMessage>(&mut &*bytes);
    let _ = frame::from_bytes::<AgentMessage>(bytes);
    let _ = frame::from_bytes::<AgentRequest>(bytes);
    let _ = json::parse(&String::from_utf8_lossy(bytes)).map(|value| json::to_string(&value));
}

/// Parses other tools' YAML, a step's output and `--set`.
pub fn imported(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let start = Place { file: "other.yml".into(), line: 1, named_at: None };
    for dialect in [Dialect::Python, Dialect::Ruby] {
        let _ = other_yaml::parse(&text, &start, dialect, &mut Vec::new());
    }
    playbook_format::context::output::read(Some(bytes.into()));
    Overrides::read(&[], &[text.into()], &mut Diagnostics::default());
}
