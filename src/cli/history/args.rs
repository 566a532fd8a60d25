//! The arguments of the commands that read the history. The doc comments are the `--help` texts.

use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, NaiveTime};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use playbook_driver::history::RunStatus;

#[derive(clap::Args)]
pub struct Runs {
    /// List only the runs of this playbook
    pub file: Option<PathBuf>,
    /// List only the runs since a time, such as 2d, 90min, 2026-01-31 or '2026-01-31 14:00'
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub since: Option<SystemTime>,
    /// List only the runs that have one of these statuses
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = status())]
    pub status: Vec<RunStatus>,
    /// List only the newest N runs
    #[arg(short = 'n', long, value_name = "N")]
    pub limit: Option<usize>,
    /// Print a table, or one JSON object for each run
    #[arg(long, value_enum, default_value = "table")]
    pub format: RunsFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum RunsFormat {
    Table,
    Json,
}

#[derive(clap::Args)]
pub struct Show {
    /// A run's id, the start of an id, or `last`
    #[arg(required = true, value_name = "RUN")]
    pub runs: Vec<String>,
    /// Print the playbook as it was, with the files that it includes
    #[arg(long, group = "part")]
    pub playbook: bool,
    /// Print the changes that were not committed, as a patch for `git apply`
    #[arg(long, group = "part")]
    pub diff: bool,
    /// Print the packages of each environment that playbook made, with their hashes
    #[arg(long, group = "part")]
    pub packages: bool,
    /// Print the context of each task of a step
    #[arg(long, value_name = "STEP", group = "part")]
    pub context: Option<String>,
    /// Write the run's HTML report to FILE; given several runs, the page compares them
    #[arg(long, value_name = "FILE", group = "part")]
    pub report: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Logs {
    /// A run's id, the start of an id, or `last`
    pub run: String,
    /// Print only the output of the step or group with this id, name or number
    pub step: Option<String>,
    /// Go on printing until the run ends
    #[arg(short, long)]
    pub follow: bool,
}

fn status() -> impl TypedValueParser<Value = RunStatus> {
    PossibleValuesParser::new(RunStatus::ALL.map(RunStatus::word)).try_map(|word| {
        RunStatus::ALL.into_iter().find(|status| status.word() == word).ok_or("no such status")
    })
}

/// Parses an age, or a date with an optional time, which is local unless it names an offset.
pub fn moment(text: &str) -> Result<SystemTime, String> {
    if let Ok(age) = humantime::parse_duration(text) {
        return Ok(SystemTime::now().checked_sub(age).unwrap_or(UNIX_EPOCH));
    }
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Ok(time.into());
    }
    let spaced = text.replace('T', " ");
    let local = NaiveDateTime::parse_from_str(&spaced, "%F %T%.f")
        .or_else(|_| NaiveDateTime::parse_from_str(&spaced, "%F %R"))
        .or_else(|_| NaiveDate::parse_from_str(text, "%F").map(|day| day.and_time(NaiveTime::MIN)));
    let time = local.ok().and_then(|time| time.and_local_timezone(Local).earliest());
    time.map(Into::into).ok_or_else(|| {
        "give an age such as 30d or 2h, or a time such as 2026-01-31 or '2026-01-31 14:00'".into()
    })
}
