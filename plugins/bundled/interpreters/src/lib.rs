//! A language runner that calls a function through its language's own interpreter.
//!
//! The interpreter runs a short boot program from `boot/`, with the file's path and the function's
//! name as arguments. The boot program reads the file's text from stdin and the context from
//! `$PLAYBOOK_CONTEXT`, and writes the result to `$PLAYBOOK_OUTPUT`. The user's text is never
//! pasted into the boot program.

mod bash;
mod r;

use std::path::Path;

use playbook_sdk::process::Command;
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::serde_json::value::RawValue;
use playbook_sdk::{Error, Result, Source, host, results, serde_json};
use serde::Deserialize;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, runner: run);

/// Unparsed JSON, so that numbers pass through with all their digits.
type Json = Box<RawValue>;

/// The boot program for Node.js. The braces hide `toJson` from the user's file.
const NODE_BOOT: &str = concat!(
    "{const toJson =\n",
    include_str!("boot/to-json.js"),
    ";\n",
    include_str!("boot/node.js"),
    "}"
);

const PYTHON_BOOT: &str = concat!(include_str!("boot/simplify.py"), include_str!("boot/python.py"));

#[derive(Deserialize, JsonSchema)]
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
        "js" | "mjs" | "cjs" => {
            results::require_exact_floats(&context, "JavaScript")?;
            Command::new("node", &["-e", NODE_BOOT, "--"])
        }
        "rb" => Command::new("ruby", &["-e", include_str!("boot/ruby.rb"), "--"]),
        "r" => {
            results::require_exact_floats(&context, "R")?;
            stdin = r::preamble(&context)?;
            Command::new("Rscript", &["-e", r::BOOT])
        }
        "py" => {
            let python = host::config::<Config>()?.python.unwrap_or_else(|| "python3".into());
            let mut command = Command::new(&python, &["-u", "-c", PYTHON_BOOT]);
            // An old Python prints only ASCII if its output is a pipe, or if no locale is set.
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
    let result = match str::from_utf8(&outcome.reply) {
        Ok(text) => match serde_json::from_str(text) {
            Ok(json) => return Ok(json),
            Err(_) => results::output(text),
        },
        Err(_) => results::not_data("$PLAYBOOK_OUTPUT is not UTF-8"),
    };
    Ok(serde_json::value::to_raw_value(&result)?)
}
