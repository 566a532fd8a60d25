//! The settings of an image that has come from Docker or a registry.

use std::fmt::Write as _;
use std::io::{Read, Seek};
use std::path::Path;

use playbook_protocol::Failure;
use serde::Deserialize;

use crate::container::LOADER_VARIABLES;

const MAX_JSON_BYTES: u64 = 4 << 20;

/// Where Apptainer keeps the variables of a converted image, as a script that it evaluates.
pub const VARIABLES_SCRIPT: &str = "/.singularity.d/env/10-docker2singularity.sh";

/// An image's configuration in OCI's format.
#[derive(Deserialize)]
pub struct ImageConfig {
    #[serde(default)]
    pub architecture: String,
    config: Option<Settings>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Settings {
    env: Option<Vec<String>>,
    entrypoint: Option<Vec<String>>,
    cmd: Option<Vec<String>>,
    working_dir: Option<String>,
}

impl ImageConfig {
    pub fn parse(json: &[u8]) -> Result<Self, Failure> {
        serde_json::from_slice(json)
            .map_err(|error| Failure::system(format!("its configuration is not valid: {error}")))
    }

    pub fn entrypoint(&self) -> &[String] {
        self.config.as_ref().and_then(|settings| settings.entrypoint.as_deref()).unwrap_or_default()
    }

    pub fn command(&self) -> &[String] {
        self.config.as_ref().and_then(|settings| settings.cmd.as_deref()).unwrap_or_default()
    }

    pub fn working_folder(&self) -> Option<&str> {
        self.config.as_ref()?.working_dir.as_deref().filter(|folder| folder.starts_with('/'))
    }

    pub fn home(&self) -> Option<&str> {
        self.variables().find_map(|(name, value)| (name == "HOME").then_some(value))
    }

    /// A script to stand in for `VARIABLES_SCRIPT`, in which a shell would expand `$(...)` in a value.
    pub fn variables_script(&self) -> String {
        let mut script = String::new();
        for (name, value) in
            self.variables().filter(|(name, _)| *name != "HOME" && suits_script(name))
        {
            // Apptainer's own shell misreads the usual `'\''`.
            let _ = writeln!(script, "export {name}='{}'", value.replace('\'', r#"'"'"'"#));
        }
        script
    }

    /// The variables that `variables_script` leaves to the agent to set.
    pub fn other_variables(&self) -> impl Iterator<Item = (String, String)> {
        let others = self.variables().filter(|(name, _)| !suits_script(name));
        others.map(|(name, value)| (name.into(), value.into()))
    }

    fn variables(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.config.iter().flat_map(|settings| settings.env.iter().flatten());
        pairs.filter_map(|pair| pair.split_once('=')).filter(|(name, _)| !name.is_empty())
    }
}

fn suits_script(name: &str) -> bool {
    let is_identifier = !name.starts_with(|c: char| c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    // Apptainer's shell refuses to change the ids.
    is_identifier && !LOADER_VARIABLES.contains(&name) && !["UID", "EUID", "GID"].contains(&name)
}

/// Reads the configuration of the one image in a file that `docker save` has written.
pub fn read_from_archive(path: &Path) -> Result<Vec<u8>, Failure> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Listed {
        config: String,
    }
    let mut file = fs_err::File::open(path)?;
    let mut member = |name: &str| {
        file.rewind().ok()?;
        let mut archive = tar::Archive::new(&mut file);
        let mut entries = archive.entries_with_seek().ok()?.map_while(Result::ok);
        let entry = entries.find(|entry| {
            entry
                .path()
                .is_ok_and(|path| path.strip_prefix(".").unwrap_or(&path) == Path::new(name))
        })?;
        let mut contents = Vec::new();
        entry.take(MAX_JSON_BYTES).read_to_end(&mut contents).ok().map(|_| contents)
    };
    let invalid = || {
        Failure::invalid(format!("{} is not an archive of `docker save`", path.display()))
            .hint("if it is compressed, decompress it")
    };
    let listed =
        member("manifest.json").and_then(|json| serde_json::from_slice::<Vec<Listed>>(&json).ok());
    match &listed.ok_or_else(invalid)?[..] {
        [only] => member(&only.config).ok_or_else(invalid),
        all => Err(Failure::invalid(format!("{} holds {} images", path.display(), all.len()))
            .hint("save just one")),
    }
}
