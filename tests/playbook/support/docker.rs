//! The machine's real engine, and the images that the tests make for it.

use std::process::Command;
use std::sync::LazyLock;

use super::{Project, output, repository};

pub const SHELL: &str = "playbook-test/shell";
pub const PYTHON: &str = "playbook-test/python";

/// Makes sure that an engine answers, and that it has the two images.
pub fn engine() -> Result<(), String> {
    static READY: LazyLock<Result<(), String>> = LazyLock::new(|| {
        if !Command::new("docker")
            .arg("version")
            .output()
            .is_ok_and(|answer| answer.status.success())
        {
            return Err("no Docker engine answers".into());
        }
        output(&mut Command::new(repository("tests/make-images")));
        Ok(())
    });
    READY.clone()
}

#[track_caller]
pub fn docker(arguments: &[&str]) -> String {
    output(Command::new("docker").args(arguments))
}

/// An image that lasts as long as the test.
pub struct Image(pub String);

impl Image {
    /// Imports what `tar`, a shell command run in the project, writes.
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
        Self(name)
    }

    /// The shell image with more of this machine's programs.
    pub fn with_programs(project: &Project, names: &str) -> Self {
        project.shell(&format!(
            "'{}' --add root $(command -v {names})",
            repository("tests/make-images").display()
        ));
        Self::shell_with(project, &[])
    }

    /// The shell image with what the project has in `root`, and with `changes`.
    pub fn shell_with(project: &Project, changes: &[&str]) -> Self {
        let make_images = repository("tests/make-images");
        project.shell(&format!("'{}' --shell-root root", make_images.display()));
        Self::import(project, "tar --owner=0 --group=0 -C root -c .", changes)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = Command::new("docker").args(["rmi", &self.0]).output();
    }
}

impl Project {
    fn label(&self) -> String {
        format!("label=playbook.dir={}", self.path("").display())
    }

    /// The containers that runs from this folder made, with `flags` for `docker ps`.
    pub fn containers(&self, flags: &str) -> Vec<String> {
        docker(&["ps", flags, "--filter", &self.label()]).lines().map(Into::into).collect()
    }

    #[track_caller]
    pub fn left_nothing(&self) {
        assert_eq!(self.containers("-aq"), [""; 0]);
        assert_eq!(docker(&["network", "ls", "-q", "--filter", &self.label()]), "");
    }
}
