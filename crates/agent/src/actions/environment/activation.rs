//! Finds the variables that activating a conda environment sets. They are found once, when the
//! environment is made, so that a step starts no shell for them.

use std::collections::BTreeMap;
use std::env::split_paths;
use std::path::PathBuf;

use playbook_protocol::Failure;
use playbook_system::process::spawn::Command;

use super::maker::Maker;

/// An environment's prefix, and the variables that activate it.
pub type Activated = (PathBuf, Vec<(String, String)>);

/// Prints the variables after the hook, which is on stdin.
const SCRIPT: &str = r#"hook=$(cat); eval "$hook" >&2 </dev/null; exec env -0"#;

/// The variables that describe the shell or the tool, and not the environment.
const LEFT_OUT: [&str; 12] = [
    "_",
    "CONDA_PROMPT_MODIFIER",
    "CONDA_SHLVL",
    "HOME",
    "OLDPWD",
    "PIXI_EXE",
    "PIXI_IN_SHELL",
    "PIXI_PROMPT",
    "PS1",
    "PWD",
    "SHLVL",
    playbook_system::process::tree::Mark::VARIABLE,
];

impl Maker<'_> {
    /// Runs a tool's `hook` in a shell that has none of the user's variables, which may be secret
    /// and may differ in a later run.
    pub async fn activate(&self, hook: &str) -> Result<Activated, Failure> {
        let shell =
            ["bash", "sh", "/bin/sh"].iter().find_map(|it| self.env.find(it, &self.env.base));
        let shell =
            shell.ok_or_else(|| Failure::system("activating a conda environment needs a shell"))?;
        let search_path = self.env.search_path();
        let mut command = Command {
            argv: vec![shell.clone().into(), "-c".into(), SCRIPT.into()],
            program: shell,
            cwd: Some(self.env.base.clone()),
            avoids_signal_handler: self.link.run().is_embedded(),
            ..Command::default()
        };
        command
            .env("PATH", &search_path)
            .env("HOME", self.env.variable("HOME").unwrap_or_default());
        let printed = self.call_program("sh", command).input(hook.into()).output().await?;
        let pairs = printed.split('\0').filter_map(|pair| pair.split_once('='));
        let mut variables: BTreeMap<String, String> = pairs
            .filter(|(name, _)| !LEFT_OUT.contains(name))
            .map(|(name, value)| (name.into(), value.into()))
            .collect();
        let prefix = PathBuf::from(variables.get("CONDA_PREFIX").ok_or_else(|| {
            Failure::system("the activation scripts of the environment have not run to their end")
        })?);
        let before: Vec<_> = split_paths(&search_path).chain([prefix.join("bin")]).collect();
        let after = variables.remove("PATH").unwrap_or_default();
        let is_new =
            |folder: &&str| !folder.ends_with("/condabin") && !before.contains(&folder.into());
        let added = after.split(':').filter(is_new).collect::<Vec<_>>().join(":");
        variables.extend((!added.is_empty()).then(|| ("PATH".into(), added)));
        // Unlike a virtual environment, a conda Python would import from the user's own folder.
        if prefix.join("bin/python").exists() {
            variables.insert("PYTHONNOUSERSITE".into(), "1".into());
        }
        Ok((prefix, variables.into_iter().collect()))
    }
}
