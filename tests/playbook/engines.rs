//! Tests of Podman, rootless Docker and remote engines, and of engines that fail.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::docker::{SHELL, docker, engine};
use crate::support::engines::OtherEngine;
use crate::support::{Project, Running, eventually, free_port, installed};

/// A build, which is worth testing apart since BuildKit's session opens a connection of its own.
const BUILD: &str =
    r#"steps: [{action: sys_build, inline: "FROM scratch\nCOPY p.yml /", extract: {/p.yml: got}}]"#;

fn with_docker_keys(keys: &str, script: &str) -> Project {
    Project::new(&format!("docker: {{image: {SHELL}, {keys}}}\nsteps:\n- run: {script}"))
}

/// Creates a project whose step uses the workspace, a writable volume and a service.
fn typical_project() -> Project {
    let service = format!(
        "services: {{web: {{image: {SHELL}, command: 'echo served >/tmp/index.html; httpd -f -h /tmp', ready: {{port: 80}}}}}}"
    );
    with_docker_keys(
        &format!("volumes: ['./out:/out:rw'], {service}"),
        "cat in >/out/f; touch $HOME/f; wget -qO- web; exit 42",
    )
    .file("in", "text")
}

#[track_caller]
fn assert_steps_work_on(other: &OtherEngine, project: Project) -> Project {
    let project = project.env("DOCKER_HOST", other.address());
    project.fails(4).out("served\n").err_has(&["exit code 42"]).err_lacks("WARN");
    assert_eq!(project.shell("test -O out/f && cat out/f"), "text");
    assert_eq!(other.leftovers(), "");
    project
}

