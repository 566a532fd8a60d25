//! Shell completion. The scripts for bash, zsh and fish call `playbook __complete -- WORD...` with
//! the words up to the cursor, and get one `VALUE<tab>DESCRIPTION` on each line.

use std::ffi::{OsStr, OsString};

use clap::{Arg, Command, CommandFactory, ValueHint};
use clap_complete::Shell;
use clap_complete::engine::{ArgValueCandidates, ArgValueCompleter, CompletionCandidate, complete};
use playbook_driver::DriverContext;
use playbook_driver::load::Outline;
use playbook_format::diagnostic::{Diagnostics, escape_controls, shorten};

use super::args::Args;
use super::list::read_outline;
use super::parse::{FileForm, Partial, command_position};

/// The line that asks the shell to offer file names too, which a shell quotes best itself.
const FILES: &str = ":files";

pub fn script(shell: Shell) -> String {
    match shell {
        Shell::Bash => include_str!("playbook.bash").into(),
        Shell::Zsh => include_str!("playbook.zsh").into(),
        Shell::Fish => include_str!("playbook.fish").into(),
        _ => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "playbook", &mut script);
            String::from_utf8_lossy(&script).into()
        }
    }
}

/// The lines that complete the last of `words`, of which the first is the program.
pub async fn candidates(words: &[OsString], driver: &DriverContext) -> String {
    let Some((current, before)) = words.split_last() else { return String::new() };
    if before.iter().any(|word| word == "--") {
        return format!("{FILES}\n");
    }
    let partial = Partial::parse(before);
    let outline = match partial.playbook() {
        Some(path) => read_outline(&path, &[], driver, &mut Diagnostics::default()).await,
        None => Outline::default(),
    };
    let has_file_only = partial.file.is_some() && command_position(before).is_none();
    let command = if has_file_only { FileForm::command() } else { Args::command() };
    let mut command = with_candidates(command, &Names::of(&outline));
    let found = complete(&mut command, words.to_vec(), before.len(), None).unwrap_or_default();
    let wants_flags = current.as_encoded_bytes().starts_with(b"-");
    let line = |candidate: &CompletionCandidate| {
        let value = candidate.get_value().to_str().filter(|_| !candidate.is_hide_set())?;
        if value.ends_with(FILES) {
            return Some(format!("{FILES}\n"));
        }
        let help = candidate.get_help().map(ToString::to_string).unwrap_or_default();
        let help = escape_controls(&shorten(&help, 80)).replace('\t', " ");
        let is_offered =
            !value.contains(char::is_control) && (wants_flags || !value.starts_with('-'));
        is_offered.then(|| format!("{value}\t{help}\n"))
    };
    found.iter().filter_map(line).collect()
}

/// Values, each with its description.
type Described = Vec<(String, String)>;

/// What a playbook offers for each kind of argument.
struct Names {
    ids: Described,
    keys: Described,
    profiles: Described,
    tags: Described,
}

impl Names {
    fn of(outline: &Outline) -> Self {
        let bare = |name: &str| (name.to_owned(), String::new());
        let steps = || outline.steps.iter();
        let ids = steps()
            .filter_map(|step| Some((step.id.clone()?, step.name.clone().unwrap_or_default())));
        let top =
            outline.values.iter().map(|entry| (entry.name().into(), entry.value.spelled().into()));
        let keys = top.chain(steps().flat_map(|step| &step.keys).map(|key| bare(key)));
        Self {
            ids: ids.collect(),
            keys: unique(keys.map(|(key, default)| (key + "=", default))),
            profiles: outline.profiles.iter().map(|profile| bare(profile.name())).collect(),
            tags: unique(steps().flat_map(|step| &step.tags).map(|tag| bare(tag))),
        }
    }
}

fn unique(values: impl Iterator<Item = (String, String)>) -> Described {
    let mut first = indexmap::IndexMap::new();
    for (value, description) in values {
        first.entry(value).or_insert(description);
    }
    first.into_iter().collect()
}

fn with_candidates(command: Command, names: &Names) -> Command {
    let with_values = |arg: Arg| {
        let values = match arg.get_id().as_str() {
            "words" => [&names.ids[..], &names.keys].concat(),
            "step" | "steps" => names.ids.clone(),
            "set" => names.keys.clone(),
            "profile" => names.profiles.clone(),
            "tags" | "skip_tags" => names.tags.clone(),
            _ if arg.get_value_hint() == ValueHint::AnyPath => {
                return arg.add(ArgValueCompleter::new(|_: &OsStr| vec![FILES.into()]));
            }
            _ => return arg,
        };
        let candidate = |(value, description): &(String, String)| {
            CompletionCandidate::new(value).help(Some(description.clone().into()))
        };
        arg.add(ArgValueCandidates::new(move || values.iter().map(candidate).collect::<Vec<_>>()))
    };
    command.mut_args(with_values).mut_subcommands(|inner| with_candidates(inner, names))
}
