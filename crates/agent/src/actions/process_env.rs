//! A job's environment, resolved on the machine where it runs.

use std::collections::BTreeMap;
use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::sys::signal::Signal;
use playbook_format::paths::expand_home;
use playbook_protocol::{Activation, Failure, ProcessOptions, Stdin};
use playbook_system::process::spawn::Command;
use playbook_system::run_context::{RunContext, Variables};

/// What `execvp` searches when PATH is unset.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// The variables, working directory and streams that a job's processes start with.
#[allow(clippy::struct_excessive_bools, reason = "each is a property of its own")]
pub struct ProcessEnv {
    /// The run's variables.
    pub inherited: Arc<Variables>,
    /// Changes to `inherited`. `None` unsets a variable.
    pub variables: BTreeMap<String, Option<OsString>>,
    /// The job's folder, which is the agent's working directory except in a sub-workflow.
    pub base: PathBuf,
    pub cwd: PathBuf,
    /// The interpreter that `python:` names, as a path or as a name to look up.
    pub python: Option<PathBuf>,
    /// The folder of the environment that playbook has made for the job.
    pub made_prefix: Option<PathBuf>,
    pub merge_output: bool,
    pub captures: bool,
    pub stdin: Stdin,
    /// Whether the job has something that no process may keep for a later job: a GPU, the user's
    /// input, or a stop signal of its own.
    pub exclusive: bool,
    pub stop_signal: Signal,
    is_embedded: bool,
    /// Whether `base` differs from the agent's working directory.
    has_own_folder: bool,
}

impl ProcessEnv {
    pub fn resolve(options: &ProcessOptions, run: &RunContext) -> Result<Self, Failure> {
        let has_own_folder = !options.folder.as_os_str().is_empty();
        let base =
            if has_own_folder { fs_err::canonicalize(&options.folder) } else { env::current_dir() }
                .map_err(|error| {
                    Failure::system(format!("the working directory is gone: {error}"))
                })?;
        let pwd = has_own_folder.then(|| ("PWD".into(), Some(base.clone().into())));
        let variables = options
            .variables
            .iter()
            .map(|(name, value)| (name.clone(), value.clone().map(Into::into)));
        let mut new = Self {
            inherited: run.variables(),
            is_embedded: run.is_embedded(),
            has_own_folder,
            variables: pwd.into_iter().chain(variables).collect(),
            cwd: match &options.cwd {
                Some(cwd) => resolve_cwd(&base, cwd)?,
                None => base.clone(),
            },
            base,
            python: options.python.as_deref().map(expand_home),
            made_prefix: None,
            merge_output: options.merge_output,
            captures: options.captures,
            stdin: options.stdin,
            stop_signal: options
                .background
                .as_ref()
                .and_then(|background| background.stop_signal.try_into().ok())
                .unwrap_or(Signal::SIGTERM),
            exclusive: options.has_reserved_gpus
                || options.background.is_some()
                || options.stdin != Stdin::Empty,
        };
        match &options.activation {
            Some(activation) => new.enter(activation),
            None => new.activate_python_environment(),
        }
        Ok(new)
    }

    /// Enters an environment that playbook has made. The step's own variables stay as they are,
    /// except that lists of folders get the environment's in front.
    fn enter(&mut self, Activation { prefix, has_python, variables }: &Activation) {
        let bin = ("PATH".to_owned(), prefix.join("bin").display().to_string());
        for (name, value) in variables.iter().chain([&bin]) {
            let mut value = OsString::from(value);
            if name.ends_with("PATH") {
                let rest =
                    if name == "PATH" { Some(self.search_path()) } else { self.variable(name) };
                if let Some(rest) = rest.filter(|rest| !rest.is_empty()) {
                    let is_open = value.as_encoded_bytes().ends_with(b":");
                    value.extend([OsStr::new(if is_open { "" } else { ":" }), &rest]);
                }
            } else if self.variables.contains_key(name) {
                continue;
            }
            self.variables.insert(name.clone(), Some(value));
        }
        // These would lead Python or an installer to another environment.
        for name in ["PYTHONHOME", "VIRTUAL_ENV"].into_iter().filter(|_| *has_python) {
            self.variables.entry(name.into()).or_default();
        }
        self.python = has_python.then(|| prefix.join("bin/python"));
        self.made_prefix = Some(prefix.clone());
    }

