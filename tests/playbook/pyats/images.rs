//! Tests of pyATS images that a real engine builds, on a substitute for `python:VERSION-slim`.

use std::ops::Deref;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use indoc::{formatdoc, indoc};

use super::{ENCODED, PASSWORD, Server, USER, isolated, publish};
use crate::support::docker::PYTHON;
use crate::support::docker_project::DockerProject;
use crate::support::registry::{self, Registry, stored_login};
use crate::support::{installed, repository};

/// A project with a base image of its own, and a server for its packages and repositories.
struct ImageBuild {
    project: DockerProject,
    /// The base image's Python version, which no other test and no real image has.
    python: String,
    server: Server,
}

impl ImageBuild {
    /// Builds the base image, with the lines `more` at the end of its Dockerfile.
    fn new(more: &str) -> Result<Self, String> {
        static BUILDS: AtomicU32 = AtomicU32::new(0);
        installed("tini")?;
        let project = DockerProject::new()?.with(isolated);
        let python = format!("0.{}.{}", std::process::id(), BUILDS.fetch_add(1, Ordering::Relaxed));
        project.write("../base/Dockerfile", format!("FROM {PYTHON}\nCOPY usr /usr\n{more}"));
        project.shell("cp -r --parents /usr/share/python-wheels /usr/bin/tini ../base");
        project.step(
            &format!("action: sys_build, context: ../base, image: 'python:{python}-slim'"),
            0,
        );
        Ok(Self { server: Server::start(&project, "http"), project, python })
    }

    /// Writes the build file. In `keys`, `SERVER` stands for the server's address.
    fn write_build_file(&self, keys: &str) {
        let keys = keys.replace("SERVER", &self.server.address);
        self.put("p.yml", &format!("tag: NAME\npython: {}\n{keys}", self.python));
    }

    /// Runs `script` in the built image, and returns its stdout without the entrypoint's lines.
    fn run_in_image(&self, script: &str) -> String {
        let script = shlex::try_quote(script).unwrap();
        self.shell(&format!(
            "set -o pipefail; docker run --rm --network none {} sh -ec {script} | tail -n +4",
            self.name
        ))
    }

    /// Asserts that neither a layer nor the history of the image holds the password.
    #[track_caller]
    fn assert_image_lacks_the_password(&self) {
        let count = |word| self.sh(&format!("docker save NAME | grep -acF -e {word} || true"));
        assert_eq!(count(format!("{PASSWORD} -e {ENCODED}")), "0\n");
        assert_ne!(count("pyats-image-builder".into()), "0\n");
    }
}

impl Deref for ImageBuild {
    type Target = DockerProject;

    fn deref(&self) -> &DockerProject {
        &self.project
    }
}

impl Drop for ImageBuild {
    fn drop(&mut self) {
        let _ =
            Command::new("docker").args(["rmi", &format!("python:{}-slim", self.python)]).output();
    }
}

