//! Finds the commit without starting git. That takes microseconds, so it is done before the first
//! step, which may itself commit or check out.

use std::fs;
use std::path::{Path, PathBuf};

use playbook_system::run_context::RunContext;

/// No larger file of a repository is read. Git is asked instead.
const MAX_BYTES: u64 = 1 << 20;

/// These variables change where git looks for the repository.
const LOCATING_VARIABLES: [&str; 3] = ["GIT_DIR", "GIT_COMMON_DIR", "GIT_CEILING_DIRECTORIES"];

#[derive(Default)]
pub struct Head {
    /// `None` if there is no commit yet, or if only git can tell.
    pub commit: Option<String>,
    pub branch: Option<String>,
}

/// Returns `None` if `folder` is in no repository.
pub fn head(run: &RunContext, folder: &Path) -> Option<Head> {
    let found = folder.ancestors().map(|folder| folder.join(".git")).find(|path| path.exists());
    if LOCATING_VARIABLES.iter().any(|name| run.var_os(name).is_some()) {
        return (found.is_some() || run.var_os("GIT_DIR").is_some()).then(Head::default);
    }
    Some(read_head(found?).unwrap_or_default())
}

fn read_head(mut folder: PathBuf) -> Option<Head> {
    // In a linked work tree or a submodule, `.git` is a file that names the folder.
    if let Some(link) = read(&folder) {
        folder = folder.parent()?.join(link.strip_prefix("gitdir: ")?);
    }
    let head = read(&folder.join("HEAD"))?;
    let Some(branch) = head.strip_prefix("ref: refs/heads/") else {
        return Some(Head { commit: Some(head).filter(|text| is_commit(text)), branch: None });
    };
    let common = folder.join(read(&folder.join("commondir")).unwrap_or_default());
    let name = format!("refs/heads/{branch}");
    let packed = || {
        let refs = read(&common.join("packed-refs"))?;
        refs.lines().find_map(|line| Some(line.strip_suffix(&name)?.strip_suffix(' ')?.to_owned()))
    };
    let commit = read(&common.join(&name)).or_else(packed).filter(|text| is_commit(text))?;
    Some(Head { commit: Some(commit), branch: Some(branch.into()) })
}

fn is_commit(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Reads a small regular file. A pipe in its place could block for ever.
fn read(path: &Path) -> Option<String> {
    fs::metadata(path).ok().filter(|file| file.is_file() && file.len() <= MAX_BYTES)?;
    Some(fs::read_to_string(path).ok()?.trim_end().into())
}
