//! The `playbook` command. All of its work is in the library.

#![forbid(unsafe_code)]

use std::process::ExitCode;

fn main() -> ExitCode {
    playbook::command_line()
}
