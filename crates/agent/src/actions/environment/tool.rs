//! Finds and calls uv, micromamba and pixi.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use playbook_protocol::{Cause, EnvironmentRequest, Failure, Level, Tool};
use playbook_system::process::spawn::Command;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::pipe::Receiver;

use super::maker::Maker;
use super::path_tokens::PathTokens;
use super::{causes, credentials};
use crate::actions::process::exit_code;
use crate::actions::process_env::ProcessEnv;

/// How many of a failed tool's last lines are shown.
const SHOWN_LINES: usize = 40;

/// How long a tool's output may go on after its end. A build may leave a daemon with the pipe.
const LAST_OUTPUT: Duration = Duration::from_secs(2);

/// The variables that would point a tool at another environment or folder, or switch a check off.
const UNSET: [&str; 15] = [
    "CONDA_PREFIX",
    "CONDA_SHLVL",
    "PIXI_ENVIRONMENT_NAME",
    "PIXI_FROZEN",
    "PIXI_IN_SHELL",
    "PIXI_LOCKED",
    "PIXI_PROJECT_MANIFEST",
    "PYTHONHOME",
    "UV_FROZEN",
    "UV_NO_VERIFY_HASHES",
    "UV_PROJECT",
    "UV_PROJECT_ENVIRONMENT",
    "UV_SYSTEM_PYTHON",
    "UV_WORKING_DIR",
    "VIRTUAL_ENV",
];

/// The variables that move a tool's own files into the request's `root`, with their folders.
const OWN_FOLDERS: [(&str, &str); 4] = [
    ("UV_CACHE_DIR", "uv"),
    ("UV_PYTHON_INSTALL_DIR", "python"),
    ("MAMBA_ROOT_PREFIX", "mamba"),
    ("PIXI_CACHE_DIR", "pixi"),
];

/// Looks on PATH, and then beside playbook, where the wheel's extra puts uv.
pub fn find(tool: Tool, env: &ProcessEnv) -> Option<PathBuf> {
    let beside = std::env::current_exe().ok().map(|own| own.with_file_name(tool.name()));
    // `micromamba shell init` defines a function, and leaves the program off PATH.
    let of_shell =
        env.variable("MAMBA_EXE").map(PathBuf::from).filter(|it| it.ends_with(tool.name()));
    let candidates = [Some(tool.name().into()), beside, of_shell];
    candidates.into_iter().flatten().find_map(|program| env.find(program, &env.base))
}

/// The words that start the first of `choices` that is there.
pub fn choose(
    choices: &[Tool],
    request: &EnvironmentRequest,
    env: &ProcessEnv,
) -> Result<(Tool, Vec<OsString>), Failure> {
    let installed = choices.iter().find_map(|tool| Some((*tool, vec![find(*tool, env)?.into()])));
    let brought = request.brought.iter().find(|(tool, _)| choices.contains(tool));
    let brought = brought.map(|(tool, words)| (*tool, words.iter().map(Into::into).collect()));
    installed.or(brought).ok_or_else(|| missing(choices))
}

pub fn check(request: &EnvironmentRequest, env: &ProcessEnv) -> Result<(), Failure> {
    let needed = request.recipe.tools();
    needed.into_iter().try_for_each(|choices| choose(choices, request, env).map(drop))
}

fn missing(choices: &[Tool]) -> Failure {
    let names: Vec<_> = choices.iter().map(|tool| format!("`{}`", tool.name())).collect();
    let message = format!(
        "making the step's environment needs {}, which is not installed where the step runs",
        names.join(" or ")
    );
    choices.iter().fold(Failure::system(message).cause(Cause::MissingTool), |failure, tool| {
        failure.hint(match tool {
            Tool::Uv => {
                "install uv: `pip install uv`, or `curl -LsSf https://astral.sh/uv/install.sh | sh`"
            }
            Tool::Micromamba => "install micromamba: `bash <(curl -L micro.mamba.pm/install.sh)`",
            Tool::Pixi => "install pixi: `curl -fsSL https://pixi.sh/install.sh | sh`",
        })
    })
}

/// One call of a program.
pub struct Call<'a> {
    maker: &'a Maker<'a>,
    name: &'static str,
    command: Command,
    input: String,
}