/// Asserts that the engine supports a build, a commit with a workspace copy and a cache, a squash,
/// an artifact and a deploy.
fn assert_images_work_on(other: &OtherEngine, project: &Project) {
    project.write("deliver.yml", format!(
        "steps:
- {{action: sys_build, image: built, network: none, inline: \"FROM {SHELL}\\nCOPY in /in\\nRUN cp /in /tmp/a\", extract: {{/tmp/a: got}}}}
- run: cat /tmp/a /c/* >/tmp/b || true; cp /tmp/b /c; cp /tmp/b b
  artifacts: b
  docker: {{image: built, commit: saved, workspace: copy, caches: {{/c: key}}}}
- {{action: sys_build, image: flat, network: none, inline: FROM saved, squash: true}}
- {{action: sys_deploy, service: web, container: {{image: flat, network: none, stop_timeout: 0s, command: httpd -f}}, ready: {{port: 80}}, settle: 0s}}"
    ));
    project.write("in", "x");
    project.run("deliver.yml").code(0);
    project.run("deliver.yml").code(0);
    assert_eq!([project.read("got"), project.read("artifacts/2/b")], ["x", "xx"]);
    let docker = |words: &str| project.shell(&format!("docker -H {} {words}", other.address()));
    assert_eq!(
        docker("exec web sh -c 'cat /tmp/b; ls -d /.playbook /home /c 2>/dev/null || true'"),
        "xx"
    );
    project.write("deliver.yml", "steps: [{action: sys_deploy, service: web, state: absent}]");
    project.run("deliver.yml").code(0);
    assert_eq!(other.leftovers(), "");
}

#[test]
fn images_are_built_committed_and_deployed_on_every_kind_of_engine() {
    for kind in ["podman", "rootless", "apart"] {
        let other = need!(OtherEngine::start(kind, &[]));
        let project =
            if kind == "rootless" { Project::new("").as_stranger() } else { Project::new("") };
        assert_images_work_on(&other, &project.env("DOCKER_HOST", other.address()));
    }
}

#[test]
fn podman_runs_steps_with_volumes_services_and_workspace_copies() {
    let other = need!(OtherEngine::start("podman", &[]));
    let project = assert_steps_work_on(&other, typical_project());
    project.run("p.yml").err_lacks("uploaded");
    project.write("p.yml", format!("steps: [{{run: cat in; touch new, docker: {{image: {SHELL}, workspace: copy, impersonate: '1234'}}}}]"));
    project.ok().out("text");
    project.write("p.yml", format!("steps: [{{matrix: {{n: [1, 2, 3]}}, action: sys_run, container: {{image: {SHELL}, network: none, command: 'true'}}}}]"));
    project.run("p.yml -j1").code(0);
    project
        .file("p.yml", format!("steps: [{{run: echo cpu, docker: {{image: {SHELL}, gpus: all}}}}]"))
        .fails(1)
        .out("");
}

#[test]
fn rootless_docker_runs_ordinary_and_privileged_steps() {
    let other = need!(OtherEngine::start("rootless", &[]));
    let project = assert_steps_work_on(&other, typical_project().as_stranger());
    // `privileged` is tested on this engine, since the host's engine may itself lack capabilities.
    for (privileged, code) in [(false, 4), (true, 0)] {
        project.write("p.yml", format!("steps: [{{run: mount -t tmpfs x /tmp, docker: {{image: {SHELL}, privileged: {privileged}}}}}]"));
        project.run("p.yml").code(code);
    }
}

#[test]
fn an_engine_that_cannot_see_the_hosts_files_gets_them_by_upload() {
    let other = need!(OtherEngine::start("apart", &[]));
    let project = assert_steps_work_on(&other, typical_project());
    let project = project
        .file("a, b: c/kept", "1")
        .file("gone/f", "")
        .file("same", "old")
        .file("single", "one\n")
        .file("../far/f.sh", "");
    let steps = format!(
        "steps:
- run: cat /single; touch x 2>/dev/null || echo read-only; whoami; ls /engines/passwd
  docker: {{image: {SHELL}, impersonate: '1234', volumes: [./single:/single, /etc:/engines]}}
- run: rm -r gone; printf new >same; mkdir -p d/e; ln -s e d/link; echo x >d/run; chmod +x d/run; ln d/run d/hard; echo more >>/single
  docker: &reused {{image: {SHELL}, workspace: rw, reuse: true, volumes: [./single:/single:rw]}}
- run: echo later >'a, b:c'
- run: cat 'a, b:c' same
  docker: *reused"
    );
    project.write("p.yml", steps);
    let before = project.shell("stat -c %i a*/kept");
    project
        .ok()
        .out("one\nread-only\nuser1234\n/engines/passwd\nlater\nnew")
        .err_has(&["does not see this machine's files"]);
    assert_eq!(
        project.shell(
            "test ! -e gone -a -x d/run -a -d d/link; cat same d/hard single; stat -c %i a*/kept"
        ),
        format!("newx\none\nmore\n{before}")
    );
    assert_eq!(other.leftovers(), "");

    project
        .under("volume_policies: [{src: 'bundled:mount-guard', config: {deny: [/x]}}]")
        .code(5)
        .err_has(&["engine's own machine"]);
    project.write(
        "p.yml",
        format!(
            "steps: [{{run: x, docker: {{image: {SHELL}, volumes: ['{}:/x']}}}}]",
            project.path("d").display()
        ),
    );
    project.fails(1).err_has(&["files of its own"]);
}

#[test]
fn a_reused_container_on_another_engine_loses_the_files_that_were_deleted_here() {
    let other = need!(OtherEngine::start("apart", &[]));
    let project = Project::new(&format!(
        "steps:
- {{run: 'true', docker: &reused {{image: {SHELL}, reuse: true}}}}
- run: rm -r data/old data/folder
- {{run: ls data, docker: *reused}}"
    ));
    let project = project.file("data/old", "").file("data/folder/a", "").file("data/kept", "");
    project.env("DOCKER_HOST", other.address()).ok().out("kept\n");
    assert_eq!(other.leftovers(), "");
}

#[test]
fn a_port_that_is_taken_on_another_engines_machine_does_not_make_a_service_ready() {
    let other = need!(OtherEngine::start("apart", &[]));
    let port = free_port();
    let deploy = |name: &str, command: &str| {
        format!(
            "- {{action: sys_deploy, service: {name}, ready: {{port: {port}}}, settle: 0s, \
            container: {{image: {SHELL}, command: '{command}', stop_timeout: 0s}}}}\n"
        )
    };
    let first = deploy("first", &format!("httpd -f -p 127.0.0.1:{port}"));
    let playbook = format!(
        "steps:\n{first}{}finally: [{{action: sys_deploy, service: first, state: absent}}]",
        deploy("second", "sleep 600")
    );
    let project = Project::new(&playbook).env("DOCKER_HOST", other.address());
    project.fails(4).err_has(&["step 2 failed", "something else listens"]);
    assert_eq!(other.leftovers(), "");
}

#[test]
fn playbook_inside_a_container_drives_the_engine_outside() {
    need!(engine());
    let socket = docker(&["context", "inspect", "--format", "{{.Endpoints.docker.Host}}"])
        .trim()
        .replace("unix://", "");
    let inner =
        "/.playbook/bin/ld-* --library-path /.playbook/bin /.playbook/bin/playbook inner.yml";
    with_docker_keys(&format!("volumes: ['{socket}:/var/run/docker.sock']"), inner)
        .file("inner.yml", format!("steps: [{{run: cat in, docker: {SHELL}}}]"))
        .file("in", "nested")
        .ok()
        .out("nested");
}

#[test]
fn an_engine_is_reached_over_tls_through_variables_a_context_or_an_address() {
    need!(installed("openssl"));
    let project = with_docker_keys("", "echo secure");
    project.shell(
        "mkdir ../tls; cd ../tls; new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         $new -subj /CN=authority -keyout ca-key.pem -out ca.pem
         $new -subj /CN=both -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem \
           -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let tls = project.path("../tls").display().to_string();
    let flags = format!(
        "--host tcp://127.0.0.1:2376 --tlsverify --tlscacert {tls}/ca.pem --tlscert {tls}/cert.pem --tlskey {tls}/key.pem"
    );
    let other = need!(OtherEngine::start("docker", &flags.split(' ').collect::<Vec<_>>()));
    // The engine listens on the loopback interface of its own network namespace.
    let run = format!("nsenter --net=/proc/{}/ns/net $PLAYBOOK p.yml", other.process.id());
    let host = "DOCKER_HOST=tcp://127.0.0.1:2376";
    assert_eq!(
        project.shell(&format!("{host} DOCKER_TLS_VERIFY=1 DOCKER_CERT_PATH={tls} {run}")),
        "secure\n"
    );
    project.write("build.yml", BUILD);
    project.shell(&format!(
        "{host} DOCKER_TLS_VERIFY=1 DOCKER_CERT_PATH={tls} {}; cmp got p.yml",
        run.replace("p.yml", "build.yml")
    ));
    let context = format!(
        "docker context create far --docker host=tcp://127.0.0.1:2376,ca={tls}/ca.pem,cert={tls}/cert.pem,key={tls}/key.pem >&2"
    );
    assert_eq!(
        project.shell(&format!(
            "export DOCKER_CONFIG=$PWD/../docker; {context}; DOCKER_CONTEXT=far {run}"
        )),
        "secure\n"
    );
    project.shell("mkdir ../client; cp ../tls/cert.pem ../tls/key.pem ../client");
    let at = |options: &str| format!("DOCKER_HOST='https://127.0.0.1:2376?{options}' {run}");
    assert_eq!(project.shell(&at("certs=../tls")), "secure\n");
    assert_eq!(project.shell(&at("certs=../client&verify=false")), "secure\n");
    assert!(project.shell(&format!("! {} 2>&1", at("certs=../client"))).contains("certificate"));
    assert!(project.shell(&format!("! {host} {run} 2>&1")).contains("HTTPS"));
    assert!(
        project
            .shell(&format!("! {host} DOCKER_TLS_VERIFY=1 DOCKER_CERT_PATH=/nowhere {run} 2>&1"))
            .contains("ca.pem")
    );
}

#[test]
fn an_engine_is_reached_over_ssh_with_the_users_configuration() {
    need!(installed("/usr/sbin/sshd"));
    let other = need!(OtherEngine::start("apart", &[]));
    let port = free_port();
    let project = with_docker_keys(
        &format!("host: 'ssh://far{}/sock'", other.folder.path().display()),
        "cat in",
    )
    .file("in", "far away");
    let here = project.path("..").canonicalize().unwrap().display().to_string();
    project.shell("mkdir -p /run/sshd; cd ..; for key in host user; do ssh-keygen -qt ed25519 -N '' -f $key; done");
    let mut command = Command::new("/usr/sbin/sshd");
    command.args(["-Def", "/dev/null", "-h", &format!("{here}/host")]);
    for option in [
        format!("ListenAddress=127.0.0.1:{port}"),
        format!("AuthorizedKeysFile={here}/user.pub"),
        "StrictModes=no".into(),
        "PidFile=none".into(),
        format!("SetEnv=PATH={}", std::env::var("PATH").unwrap()),
    ] {
        command.args(["-o", &option]);
    }
    let server = Running::start(command);
    eventually("a listening sshd", || server.so_far().err.contains("listening"));

    let config = format!(
        "Host far\nHostName 127.0.0.1\nPort {port}\nIdentityFile {here}/user\nUserKnownHostsFile {here}/known\nBatchMode yes\nStrictHostKeyChecking yes"
    );
    let path = format!("{here}/bin:{}", std::env::var("PATH").unwrap());
    let project = project
        .file("../ssh_config", config)
        .executable(
            "../bin/ssh",
            &format!("#!/bin/sh\nexec /usr/bin/ssh -F {here}/ssh_config \"$@\""),
        )
        .env("PATH", path);
    project.fails(1).err_has(&["Host key verification failed"]);
    project.shell(&format!("echo \"[127.0.0.1]:{port} $(cat ../host.pub)\" >../known"));
    project.ok().out("far away");
    // sshd refuses new logins while ten are in progress.
    project.write("many.yml", project.read("p.yml") + "\n  matrix: {n: '${{ range(20) }}'}");
    project.run("many.yml -j20").code(0).err_lacks("WARN");
    project.write("build.yml", BUILD);
    project.shell(&format!(
        "DOCKER_HOST=ssh://far{}/sock $PLAYBOOK build.yml; cmp got p.yml",
        other.folder.path().display()
    ));
    assert_eq!(other.leftovers(), "");
}

#[test]
fn playbook_negotiates_an_api_version_that_the_engine_supports() {
    let project = need!(with_docker_keys("", "'true'").recorded());
    for (newest, oldest, spoken) in [
        ("1.41", "1.12", "1.41"),
        ("1.52", "1.44", "1.52"),
        ("1.70", "1.44", "1.53"),
        ("1.70", "1.60", "1.60"),
    ] {
        project.write(
            "../proxy/version.json",
            format!(r#"{{"ApiVersion": "{newest}", "MinAPIVersion": "{oldest}"}}"#),
        );
        project.write("../proxy/requests", "");
        project.ok();
        let paths: Vec<_> =
            project.requests().into_iter().skip(1).map(|request| request.path).collect();
        assert!(
            paths.len() > 3 && paths.iter().all(|path| path.starts_with(&format!("/v{spoken}/"))),
            "{paths:?}"
        );
    }
    for (answer, message) in [
        (r#"{"ApiVersion": "1.40"}"#, "too old"),
        (r#"{"Os": "windows"}"#, "runs windows containers"),
    ] {
        project.write("../proxy/version.json", answer);
        project.fails(1).err_has(&[message]);
    }
}

#[test]
fn a_pull_that_reports_an_error_after_status_200_fails() {
    let project = need!(with_docker_keys("pull: always", "echo stale").recorded());
    for error in [
        r#""errorDetail": {"message": "disk full"}, "error": "disk full""#,
        r#""error": "disk full""#,
    ] {
        project.write("../proxy/pull.txt", format!("{{\"status\": \"Pulling\"}}\n{{{error}}}\n"));
        project.fails(1).out("").err_has(&["cannot pull"]);
    }
}

#[test]
fn an_engine_that_dies_fails_the_step() {
    let other = need!(OtherEngine::start("docker", &[]));
    let project = with_docker_keys("", "echo up; sleep 600").env("DOCKER_HOST", other.address());
    let mut run = project.start("p.yml");
    run.wait_for("up");
    other.process.signal(Signal::SIGKILL);
    run.wait().code(1).err_has(&["lost with the engine", "playbook clean"]);
}

#[test]
fn a_reused_container_that_is_removed_between_steps_fails_the_next_step() {
    need!(engine());
    let remove = "docker rm -f $(docker ps -q --filter label=playbook.dir=$PWD) >/dev/null";
    with_docker_keys(
        "reuse: true",
        &format!("'true'\n- {{docker: null, run: '{remove}'}}\n- run: echo ran"),
    )
    .fails(1)
    .out("")
    .err_has(&["step 3", "removed from outside"]);
}
