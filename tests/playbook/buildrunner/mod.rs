//! The importer for Buildrunner, and the binary in its place.

mod artifacts;
mod images;
mod reading;
mod running;
mod servers;

use std::ops::Deref;

use serde_json::Value;

use crate::support::docker::SHELL;
use crate::support::registry::Registry;
use crate::support::yard::Yard;
use crate::support::{Finished, Project, Running, repository};

/// Makes `project` a repository with one commit, and gives it a home.
fn checkout(project: Project) -> Project {
    project.shell("git init -qb Fix/One; git -c user.name=t -c user.email=t@example.com commit -qm start --allow-empty");
    project.shell("mkdir ../home; ln -s $PLAYBOOK ../buildrunner");
    let home = project.path("..").canonicalize().unwrap().join("home");
    // So that the plugin is compiled once, and not for each test.
    project
        .env("HOME", home)
        .env("XDG_CACHE_HOME", concat!(env!("CARGO_TARGET_TMPDIR"), "/buildrunner"))
}

fn source(file: &str) -> Project {
    checkout(Project::new("")).file("buildrunner.yaml", file)
}

fn buildrunner(project: &Project, flags: &str) -> Finished {
    let mut command = project.command(project.path("../buildrunner"));
    command.args(shlex::split(flags).unwrap());
    Running::start(command).wait()
}

/// The playbook, which must pass `check`.
#[track_caller]
fn imported(project: &Project, flags: &str) -> Value {
    let text = project.run(&format!("import buildrunner.yaml -- {flags}")).code(0).out;
    project.write("native.yml", &text);
    project.run("check native.yml").code(0).err_lacks("warning");
    serde_yaml::from_str(&text).unwrap()
}

/// A checkout with an engine. In its texts, `@base` is the shell image and `@own` a name of its own.
struct Build(Yard);

impl Build {
    fn of(file: &str) -> Result<Self, String> {
        let build = Self(Yard::new()?.with(checkout));
        build.add("buildrunner.yaml", file);
        Ok(build)
    }

    fn with(self, change: impl FnOnce(Project) -> Project) -> Self {
        Self(self.0.with(change))
    }

    fn add(&self, name: &str, text: &str) -> &Self {
        self.write(name, text.replace("@base", SHELL).replace("@own", &self.name));
        self
    }

    fn go(&self, flags: &str) -> Finished {
        buildrunner(self, &format!("--local-images {flags}"))
    }

    fn manifest(&self) -> Value {
        serde_json::from_str(&self.read("buildrunner.results/artifacts.json")).unwrap()
    }
}

impl Deref for Build {
    type Target = Yard;

    fn deref(&self) -> &Yard {
        &self.0
    }
}

#[test]
fn the_example_is_built_tested_and_pushed_also_as_a_playbook() {
    let registry = need!(Registry::start());
    let build = need!(Build::of(""));
    let site = format!("{}/{}", registry.address, build.name);
    let build = build.with(|project| {
        project.logged_in(&registry.address).env("BASE_IMAGE", SHELL).env("SITE_REPOSITORY", &site)
    });
    build.shell(&format!("cp '{}'/*.yaml .", repository("examples/buildrunner").display()));
    let pushed = || {
        registry.home.shell("ls storage/docker/registry/v2/repositories/*/_manifests/tags || true")
    };
    let report = || build.read("buildrunner.results/test/report.txt");

    imported(&build, "--local-images -n 6");
    build.run("native.yml").code(0);
    assert_eq!(
        (report(), pushed()),
        ("<h1>Field notes</h1>\n<h1>Build 6</h1>\n".into(), String::new())
    );

    build.run("buildrunner.yaml -- --local-images -n 7 --push").code(0);
    let tag = format!("fix-one-1.i{:.6}.m0-7", build.shell("git rev-parse HEAD"));
    assert_eq!(
        (report(), pushed()),
        ("<h1>Field notes</h1>\n<h1>Build 7</h1>\n".into(), format!("{tag}\n"))
    );
    let id = format!(
        "{:.12}",
        &build.shell(&format!("docker inspect -f '{{{{.Id}}}}' {site}:{tag}"))[7..]
    );
    let expected = serde_json::json!({
        "build.log": {"type": "log"},
        "pages/site.tar.gz": {"buildrunner.compressed.directory": "true"},
        format!("image/{id}"): {"type": "docker-image", "docker:image": id, "docker:repository": site, "docker:tags": [tag]},
        "test/report.txt": {"type": "smoke-test-results"},
    });
    assert_eq!(build.manifest(), expected);
    build.left_nothing();
}
