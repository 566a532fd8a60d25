//! `sys_deploy`.

use nix::sys::signal::Signal;

use crate::support::engines::OtherEngine;
use crate::support::yard::Yard;
use crate::support::{Running, eventually, free_port};

/// It serves its `word` once the file of that name is there, and `broken` ends at once.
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

struct Site(Yard, u16);

impl Site {
    /// With `one` deployed.
    fn new() -> Result<Self, String> {
        let site = Self(Yard::new()?, free_port());
        site.0
            .put("p.yml", &PLAYBOOK.replace("PORT", &site.1.to_string()))
            .put("one", "")
            .put("two", "");
        site.start("one").wait().code(0);
        Ok(site)
    }

    fn start(&self, word: &str) -> Running {
        self.0.start(&format!("p.yml -s word={word}"))
    }

    fn page(&self) -> String {
        self.0.sh(&format!("curl -s http://127.0.0.1:{}/ || true", self.1))
    }

    #[track_caller]
    fn serves_only(&self, word: &str) {
        assert_eq!(self.page(), format!("{word}\n"));
        assert_eq!(
            self.0.sh("docker ps -a --filter name=NAME --format '{{.Names}}'").trim(),
            self.0.name
        );
    }
}

#[test]
fn a_version_that_does_not_get_ready_gives_way_to_the_last() {
    let site = need!(Site::new());
    site.serves_only("one");
    site.start("two").wait().code(0);
    site.serves_only("two");
    site.start("broken")
        .wait()
        .code(4)
        .errors(1)
        .err_has(&["I am broken", "the previous one is running again"]);
    site.serves_only("two");
    site.start("slow -s patience=1s").wait().code(4).err_has(&["not ready after 1s", "I am slow"]);
    site.serves_only("two");
    site.0.run("clean").code(0);
    site.serves_only("two");
    assert_eq!(
        site.0.sh("docker inspect -f '{{.HostConfig.RestartPolicy.Name}}' NAME"),
        "unless-stopped\n"
    );
    for said in ["is removed", "is not there"] {
        site.0.step("action: sys_deploy, service: NAME, state: absent", 0).err_has(&[said]);
    }
    site.0.left_nothing();
}

#[test]
fn an_interrupt_goes_back_and_after_a_kill_the_next_run_does() {
    let site = need!(Site::new());
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let running = site.start("slow");
        eventually("the new one", || {
            site.0.sh("docker logs NAME.playbook-new 2>&1 || true").contains("I am slow")
        });
        running.signal(signal);
        let ended = running.wait();
        if signal == Signal::SIGINT {
            ended.code(130);
        } else {
            site.start("broken").wait().code(4).err_has(&["was cut off"]);
        }
        site.serves_only("one");
    }
    site.0.run("clean").code(0);
}

#[test]
fn a_kill_at_any_moment_leaves_a_version_that_the_next_run_serves() {
    let site = need!(Site::new());
    let began = std::time::Instant::now();
    site.start("one").wait().code(0);
    let (whole, mut random) = (began.elapsed(), fastrand::Rng::with_seed(7));
    for round in 0..8 {
        let running = site.start("two");
        std::thread::sleep(whole.mul_f64((f64::from(round) + random.f64()) / 8.0));
        running.signal(Signal::SIGKILL);
        running.wait();
        site.start("broken").wait().code(4);
        let page = site.page();
        assert!(page == "one\n" || page == "two\n", "round {round}: {page}");
        site.serves_only(page.trim());
    }
    site.0.run("clean").code(0);
}

#[test]
fn a_deploy_that_was_decided_is_completed() {
    let site = need!(Site::new());
    site.0.sh("docker rename NAME NAME.playbook-ready; docker create --name NAME -l playbook.service=NAME -l playbook.name=NAME BASE false");
    site.start("broken").wait().code(4);
    site.serves_only("one");
}

#[test]
fn two_deploys_take_turns() {
    let site = need!(Site::new());
    let first = site.start("slow");
    eventually("the first", || first.so_far().err.contains("Starting the new"));
    let second = site.start("two");
    eventually("the wait", || second.so_far().err.contains("Waiting for another deploy"));
    site.0.put("slow", "");
    first.wait().code(0);
    second.wait().code(0);
    site.serves_only("two");
}

