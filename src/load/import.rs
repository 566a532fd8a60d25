//! Has an importer translate another tool's file. Its answer is input like any other.

use std::path::Path;
use std::sync::Arc;

use playbook_wire::{Failure, Fault, Grant, Value};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Declared, Document, Read, facts};
use crate::context::json;
use crate::diagnostic::{Diagnostic, Diagnostics, Source, Span, escape_controls, shorten};
use crate::plugin::bundled;
use crate::policy::Policy;
use crate::spec::{PluginDeclaration, PluginSource};
use crate::yaml::{Entry, Kind, Node};

const MAX_WARNING: usize = 1000;

/// A later contract may add keys.
#[derive(Deserialize)]
struct Answer {
    playbook: Option<Box<RawValue>>,
    print: Option<String>,
    warnings: Option<Vec<String>>,
    lines: Option<Vec<Option<usize>>>,
    pass_exit_code: Option<bool>,
}

pub async fn import(
    from: &str,
    source: &Arc<Source>,
    args: &[String],
    policy: &Policy,
    problems: &mut Diagnostics,
) -> Option<Read> {
    let importer = importer(from, source, policy, problems).await?;
    let args = Value::List(args.iter().cloned().map(Value::Text).collect());
    let options = [("args", args), ("facts", facts::all().await)]
        .map(|(key, value)| (Value::Text(key.into()), value));
    let options =
        problems.ok(json::to_string(&Value::Map(options.into())).map_err(Failure::from))?;
    let answer = policy.convert(&importer.plugin, &source.name, &source.text, options).await;
    let invalid = |failure: Failure| Failure {
        fault: if failure.fault == Fault::Step { Fault::Invalid } else { failure.fault },
        message: format!("cannot import {}: {}", source.name, failure.message),
        // It can be granted nothing.
        hints: failure.hints.into_iter().filter(|hint| !hint.contains("`allow")).collect(),
        cause: None,
    };
    let read = answer.and_then(|answer| {
        understand(&answer, source, problems).map_err(|why| {
            Failure::step(format!("the plugin `{from}` gave an answer that is not valid: {why}"))
        })
    });
    problems.ok(read.map_err(invalid))
}

async fn importer(
    from: &str,
    file: &Source,
    policy: &Policy,
    problems: &mut Diagnostics,
) -> Option<Declared> {
    let span = Span::new(&Source::named("--from", from), 1, 0, Span::REST_OF_LINE);
    let source = if from.contains(['/', '.', ':']) {
        let source = PluginSource::parse(from, Path::new(""));
        problems.ok(source.map_err(|failure| Diagnostic::from(failure).at(&span)))?
    } else if bundled::ALL.iter().all(|bundled| bundled.name != from) {
        let error = Diagnostic::error(&span, format!("there is no bundled importer `{from}`"));
        problems.push(error.label(format!("for one in a file, write `./{from}.wasm`")));
        return None;
    } else {
        PluginSource::Bundled(from.into())
    };
    let mut declaration = PluginDeclaration::implied(from, source, &span);
    if matches!(declaration.source, Some(PluginSource::Bundled(_))) {
        declaration.grant = bundled_grant(file);
    }
    let importer = Declared::load(declaration, policy, problems).await?;
    if !importer.description.exports("importer") {
        let error = Diagnostic::error(&span, format!("the plugin `{from}` is not an importer"));
        problems.push(error.label("`playbook plugin inspect` shows what it can do"));
        return None;
    }
    Some(importer)
}

/// What the other tools read too: the environment, and files beside the one that they are given.
fn bundled_grant(file: &Source) -> Grant {
    let own = file.folder.to_str().filter(|folder| !["", ".", "/dev"].contains(folder));
    let read = ["."].into_iter().chain(own).map(Into::into).collect();
    Grant { read, env: vec!["*".into()], ..Grant::default() }
}

fn understand(
    answer: &Value,
    source: &Arc<Source>,
    problems: &mut Diagnostics,
) -> anyhow::Result<Read> {
    let answer: Answer = serde_json::from_str(&json::to_string(answer)?)?;
    for warning in answer.warnings.iter().flatten() {
        let warning = shorten(warning, MAX_WARNING);
        let prefix = format!("{}:", source.name);
        let message = if warning.starts_with(&prefix) {
            warning.to_string()
        } else {
            format!("{prefix} {warning}")
        };
        problems.push(Diagnostic { fault: None, ..Failure::invalid(message).into() });
    }
    match (answer.playbook, answer.print) {
        (None, Some(text)) => Ok(Read::Text(escape_controls(&text).into())),
        (Some(playbook), None) => {
            let playbook = json::parse(playbook.get()).map_err(anyhow::Error::msg)?;
            Ok(Read::Playbook(Document {
                root: locate(&playbook, source, &answer.lines.unwrap_or_default()),
                imported: true,
                pass_exit_code: answer.pass_exit_code.unwrap_or_default(),
            }))
        }
        _ => anyhow::bail!("it must hold either `playbook` or `print`"),
    }
}

/// The playbook as a tree whose steps point at their lines in the source, and the rest at its start.
fn locate(playbook: &Value, source: &Arc<Source>, lines: &[Option<usize>]) -> Node {
    let last = source.text.lines().count().max(1);
    let at = |line: usize| Span::new(source, line.clamp(1, last), 0, Span::REST_OF_LINE);
    let Value::Map(entries) = playbook else { return Node::from_value(&at(1), playbook) };
    let entry = |(key, value): &(Value, Value)| {
        let mut entry = Entry::from_values(&at(1), key, value);
        if let ("steps", Value::List(steps)) = (entry.name(), value) {
            let line = |index: usize| lines.get(index).copied().flatten().unwrap_or(1);
            let steps = steps.iter().enumerate();
            entry.value.kind = Kind::List(
                steps.map(|(index, step)| Node::from_value(&at(line(index)), step)).collect(),
            );
        }
        entry
    };
    Node { span: at(1), kind: Kind::Map(entries.iter().map(entry).collect()) }
}
