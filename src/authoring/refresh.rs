//! Brings a plugin's copies of the SDK and the contract up to this playbook's.

use playbook_protocol::{Failure, Fault};

use super::scaffold::{copied_files, write_file};
use super::{Language, Project};

const WORLD: &str = "wit/world.wit";
const PACKAGE: &str = "playbook:plugin/";
const VERSION: &str = "1.1.0";
const HTTP_IMPORT: &str = "import wasi:http/outgoing-handler@0.2.0;";

impl Project {
    /// Rewrites the copies, and returns the paths of the files that have changed.
    pub fn refresh(&self) -> Result<Vec<String>, Failure> {
        let has = |path: &str| self.folder.join(path).exists();
        let files = if has("Cargo.toml") && has("sdk/src/bindings.rs") {
            copied_files(Language::Rust)
        } else if has("plugin.py") {
            let mut files = copied_files(Language::Python);
            // A plugin with no copy has the SDK as an installed package.
            files.retain(|(path, _)| has("playbook_sdk") || !path.starts_with("playbook_sdk/"));
            let world = fs_err::read_to_string(self.folder.join(WORLD))?;
            files.push((WORLD.into(), upgrade_world(&world)));
            files
        } else {
            return Err(Failure::new(
                Fault::Usage,
                format!("`{}` has no copy of an SDK", self.name),
            )
            .hint("only a folder that `playbook plugin new` has made can be refreshed"));
        };
        let mut changed = Vec::new();
        for (path, text) in files {
            if !std::fs::read(self.folder.join(&path)).is_ok_and(|old| old == text.as_bytes()) {
                write_file(&self.folder, &path, &text)?;
                changed.push(path);
            }
        }
        Ok(changed)
    }
}

/// Makes a Python plugin's world name this contract, and import what the SDK calls.
fn upgrade_world(world: &str) -> String {
    let mut lines = Vec::new();
    for line in world.lines() {
        let versioned = line.split_once('@').filter(|(name, _)| name.contains(PACKAGE));
        lines.push(match versioned {
            Some((name, rest)) => {
                let rest = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
                format!("{name}@{VERSION}{rest}\n")
            }
            None => format!("{line}\n"),
        });
        if line.contains("include playbook:plugin/base") && !world.contains("wasi:http/") {
            lines.push(format!("    {HTTP_IMPORT}\n"));
        }
    }
    lines.concat()
}
