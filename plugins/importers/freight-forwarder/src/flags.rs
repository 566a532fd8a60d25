//! Parses the command line of Freight Forwarder.

use lexopt::Parser;
use lexopt::prelude::*;
use playbook_sdk::{Error, Result};

pub const HELP: &str = "\
Usage: freight-forwarder COMMAND [FLAGS]
       playbook FILE -- COMMAND [FLAGS]

These five need --environment NAME --data-center NAME --service NAME:
  deploy           Replace the service and its dependents, or go back if one does not start
                   [-t, --tag TAG] [-e, --env K=V]...
  export           Build the service's image, try it, and push it
                   [-t, --tag TAG]... [--no-tagging-scheme] [--no-validation -y] [--use-cache]
                   [--test BOOL] [--configs BOOL] [--clean BOOL]
  quality-control  Build and start the service, its dependencies and its dependents
                   [-e, --env K=V]... [--use-cache]
                   [--attach BOOL] [--test BOOL] [--configs BOOL] [--clean BOOL]
  test             Build and run the service's test Dockerfile
                   [--configs BOOL]
  offload          Remove the containers and images of the service, and of all tied to it

  --settle SECONDS  How long a started container must not fail (default: 10)

  marshaling-yard [-a, --alias REGISTRY] search TEXT | tags NAMESPACE/IMAGE
  info, -v, --version
  -h, --help
";

const COMMON: [&str; 5] = ["environment", "data-center", "service", "settle", "help"];

const SETTLE_SECONDS: u32 = 10;

type Parsed<T> = std::result::Result<T, lexopt::Error>;

pub enum Command {
    Help,
    Info,
    MarshalingYard(Query),
    Service(Invocation),
}

/// The arguments of `marshaling-yard`, which queries a registry.
pub struct Query {
    pub alias: String,
    /// The kind of query: `search` or `tags`.
    pub action: String,
    pub subject: String,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Action {
    #[default]
    Deploy,
    Export,
    QualityControl,
    Test,
    Offload,
}

/// An action on a service, with its flags.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag")]
pub struct Invocation {
    pub action: Action,
    pub environment: String,
    pub data_center: String,
    pub service: String,
    pub settle_seconds: u32,
    pub tags: Vec<String>,
    pub env: Vec<(String, String)>,
    pub attach: bool,
    pub clean: bool,
    pub configs: bool,
    pub test: bool,
    pub use_cache: bool,
    pub no_tagging_scheme: bool,
    pub no_validation: bool,
}

impl Action {
    pub const ALL: [Self; 5] =
        [Self::Deploy, Self::Export, Self::QualityControl, Self::Test, Self::Offload];

    pub fn name(self) -> &'static str {
        match self {
            Self::Deploy => "deploy",
            Self::Export => "export",
            Self::QualityControl => "quality-control",
            Self::Test => "test",
            Self::Offload => "offload",
        }
    }

    fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Deploy => &["tag", "env"],
            Self::Export => &[
                "tag",
                "clean",
                "configs",
                "test",
                "use-cache",
                "no-tagging-scheme",
                "no-validation",
            ],
            Self::QualityControl => &["env", "attach", "clean", "configs", "test", "use-cache"],
            Self::Test => &["configs"],
            Self::Offload => &[],
        }
    }

    /// Resolves a long flag. As in Python's argparse, an unambiguous prefix is enough.
    fn flag(self, given: &str) -> Option<&'static str> {
        let known = COMMON.iter().chain(self.flags()).copied();
        match known.filter(|flag| flag.starts_with(given)).collect::<Vec<_>>()[..] {
            [only] => Some(only),
            ref several => several.iter().copied().find(|flag| *flag == given),
        }
    }
}

impl Command {
    pub fn parse(args: &[String]) -> Result<Option<Self>> {
        let parsed = Self::read(&mut Parser::from_args(args));
        parsed.map_err(|error| Error::new(error.to_string()).hint("`--help` lists the flags"))
    }

