//! Pulling images from a real registry on loopback that wants a password.

use indoc::formatdoc;

use crate::support::Project;
use crate::support::docker::{Image, docker, engine};
use crate::support::registry::{PASSWORD, Registry, stored_login};

/// A registry that holds `app`, which prints "first".
struct Stocked {
    server: Registry,
    project: Project,
    image: String,
}

impl Stocked {
    fn start() -> Result<Self, String> {
        let server = engine().and_then(|()| Registry::start())?;
        let project = Project::new("").env("DOCKER_CONFIG", "docker");
        let registry = Self { project, image: format!("{}/app", server.address), server };
        registry.project.write("pusher/config.json", registry.stored(PASSWORD));
        registry.push("first", "latest");
        Ok(registry)
    }

    fn stored(&self, password: &str) -> String {
        stored_login(&self.server.address, password)
    }

    /// Leaves the engine's own images as they were.
    fn push(&self, word: &str, tag: &str) {
        self.project.shell("rm -rf root");
        self.project.write("root/word", format!("{word}\n"));
        let local = Image::shell_with(&self.project, &[]);
        let (name, image) = (&local.0, &self.image);
        self.project.shell(&format!(
            "old=$(docker images -q {image}:{tag}); test -z \"$old\" || docker tag $old {image}:kept
             docker tag {name} {image}:{tag}; docker --config pusher push {image}:{tag}; docker rmi {image}:{tag}
             test -z \"$old\" || {{ docker tag $old {image}:{tag}; docker rmi {image}:kept; }}"
        ));
    }

    fn step(&self, suffix: &str, pull: &str) -> &Project {
        let image = &self.image;
        self.project.write(
            "p.yml",
            format!(
                "steps: [{{run: cat /word, docker: {{image: '{image}{suffix}', pull: {pull}}}}}]"
            ),
        );
        &self.project
    }

    fn forget(&self) {
        for id in docker(&["images", "-q", &self.image]).lines() {
            let _ = self.project.command("docker").args(["rmi", "-f", id]).output();
        }
    }
}

impl Drop for Stocked {
    fn drop(&mut self) {
        self.forget();
    }
}

#[test]
fn pull_decides_when_the_registry_is_asked() {
    let registry = need!(Stocked::start());
    registry.project.write("docker/config.json", registry.stored(PASSWORD));
    registry.push("other", "other");

    registry.step("", "never").fails(1).err_lacks("Pulling");
    registry
        .step("", "missing")
        .run("p.yml -vv")
        .code(0)
        .out("first\n")
        .err_has(&["Pulling", "Pulled"])
        .err_lacks("s3cret");
    assert_eq!(docker(&["images", "--format", "{{.Tag}}", &registry.image]), "latest\n");
    registry.push("second", "latest");
    registry.step("", "missing").ok().out("first\n").err_lacks("Pulling");
    registry.step("", "always").ok().out("second\n");
    registry
        .step(":absent", "missing")
        .fails(1)
        .errors(1)
        .err_has(&["app:absent", "check the name and the tag"]);
    registry.project.left_nothing();
}

#[test]
fn credentials_are_found_in_the_docker_clis_order() {
    let mut registry = need!(Stocked::start());
    let helper = formatdoc! {r#"
        #!/bin/sh
        test "$1 $(cat)" = "get {}" && echo '{{"Username": "me", "Secret": "{PASSWORD}"}}'
    "#, registry.server.address};
    let project = std::mem::replace(&mut registry.project, Project::new(""));
    let path = format!("{}:{}", project.path("").display(), std::env::var("PATH").unwrap());
    registry.project = project
        .executable("docker-credential-good", &helper)
        .executable("docker-credential-leaky", "#!/bin/sh\necho s3cret; exit 1")
        .env("PATH", path);
    let project = registry.step("", "always");
    let wrong = registry.stored("wrong");
    let with = |keys: &str| {
        project.write("docker/config.json", wrong.replacen('{', &format!("{{{keys}"), 1));
    };

    project.fails(1).errors(1).err_has(&[&format!("docker login {}", registry.server.address)]);
    with("");
    project.fails(1).errors(1).err_has(&["nauthorized", "docker login"]);
    with(r#""credsStore": "leaky","#);
    project.fails(1).err_has(&["`docker-credential-leaky` failed"]).err_lacks("s3cret");
    with(r#""credsStore": "good","#);
    project.ok().out("first\n");
    with(&format!(
        r#""credsStore": "leaky", "credHelpers": {{"{}": "good"}},"#,
        registry.server.address
    ));
    project.ok().err_lacks("leaky");
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    let registry = need!(Stocked::start());
    registry.project.write("docker/config.json", registry.stored(PASSWORD));
    let shown = registry
        .step("", "missing")
        .shell("TERM=xterm python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' $PLAYBOOK p.yml");
    assert!(
        shown.contains("/app [") && shown.contains("iB/") && shown.contains("first"),
        "{shown}"
    );
}

#[test]
fn a_pull_that_fails_halfway_is_an_error() {
    let registry = need!(Stocked::start());
    registry.project.write("docker/config.json", registry.stored(PASSWORD));
    // The engine has answered 200 by the time it finds the layer damaged.
    registry
        .server
        .home
        .shell("for layer in $(find storage -name data -size +100k); do echo >$layer; done");
    registry.step("", "missing").fails(1).out("").errors(1).err_has(&["cannot pull"]);
}
