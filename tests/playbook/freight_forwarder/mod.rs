//! Tests of the Freight Forwarder importer, and of playbook when it is called as
//! `freight-forwarder`.

mod deploying;
mod errors;
mod exporting;
mod registries;
mod translation;

use std::ops::Deref;
use std::process::Command;

use serde_json::Value;

use crate::support::docker::docker;
use crate::support::docker_project::DockerProject;
use crate::support::registry::Registry;
use crate::support::{Finished, Project};

const FILE: &str = "freight-forwarder.yml";
const HEAD: &str = "team: team\nproject: shop\nrepository: git@example.com:team/shop.git\n";
const ONE_DATA_CENTER: &str = "environments: {dev: {local: }}\n";
const WHERE: &str = "--environment dev --data-center local";

/// A shell command that runs until it gets SIGTERM, and then exits at once.
const IDLE: &str = "trap exit TERM; sleep 600 & wait";

/// Shares one cache between the tests, since compiling the importer would be most of their work.
fn with_shared_cache(project: Project) -> Project {
    project.env("XDG_CACHE_HOME", concat!(env!("CARGO_TARGET_TMPDIR"), "/freight-forwarder"))
}

/// Creates a project whose `freight-forwarder.yml` has the three lines of `HEAD`, and then `text`.
fn with_file(text: &str) -> Project {
    with_shared_cache(Project::new("")).file(FILE, format!("{HEAD}{text}"))
}

#[track_caller]
fn imported(project: &Project, flags: &str) -> Value {
    serde_yaml::from_str(&project.run(&format!("import {FILE} -- {flags}")).code(0).out).unwrap()
}

/// Returns the playbook's steps that have this `action`.
fn steps<'a>(playbook: &'a Value, action: &str) -> Vec<&'a Value> {
    playbook["steps"].as_array().unwrap().iter().filter(|step| step["action"] == action).collect()
}

/// A Freight Forwarder project called `NAME` on the host's engine, with a registry of its own.
struct ProjectWithRegistry {
    project: DockerProject,
    registry: Registry,
}

impl ProjectWithRegistry {
    fn new() -> Result<Self, String> {
        Self::with(|project, _| project)
    }

    /// Creates the project and applies `change`, which also gets the project's name.
    fn with(change: impl FnOnce(Project, &str) -> Project) -> Result<Self, String> {
        let (registry, project) = (Registry::start()?, DockerProject::new()?);
        let name = project.name.clone();
        let project = project
            .with(with_shared_cache)
            .with(|project| change(project.logged_in(&registry.address), &name));
        Ok(Self { project, registry })
    }

    /// Writes `freight-forwarder.yml` with these `services`.
    fn define(&self, services: &str) {
        let head = HEAD.replace("project: shop", "project: NAME");
        let registries =
            format!("registries: {{default: {{address: 'http://{}'}}}}", self.registry.address);
        let services = services.replace("IDLE", IDLE);
        self.put(FILE, &format!("{head}{registries}\n{ONE_DATA_CENTER}{services}"));
    }

    /// Pushes `team/NAME-IMAGE` to the registry, and keeps no local copy. The image is the shell
    /// image with more Dockerfile `lines`.
    fn publish(&self, image: &str, lines: &str) {
        self.put(
            "../published/Dockerfile",
            &format!("FROM BASE\nLABEL of=NAME\n{}", lines.replace("IDLE", IDLE)),
        );
        let name = format!("{}/team/NAME-{image}", self.registry.address);
        self.sh(&format!(
            "docker build --no-cache -qt {name} ../published; docker push -q {name}; docker rmi {name}"
        ));
    }

    /// Runs a Freight Forwarder command in the environment `dev` and the data center `local`.
    #[track_caller]
    fn run_command(&self, command: &str, flags: &str) -> Finished {
        self.run(&format!("{FILE} -- {command} {WHERE} --settle 1 {flags}"))
    }

    fn container(&self, service: &str) -> String {
        format!("team-{}-{service}-01", self.name)
    }

    #[track_caller]
    fn inspect(&self, service: &str) -> Value {
        serde_json::from_str::<Value>(&docker(&["inspect", &self.container(service)])).unwrap()[0]
            .take()
    }

    #[track_caller]
    fn exec(&self, service: &str, script: &str) -> String {
        docker(&["exec", &self.container(service), "sh", "-c", script])
    }

    /// Lists the project's containers, each as `SERVICE-NUMBER STATE`.
    fn container_states(&self) -> String {
        self.sh("docker ps -a --filter name=NAME --format '{{.Names}} {{.State}}' | sed s/team-NAME-// | sort | paste -sd,")
            .trim()
            .into()
    }

    /// Lists the names of the project's images, without the registry's address.
    fn images(&self) -> String {
        self.sh("docker images --format '{{.Repository}}:{{.Tag}}' | sed -n 's,^[0-9.:]*/,/,; s/NAME-//p' | sort | paste -sd,")
            .trim()
            .into()
    }
}

impl Deref for ProjectWithRegistry {
    type Target = DockerProject;

    fn deref(&self) -> &DockerProject {
        &self.project
    }
}

impl Drop for ProjectWithRegistry {
    /// `DockerProject` removes neither containers that the `docker` command created, nor untagged
    /// images.
    fn drop(&mut self) {
        let script = r#"docker ps -aq --filter "name=$0" | xargs -r docker rm -fv
            for label in of=$0 com.freight-forwarder.image=team/$0-{api,api-test,db,pages,web}; do
              docker images -q --filter "label=$label"
            done | uniq | xargs -r docker rmi -f"#;
        let _ = Command::new("bash").args(["-c", script, &self.name]).output();
    }
}
