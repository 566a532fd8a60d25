//! Runs the script or command of a `run` step.

mod capture;
mod plain;
mod strict;

use std::ffi::OsString;
use std::io;
use std::io::Write;
use std::path::{Path, PathBuf};

use playbook_format::context;
use playbook_format::context::output;
use playbook_protocol::{Context, Failure, JobEvent, Outcome, Stdin, Usage};
use playbook_system::channel::JobLink;
use playbook_system::process::memory_file::MemoryFile;
use playbook_system::process::reusable_file::SpareFiles;

use self::capture::Capture;
use super::process::{Process, cannot_start, exit_code, exit_failure};
use super::process_env::ProcessEnv;
use super::python::step_module;
use super::{JobProcesses, metrics};

/// The longest script that is passed as an argument. Linux allows 128 KiB in one argument.
const MAX_ARGUMENT: usize = 100 << 10;

/// The exit code that a shell gives for SIGPIPE.
const BROKEN_PIPE: u8 = 141;

/// A job that runs a script, a command or an interactive shell.
pub struct ShellJob<'a> {
    pub env: &'a ProcessEnv,
    pub context: &'a Context,
    pub context_files: &'a SpareFiles,
    pub processes: &'a JobProcesses,
    pub link: &'a JobLink,
}

impl ShellJob<'_> {
    pub async fn command(&self, argv: &[String]) -> Outcome {
        let name = argv.first().map_or("", String::as_str);
        let Some(program) = self.find(name) else {
            return Err(if name.contains('/') && self.env.cwd.join(name).exists() {
                Failure::step(format!("`{name}` is not executable (exit code 126)"))
                    .hint("run `chmod +x` on it")
            } else {
                Failure::step(format!("there is no program `{name}` (exit code 127)"))
                    .hint("check the name and PATH; in a list, each argument is an item of its own")
            });
        };
        self.run(&program, argv.iter().map(Into::into).collect(), argv).await
    }

    /// Runs an interactive shell.
    pub async fn session(&self) -> Outcome {
        let (program, argv) = self.shell(None)?;
        self.run(&program, argv[..1].to_vec(), &[]).await
    }

    pub async fn script(&self, text: &str, shell: Option<&[String]>) -> Outcome {
        if shell.is_none()
            && let Some((program, argv)) = plain::command(text, self.env)
        {
            return self.run(&program, argv, &[]).await;
        }
        let (program, mut argv) = self.shell(shell)?;
        let takes_text = argv.last().and_then(|word| word.to_str()).is_some_and(is_command_flag);
        // A `shell` that ends in `-c` gets the script just as it is written.
        let text = &if takes_text { text.into() } else { strict::script(text, &argv) };
        if takes_text || shell.is_none() && text.len() < MAX_ARGUMENT {
            argv.extend((!takes_text).then(|| "-c".into()));
            argv.extend(shell.is_none().then(|| "--".into()));
            argv.push(text.into());
            return self.run(&program, argv, shell.unwrap_or_default()).await;
        }
        // Every interpreter runs a file, while `-c` makes Perl, Ruby and Node.js only check one.
        let on_disk;
        let in_memory;
        argv.push(if let Ok(file) = temporary_file(text) {
            on_disk = file;
            on_disk.as_os_str().to_owned()
        } else {
            in_memory = MemoryFile::new("script", text.as_bytes())?;
            in_memory.path().into()
        });
        self.run(&program, argv, shell.unwrap_or_default()).await
    }

    fn shell(&self, chosen: Option<&[String]>) -> Result<(PathBuf, Vec<OsString>), Failure> {
        if let Some(argv @ [name, ..]) = chosen {
            let missing = || {
                Failure::system(format!(
                    "its `shell`, `{name}`, is not installed where the step runs"
                ))
                .hint("install it, or name another")
            };
            return Ok((
                self.find(name).ok_or_else(missing)?,
                argv.iter().map(Into::into).collect(),
            ));
        }
        // A step that sets PATH for its own programs still needs a shell.
        let find = |name: &str| self.find(name).or_else(|| self.find(&format!("/bin/{name}")));
        [&["bash", "-eo", "pipefail"][..], &["sh", "-e"]]
            .into_iter()
            .find_map(|argv| Some((find(argv[0])?, argv.iter().map(Into::into).collect())))
            .ok_or_else(|| {
                Failure::system("there is no shell where the step runs: neither `bash` nor `sh`")
                    .hint("use an image that has one, or write `run` as a list of words")
            })
    }

    fn find(&self, name: &str) -> Option<PathBuf> {
        self.env.find(name, &self.env.cwd)
    }

    /// Runs `program`. `argv` starts with the name that the program is called by. `named` is the
    /// step's `shell`, or its `run` if that is a list.
    async fn run(&self, program: &Path, argv: Vec<OsString>, named: &[String]) -> Outcome {
        let context = self.context_files.fill("context.json", context::pieces(self.context)?)?;
        let mut output = MemoryFile::new("output", &[])?;
        let mut command = self.env.command_in_cwd(program);
        let overwrites_metrics =
            argv.last().is_some_and(|script| metrics::is_overwritten_by(script));
        command.argv = argv;
        command.env("PLAYBOOK_CONTEXT", context.path()).env("PLAYBOOK_OUTPUT", output.path());
        if step_module::names_python(named) {
            command.env("PYTHONPATH", step_module::appended_to(self.env.variable("PYTHONPATH"))?);
        }
        let (mut capture, stdout) = self.env.captures.then(Capture::new).transpose()?.unzip();
        command.streams[1] = stdout.map(Into::into);
        let stdin = if capture.is_some() { Stdin::Empty } else { self.env.stdin };
        let mut process = Process::spawn(command, self.env, stdin, self.link)
            .map_err(|error| cannot_start(program, &error))?;
        self.link.emit(JobEvent::Started);
        let status = match &mut capture {
            Some(capture) => Box::pin(capture.during(process.wait(self.link))).await?,
            None => process.wait(self.link).await?,
        };
        self.processes.add(process);
        let keys = (!context.was_read()).then(Vec::new);
        self.context_files.put_back(context);
        self.link.emit(JobEvent::Used(
            Usage { keys, variables: Some(Vec::new()), ..Usage::default() }.into(),
        ));
        if exit_code(status) == BROKEN_PIPE {
            return Err(exit_failure("the command", status).hint(
                "a command got SIGPIPE, as the one before `| head` does, \
                and `pipefail` counts that; write `(COMMAND || true) | head`",
            ));
        } else if !status.success() && overwrites_metrics {
            return Err(exit_failure("the command", status).hint(
                "append to $PLAYBOOK_METRICS with `>>`, since `>` fails once it has a line",
            ));
        } else if !status.success() {
            return Err(exit_failure("the command", status));
        }
        Ok(match capture {
            Some(capture) => capture.result(),
            None => output::read(output.read(output::MAX_BYTES)?),
        })
    }
}

/// Whether `word` is `-c`, alone or ending a cluster such as `-lc`.
fn is_command_flag(word: &str) -> bool {
    word.starts_with('-') && !word.starts_with("--") && word.ends_with('c')
}

fn temporary_file(text: &str) -> io::Result<tempfile::TempPath> {
    let mut file = playbook_system::draft::new_in(&std::env::temp_dir())?;
    file.write_all(text.as_bytes())?;
    Ok(file.into_temp_path())
}
