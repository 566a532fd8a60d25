//! Calls an importer to translate another tool's file. The answer is validated like any other
//! input.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use playbook_format::context::json;
use playbook_format::diagnostic::{
    Diagnostic, Diagnostics, Source, Span, escape_controls, shorten,
};
use playbook_format::spec::{PluginDeclaration, PluginSource, dollars};
use playbook_format::yaml::{Entry, Kind, Node};
use playbook_protocol::{Failure, Fault, Grant, Plugin, Value};
use playbook_sandbox::bundled;
use playbook_sandbox::bundled::Bundled;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::import_access::Wants;
use super::{Document, LoadedPlugin, ReadOutcome, StepExit, facts, import_access};
use crate::policy::Policy;

const MAX_WARNING: usize = 1000;

/// How many times an importer may be called for one file, as it requests more access.
const MAX_ROUNDS: usize = 16;

/// An importer's answer. Unknown keys are ignored, since a later contract may add some.
#[derive(Deserialize)]
struct Answer {
    playbook: Option<Box<RawValue>>,
    print: Option<String>,
    warnings: Option<Vec<String>>,
    lines: Option<Vec<Option<usize>>>,
    pass_exit_code: Option<bool>,
    variables: Option<HashMap<String, String>>,
    wants: Option<Wants>,
}

pub async fn import(
    from: &str,
    source: &Arc<Source>,
    args: &[String],
    policy: &Policy,
    problems: &mut Diagnostics,
) -> Option<ReadOutcome> {
    let tool = bundled::find(from).map(Bundled::tool);
    let reads = tool.as_ref().map(|tool| &tool.reads);
    let source = &problems.ok(reads.map_or(Ok(Arc::clone(source)), |reads| {
        import_access::enter(source, reads, args, policy.run())
    }))?;
    let grant = reads.map(|reads| import_access::grant(source, reads, args));
    let plugin = importer(from, grant.unwrap_or_default(), policy, problems).await?.plugin;
    let files = reads.map(|reads| import_access::files(reads, args)).unwrap_or_default();
    problems.ok(policy.check_file_access(&plugin, &files))?;
    let directory = problems.ok(std::env::current_dir().map_err(Failure::from))?;
    let options = [
        ("args", Value::List(args.iter().cloned().map(Value::Text).collect())),
        ("facts", facts::all(reads.map(|reads| &reads.facts[..]), policy.driver()).await),
        ("directory", Value::Text(directory.display().to_string())),
        ("files", problems.ok(import_access::texts(&files))?),
    ];
    let answer = call_importer(plugin, source, &options, policy).await;
    let invalid = |failure: Failure| Failure {
        fault: if failure.fault == Fault::Step { Fault::Invalid } else { failure.fault },
        message: format!("cannot import {}: {}", source.name, failure.message),
        hints: failure.hints,
        cause: None,
    };
    let failed_step = tool.and_then(|tool| tool.exit_codes.step);
    let read = answer.and_then(|answer| {
        parse_answer(answer, source, failed_step, problems).map_err(|why| invalid_answer(from, why))
    });
    problems.ok(read.map_err(invalid))
}

/// Calls the importer. A bundled importer that requests more access is called again with that
/// access, as far as the policy allows.
async fn call_importer(
    mut plugin: Plugin,
    source: &Source,
    options: &[(&str, Value)],
    policy: &Policy,
) -> Result<Answer, Failure> {
    let mut granted = Wants::default();
    for _ in 0..MAX_ROUNDS {
        let options = options.iter().cloned().chain([("granted", granted.to_value())]);
        let options = json::to_string(&Value::Map(
            options.map(|(key, value)| (Value::Text(key.into()), value)).collect(),
        ))?;
        let answer = policy.convert(&plugin, &source.name, &source.text, options).await?;
        let mut answer: Answer = serde_json::from_str(&json::to_string(&answer)?)
            .map_err(|why| invalid_answer(&plugin.name, why))?;
        let Some(wants) = answer.wants.take().filter(|_| plugin.is_bundled()) else {
            return Ok(answer);
        };
        granted.extend(wants, &mut plugin.grant);
        if let Some(host) = plugin.grant.net.first().filter(|_| policy.is_offline()) {
            return Err(Failure::system(format!("it needs {host}")).hint("leave --offline out"));
        }
    }
    Err(Failure::invalid("it leads to ever more files or hosts"))
}

fn invalid_answer(importer: &str, why: impl Display) -> Failure {
    Failure::step(format!("the plugin `{importer}` gave an answer that is not valid: {why}"))
}

async fn importer(
    from: &str,
    grant: Grant,
    policy: &Policy,
    problems: &mut Diagnostics,
) -> Option<LoadedPlugin> {
    let span = Span::new(&Source::named("--from", from), 1, 0, Span::REST_OF_LINE);
    let source = if from.contains(['/', '.', ':']) {
        let source = PluginSource::parse(from, Path::new(""));
        problems.ok(source.map_err(|failure| Diagnostic::from(failure).at(&span)))?
    } else if bundled::find(from).is_none() {
        let error = Diagnostic::error(&span, format!("there is no bundled importer `{from}`"));
        problems.push(error.label(format!("for one in a file, write `./{from}.wasm`")));
        return None;
    } else {
        PluginSource::Bundled(from.into())
    };
    let mut declaration = PluginDeclaration::implied(from, source, &span);
    declaration.grant = grant;
    let importer = LoadedPlugin::load(declaration, policy, problems).await?;
    if !importer.description.exports("importer") {
        let error = Diagnostic::error(&span, format!("the plugin `{from}` is not an importer"));
        problems.push(error.label("`playbook plugin inspect` shows what it can do"));
        return None;
    }
    Some(importer)
}

fn parse_answer(
    answer: Answer,
    source: &Arc<Source>,
    failed_step: Option<u8>,
    problems: &mut Diagnostics,
) -> anyhow::Result<ReadOutcome> {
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
        (None, Some(text)) => Ok(ReadOutcome::Text(escape_controls(&text).into())),
        (Some(playbook), None) => {
            let playbook = json::parse(playbook.get())?;
            Ok(ReadOutcome::Playbook(Document {
                root: dollars::escape(&locate(
                    &playbook,
                    source,
                    &answer.lines.unwrap_or_default(),
                )),
                imported: true,
                variables: answer.variables.unwrap_or_default(),
                step_exit: match answer.pass_exit_code {
                    Some(true) => StepExit::Own,
                    _ => failed_step.map_or(StepExit::Usual, StepExit::Fixed),
                },
            }))
        }
        _ => anyhow::bail!("it must hold either `playbook` or `print`"),
    }
}

/// Converts `playbook` to a tree. Each step points at its line in `source`, and every other node
/// points at the first line.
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