impl Maker<'_> {
    /// Prepares a call of `tool`, with the user's settings.
    pub fn call(&self, tool: Tool, arguments: &[&str]) -> Result<Call<'_>, Failure> {
        let (_, words) = choose(&[tool], self.request, self.env)?;
        let mut command = self.env.command(words[0].as_ref());
        command.argv = words;
        command.variables.extend(UNSET.map(|name| (name.into(), None)));
        command.env("NO_COLOR", "1").env("UV_NO_WRAP", "1");
        if let Some(root) = &self.request.root {
            for (variable, folder) in OWN_FOLDERS {
                command.env(variable, root.join(folder));
            }
            // Steps cannot write to `root`, so Python could not cache its bytecode later.
            command.env("UV_COMPILE_BYTECODE", "1").env("TMPDIR", self.draft.path());
        }
        let call = self.call_program(tool.name(), command).args(arguments);
        Ok(call.args((self.request.is_offline && tool == Tool::Uv).then_some("--offline")))
    }

    pub fn call_program(&self, name: &'static str, command: Command) -> Call<'_> {
        Call { maker: self, name, command, input: String::new() }
    }
}

impl Call<'_> {
    pub fn args(mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.argv.extend(words.into_iter().map(|word| word.as_ref().into()));
        self
    }

    /// Adds `--NAME=VALUE` as one word, so that the value cannot be taken for an option.
    pub fn option(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.args([[format!("--{name}=").as_ref(), value.as_ref()].join(OsStr::new(""))])
    }

    pub fn env(mut self, name: &str, value: &Path) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(self, input: String) -> Self {
        Self { input, ..self }
    }

    /// Runs the program with its progress shown, and returns its stdout.
    pub async fn output(self) -> Result<String, Failure> {
        self.run(false).await
    }

    /// Runs a program that may tell its progress on stdout too.
    pub async fn finish(self) -> Result<(), Failure> {
        self.run(true).await.map(drop)
    }

    async fn run(self, shows_stdout: bool) -> Result<String, Failure> {
        let Self { maker, name, mut command, input } = self;
        let mut stdin = tempfile::tempfile_in(maker.draft.path())?;
        stdin.write_all(input.as_bytes())?;
        stdin.rewind()?;
        let mut stdout = tempfile::tempfile_in(maker.draft.path())?;
        let (reader, writer) = io::pipe()?;
        let out =
            if shows_stdout { writer.try_clone()?.into() } else { stdout.try_clone()?.into() };
        command.streams = [stdin.into(), out, writer.into()].map(Some);
        let (mut child, mut tree) = command
            .spawn()
            .map_err(|error| Failure::system(format!("cannot start `{name}`: {error}")))?;
        tree.set_kill_on_drop(true);
        let mut output = BufReader::new(Receiver::from_owned_fd(reader.into())?).split(b'\n');
        let mut last = VecDeque::new();
        let tokens = PathTokens::of(&maker.written_urls());
        let strip = |text: &str| tokens.hide(&credentials::strip(text));
        let mut follow = async || {
            while let Ok(Some(line)) = output.next_segment().await {
                let line = strip(String::from_utf8_lossy(&line).trim_end());
                let level = if causes::is_progress(&line) { Level::Info } else { Level::Debug };
                if !line.is_empty() {
                    maker.link.log(level, format!("{name}: {}", line.trim_start()));
                    last.truncate(SHOWN_LINES - 1);
                    last.push_front(line);
                }
            }
        };
        let ended = maker.link.unless_signalled(async {
            tokio::select! {
                status = child.wait() => Ok(status?),
                () = follow() => Ok(child.wait().await?),
            }
        });
        let status = match ended.await {
            Ok(status) => status,
            Err(stopped) => {
                // No one else may take the turn while the tool still writes.
                tree.kill(maker.link.run()).await;
                let _ = child.wait().await;
                return Err(stopped);
            }
        };
        let _ = tokio::time::timeout(LAST_OUTPUT, follow()).await;
        let mut bytes = Vec::new();
        stdout.rewind()?;
        stdout.read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes).into_owned();
        if status.success() {
            return Ok(text);
        }
        let said: Vec<_> = last.into_iter().rev().chain(causes::errors_in_json(&text)).collect();
        let said = strip(&said.join("\n"));
        let mut failure = Failure::system(format!(
            "the environment ({}) cannot be made: `{name}` ended with exit code {}",
            maker.request.name,
            exit_code(status)
        ));
        let hint = causes::hint(&said).map(String::from);
        failure.hints.extend(Some(said).filter(|said| !said.is_empty()).into_iter().chain(hint));
        Err(failure)
    }
}
