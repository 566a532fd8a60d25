//! Makes a shell stop at a command that fails, even inside a pipeline.

use std::ffi::OsString;

use playbook_format::spec::is_shell;

/// Sets `pipefail` if the shell has it, which an older dash does not. Through `command`, the error
/// does not end the shell.
const PIPEFAIL_IF_ANY: &str = "{ command set -o pipefail || :; } 2>/dev/null; ";

/// Adds the strict options to `text`, if `words` start a shell. The options go on the script's
/// first line, so that the shell's messages keep their line numbers.
pub fn script(text: &str, words: &[OsString]) -> String {
    let words: Vec<_> = words.iter().filter_map(|word| word.to_str()).collect();
    let Some(position) = words.iter().rposition(|word| is_shell(word)) else { return text.into() };
    let options = &words[position + 1..];
    let pipefail = match words[position] {
        _ if options.contains(&"pipefail") => "",
        // In zsh, `command` looks only for programs.
        shell if shell.ends_with("zsh") => "set -o pipefail; ",
        _ => PIPEFAIL_IF_ANY,
    };
    let turns_it_off =
        |option: &&str| option.starts_with('+') && option.contains('e') || *option == "errexit";
    let errexit = if options.iter().any(turns_it_off) { "" } else { "set -e; " };
    format!("{errexit}{pipefail}{text}")
}
