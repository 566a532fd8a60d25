//! The command line's arguments. The doc comments on fields and variants are the `--help` texts.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};
use std::path::PathBuf;
use std::{env, io};

use clap::{ArgAction, ColorChoice, Parser, Subcommand};
use playbook_agent::AGENT_COMMAND;
use playbook_format::spec;

use super::{cache, history, list, lock, moved, plugin, policy, schema, targets};
use crate::Options;
use crate::display::Verbosity;

const EXIT_CODES: &str = "\
Exit codes:
  0      Success
  1      The system failed: a file cannot be read, no engine answers
  2      Wrong usage
  3      The playbook or a plugin file is invalid
  4      A step failed
  5      A policy refused, or a digest does not match
  128+N  Stopped by signal N";

/// Runs a workflow's steps (functions, shell commands, plugins) on the host or in containers
#[derive(Parser)]
#[command(version, after_help = EXIT_CODES, arg_required_else_help = true)]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    disable_help_subcommand = true
)]
pub struct Args {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub run: Run,
    #[command(flatten)]
    pub display: DisplayArgs,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run steps of the nearest playbook.yml, with all that they wait for
    Run(Box<targets::Targets>),
    /// Print the ids and names of a playbook's steps, and its profiles
    List(list::ListArgs),
    /// Report every error and warning, and run nothing
    Check(Input),
    /// Print a step's context, with the place that each value comes from
    Context(Context),
    /// Print what would run, where and why
    Plan(PlanArgs),
    /// Pin a playbook's images, packages, plugins and sub-workflows in playbook.lock
    Lock(lock::LockArgs),
    /// Show a run's output from its start, follow it, and exit with its code; Ctrl-C only leaves
    Attach(OneRun),
    /// Stop a run as Ctrl-C would, and wait for its end
    Stop(OneRun),
    /// Open a shell where a step would run, with its variables, mounts and services
    Shell(OneStep),
    /// List the runs that were started in this folder, newest first
    Runs(history::args::Runs),
    /// Print a run's command, commit and summary
    Show(history::args::Show),
    /// Print the output of a run, or of one of its steps
    Logs(history::args::Logs),
    /// Print a step's parameters and results, from its last run or from all runs
    Results(history::results::Args),
    /// Print the values, code, packages and results that differ between two runs
    Diff(history::diff::Args),
    /// Print the run, task, values and inputs that made a file, and so on upstream
    Why(history::why::Args),
    /// Remove the containers, networks and volumes of killed runs, and this folder's caches
    Clean(Clean),
    /// Print the size of the shared cache, or prune it
    Cache(cache::Args),
    /// Convert another tool's file to a playbook, and print it
    Import(Input),
    /// Work with plugins
    #[command(subcommand)]
    Plugin(plugin::PluginCommand),
    /// Work with the operator's policy
    #[command(subcommand)]
    Policy(policy::PolicyCommand),
    /// Print the format's JSON Schema, for editors
    Schema(schema::SchemaArgs),
    /// Print the script that completes playbook's commands in a shell
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
    /// Print the candidates for the last word of a command line
    #[command(name = "__complete", hide = true)]
    Complete {
        #[arg(last = true)]
        line: Vec<OsString>,
    },
    /// `--help` for a command line that has a playbook.
    #[command(skip)]
    Help { usage: String, playbook: PathBuf, profiles: Vec<String> },
    /// Write the man pages into a folder
    #[command(name = "__man", hide = true)]
    Man { folder: PathBuf },
    #[command(name = AGENT_COMMAND, hide = true)]
    Agent(Agent),
}

#[derive(clap::Args)]
#[allow(clippy::struct_excessive_bools, reason = "each is a flag of its own")]
pub struct Run {
    #[command(flatten)]
    pub input: Input,
    #[command(flatten)]
    pub selection: SelectionArgs,
    /// How many tasks may run at once [default: the number of cores]
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<NonZeroU16>,
    /// How many cores the steps' `resources` may reserve here [default: all that playbook may use]
    #[arg(long, value_name = "N")]
    pub cpus: Option<NonZeroU32>,
    /// How much memory the steps' `resources` may reserve here, such as 16g [default: all that
    /// playbook may use]
    #[arg(long, value_name = "SIZE", value_parser = memory)]
    pub memory: Option<NonZeroU64>,
    /// After a failure, go on with the steps that do not wait for it
    #[arg(long)]
    pub keep_going: bool,
    /// Write the run's events as lines of JSON to FILE, or to stdout if FILE is -
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Write an HTML page with the run's timeline, output and results
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
    /// Write a report in JUnit's XML, with a test case for each task
    #[arg(long, value_name = "FILE.xml")]
    pub junit: Option<PathBuf>,
    /// Run only step N, counted from 0, on the host but with its container's context
    #[arg(long, value_name = "N", visible_alias = "docker-step", conflicts_with = "no_docker")]
    pub arg_resume: Option<usize>,
    /// Give each step the terminal and no timeout, as for a debugger
    #[arg(long)]
    pub interactive: bool,
    /// Keep running, and run again what a changed source, code file or playbook reaches
    #[arg(long)]
    pub watch: bool,
    /// Check the playbook, print the run's id, and go on in the background
    #[arg(long, conflicts_with_all = ["interactive", "watch"])]
    pub detach: bool,
    /// With --detach, move the run's driver to this machine, so that this one may sleep
    #[arg(long, value_name = "HOST", requires = "detach", value_parser = moved::host_name)]
    pub on: Option<String>,
    /// With --on, make the driver a Slurm job, with these options for sbatch
    #[arg(long, value_name = "OPTIONS", requires = "on", num_args = 0..=1)]
    #[arg(require_equals = true, default_missing_value = "")]
    pub driver_job: Option<String>,
}

