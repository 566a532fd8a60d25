//! The user who runs playbook, and whom a container's step runs as.

use std::path::{Path, PathBuf};
use std::{env, fs};

use nix::unistd::{self, AccessFlags, Gid, Uid};

use crate::context::facts;

/// A tmpfs that serves as HOME where the image has no folder that the user can write to.
pub const SPARE_HOME: &str = "/.playbook/home";

pub struct Caller {
    pub name: String,
    pub uid: Uid,
    pub gid: Gid,
    pub groups: Vec<Gid>,
}

impl Caller {
    pub fn current() -> Self {
        Self {
            name: facts::user(),
            uid: unistd::geteuid(),
            gid: unistd::getegid(),
            groups: unistd::getgroups().unwrap_or_default(),
        }
    }

    /// The folder that holds the workspace by default.
    pub fn home(&self) -> String {
        format!("/home/{}", self.name)
    }
}

/// Inside a container, finds a HOME that this user can write to: the image's, else `usual`, else
/// the spare one. Mounting over `usual` instead would hide what the image has installed there.
pub fn adopt_home(usual: &Path) -> PathBuf {
    let writable = |folder: &PathBuf| {
        folder.parent().is_some()
            && folder.is_dir()
            && unistd::access(folder, AccessFlags::W_OK).is_ok()
    };
    let candidates = env::var_os("HOME").map(PathBuf::from).into_iter().chain([usual.to_owned()]);
    candidates.into_iter().find(writable).unwrap_or_else(|| {
        // `~/current-ro` and volumes mounted in the usual home are still found there.
        for entry in fs::read_dir(usual).into_iter().flatten().flatten() {
            let _ = std::os::unix::fs::symlink(
                entry.path(),
                Path::new(SPARE_HOME).join(entry.file_name()),
            );
        }
        SPARE_HOME.into()
    })
}
