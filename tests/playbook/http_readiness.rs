//! Tests of `ready.http`, for background steps, services and deploys.

use indoc::formatdoc;

use crate::support::docker::{SHELL, engine};
use crate::support::docker_project::DockerProject;
use crate::support::{Project, free_port};

/// Listens at once, and answers 404 until the page is there a second later.
const SLOW_PAGE: &str = "(sleep 1; echo served >/tmp/page; mv /tmp/page /tmp/health) & \
    exec httpd -f -p 81 -h /tmp";

fn in_background(before: &str, ready: &str) -> Project {
    let port = free_port();
    let project = Project::new(&formatdoc! {"
        steps:
        - run: {before} exec python3 -m http.server -b 127.0.0.1 {port}
          background: {{ready: {{port: {port}, {ready}}}}}
        - run: cat health
    "});
    project.env("http_proxy", format!("http://127.0.0.1:{}", free_port()))
}

#[test]
fn a_background_step_is_ready_once_its_path_is_served() {
    let late = "(sleep 1; echo served >page; mv page health) &";
    let finished = in_background(late, "http: '/health?full=1'").ok();
    assert!(finished.out.ends_with("served\n"), "{}", finished.out);
}

#[test]
fn a_path_that_is_never_served_fails_with_its_last_status() {
    crate::support::with_enough_time(|limit| {
        let run = in_background("", &format!("http: /health, timeout: {limit}")).fails(4);
        run.err.contains("404 Not Found").then_some(run)
    })
    .err_has(&["/health"]);
}

#[test]
fn http_must_be_a_path_beside_a_port() {
    for path in ["health", "'http://localhost/health'", r#""/a HTTP/1.1\r\nB: c""#] {
        in_background("", &format!("http: {path}")).fails(3).err_has(&["`http` must be a path"]);
    }
    let project = Project::new("steps: [{run: sleep 9, background: {ready: {http: /}}}]");
    project.fails(3).err_has(&["`http` needs a `port`"]);
}

#[test]
fn a_step_waits_until_its_service_serves_the_path() {
    need!(engine());
    let project = Project::new(&formatdoc! {"
        docker:
          image: {SHELL}
          services:
            web: {{image: {SHELL}, command: '{SLOW_PAGE}', ready: {{http: /health, port: 81}}}}
        steps: [{{run: 'wget -qO- web:81/health'}}]
    "});
    project.ok().out("served\n");
    project.left_nothing();
}

#[test]
fn a_deploy_that_listens_and_does_not_serve_the_path_is_rolled_back() {
    let project = need!(DockerProject::new());
    let port = free_port();
    let deploy = |command: &str, timeout: &str, code| {
        let keys = format!(
            "action: sys_deploy, service: NAME, settle: 0s, \
            ready: {{http: /health, port: 81, timeout: {timeout}}}, \
            container: {{image: BASE, ports: ['127.0.0.1:{port}:81'], stop_timeout: 1s, command: '{command}'}}"
        );
        let finished = project.step(&keys, code);
        assert_eq!(project.sh(&format!("curl -s http://127.0.0.1:{port}/health")), "served\n");
        finished
    };
    deploy(SLOW_PAGE, "1m", 0);
    deploy("exec httpd -f -p 81 -h /tmp", "8s", 4).err_has(&["404 Not Found"]);
}
