//! A project for tests that build images or deploy containers on the host's engine.

use std::ops::Deref;
use std::process::Command;

use super::docker::{SHELL, engine};
use super::{Finished, Project, output};

/// The containerd store fails a listing of images if another test removes an image meanwhile.
const RETRY_LISTINGS: &str = r#"docker() {
  if [ "$1" = images ]; then for _ in 1 2 3 4; do command docker "$@" && return; done; fi
  command docker "$@"
}"#;

/// A project whose images and containers are removed when it is dropped.
///
/// Its own methods expand two placeholders: `NAME` to a name that no other test uses, and `BASE` to
/// the shell image. The methods that it inherits from `Project` expand nothing.
pub struct DockerProject {
    project: Project,
    /// The name that `NAME` expands to.
    pub name: String,
}

impl DockerProject {
    pub fn new() -> Result<Self, String> {
        engine()?;
        let project = Project::new("");
        let folder = project.path("..").canonicalize().unwrap();
        let name = folder.file_name().unwrap().to_string_lossy().to_lowercase() + "x";
        Ok(Self { project, name })
    }

    /// Applies a builder method of `Project`.
    pub fn with(mut self, change: impl FnOnce(Project) -> Project) -> Self {
        self.project = change(std::mem::replace(&mut self.project, Project::new("")));
        self
    }

    fn expand(&self, text: &str) -> String {
        text.replace("NAME", &self.name).replace("BASE", SHELL)
    }

    /// Writes `text` to `file`, with the placeholders expanded.
    pub fn put(&self, file: &str, text: &str) -> &Self {
        self.write(file, self.expand(text));
        self
    }

    /// Writes a `p.yml` that has these `steps`, with the placeholders expanded.
    pub fn steps(&self, steps: &str) -> &Self {
        self.put("p.yml", &format!("steps:\n{steps}"))
    }

    /// Runs a playbook of one step that has these `keys`. The run must exit with `code`.
    #[track_caller]
    pub fn step(&self, keys: &str, code: i32) -> Finished {
        self.steps(&format!("- {{{keys}}}")).fails(code)
    }

    /// Runs a script that must succeed, with the placeholders expanded, and returns its stdout.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.shell(&format!("{RETRY_LISTINGS}\n{}", self.expand(script)))
    }

    /// Counts the lines of the image's layers and configuration that match a `grep` pattern.
    pub fn count_matches_in(&self, image: &str, pattern: &str) -> String {
        self.sh(&format!(
            "rm -rf ../saved; mkdir ../saved; docker save {image} | tar xC ../saved
            find ../saved -type f | xargs zcat -f | grep -ac '{pattern}' || true"
        ))
    }

    /// Lists the image's paths, one on each line. The path of a folder ends with `/`.
    pub fn files_of(&self, image: &str) -> String {
        self.sh(&format!("id=$(docker create {image} x); docker export $id | tar t | sort; docker rm $id >/dev/null"))
    }
}

impl Deref for DockerProject {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

impl Drop for DockerProject {
    fn drop(&mut self) {
        let list = [RETRY_LISTINGS, "docker images --format '{{.Repository}}:{{.Tag}}'"].join("\n");
        let images = output(Command::new("bash").args(["-ec", &list]));
        let own = images.lines().filter(|image| image.contains(&self.name));
        let _ = Command::new("docker").args(["rm", "-fv"]).args(self.containers("-aq")).output();
        let _ = Command::new("docker").arg("rmi").args(own).output();
    }
}
