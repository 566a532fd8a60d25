//! Runs a plugin's cases, and compares what comes of each with what it expects.

use std::sync::Arc;

use playbook_driver::DriverContext;
use playbook_driver::policy::Policy;
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, escape_controls, shorten};
use playbook_format::spec::Case;
use playbook_format::yaml;
use playbook_protocol::{Failure, Fault, Value};

use super::Project;
use super::perform::Performer;
use crate::display::Console;

const SHOWN_CHARACTERS: usize = 2000;

/// Runs those whose names hold `only`.
pub async fn test(
    project: &Project,
    only: &str,
    driver: &DriverContext,
    console: &Console,
) -> Result<(), Fault> {
    let mut problems = Diagnostics::default();
    let root = yaml::read(&project.folder.join("tests/cases.yml"), &mut problems);
    let mut cases = root.map_or(Vec::new(), |root| Case::read_all(&root, &mut problems));
    let policy = Policy::read(driver, &[], false, &mut problems).map(Arc::new);
    cases.retain(|case| case.name().contains(only));
    if cases.is_empty() && problems.fault().is_none() {
        problems.push(Failure::new(Fault::Usage, format!("no case has `{only}` in its name")));
    }
    console.diagnostics(&problems);
    let (None, Some(policy)) = (problems.fault(), &policy) else {
        return Err(problems.fault().unwrap_or(Fault::Refused));
    };

    let mut failed = 0;
    for case in &cases {
        let mut performer = Performer { project, policy, case, output: String::new() };
        let answer = performer.perform().await;
        let verdict = judge(case, answer, &performer.output);
        let word = if verdict.is_ok() { "ok" } else { "failed" };
        console.answer(format!("{word:<7} {}\n", escape_controls(case.name())));
        if let Err(mut error) = verdict {
            failed += 1;
            let output = performer.output.trim_end();
            error.help.extend(
                (!output.is_empty()).then(|| format!("it printed:\n{output:.SHOWN_CHARACTERS$}")),
            );
            console.diagnostic(&error);
        }
    }
    console.answer(format!("{} passed, {failed} failed\n", cases.len() - failed));
    if failed == 0 { Ok(()) } else { Err(Fault::Step) }
}

fn judge(case: &Case, answer: Result<Value, Diagnostic>, output: &str) -> Result<(), Diagnostic> {
    let shown = |value: &Value| {
        shorten(&json::to_string(value).unwrap_or_default(), SHOWN_CHARACTERS).into_owned()
    };
    match (answer, case.node.get("error")) {
        (Err(error), None) => {
            return Err(Diagnostic {
                span: error.span.clone().or(Some(case.node.span.clone())),
                ..error
            });
        }
        (Err(error), Some(expected)) => {
            let said = [&[error.message][..], &error.help].concat().join("\n");
            if !said.contains(&*expected.spelled()) {
                return Err(Diagnostic::error(&expected.span, "it fails in another way").help(said));
            }
        }
        (Ok(value), Some(expected)) => {
            return Err(Diagnostic::error(&expected.span, "it does not fail")
                .help(format!("its result is {}", shown(&value))));
        }
        (Ok(value), None) => {
            let expected =
                case.node.entry("result").map(|entry| (&entry.key.span, entry.value.to_value()));
            if let Some((span, expected)) = expected.filter(|(_, expected)| !same(expected, &value))
            {
                let both = format!("expected: {}\nfound:    {}", shown(&expected), shown(&value));
                return Err(Diagnostic::error(span, "its result is another").help(both));
            }
        }
    }
    match case.node.get("output") {
        Some(expected) if !output.contains(&*expected.spelled()) => {
            Err(Diagnostic::error(&expected.span, "it does not print this"))
        }
        _ => Ok(()),
    }
}

/// As JSON sees it, which a plugin's answer has been: keys are text, and have no order.
fn same(a: &Value, b: &Value) -> bool {
    let as_json =
        |value| serde_json::from_str::<serde_json::Value>(&json::to_string(value).ok()?).ok();
    a == b || as_json(a).is_some_and(|a| Some(a) == as_json(b))
}