    fn read(parser: &mut Parser) -> Parsed<Option<Self>> {
        Ok(Some(match parser.next()? {
            None => return Ok(None),
            Some(Short('h') | Long("help")) => Self::Help,
            Some(Short('v') | Long("version")) => Self::Info,
            Some(Value(word)) if word == "info" => match parser.next()? {
                None => Self::Info,
                Some(Short('h') | Long("help")) => Self::Help,
                Some(other) => return Err(other.unexpected()),
            },
            Some(Value(word)) if word == "marshaling-yard" => Self::query(parser)?,
            Some(Value(word)) => {
                let action = Action::ALL.into_iter().find(|action| word == action.name());
                let unknown = || format!("there is no command `{}`", word.display());
                Self::invocation(action.ok_or_else(unknown)?, parser)?
            }
            Some(_) => return Err("the command comes before its flags".into()),
        }))
    }

    fn query(parser: &mut Parser) -> Parsed<Self> {
        let mut alias = "default".to_owned();
        let mut words = Vec::new();
        while let Some(argument) = parser.next()? {
            match argument {
                Short('h') | Long("help") => return Ok(Self::Help),
                Short('a') | Long("alias") => alias = text(parser)?,
                Value(word) => words.push(word.string()?),
                _ => return Err(argument.unexpected()),
            }
        }
        match <[String; 2]>::try_from(words) {
            Ok([action, subject]) if action == "search" || action == "tags" => {
                Ok(Self::MarshalingYard(Query { alias, action, subject }))
            }
            _ => Err("`marshaling-yard` takes `search TEXT` or `tags NAMESPACE/IMAGE`".into()),
        }
    }

    fn invocation(action: Action, parser: &mut Parser) -> Parsed<Self> {
        let mut invocation =
            Invocation { action, settle_seconds: SETTLE_SECONDS, ..Invocation::default() };
        let mut is_confirmed = false;
        while let Some(argument) = parser.next()? {
            let flag = match argument {
                Short('h') => Some("help"),
                Short('y') if action == Action::Export => Some("y"),
                Short('t') => action.flag("tag"),
                Short('e') => action.flag("env").filter(|flag| *flag == "env"),
                Long(given) => action.flag(given),
                _ => None,
            };
            match flag {
                Some("help") => return Ok(Self::Help),
                Some("environment") => invocation.environment = text(parser)?,
                Some("data-center") => invocation.data_center = text(parser)?,
                Some("service") => invocation.service = text(parser)?,
                Some("settle") => invocation.settle_seconds = parser.value()?.parse()?,
                Some("tag") => invocation.tags.push(text(parser)?),
                Some("env") => invocation.env.push(variable(parser)?),
                Some("attach") => invocation.attach = switch(parser)?,
                Some("clean") => invocation.clean = switch(parser)?,
                Some("configs") => invocation.configs = switch(parser)?,
                Some("test") => invocation.test = switch(parser)?,
                Some("use-cache") => invocation.use_cache = true,
                Some("no-tagging-scheme") => invocation.no_tagging_scheme = true,
                Some("no-validation") => invocation.no_validation = true,
                Some("y") => is_confirmed = true,
                _ => {
                    return Err(format!("{} for `{}`", argument.unexpected(), action.name()).into());
                }
            }
        }
        let required = [&invocation.environment, &invocation.data_center, &invocation.service];
        if let Some((_, flag)) = required.iter().zip(COMMON).find(|(value, _)| value.is_empty()) {
            return Err(format!("`{}` needs `--{flag} NAME`", action.name()).into());
        }
        if invocation.no_validation && !is_confirmed {
            return Err("`--no-validation` pushes an untried image; confirm that with `-y`".into());
        }
        Ok(Self::Service(invocation))
    }
}

fn text(parser: &mut Parser) -> Parsed<String> {
    parser.value()?.string()
}

fn variable(parser: &mut Parser) -> Parsed<(String, String)> {
    let text = text(parser)?;
    let (name, value) = text.split_once('=').ok_or("`--env` takes `NAME=VALUE`")?;
    Ok((name.into(), value.into()))
}

/// Reads a boolean flag, which is on unless a value such as `false` follows it.
fn switch(parser: &mut Parser) -> Parsed<bool> {
    let Some(value) = parser.values().ok().and_then(|mut values| values.next()) else {
        return Ok(true);
    };
    Ok(!["", "0", "false", "no", "off"].contains(&value.string()?.to_lowercase().as_str()))
}
