//! Starts a command as Ruby does: directly, unless it needs `/bin/sh`. The choice matters, since a
//! shell's built-in such as `echo -e` may differ from the program.

use playbook_sdk::{Value, json};

const SYNTAX: &str = "*?{}[]<>()~&|\\$;'`\"\n#";
const SHELL_WORDS: &str = "! . : alias bg break case cd command continue do done elif else esac \
    eval exec exit export fc fg fi for getopts hash if in jobs read readonly return set shift \
    then times trap type ulimit umask unalias unset until wait while";

/// Returns the step that runs `command` in `folder`, with `input` as its stdin.
pub fn step(command: &str, folder: Option<&str>, input: Option<&str>) -> Value {
    let mut script =
        folder.map_or_else(|| command.into(), |folder| format!("cd {folder} && {command}"));
    if let Some(input) = input {
        script = format!("printf %s {} | {{\n{script}\n}}", importer_common::quoted(input));
    }
    let words: Vec<_> = script.split([' ', '\t']).filter(|word| !word.is_empty()).collect();
    let is_program =
        |first: &&str| !first.contains('=') && SHELL_WORDS.split(' ').all(|word| word != *first);
    if words.first().is_some_and(is_program) && !script.contains(|c| SYNTAX.contains(c)) {
        return json!({"run": words});
    }
    let mut step = json!({"run": script, "shell": "/bin/sh -c"});
    if input.is_some() {
        step["name"] = command.lines().next().into();
    }
    step
}

/// Returns a step that exits 1 if the program that `step` starts directly is missing. Ruby raises
/// an error in that case, although pups ignores any later failure of a background command.
pub fn program_check(step: &Value) -> Option<Value> {
    const CHECK: &str = "path=$(command -v \"$0\") \
        && { [ \"$path\" = \"${path#*/}\" ] || [ -x \"$path\" ]; } \
        || { echo \"there is no program $0\" >&2; exit 1; }";
    let program = step["run"].get(0)?.as_str()?;
    Some(json!({"name": format!("Find {program}"), "run": ["/bin/sh", "-c", CHECK, program]}))
}
