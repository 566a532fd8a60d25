//! The key `remote`.

use playbook_protocol::{Hop, HopKind, Ssh};

use super::{HopKey, OPTIONS, is_off, kubernetes, launch, option_words};
use crate::diagnostic::Diagnostic;
use crate::spec::shape::Shape::{Either, Record, Text};
use crate::spec::shape::{Shape, field};
use crate::spec::units;
use crate::yaml::Node;

pub const KEY: HopKey = HopKey {
    kind: HopKind::Ssh,
    field: field("remote", SHAPE)
        .about("The machine to run on through SSH, a scheduler's launcher, or Kubernetes"),
    short_for: Some("host"),
    options: Some("ssh_options"),
    applies: |remote| {
        kubernetes::settings(remote).is_none()
            && (remote.get("host").is_some() || remote.get("plugin").is_none())
    },
    read: |node, problems| Some(Hop::Ssh(problems.ok(read(node))??.into())),
    // Only `remote.host` counts, and a task key holds it in place of the host's platform.
    reuse_settings: |_| Vec::new(),
};

const SHAPE: Shape = Either(&[
    Text,
    Record(&[
        &[
            field("host", Text).about("The machine, as `[USER@]HOST`"),
            field("ssh_options", OPTIONS).about("Arguments for `ssh`, such as `[-p, 2222]`"),
        ],
        launch::FIELDS,
        kubernetes::FIELDS,
    ]),
]);

/// The options of `ssh` that take a value.
const SSH_WITH_VALUE: &str = "BbcDEeFIiJLlmOoPpQRSWw";
/// The options of `ssh` that would leave no channel to the agent.
const SSH_FORBIDDEN: &str = "fGNnOQsVW";

fn read(node: &Node) -> Result<Option<Ssh>, Diagnostic> {
    if is_off(node) {
        return Ok(None);
    }
    // The host is absent while it is an expression with no value yet.
    let host = node.get_or_self("host").and_then(|host| Some((host.text()?, &host.span)));
    if let Some((text, span)) = host {
        let (user, hostname) = text.rsplit_once('@').unwrap_or(("user", text));
        let is_name = |name: &str, signs: &str| {
            !name.is_empty()
                && !name.starts_with('-')
                && name.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c))
        };
        if hostname.matches(':').count() == 1 {
            return Err(Diagnostic::error(span, "`remote` is `[USER@]HOST`")
                .label("give a port as `ssh_options: [-p, PORT]`"));
        } else if !is_name(user, "._-@")
            || !is_name(hostname, "._-:%")
            || units::flag(text).is_some()
        {
            return Err(Diagnostic::error(span, format!("`{text}` is no machine's name"))
                .label("write `HOST` or `USER@HOST`"));
        }
    }
    let ssh_options = node.get("ssh_options").map(ssh_options).transpose()?.unwrap_or_default();
    Ok(Some(Ssh {
        host: host.map(|(text, _)| text.into()).unwrap_or_default(),
        ssh_options,
        ..Ssh::default()
    }))
}

/// Reads `ssh_options`. A stray word is an error, because `ssh` would take it for the host.
fn ssh_options(node: &Node) -> Result<Vec<String>, Diagnostic> {
    let wrong = |word: &str, why: &str| {
        Diagnostic::error(node.span_of(Some(word)), format!("`{word}` {why}"))
            .label("write it like `[-p, 2222]` or `[Port=2222]`")
    };
    let written =
        option_words(node, |name, value| format!("{name}={}", value.unwrap_or_default()))?;
    let mut options = Vec::new();
    let mut rest = written.iter();
    while let Some(word) = rest.next() {
        let Some(letters) =
            word.strip_prefix('-').filter(|letters| letters.starts_with(char::is_alphanumeric))
        else {
            if !word.contains('=') || word.starts_with('-') {
                return Err(wrong(word, "is no option of `ssh`"));
            }
            options.extend(["-o".into(), word.clone()]);
            continue;
        };
        let with_value = letters.find(|letter| SSH_WITH_VALUE.contains(letter));
        if letters[..with_value.map_or(letters.len(), |at| at + 1)]
            .contains(|letter| SSH_FORBIDDEN.contains(letter))
        {
            return Err(wrong(word, "would leave `ssh` no way to run the step"));
        }
        options.push(word.clone());
        if with_value == Some(letters.len() - 1) {
            options.push(rest.next().ok_or_else(|| wrong(word, "lacks its value"))?.clone());
        }
    }
    Ok(options)
}