impl Run {
    /// The playbook, and the files that flags name.
    pub fn paths(&mut self) -> Vec<&mut PathBuf> {
        let input = &mut self.input;
        let lists = input.vars.iter_mut().chain(&mut input.policy);
        let inputs = [&mut input.file, &mut input.agent_binary];
        let outputs = [&mut self.json, &mut self.report, &mut self.junit];
        lists.chain(inputs.into_iter().chain(outputs).flatten()).collect()
    }

    pub fn options(&self) -> Options {
        Options {
            jobs: self.jobs.map(Into::into),
            cpus: self.cpus,
            memory: self.memory,
            keep_going: self.keep_going,
            ..self.selection.options(&self.input)
        }
    }
}

fn memory(text: &str) -> Result<NonZeroU64, &'static str> {
    let bytes = spec::size(text).filter(|bytes| *bytes >= spec::MIN_MEMORY);
    bytes.and_then(NonZeroU64::new).ok_or("write a size of at least 1m with its unit, like 16g")
}

/// The flags that select which steps run.
#[derive(clap::Args)]
pub struct SelectionArgs {
    /// The steps that `playbook run` names.
    #[arg(skip)]
    pub targets: Vec<String>,
    /// Run only this step, using the last results of the other steps
    #[arg(long = "step", value_name = "ID")]
    steps: Vec<String>,
    /// Run only the steps that have one of these tags
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    tags: Vec<String>,
    /// Skip the steps that have one of these tags
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    skip_tags: Vec<String>,
    /// Skip the steps that have succeeded before, and have not changed
    #[arg(long)]
    resume: bool,
    /// Run steps even if they are up to date
    #[arg(long, conflicts_with = "resume")]
    force: bool,
    /// Share results through a folder, or a URL such as `s3://BUCKET/PREFIX`; `off` uses none
    /// [default: `$PLAYBOOK_CACHE`]
    #[arg(long, value_name = "URL")]
    pub cache: Option<String>,
    /// Restore from the shared cache, and store nothing in it
    #[arg(long)]
    cache_read_only: bool,
}

impl SelectionArgs {
    pub fn options(&self, input: &Input) -> Options {
        Options {
            targets: self.targets.clone(),
            steps: self.steps.clone(),
            tags: self.tags.clone(),
            skip_tags: self.skip_tags.clone(),
            resume: self.resume,
            force: self.force,
            cache: self.cache.clone(),
            cache_read_only: self.cache_read_only,
            ..input.options()
        }
    }
}

#[derive(clap::Args)]
pub struct PlanArgs {
    #[command(flatten)]
    pub input: Input,
    #[command(flatten)]
    pub selection: SelectionArgs,
    /// Print the steps' graph in Mermaid's notation
    #[arg(long)]
    pub graph: bool,
}

/// The arguments that determine the plan.
#[derive(clap::Args)]
pub struct Input {
    /// The playbook, or - for stdin
    #[arg(required = true)]
    pub file: Option<PathBuf>,
    /// Set one context value; KEY may be nested, as in a.b, and VALUE takes the type of the value
    /// that it overrides
    #[arg(short, long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// Override the playbook's context with the values of a YAML file
    #[arg(long, value_name = "FILE")]
    pub vars: Vec<PathBuf>,
    /// Apply one of the playbook's profiles
    #[arg(short, long, value_name = "NAME")]
    pub profile: Vec<String>,
    /// Run container steps on the host, without docker.vars
    #[arg(long)]
    pub no_docker: bool,
    /// A build of playbook to run in images of another architecture
    #[arg(long, value_name = "FILE")]
    pub agent_binary: Option<PathBuf>,
    /// Apply another policy file, in addition to the machine's and the user's
    #[arg(long, value_name = "FILE")]
    pub policy: Vec<PathBuf>,
    /// Refuse any image, package, plugin or sub-workflow that is not pinned
    #[arg(long)]
    pub locked: bool,
    /// Download nothing: use only the images, packages, plugins and sub-workflows that are cached
    #[arg(long)]
    pub offline: bool,
    /// Read FILE through an importer: the name of a bundled importer, or a .wasm file
    #[arg(long, value_name = "FORMAT")]
    pub from: Option<String>,
    /// Arguments for the importer
    #[arg(last = true, value_name = "IMPORTER ARGS")]
    pub importer_args: Vec<String>,
    /// The words after `--` in `playbook run`.
    #[arg(skip)]
    pub args: Vec<String>,
}

