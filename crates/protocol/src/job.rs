use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Blob, Change, Container, Contents, Context, Delivery, FileEdit, HttpServer, Keep, Plugin,
    Query, Ready, Route,
};

/// Everything needed to run one step, wherever it is sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub action: Action,
    pub context: Context,
    pub environment: ProcessOptions,
    pub route: Route,
    pub keep: Keep,
    /// The first agent takes it off, and keeps the time.
    pub timeout: Option<Duration>,
    /// Whether the next job is likely to ask for just the same container.
    pub precreate_next: bool,
    /// The files of the policies that the job has passed, which it must not change.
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
        /// Its file's.
        text: Blob,
    },
    Query(Query),
}

impl Action {
    /// Those of the driver's machine, which a hop must lead to their places beyond it.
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

    /// Those that it deploys or runs by itself.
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

    fn delivery_mut(&mut self) -> Option<&mut Delivery> {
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
    /// Where its local modules are: its folder, its `sys_path`, and last `base`.
    pub fn roots(&self, base: &Path) -> impl Iterator<Item = PathBuf> {
        self.source
            .parent()
            .map(Path::to_owned)
            .into_iter()
            .chain(self.sys_path.iter().cloned())
            .chain([base.to_owned()])
    }
}

/// What surrounds a job's processes. Paths are relative to the agent's working directory.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ProcessOptions {
    /// Changes to the agent's own variables, in order. `None` unsets one.
    pub variables: Vec<(String, Option<String>)>,
    pub cwd: Option<String>,
    /// An interpreter, or an environment's folder.
    pub python: Option<String>,
    /// Stdout and stderr end up in one place, so one pipe serves both and keeps their order.
    pub merge_output: bool,
    /// Whether a command's stdout is its result, and is not shown.
    pub captures: bool,
    pub stdin: Stdin,
    /// How many cards it is to be lent, outside a container.
    pub gpus: u32,
    /// Whether it has been lent cards, so that no process of its may be kept for a later job.
    pub leased: bool,
    /// Variables that are to hold the path of a file in memory, with that file's contents.
    pub files: Vec<(String, Vec<u8>)>,
    /// That of its container, in bytes.
    pub memory_limit: Option<u64>,
    pub hand_over: Option<ChownRequest>,
    /// A number that all jobs of a task share, if the driver may fail one that has ended well. Each
    /// such job first stops what the earlier ones left running.
    pub retried_task: Option<usize>,
    pub background: Option<Background>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Background {
    pub ready: Option<Ready>,
    /// Takes the place of TERM.
    pub stop_signal: i32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Stdin {
    #[default]
    Empty,
    Pipe,
    /// It also takes the place of stdout and stderr.
    Terminal(TerminalSize),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TerminalSize {
    pub rows: u16,
    pub columns: u16,
}

/// Gives `uid` and `gid` the files in `folders` that other users have made, or have taken over.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChownRequest {
    pub uid: u32,
    pub gid: u32,
    pub folders: Vec<PathBuf>,
    /// Whether only root's files are handed over, since other users' programs may still be running.
    pub only_roots: bool,
    /// When the folders were listed, before any container started, in nanoseconds since 1970.
    pub listed_at: u128,
    /// The sorted inodes of the files that were other users' at that time.
    pub foreign: Vec<u64>,
    /// The inodes of the folders among those whose contents could not be listed.
    pub unlisted: Vec<u64>,
}

impl ChownRequest {
    /// The earliest change time, in seconds, that a new file can have. Files get a coarser clock's.
    pub fn since(&self) -> i64 {
        i64::try_from(self.listed_at / 1_000_000_000).unwrap_or(0) - 1
    }
}

impl Job {
    /// With no context, for whichever agent gets it.
    pub fn of(action: Action) -> Self {
        let (context, environment, route, keep) = Default::default();
        Self {
            action,
            context,
            environment,
            route,
            keep,
            timeout: None,
            precreate_next: false,
            policy_files: Vec::new(),
        }
    }

    pub fn query(query: Query) -> Self {
        Self::of(Action::Query(query))
    }

    /// Each list of the secrets' files that a part of the job is kept from, but that of its `remote`.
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
        let own = plugin
            .into_iter()
            .flat_map(|plugin| plugin.roots.iter_mut().chain([&mut plugin.compiled]));
        self.context.blobs().chain(own).chain(text)
    }
}
