//! Tests of `sys_deploy` with one service: readiness, rollback, locking and recovery.

use nix::sys::signal::Signal;

use crate::support::docker_project::DockerProject;
use crate::support::engines::OtherEngine;
use crate::support::{Running, eventually, free_port};

/// Deploys a web server, which serves the value of `word` once a file of that name exists. With the
/// word `broken`, the server exits at once.
const PLAYBOOK: &str = "steps:
- action: sys_deploy
  service: NAME
  container:
    image: BASE
    ports: ['127.0.0.1:PORT:80']
    volumes: [.:/flags]
    environment: {WORD: '${{ word }}'}
    command: trap exit TERM; echo I am $WORD; test $WORD != broken || exit 9; until test -e /flags/$WORD; do sleep 0.05; done; echo $WORD >/tmp/index.html; httpd -f -h /tmp & wait
  ready: {port: 80, timeout: \"${{ patience | default('1m') }}\"}
  settle: 0s
";

/// A deployed web server.
struct Service {
    project: DockerProject,
    /// The port on the host that the server is published at.
    port: u16,
}

impl Service {
    /// Deploys the version `one`.
    fn new() -> Result<Self, String> {
        let service = Self { project: DockerProject::new()?, port: free_port() };
        service
            .project
            .put("p.yml", &PLAYBOOK.replace("PORT", &service.port.to_string()))
            .put("one", "")
            .put("two", "");
        service.start("one").wait().code(0);
        Ok(service)
    }

    fn start(&self, word: &str) -> Running {
        self.project.start(&format!("p.yml -s word={word}"))
    }

    fn page(&self) -> String {
        self.project.sh(&format!("curl -s http://127.0.0.1:{}/ || true", self.port))
    }

    #[track_caller]
    fn assert_serves_only(&self, word: &str) {
        assert_eq!(self.page(), format!("{word}\n"));
        assert_eq!(
            self.project.sh("docker ps -a --filter name=NAME --format '{{.Names}}'").trim(),
            self.project.name
        );
    }
}

#[test]
fn a_version_that_does_not_get_ready_is_rolled_back() {
    let service = need!(Service::new());
    service.assert_serves_only("one");
    service.start("two").wait().code(0);
    service.assert_serves_only("two");
    service.start("broken --json events").wait().code(4).errors(1).err_has(&[
        "I am broken",
        "the previous one is running again",
        "failed container's log",
    ]);
    service.project.sh("grep -F '\"hints\":[\"the previous one is running again\"' events");
    service.assert_serves_only("two");
    service
        .start("slow -s patience=1s")
        .wait()
        .code(4)
        .err_has(&["not ready after 1s", "I am slow"]);
    service.assert_serves_only("two");
    service.project.run("clean").code(0);
    service.assert_serves_only("two");
    assert_eq!(
        service.project.sh("docker inspect -f '{{.HostConfig.RestartPolicy.Name}}' NAME"),
        "unless-stopped\n"
    );
    for message in ["is removed", "is not there"] {
        service
            .project
            .step("action: sys_deploy, service: NAME, state: absent", 0)
            .err_has(&[message]);
    }
    service.project.left_nothing();
}

#[test]
fn an_interrupted_deploy_rolls_back_and_a_killed_deploy_is_rolled_back_by_the_next_run() {
    let service = need!(Service::new());
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let running = service.start("slow");
        eventually("the new one", || {
            service.project.sh("docker logs NAME.playbook-new 2>&1 || true").contains("I am slow")
        });
        running.signal(signal);
        let ended = running.wait();
        if signal == Signal::SIGINT {
            ended.code(130);
        } else {
            service.start("broken").wait().code(4).err_has(&["was cut off"]);
        }
        service.assert_serves_only("one");
    }
    service.project.run("clean").code(0);
}

#[test]
fn a_deploy_that_is_killed_at_any_moment_leaves_a_version_that_the_next_run_serves() {
    let service = need!(Service::new());
    let began = std::time::Instant::now();
    service.start("one").wait().code(0);
    let (whole, mut random) = (began.elapsed(), fastrand::Rng::with_seed(7));
    for round in 0..8 {
        let running = service.start("two");
        std::thread::sleep(whole.mul_f64((f64::from(round) + random.f64()) / 8.0));
        running.signal(Signal::SIGKILL);
        running.wait();
        service.start("broken").wait().code(4);
        let page = service.page();
        assert!(page == "one\n" || page == "two\n", "round {round}: {page}");
        service.assert_serves_only(page.trim());
    }
    service.project.run("clean").code(0);
}

#[test]
fn a_deploy_that_was_killed_after_getting_ready_is_completed_by_the_next_run() {
    let service = need!(Service::new());
    service.project.sh("docker rename NAME NAME.playbook-ready; docker create --name NAME -l playbook.service=NAME -l playbook.name=NAME BASE false");
    service.start("broken").wait().code(4);
    service.assert_serves_only("one");
}