#[derive(clap::Args)]
#[command(mut_arg("file", |file| file.index(1)), mut_arg("importer_args", |args| args.index(3)))]
pub struct OneStep {
    #[command(flatten)]
    pub input: Input,
    /// The step's id, name or number, counted from 1
    #[arg(index = 2)]
    pub step: String,
}

impl OneStep {
    pub fn options(&self) -> Options {
        Options { steps: vec![self.step.clone()], ..self.input.options() }
    }
}

#[derive(clap::Args)]
pub struct Context {
    #[command(flatten)]
    pub step: OneStep,
    /// Show the private values of transformers such as dotenv. Secrets stay masked
    #[arg(long)]
    pub show_private: bool,
}

#[derive(clap::Args)]
pub struct OneRun {
    /// A run's id, the start of an id, or `last`
    pub run: String,
}

#[derive(clap::Args)]
pub struct Agent {
    /// The encoded start-up settings, in a container
    pub startup: Option<String>,
    /// The ticket of a scheduler's job, whose agent this process is to start
    #[arg(long)]
    pub relay: Option<std::path::PathBuf>,
    /// Answer the requests of a machine whose drivers move here
    #[arg(long)]
    pub keep: bool,
    /// The folder of a moved run, whose driver this process is to be
    #[arg(long)]
    pub drive: Option<PathBuf>,
    #[arg(long, value_enum, default_value = "detach")]
    pub role: moved::arrival::Role,
    /// What this process does in a Kubernetes pod
    #[arg(long)]
    pub pod: Option<playbook_kubernetes::PodRole>,
    #[arg(long = "far")]
    pub is_remote: bool,
    #[arg(long = "pulse", value_parser = humantime::parse_duration)]
    pub heartbeat: Option<std::time::Duration>,
}

#[derive(clap::Args)]
pub struct Clean {
    /// The engine to clean, if not the default one
    #[arg(long, value_name = "ADDRESS")]
    pub host: Option<String>,
    /// Remove only the caches that have not been used for 30 days
    #[arg(long)]
    pub keep_caches: bool,
    /// Also remove every environment that is not in use, and not only those unused for 30 days
    #[arg(long)]
    pub environments: bool,
    /// Instead, remove this folder's runs that are older than an age such as 30d, or than a date
    #[arg(long, value_name = "OLDER_THAN", value_parser = history::args::moment)]
    #[arg(conflicts_with_all = ["host", "keep_caches", "environments"])]
    pub runs: Option<std::time::SystemTime>,
    /// Remove the old runs of every folder
    #[arg(long, requires = "runs")]
    pub all_folders: bool,
    /// Instead, remove the copies of this folder that `--detach --on HOST` has left on HOST
    #[arg(long, value_name = "HOST", value_parser = moved::host_name)]
    #[arg(conflicts_with_all = ["host", "keep_caches", "runs"])]
    pub on: Option<String>,
}

#[derive(clap::Args)]
pub struct DisplayArgs {
    /// Show only warnings and errors, and the steps' own output
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    quiet: bool,
    /// Show more: whole contexts with their origins, and results
    #[arg(short, long, global = true, action = ArgAction::Count)]
    verbose: u8,
    /// When to colour playbook's own lines
    #[arg(long, global = true, value_name = "WHEN", default_value = "auto")]
    color: ColorChoice,
}

impl DisplayArgs {
    pub fn verbosity(&self) -> Verbosity {
        match self.verbose {
            0 if self.quiet => Verbosity::Quiet,
            0 => Verbosity::Normal,
            1 => Verbosity::Verbose,
            _ => Verbosity::Libraries,
        }
    }

    #[expect(clippy::disallowed_methods, reason = "the terminal belongs to the process")]
    pub fn color(&self) -> bool {
        match self.color {
            ColorChoice::Always => true,
            ColorChoice::Never => false,
            ColorChoice::Auto => {
                io::stderr().is_terminal()
                    && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
                    && env::var_os("TERM").is_none_or(|term| term != "dumb")
            }
        }
    }
}
