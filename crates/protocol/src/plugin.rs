use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Blob;

/// A plugin, ready to be instantiated by any agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plugin {
    /// Its key under `plugins`.
    pub name: String,
    /// `bundled:NAME`, a URL, or an absolute path with symlinks resolved.
    pub source: String,
    /// Native code for a baseline CPU. Its digest is that of the component.
    pub compiled: Blob,
    /// A JSON object.
    pub config: String,
    pub grant: Grant,
    /// The capabilities that it says it needs, each with its reason.
    pub wants: Vec<(String, String)>,
    /// Trusted certificates, for a place that may have none.
    pub roots: Option<Blob>,
    pub tls: Option<Tls>,
}

/// How to secure a connection, where this machine's trusted certificates will not do.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tls {
    /// These three are PEM. Without an authority, the usual ones are trusted.
    pub authority: Option<String>,
    pub certificate: Option<String>,
    pub key: Option<String>,
    pub trusts_any_server: bool,
    /// Whether the usual authorities are trusted beside its own.
    pub adds_to_roots: bool,
}

/// What a plugin may do: its `allow`, with each item as it was written.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Grant {
    /// The folder that relative paths start from.
    pub base: PathBuf,
    pub read: Vec<String>,
    pub write: Vec<String>,
    pub env: Vec<String>,
    pub net: Vec<String>,
    pub exec: Vec<String>,
    /// Bytes, summed over all its memories.
    pub memory: Option<u64>,
    pub timeout: Option<Duration>,
    /// The folders that any plugin of the run can write to, where no symlink is to be trusted.
    pub exposed: Vec<PathBuf>,
}

impl Plugin {
    /// What the source of a plugin that is built in starts with.
    pub const BUNDLED: &str = "bundled:";

    pub fn is_bundled(&self) -> bool {
        self.source.starts_with(Self::BUNDLED)
    }
}

impl Grant {
    pub const DEFAULT_MEMORY: u64 = 256 << 20;

    /// The lists, by their keys in `allow`.
    pub fn lists(&self) -> [(&'static str, &[String]); 5] {
        let Self { read, write, env, net, exec, .. } = self;
        [("read", read), ("write", write), ("env", env), ("net", net), ("exec", exec)]
    }

    /// Whether anything in it depends on `base`.
    pub fn is_relative(&self) -> bool {
        let programs = self.exec.iter().filter(|program| program.contains('/'));
        let mut paths = self.read.iter().chain(&self.write).chain(programs);
        paths.any(|path| !path.starts_with(['/', '~']))
    }
}
