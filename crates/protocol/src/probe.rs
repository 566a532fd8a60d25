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
        }
    }
}
