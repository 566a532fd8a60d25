//! `remote` and `slurm`.

use playbook_protocol::{Remote, Slurm};

use super::shape::Shape::{Count, Either, Flag, MapOf, Null, Record, Size, Text};
use super::shape::{Shape, TEXTS, field};
use super::units;
use crate::diagnostic::Diagnostic;
use crate::yaml::Node;

const OPTIONS: Shape = Either(&[TEXTS, Text, MapOf(&Either(&[Text, Null]))]);

pub const REMOTE: Shape =
    Either(&[Text, Record(&[&[field("host", Text).required(), field("ssh_options", OPTIONS)]])]);

pub const SLURM: Shape = Either(&[
    Record(&[&[
        field("partition", Text),
        field("cpus", Count),
        field("memory", Size),
        field("gpus", Text),
        field("time", Text),
        field("setup", Text),
        field("options", OPTIONS),
    ]]),
    Flag,
]);

/// The options of `ssh` that take a value, and those that would leave no channel.
const SSH_WITH_VALUE: &str = "BbcDEeFIiJLlmOoPpQRSWw";
const SSH_UNFIT: &str = "fGNnOQsVW";

/// Those of `srun` that would change its streams, or start more than one agent.
const SRUN_UNFIT: [&str; 10] = [
    "tasks-per-node",
    "pty",
    "label",
    "output",
    "input",
    "error",
    "ntasks",
    "nodes",
    "multi-prog",
    "quiet",
];

/// Its short options that take a value and do no such thing.
const SRUN_SHORT: &str = "ABCGJLMSWcdmpqtwx";

fn is_off(node: &Node) -> bool {
    node.text().and_then(units::flag) == Some(false)
}

pub fn remote(node: &Node) -> Result<Option<Remote>, Diagnostic> {
    if is_off(node) {
        return Ok(None);
    }
    // It is empty while it is an expression with no value yet.
    let host = node.get_or_self("host").and_then(|host| Some((host.text()?, &host.span)));
    if let Some((text, span)) = host {
        let (user, machine) = text.rsplit_once('@').unwrap_or(("user", text));
        let is_name = |name: &str, signs: &str| {
            !name.is_empty()
                && !name.starts_with('-')
                && name.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c))
        };
        if machine.matches(':').count() == 1 {
            return Err(Diagnostic::error(span, "`remote` is `[USER@]HOST`")
                .label("give a port as `ssh_options: [-p, PORT]`"));
        } else if !is_name(user, "._-@")
            || !is_name(machine, "._-:%")
            || units::flag(text).is_some()
        {
            return Err(Diagnostic::error(span, format!("`{text}` is no machine's name"))
                .label("write `HOST` or `USER@HOST`"));
        }
    }
    let ssh_options = node.get("ssh_options").map(ssh_options).transpose()?.unwrap_or_default();
    Ok(Some(Remote {
        host: host.map(|(text, _)| text.into()).unwrap_or_default(),
        ssh_options,
        ..Remote::default()
    }))
}

/// `pair` writes one entry of a mapping.
fn words(node: &Node, pair: fn(&str, Option<&str>) -> String) -> Result<Vec<String>, Diagnostic> {
    match node.text() {
        Some(text) => shlex::split(text)
            .ok_or_else(|| Diagnostic::error(&node.span, "a quote here is never closed")),
        None if node.is_map() => {
            Ok(node.entries().iter().map(|entry| pair(entry.name(), entry.value.text())).collect())
        }
        None => Ok(node.texts().map(Into::into).collect()),
    }
}

/// No word may be left over for `ssh` to take as the host.
fn ssh_options(node: &Node) -> Result<Vec<String>, Diagnostic> {
    let wrong = |word: &str, why: &str| {
        Diagnostic::error(node.span_of(Some(word)), format!("`{word}` {why}"))
            .label("write it like `[-p, 2222]` or `[Port=2222]`")
    };
    let written = words(node, |name, value| format!("{name}={}", value.unwrap_or_default()))?;
    let (mut options, mut rest) = (Vec::new(), written.iter());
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
            .contains(|letter| SSH_UNFIT.contains(letter))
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

pub fn slurm(node: &Node) -> Result<Option<Slurm>, Diagnostic> {
    if is_off(node) {
        return Ok(None);
    }
    let text = |key| node.get_text(key).map(String::from);
    let wrong = |key, why: &str, fix: &str| {
        Diagnostic::error(&node.get(key).unwrap_or(node).span, why).label(fix)
    };
    let time = text("time").map(|time| match units::duration(&time) {
        Some(duration) => Ok(duration.as_secs().div_ceil(60).max(1).to_string()),
        None if time.split([':', '-']).all(|part| part.parse::<u32>().is_ok()) => Ok(time),
        None => Err(wrong("time", "this is no time limit", "write it like `2h` or `1-12:00:00`")),
    });
    let gpus = text("gpus").filter(|gpus| gpus != "0");
    if gpus.as_ref().is_some_and(|gpus| {
        gpus.rsplit(':').next().is_none_or(|count| count.parse::<u32>().is_err())
            || gpus.contains(',')
    }) {
        return Err(wrong("gpus", "this is no number of GPUs", "write it like `2` or `a100:2`"));
    }
    let memory = node.get_text("memory").and_then(units::size);
    if memory.is_some_and(|bytes| (1..1 << 20).contains(&bytes)) {
        return Err(wrong("memory", "this is less than a megabyte", "give its unit, like `500m`"));
    }
    Ok(Some(Slurm {
        name: String::new(),
        partition: text("partition"),
        cpus: text("cpus").and_then(|cpus| cpus.parse().ok()),
        memory,
        gpus,
        time: time.transpose()?,
        setup: text("setup"),
        options: node.get("options").map(srun_options).transpose()?.unwrap_or_default(),
    }))
}

fn srun_options(node: &Node) -> Result<Vec<String>, Diagnostic> {
    let pair = |name: &str, value: Option<&str>| match (name.trim_start_matches('-'), value) {
        (name, None | Some("true")) => format!("--{name}"),
        (name, Some(value)) => format!("--{name}={value}"),
    };
    let options = words(node, pair)?;
    let mut rest = options.iter();
    while let Some(word) = rest.next() {
        let long = word.strip_prefix("--").and_then(|rest| rest.split('=').next());
        let short = word.strip_prefix('-').and_then(|rest| rest.chars().next());
        let why = match (long, short) {
            // `srun` takes any start of a name for the whole.
            (Some(name), _)
                if SRUN_UNFIT.iter().any(|unfit| unfit.starts_with(name))
                    || name.starts_with("ntasks") =>
            {
                "cannot be given: a step is one task, whose streams playbook needs"
            }
            (Some(_), _) => continue,
            (None, Some(letter))
                if SRUN_SHORT.contains(letter) && (word.len() > 2 || rest.next().is_some()) =>
            {
                continue;
            }
            (None, Some(_)) => "must be given by its long name",
            (None, None) => "is no option of `srun`",
        };
        return Err(Diagnostic::error(node.span_of(Some(word)), format!("`{word}` {why}"))
            .label("write options like `--account=NAME`"));
    }
    Ok(options)
}