#[test]
fn nothing_is_stopped_for_a_missing_image_or_taken_from_a_stranger() {
    let site = need!(Site::new());
    let since = || site.0.sh("docker inspect -f '{{.State.StartedAt}}' NAME");
    let before = since();
    site.0.step("action: sys_deploy, service: NAME, container: {image: NAME, pull: never}", 1);
    assert_eq!(since(), before);
    site.0
        .step("action: sys_deploy, service: NAME-2, container: {image: BASE, name: NAME}", 4)
        .err_has(&["not this service's"]);
    site.0.step("action: sys_deploy, service: NAME-2, state: absent", 0);
    site.serves_only("one");
}

#[test]
fn without_ready_it_must_pass_its_health_check_or_at_least_keep_running() {
    let yard = need!(Yard::new());
    let deploy = |image: &str, script: &str, keys: &str, code| {
        yard.step(&format!("action: sys_deploy, service: NAME, container: {{image: {image}, stop_timeout: 0s, restart: no, command: '{script}'}}, {keys}"), code)
    };
    deploy("BASE", "exit 0", "settle: 1m", 4)
        .err_has(&["exit code 0", "no running one to go back to"]);
    yard.step("action: sys_build, image: NAME, inline: \"FROM BASE\\nHEALTHCHECK --interval=100ms CMD test -e /up\"", 0);
    deploy("NAME", "sleep 1; touch /up; sleep 600", "settle: 0s", 0);
    yard.sh("docker exec NAME test -e /up");
    deploy("NAME", "sleep 600", "ready: {run: 'false', timeout: 1s}", 4)
        .err_has(&["its `run` fails", "running again"]);
    assert_eq!(yard.sh("docker inspect -f '{{.State.Health.Status}}' NAME"), "healthy\n");
}

#[test]
fn several_engines_get_what_was_built_one_after_the_other() {
    let other = need!(OtherEngine::start("apart", &[]));
    let yard = need!(Yard::new());
    let (here, there) =
        (yard.sh("docker context inspect -f '{{.Endpoints.docker.Host}}'"), other.address());
    let deploy = |version: &str, code| {
        yard.steps(&format!(
            "- {{action: sys_build, image: NAME, inline: \"FROM BASE\\nENV V={version}\"}}
- action: sys_deploy
  service: NAME
  hosts: [{there}, {here}]
  container: {{image: NAME, network: none, stop_timeout: 0s, command: test $V != 2 && httpd -f}}
  ready: {{port: 80}}
  settle: 0s",
            here = here.trim()
        ));
        yard.fails(code)
    };
    deploy("1", 0).err_has(&["Copying"]);
    deploy("2", 4).err_has(&[&format!("on {there}")]);
    assert_eq!(
        yard.sh(&format!(
            "docker exec NAME sh -c 'echo $V'; docker -H {there} exec NAME sh -c 'echo $V'"
        )),
        "1\n1\n"
    );
    yard.step(&format!("action: sys_deploy, service: NAME, hosts: {there}, container: {{image: NAME, volumes: [.:/x]}}"), 3).err_has(&["would not outlast"]);
}

/// A container that an earlier version deployed has this label. It is never written anew.
#[test]
fn the_readiness_of_version_1_is_waited_for() {
    let yard = need!(Yard::new());
    let label = r#"{"version":1,"settle":0.0,"ready":{"ports":[],"run":["sh","-c","touch /asked"],"healthcheck":false,"timeout":60.0}}"#;
    yard.sh(&format!("docker run -d --network none --stop-timeout 0 --name NAME -l playbook.dir=$PWD -l playbook.service=NAME -l playbook.name=NAME -l playbook.readiness='{label}' BASE sleep 600"));
    yard.step(
        "action: sys_deploy, service: NAME, container: {image: BASE, command: 'false'}, settle: 1m",
        4,
    );
    yard.sh("docker exec NAME test -e /asked");
}

#[test]
fn a_copy_of_the_service_is_left_alone() {
    let site = need!(Site::new());
    site.0.sh("docker commit NAME NAME:copy; docker run -d --network none --name NAME-debug NAME:copy sleep 600");
    site.start("two").wait().code(0);
    site.0.sh("docker exec NAME-debug true; docker rm -f NAME-debug");
    site.serves_only("two");
}

#[test]
fn another_programs_port_does_not_count() {
    let (yard, other) = (need!(Yard::new()), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let port = other.local_addr().unwrap().port();
    yard.step(&format!("action: sys_deploy, service: NAME, container: {{image: BASE, command: sleep 600}}, ready: {{port: {port}}}"), 4).err_has(&["something else listens"]);
    yard.left_nothing();
}
