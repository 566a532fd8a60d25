//! Tests of the Buildrunner importer, and of playbook when it is called as `buildrunner`.

mod artifacts;
mod build_file;
mod images;
mod running;
mod servers;

use std::ops::Deref;

use serde_json::Value;

use crate::support::docker::SHELL;
use crate::support::docker_project::DockerProject;
use crate::support::registry::Registry;
use crate::support::{Finished, Project, Running, repository};

/// Makes `project` a git repository with one commit, and gives it a home folder.
fn with_git_repository(project: Project) -> Project {
    project.shell("git init -qb Fix/One; git -c user.name=t -c user.email=t@example.com commit -qm start --allow-empty");
    project.shell("mkdir ../home; ln -s $PLAYBOOK ../buildrunner");
    let home = project.path("..").canonicalize().unwrap().join("home");
    // The tests share a cache, so that the importer is compiled only once.
    project
        .env("HOME", home)
        .env("XDG_CACHE_HOME", concat!(env!("CARGO_TARGET_TMPDIR"), "/buildrunner"))
}

fn with_build_file(file: &str) -> Project {
    with_git_repository(Project::new("")).file("buildrunner.yaml", file)
}

/// Runs playbook through a link named `buildrunner`.
fn buildrunner(project: &Project, flags: &str) -> Finished {
    let mut command = project.command(project.path("../buildrunner"));
    command.args(shlex::split(flags).unwrap());
    Running::start(command).wait()
}

/// Imports `buildrunner.yaml`, and returns the playbook, which must pass `playbook check`.
#[track_caller]
fn imported(project: &Project, flags: &str) -> Value {
    let text = project.run(&format!("import buildrunner.yaml -- {flags}")).code(0).out;
    project.write("native.yml", &text);
    project.run("check native.yml").code(0).err_lacks("warning");
    serde_yaml::from_str(&text).unwrap()
}

/// A git repository that is built on the host's engine. In the files that `add` writes, `@base`
/// stands for the shell image, and `@own` for a name that no other test uses.
struct Build(DockerProject);

impl Build {
    fn new(file: &str) -> Result<Self, String> {
        let build = Self(DockerProject::new()?.with(with_git_repository));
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

    /// Runs `buildrunner` with `--local-images`, so that it pulls nothing.
    fn run_local(&self, flags: &str) -> Finished {
        buildrunner(self, &format!("--local-images {flags}"))
    }

    fn manifest(&self) -> Value {
        serde_json::from_str(&self.read("buildrunner.results/artifacts.json")).unwrap()
    }
}

impl Deref for Build {
    type Target = DockerProject;

    fn deref(&self) -> &DockerProject {
        &self.0
    }
}

#[test]
fn the_buildrunner_example_builds_tests_and_pushes_directly_and_as_an_imported_playbook() {
    let registry = need!(Registry::start());
    let build = need!(Build::new(""));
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
