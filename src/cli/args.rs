//! The flags, as typed.

use std::env;
use std::io::{self, IsTerminal};
use std::path::PathBuf;

use clap::{ArgAction, ColorChoice, Parser, Subcommand};

use super::{not_built, plugin};
use crate::report::Verbosity;
use crate::route::AGENT_COMMAND;

const EXIT_CODES: &str = "\
Exit codes:
  0      Success
  1      The system failed: a file cannot be read, no engine answers
  2      Wrong usage
  3      The playbook or a plugin file is invalid
  4      A step failed
  5      A policy refused, or a digest does not match
  128+N  Stopped by signal N";

/// Runs a workflow's steps (Python functions, shell commands, plugins) on the host or in containers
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
    pub display: Display,
}

#[derive(Subcommand)]
pub enum Command {
    /// Report every error and warning, and run nothing
    Check(Input),
    /// Print a step's context, with the place that each value comes from
    Context(Context),
    /// Open a shell where a step would run, with its variables, mounts and services
    Shell(Context),
    /// Remove the containers, networks and volumes that killed runs have left
    Clean(Clean),
    /// Print another tool's file as a playbook
    Import(Input),
    /// Work with plugins
    #[command(subcommand)]
    Plugin(plugin::Command),
    #[command(name = AGENT_COMMAND, hide = true)]
    Agent(Agent),
    #[command(flatten)]
    NotBuilt(not_built::Command),
}

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    pub input: Input,
    /// Run only step N, counted from 0: here, with its container's context
    #[arg(long, value_name = "N", visible_alias = "docker-step", conflicts_with = "no_docker")]
    pub arg_resume: Option<usize>,
    /// Give each step the terminal and no timeout, as for a debugger
    #[arg(long)]
    pub interactive: bool,
    #[command(flatten)]
    pub not_built: not_built::Flags,
}

/// What decides the plan.
#[derive(clap::Args)]
pub struct Input {
    /// The playbook, or - for stdin
    #[arg(required = true)]
    pub file: Option<PathBuf>,
    /// Set one context value; KEY may be nested, as in a.b, and VALUE is YAML
    #[arg(short, long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// Lay a YAML file of context over the playbook's
    #[arg(long, value_name = "FILE")]
    pub vars: Vec<PathBuf>,
    /// Run container steps on this machine, without docker.vars
    #[arg(long)]
    pub no_docker: bool,
    /// A build of playbook to run in images of another architecture
    #[arg(long, value_name = "FILE")]
    pub agent_binary: Option<PathBuf>,
    /// Narrow what may run with one more operator's policy
    #[arg(long, value_name = "FILE")]
    pub policy: Vec<PathBuf>,
    /// Read FILE through an importer: a bundled one's name, or a .wasm file
    #[arg(long, value_name = "FORMAT")]
    pub from: Option<String>,
    /// Arguments for the importer
    #[arg(last = true, value_name = "IMPORTER ARGS")]
    pub importer_args: Vec<String>,
}

#[derive(clap::Args)]
#[command(mut_arg("file", |file| file.index(1)), mut_arg("importer_args", |args| args.index(3)))]
pub struct Context {
    #[command(flatten)]
    pub input: Input,
    /// An id, a name, or a number from 1
    #[arg(index = 2)]
    pub step: String,
}

#[derive(clap::Args)]
pub struct Agent {
    /// What to do first, in a container
    pub arrival: Option<String>,
}

#[derive(clap::Args)]
pub struct Clean {
    /// The engine to clean, if not the usual one
    #[arg(long, value_name = "ADDRESS")]
    pub host: Option<String>,
}

#[derive(clap::Args)]
pub struct Display {
    /// Show only warnings and errors, beside the steps' output
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    quiet: bool,
    /// Show more: whole contexts with their origins, and results
    #[arg(short, long, global = true, action = ArgAction::Count)]
    verbose: u8,
    /// When to colour playbook's own lines
    #[arg(long, global = true, value_name = "WHEN", default_value = "auto")]
    color: ColorChoice,
}

impl Display {
    pub fn verbosity(&self) -> Verbosity {
        match self.verbose {
            0 if self.quiet => Verbosity::Quiet,
            0 => Verbosity::Normal,
            1 => Verbosity::Verbose,
            _ => Verbosity::Libraries,
        }
    }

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
