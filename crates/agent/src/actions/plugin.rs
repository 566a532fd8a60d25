//! Runs plugin steps, and gives a plugin its variables and a way to start programs.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use playbook_format::context::{json, output};
use playbook_protocol::{
    Blob, Context, Failure, Function, JobEvent, Outcome, Plugin, ProcessOptions, Stdin,
};
use playbook_sandbox::{Call, Command, Exit, PluginHost};
use playbook_system::channel::JobLink;
use playbook_system::process::memory_file::MemoryFile;

use super::JobProcesses;
use super::captured_output::CapturedOutput;
use super::process::{Process, cannot_start, exit_code};
use super::process_env::ProcessEnv;
use super::python::step_module;

/// The most bytes that a program may return to a plugin, since the reply must fit in a result.
const MAX_REPLY: u64 = 16 << 20;

/// A job that calls a plugin's action, or a function through a runner plugin.
pub struct PluginJob<'a> {
    pub plugin: &'a Plugin,
    pub env: ProcessEnv,
    pub context: &'a Context,
    pub processes: Arc<JobProcesses>,
    pub link: &'a JobLink,
}

impl PluginJob<'_> {
    pub async fn action(self, name: &str) -> Outcome {
        let context = json::context_to_string(self.context)?;
        self.link.emit(JobEvent::Started);
        let call = call(self.plugin, self.env, self.processes, self.link);
        call.action(name, context).await.map(output::resolve_markers)
    }

    pub async fn function(mut self, function: &Function, text: &Blob) -> Outcome {
        let context = json::context_to_string(self.context)?;
        let is_python = function.source.extension().is_some_and(|ending| ending == "py");
        let step_module = is_python.then(step_module::search_path).transpose()?.map(PathBuf::from);
        let roots =
            env::join_paths(function.sys_path.iter().chain(&step_module)).map_err(|_| {
                Failure::invalid("a `sys_path` folder has a colon in its path").hint("rename it")
            })?;
        self.env.variables.insert("PLAYBOOK_SYS_PATH".into(), Some(roots));
        let path = function.source.to_string_lossy();
        let text = String::from_utf8_lossy(&text.bytes);
        self.link.emit(JobEvent::Started);
        let call = call(self.plugin, self.env, self.processes, self.link);
        call.run(&path, &text, &function.name, context).await.map(output::resolve_markers)
    }
}

/// A plugin call that belongs to no step, in playbook's own environment.
pub fn host_call<'a>(plugin: &'a Plugin, link: &'a JobLink) -> Result<Call<'a>, Failure> {
    Ok(call(
        plugin,
        ProcessEnv::resolve(&ProcessOptions::default(), link.run())?,
        Arc::default(),
        link,
    ))
}

/// A call to a plugin that the policy has admitted with a job, whose programs start in `folder`.
pub fn call_in_folder<'a>(
    plugin: &'a Plugin,
    folder: &Path,
    link: &'a JobLink,
) -> Result<Call<'a>, Failure> {
    let options = ProcessOptions { folder: folder.into(), ..ProcessOptions::default() };
    Ok(call(plugin, ProcessEnv::resolve(&options, link.run())?, Arc::default(), link))
}

fn call<'a>(
    plugin: &'a Plugin,
    env: ProcessEnv,
    processes: Arc<JobProcesses>,
    link: &'a JobLink,
) -> Call<'a> {
    Call {
        plugin,
        plugin_host: Some(Arc::new(LocalHost { env, processes, link: link.clone() })),
        link,
    }
}

/// Serves a plugin's requests on the machine where the job runs.
struct LocalHost {
    env: ProcessEnv,
    processes: Arc<JobProcesses>,
    link: JobLink,
}

impl PluginHost for LocalHost {
    fn variables(&self) -> Vec<(String, String)> {
        let own =
            self.env.inherited.iter().filter_map(|(name, value)| {
                Some((name.to_str()?.to_owned(), Some(value.to_owned())))
            });
        let all: BTreeMap<_, _> = own.chain(self.env.variables.clone()).collect();
        let set = all.into_iter().filter_map(|(name, value)| Some((name, value?)));
        set.map(|(name, value)| (name, value.to_string_lossy().into_owned())).collect()
    }

    fn start(&self, command: Command) -> BoxFuture<'_, Result<Exit, Failure>> {
        Box::pin(self.run(command))
    }
}

impl LocalHost {
    async fn run(&self, asked: Command) -> Result<Exit, Failure> {
        let Self { env, processes, link } = self;
        let name = asked.program.display().to_string();
        let program = env.find(&asked.program, &env.cwd).ok_or_else(|| {
            Failure::step(format!("there is no program `{name}` where the step runs"))
                .hint("install it, or use an image that has it")
        })?;
        let input = MemoryFile::new("input", &asked.input)?;
        let mut output = MemoryFile::new("output", &[])?;
        let mut command = env.command_in_cwd(&program);
        command.argv.extend(asked.args.into_iter().map(Into::into));
        for (name, value) in asked.env {
            command.env(name, value);
        }
        command.env("PLAYBOOK_CONTEXT", input.path()).env("PLAYBOOK_OUTPUT", output.path());
        let relayed =
            if asked.captures || asked.stdin.is_some() { Stdin::Empty } else { env.stdin };
        if let Some(stdin) = asked.stdin {
            command.streams[0] =
                Some(std::fs::File::open(MemoryFile::new("stdin", &stdin)?.path())?.into());
        }
        let mut captured = None;
        if asked.captures {
            let (stdout, to_stdout) = CapturedOutput::new("stdout")?;
            let (stderr, to_stderr) = CapturedOutput::new("stderr")?;
            command.streams[1] = Some(to_stdout);
            command.streams[2] = Some(to_stderr);
            captured = Some((stdout, stderr));
        }
        let mut process = Process::spawn(command, env, relayed, link)
            .map_err(|error| cannot_start(&program, &error))?;
        let (status, stdout, stderr) = match captured {
            None => (process.wait_or_kill(link).await?, Vec::new(), Vec::new()),
            Some((mut stdout, mut stderr)) => {
                let status = tokio::select! {
                    biased;
                    status = process.wait_or_kill(link) => status?,
                    failure = stdout.follow(&name) => return Err(failure),
                    failure = stderr.follow(&name) => return Err(failure),
                };
                (status, stdout.finish(&name)?, stderr.finish(&name)?)
            }
        };
        processes.add(process);
        let reply = output.read(MAX_REPLY)?.ok_or_else(|| {
            let limit = MAX_REPLY >> 20;
            Failure::step(format!("`{name}` wrote more than {limit} MiB to $PLAYBOOK_OUTPUT"))
        })?;
        Ok(Exit { code: exit_code(status).into(), reply, stdout, stderr })
    }
}
