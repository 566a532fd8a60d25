//! Runs a plugin's test cases, and compares each outcome with the expected one.

use std::sync::Arc;

use playbook_driver::DriverContext;
use playbook_driver::policy::Policy;
use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, escape_controls, shorten};
use playbook_format::spec::Case;
use playbook_format::yaml;
use playbook_protocol::{Failure, Fault, Value};

use super::Project;
use super::case_runner::CaseRunner;
use crate::display::Console;

const SHOWN_CHARACTERS: usize = 2000;

/// Runs the cases whose names contain `only`.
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
        let mut runner = CaseRunner { project, policy, case, output: String::new() };
        let outcome = runner.call_plugin().await;
        let verdict = check_outcome(case, outcome, &runner.output);
        let word = if verdict.is_ok() { "ok" } else { "failed" };
        console.print(format!("{word:<7} {}\n", escape_controls(case.name())));
        if let Err(mut error) = verdict {
            failed += 1;
            let output = runner.output.trim_end();
            error.help.extend(
                (!output.is_empty()).then(|| format!("it printed:\n{output:.SHOWN_CHARACTERS$}")),
            );
            console.diagnostic(&error);
        }
    }
    console.print(format!("{} passed, {failed} failed\n", cases.len() - failed));
    if failed == 0 { Ok(()) } else { Err(Fault::Step) }
}

fn check_outcome(
    case: &Case,
    outcome: Result<Value, Diagnostic>,
    output: &str,
) -> Result<(), Diagnostic> {
    let shown = |value: &Value| {
        shorten(&json::to_string(value).unwrap_or_default(), SHOWN_CHARACTERS).into_owned()
    };
    match (outcome, case.node.get("error")) {
        (Err(error), None) => {
            return Err(Diagnostic {
                span: error.span.clone().or(Some(case.node.span.clone())),
                ..error
            });
        }
        (Err(error), Some(expected)) => {
            let error_text = [&[error.message][..], &error.help].concat().join("\n");
            if !error_text.contains(&*expected.spelled()) {
                return Err(
                    Diagnostic::error(&expected.span, "it fails in another way").help(error_text)
                );
            }
        }
        (Ok(value), Some(expected)) => {
            return Err(Diagnostic::error(&expected.span, "it does not fail")
                .help(format!("its result is {}", shown(&value))));
        }
        (Ok(value), None) => {
            let expected =
                case.node.entry("result").map(|entry| (&entry.key.span, entry.value.to_value()));
            if let Some((span, expected)) =
                expected.filter(|(_, expected)| !equal_as_json(expected, &value))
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

/// Compares two values as JSON, in which a plugin has returned its result: keys are text, and have
/// no order.
fn equal_as_json(a: &Value, b: &Value) -> bool {
    let as_json =
        |value| serde_json::from_str::<serde_json::Value>(&json::to_string(value).ok()?).ok();
    a == b || as_json(a).is_some_and(|a| Some(a) == as_json(b))
}
