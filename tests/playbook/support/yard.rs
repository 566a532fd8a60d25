use std::ops::Deref;
use std::process::Command;

use super::docker::{SHELL, docker, engine};
use super::{Finished, Project};

/// A project whose images and deployed containers are removed with it.
pub struct Yard {
    project: Project,
    /// What `NAME` stands for in its texts. `BASE` stands for the shell image.
    pub name: String,
}

impl Yard {
    pub fn new() -> Result<Self, String> {
        engine()?;
        let project = Project::new("");
        let folder = project.path("..").canonicalize().unwrap();
        let name = folder.file_name().unwrap().to_string_lossy().to_lowercase() + "x";
        Ok(Self { project, name })
    }

    pub fn with(mut self, change: impl FnOnce(Project) -> Project) -> Self {
        self.project = change(std::mem::replace(&mut self.project, Project::new("")));
        self
    }

    fn fill(&self, text: &str) -> String {
        text.replace("NAME", &self.name).replace("BASE", SHELL)
    }

    pub fn put(&self, file: &str, text: &str) -> &Self {
        self.write(file, self.fill(text));
        self
    }

    /// Makes `p.yml` of these steps.
    pub fn steps(&self, steps: &str) -> &Self {
        self.put("p.yml", &format!("steps:\n{steps}"))
    }

    #[track_caller]
    pub fn step(&self, keys: &str, code: i32) -> Finished {
        self.steps(&format!("- {{{keys}}}")).fails(code)
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.shell(&self.fill(script))
    }

    /// How many lines of the image's layers and configuration match the `pattern` of `grep`.
    pub fn traces_in(&self, image: &str, pattern: &str) -> String {
        self.sh(&format!(
            "rm -rf ../saved; mkdir ../saved; docker save {image} | tar xC ../saved
            find ../saved -type f | xargs zcat -f | grep -ac '{pattern}' || true"
        ))
    }

    /// Those of the image, each with a `/` if it is a folder.
    pub fn files_of(&self, image: &str) -> String {
        self.sh(&format!("id=$(docker create {image} x); docker export $id | tar t | sort; docker rm $id >/dev/null"))
    }
}

impl Deref for Yard {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

impl Drop for Yard {
    fn drop(&mut self) {
        let images = docker(&["images", "--format", "{{.Repository}}:{{.Tag}}"]);
        let own = images.lines().filter(|image| image.contains(&self.name));
        let _ = Command::new("docker").args(["rm", "-fv"]).args(self.containers("-aq")).output();
        let _ = Command::new("docker").arg("rmi").args(own).output();
    }
}
