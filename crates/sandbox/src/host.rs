//! The contract's `host`, `process` and `capture` interfaces.

use playbook_format::context::json;
use playbook_format::diagnostic::{Diagnostics, shorten};
use playbook_format::yaml;
use playbook_format::yaml::{Kind, Node};
use playbook_protocol::{Level, Value};

use crate::bindings::playbook::plugin::types::Failure;
use crate::bindings::playbook::plugin::{capture, host, process, types};
use crate::capability::{Command, Exit};
use crate::state::State;

const MAX_LOG_LINE: usize = 16 << 10;

impl types::Host for State {}

impl host::Host for State {
    async fn log(&mut self, level: host::Level, message: String) {
        let level = match level {
            host::Level::Debug => Level::Debug,
            host::Level::Info => Level::Info,
            host::Level::Warn => Level::Warn,
            host::Level::Error => Level::Error,
        };
        // Every line names the plugin, so that none can pass for playbook's own.
        for line in message.lines() {
            self.link.room().await;
            self.link.log(level, format!("{}: {}", self.name, shorten(line, MAX_LOG_LINE)));
        }
    }

    async fn config(&mut self) -> String {
        self.config.clone()
    }

    async fn parse_yaml(&mut self, text: String, as_text: bool) -> Result<String, Failure> {
        let source = yaml::decode("<text>".as_ref(), text.into_bytes());
        let mut problems = Diagnostics::default();
        let tree = problems.ok(source).and_then(|source| yaml::parse(&source, &mut problems));
        if let Some(error) =
            problems.in_file_order().into_iter().find(|problem| problem.fault.is_some())
        {
            let position = error
                .span
                .as_ref()
                .map(|span| format!("line {}, column {}: ", span.line(), span.column() + 1));
            return Err(Failure {
                message: position.unwrap_or_default() + &error.message,
                hint: error.label.clone(),
            });
        }
        let value =
            tree.map_or(Value::Null, |tree| if as_text { spelled(&tree) } else { tree.to_value() });
        json::to_string(&value).map_err(|error| Failure { message: error.to_string(), hint: None })
    }
}

/// Converts `node` to a value in which each scalar is the text that was written.
fn spelled(node: &Node) -> Value {
    match &node.kind {
        Kind::Scalar(_) => node.text().map_or(Value::Null, |text| Value::Text(text.into())),
        Kind::List(items) => Value::List(items.iter().map(spelled).collect()),
        Kind::Map(entries) => Value::Map(
            entries.iter().map(|entry| (spelled(&entry.key), spelled(&entry.value))).collect(),
        ),
    }
}

impl process::Host for State {
    async fn run(&mut self, command: process::Command) -> Result<process::Outcome, Failure> {
        let exit = run_program(self, command, false).await?;
        Ok(process::Outcome { exit_code: exit.code, reply: exit.reply })
    }
}

impl capture::Host for State {
    async fn run(&mut self, command: process::Command) -> Result<capture::Captured, Failure> {
        let exit = run_program(self, command, true).await?;
        Ok(capture::Captured { exit_code: exit.code, stdout: exit.stdout, stderr: exit.stderr })
    }
}

async fn run_program(
    state: &mut State,
    command: process::Command,
    captures: bool,
) -> Result<Exit, Failure> {
    let process::Command { program, args, env, stdin, input } = command;
    let command = Command { program: program.into(), args, env, stdin, input, captures };
    let exit = state.exec.run(command).await;
    exit.map_err(|mut failure| Failure { message: failure.message, hint: failure.hints.pop() })
}
