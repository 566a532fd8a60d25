//! Describes a git checkout for `repos.json`, and removes credentials from its configuration.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use playbook_sdk::Result;
use playbook_sdk::process::Command;
use playbook_sdk::schemars::{self, JsonSchema};
use serde::{Deserialize, Serialize};

use super::{Folder, in_image, run};
use crate::url::split_login;

const DESCRIBE: &str = r#"
export GIT_DIR="$1/.git"
exec >"$PLAYBOOK_OUTPUT"
git rev-parse --verify HEAD
git for-each-ref --points-at HEAD --format='%(refname)' refs/heads refs/tags
git config --local --get-regexp '^remote\..*\.url$' || true
"#;

/// An entry of `repos.json`.
#[derive(Deserialize, Serialize, JsonSchema)]
pub struct Checkout {
    pub commit: String,
    pub heads: Vec<String>,
    pub tags: Vec<String>,
    pub remotes: BTreeMap<String, String>,
    /// The checkout's path in the image.
    pub path: String,
}

impl Checkout {
    pub fn at(folder: &Folder, path: &Path) -> Result<Self> {
        let here = folder.0.join(path);
        let command = Command::new("sh", &["-ec", DESCRIBE, "sh", &here.to_string_lossy()]);
        let reply = run(&command, &format!("tell the commit of {}", in_image(path)))?;
        let reply = String::from_utf8_lossy(&reply);
        let under = |prefix| reply.lines().filter_map(move |line| line.strip_prefix(prefix));
        let remotes = under("remote.").filter_map(|line| line.split_once(".url "));
        Ok(Self {
            commit: reply.lines().next().unwrap_or_default().into(),
            heads: under("refs/heads/").map(Into::into).collect(),
            tags: under("refs/tags/").map(Into::into).collect(),
            remotes: remotes.map(|(name, url)| (name.into(), split_login(url).url)).collect(),
            path: in_image(path),
        })
    }
}

/// Removes the tokens that CI systems leave in a checkout's configuration, in a URL or as a header.
pub fn remove_credentials(git_folder: &Path) -> Result<()> {
    let file = git_folder.join("config");
    let Ok(config) = fs::read_to_string(&file) else { return Ok(()) };
    let is_header = |line: &str| line.trim_start().to_lowercase().starts_with("extraheader");
    let kept = config.split_inclusive('\n').filter(|line| !is_header(line));
    let clean: String = kept.map(|line| split_login(line).url).collect();
    if clean != config {
        fs::write(file, clean)?;
    }
    Ok(())
}
