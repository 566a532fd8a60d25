//! Flags and subcommands whose names are fixed, and that this version refuses.

use std::ffi::OsString;

use playbook_wire::{Failure, Fault};

#[derive(clap::Subcommand)]
pub enum Command {
    #[command(hide = true)]
    Plan(Anything),
    #[command(hide = true)]
    Schema(Anything),
    #[command(hide = true)]
    Completions(Anything),
}

#[derive(clap::Args)]
pub struct Anything {
    #[arg(allow_hyphen_values = true)]
    words: Vec<OsString>,
}

/// A flag's long name, its letter, and whether it takes a value.
const FLAGS: [(&str, Option<char>, bool); 11] = [
    ("force", None, false),
    ("jobs", Some('j'), true),
    ("json", None, true),
    ("keep-going", None, false),
    ("offline", None, false),
    ("profile", Some('p'), true),
    ("report", None, true),
    ("resume", None, false),
    ("skip-tags", None, true),
    ("step", None, true),
    ("tags", None, true),
];

/// The first of `FLAGS` that was given.
pub struct Flags(Option<&'static str>);

impl Flags {
    pub fn refuse(&self) -> Result<(), Failure> {
        self.0.map_or(Ok(()), |flag| Err(failure(&format!("--{flag}"))))
    }
}

impl clap::Args for Flags {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(FLAGS.map(|(name, letter, takes_value)| {
            let action =
                if takes_value { clap::ArgAction::Append } else { clap::ArgAction::SetTrue };
            clap::Arg::new(name).long(name).short(letter).action(action).hide(true)
        }))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        let one_at_a_time = |name: &str| {
            name == "jobs" && matches.get_one::<String>(name).is_some_and(|jobs| jobs == "1")
        };
        let given = |name: &&str| {
            matches.value_source(name) == Some(clap::parser::ValueSource::CommandLine)
        };
        Ok(Self(
            FLAGS
                .map(|(name, ..)| name)
                .into_iter()
                .filter(given)
                .find(|name| !one_at_a_time(name)),
        ))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

pub fn subcommand(command: &Command) -> Failure {
    failure(match command {
        Command::Plan(_) => "playbook plan",
        Command::Schema(_) => "playbook schema",
        Command::Completions(_) => "playbook completions",
    })
}

pub fn failure(what: &str) -> Failure {
    Failure::new(Fault::Usage, format!("`{what}` is not built yet in this version of playbook"))
        .hint("`playbook --help` lists what is")
}
