//! A compiled plugin, with its grant and its TLS settings.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Blob;

/// A plugin, ready to be instantiated by any agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plugin {
    /// The plugin's key under `plugins`.
    pub name: String,
    /// `bundled:NAME`, a URL, or an absolute path with symlinks resolved.
    pub source: String,
    /// Native code for a baseline CPU. The blob's digest is that of the component.
    pub compiled: Blob,
    /// The plugin's configuration, as a JSON object.
    pub config: String,
    pub grant: Grant,
    /// Pairs of a capability that the plugin declares it needs, and the reason.
    pub wants: Vec<(String, String)>,
    /// Trusted certificates, for a machine or container that may have none.
    pub roots: Option<Blob>,
    pub tls: Option<Tls>,
    /// The fingerprints of the keys whose signatures the driver has verified, for the policies of
    /// remote machines.
    pub signers: Vec<String>,
}

/// TLS settings for a server that this machine's trusted certificates do not cover.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tls {
    /// The authorities to trust, as PEM. `None` trusts the default authorities.
    pub authority: Option<String>,
    /// The client certificate, as PEM.
    pub certificate: Option<String>,
    /// The client certificate's key, as PEM.
    pub key: Option<String>,
    pub trusts_any_server: bool,
    /// Whether the default authorities are trusted beside `authority`.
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
    /// The limit in bytes on all of the plugin's memories together.
    pub memory: Option<u64>,
    pub timeout: Option<Duration>,
    /// The folders that any plugin of the run can write to, where no symlink is to be trusted.
    pub exposed: Vec<PathBuf>,
}

impl Plugin {
    /// The prefix of a bundled plugin's `source`.
    pub const BUNDLED: &str = "bundled:";

    pub fn is_bundled(&self) -> bool {
        self.source.starts_with(Self::BUNDLED)
    }
}

impl Grant {
    pub const DEFAULT_MEMORY: u64 = 256 << 20;

    /// Each list of the grant, with its key in `allow`.
    pub fn lists(&self) -> [(&'static str, &[String]); 5] {
        let Self { read, write, env, net, exec, .. } = self;
        [("read", read), ("write", write), ("env", env), ("net", net), ("exec", exec)]
    }

    /// Whether any path in the grant is relative to `base`.
    pub fn is_relative(&self) -> bool {
        let programs = self.exec.iter().filter(|program| program.contains('/'));
        let mut paths = self.read.iter().chain(&self.write).chain(programs);
        paths.any(|path| !path.starts_with(['/', '~']))
    }
}
