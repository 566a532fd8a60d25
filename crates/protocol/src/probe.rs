use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Something of a machine that a task depends on, and that can be looked up without running a program.
/// Its text, such as `file lib/a.py`, is its name in a task's key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ProbeSubject {
    /// The operating system and the architecture.
    Platform,
    /// The interpreter of a Python step.
    Python,
    /// An interpreter that a script starts, by the name or path that it has there.
    Program(String),
    /// Every distribution that the Python of this name has. No name stands for a Python step's.
    Packages(String),
    /// One distribution, as its `site-packages` folder and then its name.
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
