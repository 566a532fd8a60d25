//! The importer for Freight Forwarder, and the binary in its place.

mod deploying;
mod exporting;
mod mistakes;
mod reading;
mod registries;

use std::ops::Deref;
use std::process::Command;

use serde_json::Value;

use crate::support::docker::docker;
use crate::support::registry::Registry;
use crate::support::yard::Yard;
use crate::support::{Finished, Project};

const FILE: &str = "freight-forwarder.yml";
const HEAD: &str = "team: team\nproject: shop\nrepository: git@example.com:team/shop.git\n";
const ONE_DATA_CENTER: &str = "environments: {dev: {local: }}\n";
const WHERE: &str = "--environment dev --data-center local";

/// A command that runs until it is stopped, and then ends at once.
const IDLE: &str = "trap exit TERM; sleep 600 & wait";

/// Compiling the importer anew would be most of each test's work.
fn with_shared_cache(project: Project) -> Project {
    project.env("XDG_CACHE_HOME", concat!(env!("CARGO_TARGET_TMPDIR"), "/freight-forwarder"))
}

/// A project whose file has these lines after its first three.
fn file(text: &str) -> Project {
    with_shared_cache(Project::new("")).file(FILE, format!("{HEAD}{text}"))
}

#[track_caller]
fn imported(project: &Project, flags: &str) -> Value {
    serde_yaml::from_str(&project.run(&format!("import {FILE} -- {flags}")).code(0).out).unwrap()
}

/// The steps with that action.
fn steps<'a>(playbook: &'a Value, action: &str) -> Vec<&'a Value> {
    playbook["steps"].as_array().unwrap().iter().filter(|step| step["action"] == action).collect()
}

/// A project called `NAME` on the real engine, with a registry of its own.
struct Harbor {
    yard: Yard,
    registry: Registry,
}

impl Harbor {
    fn new() -> Result<Self, String> {
        Self::with(|project, _| project)
    }

    /// `change` also gets the project's name.
    fn with(change: impl FnOnce(Project, &str) -> Project) -> Result<Self, String> {
        let (registry, yard) = (Registry::start()?, Yard::new()?);
        let name = yard.name.clone();
        let yard = yard
            .with(with_shared_cache)
            .with(|project| change(project.logged_in(&registry.address), &name));
        Ok(Self { yard, registry })
    }

    /// Writes the file, with these services.
    fn define(&self, services: &str) {
        let head = HEAD.replace("project: shop", "project: NAME");
        let registries =
            format!("registries: {{default: {{address: 'http://{}'}}}}", self.registry.address);
        let services = services.replace("IDLE", IDLE);
        self.put(FILE, &format!("{head}{registries}\n{ONE_DATA_CENTER}{services}"));
    }

    /// Leaves the registry with `team/NAME-IMAGE`, of the shell image and more lines.
    fn publish(&self, image: &str, lines: &str) {
        self.put(
            "../published/Dockerfile",
            &format!("FROM BASE\nLABEL of=NAME\n{}", lines.replace("IDLE", IDLE)),
        );
        let name = format!("{}/team/NAME-{image}", self.registry.address);
        self.sh(&format!(
            "docker build -qt {name} ../published; docker push -q {name}; docker rmi {name}"
        ));
    }

    #[track_caller]
    fn does(&self, command: &str, flags: &str) -> Finished {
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

    /// Its containers, as `SERVICE-NUMBER STATE`.
    fn fleet(&self) -> String {
        self.sh("docker ps -a --filter name=NAME --format '{{.Names}} {{.State}}' | sed s/team-NAME-// | sort | paste -sd,")
            .trim()
            .into()
    }

    /// The names of its images, without the registry's address.
    fn images(&self) -> String {
        self.sh("docker images --format '{{.Repository}}:{{.Tag}}' | sed -n 's,^[0-9.:]*/,/,; s/NAME-//p' | sort | paste -sd,")
            .trim()
            .into()
    }
}

impl Deref for Harbor {
    type Target = Yard;

    fn deref(&self) -> &Yard {
        &self.yard
    }
}

impl Drop for Harbor {
    /// A yard knows neither the containers that Docker has made, nor images without a tag.
    fn drop(&mut self) {
        let script = r#"docker ps -aq --filter "name=$0" | xargs -r docker rm -fv
            for label in of=$0 com.freight-forwarder.image=team/$0-{api,api-test,db,pages,web}; do
              docker images -q --filter "label=$label"
            done | uniq | xargs -r docker rmi -f"#;
        let _ = Command::new("bash").args(["-c", script, &self.name]).output();
    }
}