#[test]
fn the_pyats_example_is_built_from_private_servers_and_runs() {
    let build = need!(ImageBuild::new(""));
    let script = "echo helper==1 >requirements.txt; echo 'import helper, pyats' >reachability.py";
    publish(&build, "private/scripts.git", script);
    build.shell(&format!("cp -r '{}'/* .", repository("examples/pyats").display()));
    let example =
        build.read("build.yaml").replace("python: 3.12", &format!("python: {}", build.python));
    build.write("build.yaml", example);
    let address = &build.server.address;
    let log = build.sh(&format!(
        "export SCRIPTS_URL=http://{address}/private/scripts.git GIT_USER={USER} GIT_TOKEN={PASSWORD}
         export INDEX_URL=http://{USER}:{ENCODED}@{address}/private/simple
         $PLAYBOOK build.yaml -- --tag NAME 2>&1 | tee /dev/stderr; exit $PIPESTATUS"
    ));
    assert!(!log.contains("hunter"), "{log}");
    build.assert_image_lacks_the_password();

    let seen = build.run_in_image(
        "python -c 'import reachability, sys; print(sys.prefix)'; echo $PWD $LAB; cat /proc/1/comm
         cd /workspace; cat pip.conf installation/requirements.txt installation/jobfiles.txt
         grep -o '\"console[^,}]*' installation/manifest.json",
    );
    let expected = formatdoc! {r#"
        /pyats
        /pyats first floor
        tini
        [global]
        index-url = http://{address}/private/simple

        helper==1
        pyats==2
        {{"jobs":["/pyats/smoke/smoke_job.py"]}}
        "console":"127.0.0.1:2001"
    "#};
    assert_eq!(seen, expected);
    assert_eq!(
        build.sh("echo 'echo $VIRTUAL_ENV' | docker run --rm -i --network none NAME | tail -1"),
        "/pyats\n"
    );
    assert_eq!(build.shell("ls -A ../tmp"), "");
}

#[test]
fn variables_commands_and_a_proxy_work_in_the_build() {
    let build = need!(ImageBuild::new(""));
    publish(&build, "r.git", "touch cloned");
    build.write_build_file(&formatdoc! {r#"
        env:
          A: it's "a" \ {{{{ b }}}} \$C
          B: '"quoted here"'
          C: ${{WORKSPACE}}/lib
          D: yes
          E: 1.10
          F: ""
        proxy:
          HTTP_PROXY: http://{USER}:{ENCODED}@SERVER
          http_proxy: http://{USER}:{ENCODED}@SERVER
        repositories: {{r: {{url: "http://SERVER/r.git"}}}}
        files: ["http://SERVER/local-1-py3-none-any.whl"]
        pip-config: |
          [global]
          index-url = http://{USER}:{ENCODED}@SERVER/private/simple
        packages:
        - $WORKSPACE/local-1-py3-none-any.whl
        - direct @ http://{USER}:{ENCODED}@SERVER/private/direct-1-py3-none-any.whl
        cmds:
          pre: |
            run bin/pip install --disable-pip-version-check early && echo \
            RUN >order && bin/python -c 'import local' || echo before >>order
          post: RUN bin/python -c 'import local' && echo after >>order
    "#});
    build.ok().err_lacks("hunter");
    build.assert_image_lacks_the_password();
    assert_eq!(
        build.run_in_image(r#"printf '%s|' "$A" "$B" $C $D $E "${F-unset}" "$HTTP_PROXY"; ls r; cat order installation/requirements.txt | cut -d' ' -f1"#),
        "it's \"a\" \\ {{ b }} $C|quoted here|/pyats/lib|True|1.10|||cloned\nRUN\nbefore\nafter\ndirect\nearly==2\nlocal\n"
    );
    let requests = build.read("../requests");
    assert!(requests.lines().all(|request| request.starts_with("http://")), "{requests}");
}

#[test]
fn any_failure_of_pip_fails_the_build() {
    let build = need!(ImageBuild::new(""));
    build.write("snapshot.yaml", "packages: [absent]");
    build.write_build_file(indoc! {"
        snapshot: snapshot.yaml
        packages: [present]
        pip-config: {global: {index-url: 'http://SERVER/simple'}}
    "});
    build.fails(1).err_has(&["No matching distribution found for absent"]);
    assert_eq!(build.sh("docker images -q NAME; ls -A ../tmp"), "");
}

#[test]
fn the_build_cache_is_used_unless_it_is_turned_off_and_the_image_is_pushed() {
    let registry = need!(Registry::start());
    let build = need!(ImageBuild::new(indoc! {r"
        RUN mkdir /etc/apt && echo 'deb http://deb.debian.org/debian buster main' >/etc/apt/sources.list \
         && printf '#!/bin/sh\necho $* >>/asked; [ $1 != install ]' >/bin/apt-get && chmod +x /bin/apt-get
    "}));
    build.write("../home/.docker/config.json", stored_login(&registry.address, registry::PASSWORD));
    build.write_build_file("cmds: {post: RUN cat /proc/sys/kernel/random/uuid >stamp}");
    build.ok().err_has(&["warning: the image has no ssh"]);
    let tools = build.run_in_image("cat /asked /etc/apt/sources.list");
    assert!(
        tools.contains("openssh-client telnet") && tools.contains("//archive.debian.org/"),
        "{tools}"
    );
    let first = build.run_in_image("cat stamp");
    build.ok();
    assert_eq!(build.run_in_image("cat stamp"), first);

    let remote = format!("{}/NAME", registry.address);
    build
        .sh(&format!("$PLAYBOOK p.yml -- --no-cache --push -t {remote}; docker tag {remote} NAME"));
    assert_ne!(build.run_in_image("cat stamp"), first);
    assert!(registry.home.has(&format!(
        "storage/docker/registry/v2/repositories/{}/_manifests/tags/latest",
        build.name
    )));
}
