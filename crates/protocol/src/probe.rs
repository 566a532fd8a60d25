//! The facts about a machine that reuse looks up.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// A fact about a machine that a task depends on, and that can be looked up without running a
/// program. The subject's text, such as `file lib/a.py`, is its name in a task key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ProbeSubject {
    /// The operating system and the architecture.
    Platform,
    /// The interpreter of a Python step.
    Python,
    /// An interpreter that a script starts, by the name or path that the script uses.
    Program(String),
    /// Every distribution of the Python with this name. An empty name stands for the interpreter of
    /// a Python step.
    Packages(String),
    /// A single distribution, as its `site-packages` folder and then its name.
    Package(PathBuf),
    File(PathBuf),
    Variable(String),
    /// Every inherited variable.
    Variables,
    /// What the interpreter of this name is, in a form that does not depend on its folder. An empty
    /// name stands for the interpreter of a Python step.
    Build(String),
    /// The contents of the program that a command of this name starts.
    Command(String),
    /// The version of a distribution in any folder of `python`, which is named as in `Build`. An
    /// empty `name` stands for all distributions.
    Installed {
        name: String,
        python: String,
    },
    /// The locale of each category, as the variables choose it.
    Locale,
    TimeZone,
    Umask,
    /// The user and the machine.
    Account,
}

impl ProbeSubject {
    pub fn parse(text: &str) -> Option<Self> {
        Some(match text.split_once(' ').unwrap_or((text, "")) {
            ("platform", _) => Self::Platform,
            ("python", _) => Self::Python,
            ("program", name) => Self::Program(name.into()),
            ("packages", name) => Self::Packages(name.into()),
            ("package", path) => Self::Package(path.into()),
            ("file", path) => Self::File(path.into()),
            ("variable", name) => Self::Variable(name.into()),
            ("variables", _) => Self::Variables,
            ("build", name) => Self::Build(name.into()),
            ("command", name) => Self::Command(name.into()),
            ("locale", _) => Self::Locale,
            ("timezone", _) => Self::TimeZone,
            ("umask", _) => Self::Umask,
            ("account", _) => Self::Account,
            ("installed", rest) => {
                let (name, python) = rest.split_once(" for ").unwrap_or((rest, ""));
                Self::Installed { name: name.replace('*', ""), python: python.into() }
            }
            _ => return None,
        })
    }
}

impl fmt::Display for ProbeSubject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Platform => f.write_str("platform"),
            Self::Python => f.write_str("python"),
            Self::Program(name) => write!(f, "program {name}"),
            Self::Packages(name) => write!(f, "packages {name}"),
            Self::Package(path) => write!(f, "package {}", path.display()),
            Self::File(path) => write!(f, "file {}", path.display()),
            Self::Variable(name) => write!(f, "variable {name}"),
            Self::Variables => f.write_str("variables"),
            Self::Build(name) if name.is_empty() => f.write_str("build"),
            Self::Build(name) => write!(f, "build {name}"),
            Self::Command(name) => write!(f, "command {name}"),
            Self::Locale => f.write_str("locale"),
            Self::TimeZone => f.write_str("timezone"),
            Self::Umask => f.write_str("umask"),
            Self::Account => f.write_str("account"),
            Self::Installed { name, python } => {
                let name = if name.is_empty() { "*" } else { name };
                let joint = if python.is_empty() { "" } else { " for " };
                write!(f, "installed {name}{joint}{python}")
            }
        }
    }
}
