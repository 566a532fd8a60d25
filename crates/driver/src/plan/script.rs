//! Turns a step's `run` into a script or a command, in which the values of expressions stay text
//! and never become code.

use playbook_format::diagnostic::Diagnostic;
use playbook_format::expression::{
    Expander, Script, ScriptPart, Unresolved, is_whole, span_of_value,
};
use playbook_format::spec::{StepOptions, is_shell};
use playbook_format::yaml::Node;
use playbook_protocol::Action;

use super::resolver::expand_public;

pub(super) fn script(
    run: &Node,
    options: &StepOptions,
    expander: &mut Expander,
    values: &mut Vec<(String, String)>,
) -> Result<Action, Unresolved> {
    let shell = options.shell.clone();
    if let Some(text) = run.text().filter(|_| !run.is_template()) {
        return Ok(Action::Script { text: text.into(), shell });
    }
    if run.is_list() || run.text().is_some_and(is_whole) && expander.expand(run)?.is_list() {
        let words = expand_public(expander, run)?.spliced();
        let word = |word: &Node| match word.text() {
            _ if word.has_templates() => Err(Unresolved::Unknown),
            Some(text) if !text.contains('\0') => Ok(text.to_owned()),
            _ => Err(Diagnostic::error(
                &run.span,
                format!("each word of `run` must be text, not {}", word.describe()),
            )
            .into()),
        };
        return match words.items() {
            [] => Err(Diagnostic::error(&run.span, "`run` names no program")
                .label("write `[PROGRAM, ARGUMENT, ...]`")
                .into()),
            words => words.iter().map(word).collect::<Result<_, _>>().map(Action::Command),
        };
    }
    let words = expander.words(run)?;
    if shell.as_ref().is_some_and(|words| !words.iter().any(|word| is_shell(word)))
        && words.iter().any(|word| !matches!(word, ScriptPart::Code(_)))
    {
        let error = Diagnostic::error(
            &run.span,
            "a value can be kept as text only in a shell's script, and this `shell` is none",
        );
        return Err(error
            .label("pass it through `env`, or end the expression with `| raw` if you trust it")
            .into());
    }
    let is_known = !words.iter().any(|word| matches!(word, ScriptPart::Value(None)));
    let script = Script::new(words).map_err(|(index, (why, fix))| {
        Diagnostic::error(&span_of_value(run, index), why).label(fix)
    })?;
    *values = script.variables;
    is_known.then_some(Action::Script { text: script.text, shell }).ok_or(Unresolved::Unknown)
}
