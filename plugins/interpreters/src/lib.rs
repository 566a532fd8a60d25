//! Calls a function through its language's own interpreter.
//!
//! The interpreter runs a short program from `boot/`, with the file's path and the function's name
//! as arguments. It finds the file's text on stdin and the context at `$PLAYBOOK_CONTEXT`, and
//! leaves the result at `$PLAYBOOK_OUTPUT`. No text of the user's is ever part of that program.

mod bash;
mod r;

use std::path::Path;

use playbook_sdk::process::Command;
use playbook_sdk::serde_json::value::RawValue;
use playbook_sdk::{Error, Result, Source, host, serde_json};
use serde::Deserialize;

playbook_sdk::export!(include_str!("../plugin.json"), runner: run);

/// Raw, so that numbers pass through with all their digits.
type Json = Box<RawValue>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    /// The interpreter for `.py` files.
    python: Option<String>,
}

fn run(source: &Source, function: &str, context: Json) -> Result<Json> {
    let extension =
        Path::new(&source.path).extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let mut stdin = String::new();
    let mut command = match &*extension {
        "sh" | "bash" => {
            stdin = bash::context(&context)?;
            Command::new("bash", &["-eo", "pipefail", "-c", bash::BOOT])
        }
        "js" | "mjs" | "cjs" => Command::new("node", &["-e", include_str!("boot/node.js"), "--"]),
        "rb" => Command::new("ruby", &["-e", include_str!("boot/ruby.rb"), "--"]),
        "r" => {
            stdin = r::preamble(&context)?;
            Command::new("Rscript", &["-e", r::BOOT])
        }
        "py" => {
            let python = host::config::<Config>()?.python.unwrap_or_else(|| "python3".into());
            let mut command = Command::new(&python, &["-u", "-c", include_str!("boot/python.py")]);
            // Into a pipe, or with no locale, these would print only ASCII.
            command.env.push(("PYTHONIOENCODING".into(), "utf-8".into()));
            command
        }
        other => return Err(Error::new(format!("no interpreter is known for `.{other}` files"))),
    };
    command.args.extend([source.path.clone(), function.into()]);
    command.stdin = Some((stdin + &source.text).into_bytes());
    command.input = context.get().into();

    let outcome = command.run()?;
    if outcome.exit_code != 0 {
        return Err(Error::new(format!("`{function}` ended with exit code {}", outcome.exit_code)));
    }
    let reply = String::from_utf8_lossy(&outcome.reply);
    let json = match serde_json::from_str(&reply) {
        Ok(json) => return Ok(json),
        Err(_) if reply.trim().is_empty() => None,
        Err(error) => bash::pairs(&reply).or_else(|| {
            let why = format!("is neither `key=value` lines nor JSON ({error})");
            host::log(
                host::Level::Warn,
                format!("the result of `{function}` {why}, and is dropped"),
            );
            None
        }),
    };
    Ok(serde_json::value::to_raw_value(&json)?)
}
