//! Digests that tell values apart for one user, and give nobody else a way to test a guess.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use playbook_protocol::Digest;
use playbook_system::run_context::RunContext;
use playbook_system::{folders, random};

const LENGTH: usize = 32;

/// The random bytes in the state folder, which are read or made on first use.
#[derive(Clone)]
pub struct Salt {
    folder: Option<PathBuf>,
    bytes: Arc<OnceLock<Vec<u8>>>,
}

impl Salt {
    pub fn of(run: &RunContext) -> Self {
        Self { folder: folders::state(run), bytes: Arc::default() }
    }

    /// The salted digest of `value`, in hexadecimal.
    pub fn digest(&self, value: &[u8]) -> String {
        let salt = self.bytes.get_or_init(|| {
            // Where no salt can be stored, neither can the digests.
            self.folder.as_deref().and_then(|folder| stored(folder).ok()).unwrap_or_else(fresh)
        });
        Digest::of(&[salt, &Digest::of(value).0[..]].concat()).to_string()
    }
}

fn fresh() -> Vec<u8> {
    format!("{:016x}{:016x}", random::number(), random::number()).into()
}

fn stored(folder: &Path) -> io::Result<Vec<u8>> {
    let path = folder.join("salt");
    let is_damaged = match fs::read(&path) {
        Ok(salt) if salt.len() == LENGTH => return Ok(salt),
        other => other.is_ok(),
    };
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut draft = playbook_system::draft::new_in(folder)?;
    draft.write_all(&fresh())?;
    // Of two runs that start at once, both take the salt of the first.
    let _ = if is_damaged { draft.persist(&path) } else { draft.persist_noclobber(&path) };
    fs::read(&path)
}

/// Whether `text` starts with a SHA-256 in hexadecimal.
pub fn is_digest(text: &str) -> bool {
    text.get(..64).is_some_and(|start| start.bytes().all(|byte| byte.is_ascii_hexdigit()))
}
