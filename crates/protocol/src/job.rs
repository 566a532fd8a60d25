//! A job: what an agent executes, with the options of its processes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Activation, Blob, Change, Container, Contents, Context, Delivery, EnvironmentRequest, FileEdit,
    HttpServer, Keep, Plugin, Query, Ready, Resources, Route,
};

/// Everything that an agent needs to execute one attempt of a task, or one query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub action: Action,
    pub context: Context,
    pub process: ProcessOptions,
    pub route: Route,
    pub keep: Keep,
    /// The time limit. The first agent removes the limit from the job and enforces it.
    pub timeout: Option<Duration>,
    /// Whether the next job is likely to ask for just the same container.
    pub precreate_next: bool,
    /// The files of the policies that the job was checked against. The job must not change these
    /// files.
    pub policy_files: Vec<PathBuf>,
}

/// What a step runs, or else a query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Script {
        text: String,
        /// The program and its options, if not the default shell.
        shell: Option<Vec<String>>,
    },
    /// A program and its arguments, run with no shell.
    Command(Vec<String>),
    /// The entrypoint and command of its container's image.
    OfImage {
        captures: bool,
    },
    /// A shell that reads its commands from stdin.
    Shell,
    File(FileEdit),
    Serve(HttpServer),
    Deliver(Delivery),
    Python(Function),
    Plugin {
        plugin: Plugin,
        action: String,
    },
    /// A function that a language runner calls.
    Runner {
        plugin: Plugin,
        function: Function,
        /// The contents of the function's source file.
        text: Blob,
    },
    Query(Query),
}

impl Action {
    /// The action's paths on the driver's machine, which a hop must map to the paths at its other
    /// end.
    pub fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let (function, plugin) = match self {
            Self::Python(function) => (Some(function), None),
            Self::Plugin { plugin, .. } => (None, Some(plugin)),
            Self::Runner { plugin, function, .. } => (Some(function), Some(plugin)),
            _ => (None, None),
        };
        let of_function = function
            .into_iter()
            .flat_map(|function| function.sys_path.iter_mut().chain([&mut function.source]));
        of_function.chain(
            plugin
                .into_iter()
                .flat_map(|plugin| plugin.grant.exposed.iter_mut().chain([&mut plugin.grant.base])),
        )
    }

    /// The containers that the action itself deploys or runs.
    pub fn containers(&mut self) -> Vec<&mut Container> {
        self.delivery_mut().map(Delivery::containers).unwrap_or_default()
    }

    /// The work on an engine that the action does, or asks about.
    pub fn delivery(&self) -> Option<&Delivery> {
        match self {
            Self::Deliver(work) | Self::Query(Query::IdentifyDelivery { work }) => Some(work),
            _ => None,
        }
    }

    pub fn delivery_mut(&mut self) -> Option<&mut Delivery> {
        match self {
            Self::Deliver(work) | Self::Query(Query::IdentifyDelivery { work }) => Some(work),
            _ => None,
        }
    }

    pub fn plugin(&self) -> Option<&Plugin> {
        match self {
            Self::Plugin { plugin, .. } | Self::Runner { plugin, .. } => Some(plugin),
            _ => None,
        }
    }

    pub fn plugin_mut(&mut self) -> Option<&mut Plugin> {
        match self {
            Self::Plugin { plugin, .. } | Self::Runner { plugin, .. } => Some(plugin),
            _ => None,
        }
    }
}

/// A marked function of a whitelisted file. Paths are absolute, with symlinks resolved.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Function {
    pub source: PathBuf,
    pub name: String,
    pub sys_path: Vec<PathBuf>,
    /// Whether it runs in an interpreter that other steps use too, as `python.worker` can ask.
    pub shares_worker: bool,
}

impl Function {
    /// The folders of the function's local modules: the folder of `source`, then `sys_path`, and
    /// last `base`.
    pub fn roots(&self, base: &Path) -> impl Iterator<Item = PathBuf> {
        self.source
            .parent()
            .map(Path::to_owned)
            .into_iter()
            .chain(self.sys_path.iter().cloned())
            .chain([base.to_owned()])
    }
}

/// The environment, streams and limits of a job's processes. Paths are relative to `folder`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a property of its own")]
pub struct ProcessOptions {
    /// The folder that the job treats as the working directory. See [`Job::set_folder`].
    pub folder: PathBuf,
    /// Changes to the agent's own variables, as names and values in order. `None` unsets a
    /// variable.
    pub variables: Vec<(String, Option<String>)>,
    pub cwd: Option<String>,
    /// A Python interpreter, or a virtual environment's folder.
    pub python: Option<String>,
    /// The environment that playbook has made for the job, which takes the place of `python`.
    pub activation: Option<Box<Activation>>,
    /// The environment to make before the job starts, unless it is ready. A container needs this,
    /// since it may start on another machine or from another image than an earlier one did.
    pub environment: Option<Box<EnvironmentRequest>>,
    /// Whether stdout and stderr end up in one place, so that one pipe serves both and keeps their
    /// order.
    pub merge_output: bool,
    /// Whether a command's stdout is its result, and is not shown.
    pub captures: bool,
    pub stdin: Stdin,
    /// The cores and memory that the driver has reserved, which a policy may limit.
    pub resources: Resources,
    /// The number of GPUs to reserve for a job outside a container.
    pub gpus: u32,
    /// Whether GPUs are reserved for the job, so that none of its processes may be kept for a later
    /// job.
    pub has_reserved_gpus: bool,
    /// Pairs of a variable's name and a file's contents. The variable gets the path of that file,
    /// which is kept in memory.
    pub files: Vec<(String, Vec<u8>)>,
    /// The container's memory limit, in bytes.
    pub memory_limit: Option<u64>,
    pub change_owner: Option<ChownRequest>,
    /// An id that all jobs of a task share, set if the driver may still fail a job that has
    /// succeeded. Each job with this id first stops what the earlier jobs left running.
    pub retried_task: Option<usize>,
    pub background: Option<Background>,
    /// Whether all that the step leaves running is stopped after a success too, since a later task
    /// gets the same allocation.
    pub stops_descendants: bool,
    /// Whether the artifacts of a success are collected only after `Input::Proceed`, since other
    /// ranks may still be writing them.
    pub awaits_ranks: bool,
}

