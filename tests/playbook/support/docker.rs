//! The host's Docker engine, and the images that the tests create on it.

use std::process::Command;
use std::sync::LazyLock;

use super::{Project, output, repository};

/// An image with only busybox.
pub const SHELL: &str = "playbook-test/shell";
/// An image with busybox and the host's Python.
pub const PYTHON: &str = "playbook-test/python";

/// Checks that the host's engine responds, and creates the images `SHELL` and `PYTHON` on it.
pub fn engine() -> Result<(), String> {
    static READY: LazyLock<Result<(), String>> = LazyLock::new(|| {
        if !Command::new("docker")
            .arg("version")
            .output()
            .is_ok_and(|response| response.status.success())
        {
            return Err("no Docker engine answers".into());
        }
        output(&mut Command::new(repository("tests/make-images")));
        Ok(())
    });
    READY.clone()
}

/// Runs a `docker` command that must succeed, and returns its stdout.
#[track_caller]
pub fn docker(arguments: &[&str]) -> String {
    output(Command::new("docker").args(arguments))
}

/// An image that is removed when this value is dropped.
pub struct Image {
    pub name: String,
}

impl Image {
    /// Runs the shell command `tar` in the project, and imports its output as an image. `changes`
    /// are Dockerfile instructions.
    pub fn import(project: &Project, tar: &str, changes: &[&str]) -> Self {
        let folder = project.path("..").canonicalize().unwrap();
        let name = format!(
            "playbook-test/{}x",
            folder.file_name().unwrap().to_string_lossy().to_lowercase()
        );
        let changes = changes.iter().flat_map(|change| ["--change", change]);
        project.shell(&format!(
            "set -o pipefail; {tar} | docker import {} - {name}",
            shlex::try_join(changes).unwrap()
        ));
        Self { name }
    }

    /// Creates the shell image with more of the host's programs. Spaces separate their `names`.
    pub fn with_programs(project: &Project, names: &str) -> Self {
        project.shell(&format!(
            "'{}' --add root $(command -v {names})",
            repository("tests/make-images").display()
        ));
        Self::shell_with(project, &[])
    }

    /// Creates the shell image with the files in the project's folder `root`, and with `changes`.
    pub fn shell_with(project: &Project, changes: &[&str]) -> Self {
        let make_images = repository("tests/make-images");
        project.shell(&format!("'{}' --shell-root root", make_images.display()));
        Self::import(project, "tar --owner=0 --group=0 -C root -c .", changes)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = Command::new("docker").args(["rmi", &self.name]).output();
    }
}

impl Project {
    fn label(&self) -> String {
        format!("label=playbook.dir={}", self.path("").display())
    }

    /// Returns the ids of the containers that this project's runs created. `flags` are for
    /// `docker ps`.
    pub fn containers(&self, flags: &str) -> Vec<String> {
        docker(&["ps", flags, "--filter", &self.label()]).lines().map(Into::into).collect()
    }

    /// Asserts that no container or network of this project's runs is left.
    #[track_caller]
    pub fn left_nothing(&self) {
        assert_eq!(self.containers("-aq"), [""; 0]);
        assert_eq!(docker(&["network", "ls", "-q", "--filter", &self.label()]), "");
    }
}
