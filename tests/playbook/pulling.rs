//! Tests of pulling images from a real registry that requires a login.

use indoc::formatdoc;

use crate::support::Project;
use crate::support::docker::{Image, docker, engine};
use crate::support::registry::{PASSWORD, Registry, stored_login};

/// A registry with the image `app`, whose file `/word` holds `first`.
struct RegistryWithImage {
    server: Registry,
    project: Project,
    image: String,
}

impl RegistryWithImage {
    fn start() -> Result<Self, String> {
        let server = engine().and_then(|()| Registry::start())?;
        let project = Project::new("").env("DOCKER_CONFIG", "docker");
        let registry = Self { project, image: format!("{}/app", server.address), server };
        registry.project.write("pusher/config.json", registry.login_config(PASSWORD));
        registry.push("first", "latest");
        Ok(registry)
    }

    fn login_config(&self, password: &str) -> String {
        stored_login(&self.server.address, password)
    }

    /// Pushes `app:TAG` with `word` in `/word`, and leaves the engine's local images unchanged.
    fn push(&self, word: &str, tag: &str) {
        self.project.shell("rm -rf root");
        self.project.write("root/word", format!("{word}\n"));
        let local = Image::shell_with(&self.project, &[]);
        let (name, image) = (&local.name, &self.image);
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

    fn remove_local_images(&self) {
        for id in docker(&["images", "-q", &self.image]).lines() {
            let _ = self.project.command("docker").args(["rmi", "-f", id]).output();
        }
    }
}

impl Drop for RegistryWithImage {
    fn drop(&mut self) {
        self.remove_local_images();
    }
}

#[test]
fn the_pull_key_decides_when_an_image_is_pulled() {
    let registry = need!(RegistryWithImage::start());
    registry.project.write("docker/config.json", registry.login_config(PASSWORD));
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
    let mut registry = need!(RegistryWithImage::start());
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
    let wrong = registry.login_config("wrong");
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
fn a_pull_shows_a_progress_bar_on_a_terminal() {
    let registry = need!(RegistryWithImage::start());
    registry.project.write("docker/config.json", registry.login_config(PASSWORD));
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
    let registry = need!(RegistryWithImage::start());
    registry.project.write("docker/config.json", registry.login_config(PASSWORD));
    // The engine has already responded with status 200 when it finds that the layer is damaged.
    registry
        .server
        .home
        .shell("for layer in $(find storage -name data -size +100k); do echo >$layer; done");
    // The containerd store may still have the pushed layer, and then the pull does not fetch it.
    let project = registry.step("", "missing");
    let mut run = project.run("p.yml");
    for _ in 0..30 {
        if !run.err.contains("(0 B downloaded)") {
            break;
        }
        registry.remove_local_images();
        std::thread::sleep(std::time::Duration::from_secs(1));
        run = project.run("p.yml");
    }
    run.code(1).out("").errors(1).err_has(&["cannot pull"]);
}