    /// Fails if the job's environment cannot be seen here, where PATH would lead to other programs.
    pub fn check_environment(&self) -> Result<(), Failure> {
        let needed = self.made_prefix.as_ref().map(|prefix| self.python.as_ref().unwrap_or(prefix));
        let Some(missing) = needed.filter(|path| !path.exists()) else { return Ok(()) };
        Err(Failure::system(format!("{} is missing where the step runs", missing.display())).hint(
            "a cluster's nodes must see playbook's folder under XDG_CACHE_HOME, \
            and the Python that the environment is based on",
        ))
    }

    /// Whether `path` is in the environment that playbook has made, which counts by its packages.
    pub fn is_in_made_environment(&self, path: &Path) -> bool {
        self.made_prefix.as_ref().is_some_and(|prefix| path.starts_with(prefix))
    }

    /// Does what `activate` would, if `python:` names an environment's folder.
    fn activate_python_environment(&mut self) {
        let Some(folder) = self
            .python
            .as_ref()
            .and_then(|python| std::path::absolute(self.base.join(python)).ok())
        else {
            return;
        };
        let bin = folder.join("bin");
        let Some(python) =
            ["python3", "python"].map(|name| bin.join(name)).into_iter().find(|path| path.exists())
        else {
            return;
        };
        let mut path = bin.into_os_string();
        path.extend([OsStr::new(":"), &self.search_path()]);
        self.variables.insert("PATH".into(), Some(path));
        for (marker, variable) in [("pyvenv.cfg", "VIRTUAL_ENV"), ("conda-meta", "CONDA_PREFIX")] {
            if folder.join(marker).exists() {
                self.variables.insert(variable.into(), Some(folder.clone().into()));
            }
        }
        self.python = Some(python);
    }

    pub fn variable(&self, name: &str) -> Option<OsString> {
        self.variables
            .get(name)
            .cloned()
            .unwrap_or_else(|| self.inherited.get(name).map(Into::into))
    }

    pub fn search_path(&self) -> OsString {
        self.variable("PATH").unwrap_or_else(|| DEFAULT_PATH.into())
    }

    /// The file that `program` stands for, on the step's PATH or relative to `from`.
    pub fn find(&self, program: impl AsRef<OsStr>, from: &Path) -> Option<PathBuf> {
        let program = Path::new(&program);
        let runs = |path: &PathBuf| {
            path.is_file() && nix::unistd::access(path, nix::unistd::AccessFlags::X_OK).is_ok()
        };
        if program.as_os_str().as_encoded_bytes().contains(&b'/') {
            return Some(from.join(program)).filter(runs);
        }
        env::split_paths(&self.search_path())
            .map(|folder| from.join(folder).join(program))
            .find(runs)
    }

    pub fn command_in_cwd(&self, program: &Path) -> Command {
        let mut command = self.command(program);
        if self.cwd != self.base || self.variable("PWD").is_none() {
            command.env("PWD", &self.cwd).cwd = Some(self.cwd.clone());
        }
        command
    }

    pub fn command(&self, program: &Path) -> Command {
        let variables = self.variables.iter().map(|(name, value)| (name.into(), value.clone()));
        Command {
            program: program.into(),
            argv: vec![program.into()],
            base_variables: Arc::clone(&self.inherited),
            variables: variables.collect(),
            cwd: self.has_own_folder.then(|| self.base.clone()),
            avoids_signal_handler: self.is_embedded,
            ..Command::default()
        }
    }
}

fn resolve_cwd(base: &Path, cwd: &str) -> Result<PathBuf, Failure> {
    let wanted = base.join(expand_home(cwd));
    // The `.` makes the system check that the path is a folder that may be entered.
    std::fs::metadata(wanted.join(".")).and_then(|_| wanted.canonicalize()).map_err(|error| {
        Failure::step(format!("cannot enter its `cwd`, {}: {error}", wanted.display())).hint(
            "create the folder in an earlier step; \
                a relative path starts from the working directory",
        )
    })
}