#[test]
fn a_deploy_waits_for_another_deploy_of_the_same_service() {
    let service = need!(Service::new());
    let first = service.start("slow");
    eventually("the first", || first.so_far().err.contains("Starting the new"));
    let second = service.start("two");
    eventually("the wait", || second.so_far().err.contains("Waiting for another deploy"));
    service.project.put("slow", "");
    first.wait().code(0);
    second.wait().code(0);
    service.assert_serves_only("two");
}

#[test]
fn a_deploy_stops_nothing_if_its_image_is_missing_or_its_name_belongs_to_another_service() {
    let service = need!(Service::new());
    let since = || service.project.sh("docker inspect -f '{{.State.StartedAt}}' NAME");
    let before = since();
    service
        .project
        .step("action: sys_deploy, service: NAME, container: {image: NAME, pull: never}", 1);
    assert_eq!(since(), before);
    service
        .project
        .step("action: sys_deploy, service: NAME-2, container: {image: BASE, name: NAME}", 4)
        .err_has(&["not this service's"]);
    service.project.step("action: sys_deploy, service: NAME-2, state: absent", 0);
    service.assert_serves_only("one");
}

#[test]
fn without_ready_a_service_must_pass_its_health_check_or_keep_running() {
    let project = need!(DockerProject::new());
    let deploy = |image: &str, script: &str, keys: &str, code| {
        project.step(&format!("action: sys_deploy, service: NAME, container: {{image: {image}, stop_timeout: 0s, restart: no, command: '{script}'}}, {keys}"), code)
    };
    deploy("BASE", "exit 0", "settle: 1m", 4)
        .err_has(&["exit code 0", "no running one to go back to"]);
    project.step("action: sys_build, image: NAME, inline: \"FROM BASE\\nHEALTHCHECK --interval=100ms CMD test -e /up\"", 0);
    deploy("NAME", "sleep 1; touch /up; sleep 600", "settle: 0s", 0);
    project.sh("docker exec NAME test -e /up");
    deploy("NAME", "sleep 600", "ready: {run: 'false', timeout: 5s}", 4)
        .err_has(&["its `run` fails", "running again"]);
    assert_eq!(project.sh("docker inspect -f '{{.State.Health.Status}}' NAME"), "healthy\n");
}

#[test]
fn a_built_image_is_deployed_to_several_engines_in_order() {
    let other = need!(OtherEngine::start("apart", &[]));
    let project = need!(DockerProject::new());
    let (here, there) =
        (project.sh("docker context inspect -f '{{.Endpoints.docker.Host}}'"), other.address());
    let deploy = |version: &str, code| {
        project.steps(&format!(
            "- {{action: sys_build, image: NAME, inline: \"FROM BASE\\nENV V={version}\"}}
- action: sys_deploy
  service: NAME
  hosts: [{there}, {here}]
  container: {{image: NAME, network: none, stop_timeout: 0s, command: test $V != 2 && httpd -f}}
  ready: {{port: 80}}
  settle: 0s",
            here = here.trim()
        ));
        project.fails(code)
    };
    deploy("1", 0).err_has(&["Copying"]);
    deploy("2", 4).err_has(&[&format!("on {there}")]);
    assert_eq!(
        project.sh(&format!(
            "docker exec NAME sh -c 'echo $V'; docker -H {there} exec NAME sh -c 'echo $V'"
        )),
        "1\n1\n"
    );
    project.step(&format!("action: sys_deploy, service: NAME, hosts: {there}, container: {{image: NAME, volumes: [.:/x]}}"), 3).err_has(&["would not outlast"]);
}

/// The label is in the stored format of version 1. Never update it to a newer format.
#[test]
fn a_rollback_waits_for_a_readiness_label_of_version_1() {
    let project = need!(DockerProject::new());
    let label = r#"{"version":1,"settle":0.0,"ready":{"ports":[],"run":["sh","-c","touch /asked"],"healthcheck":false,"timeout":60.0}}"#;
    project.sh(&format!("docker run -d --network none --stop-timeout 0 --name NAME -l playbook.dir=$PWD -l playbook.service=NAME -l playbook.name=NAME -l playbook.readiness='{label}' BASE sleep 600"));
    project.step(
        "action: sys_deploy, service: NAME, container: {image: BASE, command: 'false'}, settle: 1m",
        4,
    );
    project.sh("docker exec NAME test -e /asked");
}

#[test]
fn a_deploy_leaves_a_copy_of_the_services_container_alone() {
    let service = need!(Service::new());
    service.project.sh("docker commit NAME NAME:copy; docker run -d --network none --name NAME-debug NAME:copy sleep 600");
    service.start("two").wait().code(0);
    service.project.sh("docker exec NAME-debug true; docker rm -f NAME-debug");
    service.assert_serves_only("two");
}

#[test]
fn a_port_that_another_program_listens_on_does_not_make_a_service_ready() {
    let (project, other) =
        (need!(DockerProject::new()), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let port = other.local_addr().unwrap().port();
    project.step(&format!("action: sys_deploy, service: NAME, container: {{image: BASE, command: sleep 600}}, ready: {{port: {port}}}"), 4).err_has(&["something else listens"]);
    project.left_nothing();
}