/// The options of a step that keeps running while later steps start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Background {
    pub ready: Option<Ready>,
    /// The signal that stops the step, in place of TERM.
    pub stop_signal: i32,
}

/// What a step's stdin is connected to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Stdin {
    #[default]
    Empty,
    Pipe,
    /// A pseudo-terminal, which also serves as stdout and stderr.
    Terminal(TerminalSize),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TerminalSize {
    pub rows: u16,
    pub columns: u16,
}

/// A request to give `uid` and `gid` the files in `folders` that other users have created or taken
/// over.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChownRequest {
    pub uid: u32,
    pub gid: u32,
    pub folders: Vec<PathBuf>,
    /// Whether only root's files change owner, since other users' programs may still be running.
    pub only_root_files: bool,
    /// When the folders were listed, before any container started, in nanoseconds since 1970.
    pub listed_at: u128,
    /// The sorted inodes of the files that belonged to other users at `listed_at`.
    pub foreign: Vec<u64>,
    /// The inodes of the folders in `foreign` whose contents could not be listed.
    pub unlisted: Vec<u64>,
    /// When the containers had ended, if that was a while ago. Later files are someone else's.
    pub ended_at: Option<std::time::SystemTime>,
}

impl ChownRequest {
    /// The earliest change time, in seconds, that a new file can have. The margin is needed because
    /// file times come from a coarser clock.
    pub fn since(&self) -> i64 {
        i64::try_from(self.listed_at / 1_000_000_000).unwrap_or(0) - 1
    }
}

impl Job {
    /// A job with an empty context and no route, so the agent that receives the job executes it.
    pub fn of(action: Action) -> Self {
        Self {
            action,
            context: Context::default(),
            process: ProcessOptions::default(),
            route: Route::default(),
            keep: Keep::default(),
            timeout: None,
            precreate_next: false,
            policy_files: Vec::new(),
        }
    }

    pub fn query(query: Query) -> Self {
        Self::of(Action::Query(query))
    }

    /// Makes all relative paths of the job start from `folder`, as a sub-workflow's do. `folder`
    /// leads from the agent's working directory without a symlink, so it also holds in a remote
    /// machine's copy. The empty path stands for the working directory itself.
    pub fn set_folder(&mut self, folder: &Path) {
        self.process.folder = folder.into();
        if let Some(Delivery::Build(build)) = self.action.delivery_mut() {
            build.folder = folder.into();
        }
        for container in self.route.container_mut().into_iter().chain(self.action.containers()) {
            container.folder = folder.into();
            for service in &mut container.services {
                service.container.folder = folder.into();
            }
        }
    }

    /// Every list of secret files that a part of the job must not see, except the SSH hop's list.
    pub fn withheld(&mut self) -> Vec<&mut Vec<PathBuf>> {
        let mut lists: Vec<_> =
            self.keep.artifacts.iter_mut().map(|artifacts| &mut artifacts.withheld).collect();
        if let Some(container) = self.route.container_mut() {
            lists.push(&mut container.withheld);
            lists.extend(
                container.services.iter_mut().map(|service| &mut service.container.withheld),
            );
        }
        match self.action.delivery_mut() {
            Some(Delivery::Build(build)) => lists.push(&mut build.withheld),
            Some(Delivery::Run(one_off)) => {
                lists.push(&mut one_off.service.container.withheld);
            }
            _ => {}
        }
        lists
    }

    pub fn blobs(&mut self) -> impl Iterator<Item = &mut Blob> {
        let (plugin, text) = match &mut self.action {
            Action::Plugin { plugin, .. } => (Some(plugin), None),
            Action::Runner { plugin, text, .. } => (Some(plugin), Some(text)),
            Action::File(FileEdit {
                change: Change::Write { contents: Contents::Url(_, roots), .. },
                ..
            }) => (None, roots.as_mut()),
            _ => (None, None),
        };
        let of_plugin = plugin
            .into_iter()
            .chain(self.route.launcher_mut())
            .flat_map(|plugin| plugin.roots.iter_mut().chain([&mut plugin.compiled]));
        self.context.blobs().chain(of_plugin).chain(text)
    }
}
