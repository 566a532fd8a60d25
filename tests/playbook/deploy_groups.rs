//! Tests of `sys_deploy` with several services at once, and with containers that playbook did not
//! create.

use crate::support::docker_project::DockerProject;

/// Deploys three services. `front` is linked to `back`, and exits at once if `back` serves the text
/// `broken`.
const LINKED_SERVICES: &str = "- action: sys_deploy
  services:
  - service: NAME-data
    state: present
    may_exit: true
    container: {image: BASE, volumes: [/data], command: 'echo ${{ word }} >/data/first'}
  - service: NAME-back
    container: {image: BASE, network: bridge, stop_timeout: 0s, command: 'echo ${{ word }} >/tmp/index.html; httpd -p 81 -h /tmp; exec httpd -f -h /tmp'}
    ready: {port: [80, 81]}
    settle: 0s
  - service: NAME-front
    container:
      image: BASE
      stop_timeout: 0s
      links: ['NAME-back:back']
      volumes_from: [NAME-data]
      entrypoint: [sh, -c]
      command: ['wget -qO /tmp/seen back; ! grep broken /tmp/seen && exec sleep 600']
    ready: {run: grep -qv broken /tmp/seen}
    settle: 0s";

fn container_states(project: &DockerProject) -> String {
    project
        .sh("docker ps -a --filter name=NAME --format '{{.Names}} {{.State}}' | sort | xargs")
        .replace(&project.name, "")
}

#[test]
fn linked_services_are_deployed_all_or_not_at_all() {
    let project = need!(DockerProject::new());
    let seen = || {
        project
            .sh("docker exec NAME-front sh -c 'cat /data/first /tmp/seen; wget -qO- back' | xargs")
    };
    project.steps(LINKED_SERVICES).run("p.yml -s word=one").code(0);
    project.run("p.yml -s word=two").code(0);
    assert_eq!(seen(), "one two two\n");
    project
        .run("p.yml -s word=broken")
        .code(4)
        .err_has(&["-front is not deployed", "running again"]);
    assert_eq!(seen(), "one two two\n");
    assert_eq!(container_states(&project), "-back running -data exited -front running\n");
}

#[test]
fn a_container_that_replaces_names_counts_as_the_previous_version() {
    let project = need!(DockerProject::new());
    project.sh("for n in 01 02 x; do docker run -d --stop-timeout 0 --label playbook.dir=$PWD --name NAME-$n BASE sleep 600; done");
    let deploy = |keys: &str, code| {
        let container = format!("container: {{image: BASE, name: NAME-01, {keys}}}");
        project.step(
            &format!("action: sys_deploy, service: NAME, replaces: 'NAME-[0-9]*', {container}"),
            code,
        )
    };
    deploy("command: exit 3", 4).err_has(&["running again"]);
    assert_eq!(container_states(&project), "-01 running -02 running -x running\n");
    deploy("command: [sleep, 601]", 0);
    assert_eq!(container_states(&project), "-01 running -x running\n");
    assert_eq!(project.sh("docker inspect -f '{{.Args}}' NAME-01"), "[601]\n");
}

#[test]
fn the_keys_of_a_deployed_container_reach_the_engine_and_sys_commit_saves_its_files() {
    let project = need!(DockerProject::new());
    project
        .steps(
            "- action: sys_deploy
  service: NAME
  may_exit: true
  settle: 1m
  container:
    image: BASE
    command: pwd >/made
    workdir: /tmp
    environment: [A=b]
    labels: {own: x}
    expose: [70]
    cap_drop: [chown]
    cpu_shares: 512
    memory: 64m
    memory_swap: -1
    domainname: a.test
    tty: true
    stdin_open: true
    publish_all: true
    volumes: ['/no/such/NAME:/x:rw,optional', './p.yml:/p:optional']
- {action: sys_commit, container: NAME, image: NAME-saved}
- {run: 'cat /made; echo $A', docker: NAME-saved}",
        )
        .ok()
        .out("/tmp\nb\n");
    let format = "{{with .HostConfig}}{{.CapDrop}} {{.CpuShares}} {{.PublishAllPorts}} {{.NetworkMode}} {{end}}\
                  {{with .Config}}{{.Domainname}} {{.Tty}} {{.OpenStdin}} {{range $port, $_ := .ExposedPorts}}{{$port}}{{end}} {{end}}{{len .Mounts}}";
    assert_eq!(
        project.sh(&format!("docker inspect -f '{format}' NAME")),
        "[CHOWN] 512 true bridge a.test true true 70/tcp 1\n"
    );
    let labels = project.sh("docker inspect -f '{{.Config.Labels}}' NAME-saved");
    assert!(labels.contains("own:x") && !labels.contains("playbook."), "{labels}");
}

#[test]
fn an_invalid_group_of_services_is_refused_before_any_step() {
    let project = need!(DockerProject::new());
    for (keys, words) in [
        ("services: [{service: a, container: a}, {service: a, container: b}]", "listed twice"),
        ("services: []", "nothing would be deployed"),
        ("service: a, container: a, env: {A: b}", "does not reach"),
        ("services: [{container: a}]", "needs `service`"),
        ("service: a, services: []", "of no service"),
        ("service: a, container: {image: a, memory_swap: 1g}", "only beside `memory`"),
    ] {
        project.step(&format!("action: sys_deploy, {keys}"), 3).err_has(&[words]);
    }
}

#[test]
fn a_service_that_exits_while_a_later_one_starts_fails_the_whole_deploy() {
    let project = need!(DockerProject::new());
    project.steps(
        "- action: sys_deploy
  services:
  - {service: NAME-a, settle: 0s, container: {image: BASE, restart: no, volumes: [/v], command: 'until test -e /v/f; do sleep 0.05; done; echo dying; touch /v/g'}}
  - {service: NAME-b, container: {image: BASE, stop_timeout: 0s, volumes_from: ['NAME-a:rw'], command: 'touch /v/f; sleep 600'}, ready: {run: test -e /v/g}}",
    )
    .fails(4)
    .err_has(&["-a stopped with exit code 0", "dying"]);
    assert_eq!(container_states(&project), "\n");
    project.step("action: sys_deploy, service: NAME, may_exit: true, ready: {port: 80}, container: {image: BASE, network: bridge, command: 'true'}", 0);
}

#[test]
fn a_killed_deploy_of_a_group_is_rolled_back_by_the_next_deploy() {
    let project = need!(DockerProject::new());
    project
        .steps(
            &LINKED_SERVICES
                .replace("! grep broken /tmp/seen &&", "")
                .replace("grep -qv broken", "grep -qv stuck"),
        )
        .run("p.yml -s word=one")
        .code(0);
    let running = project.start("p.yml -s word=stuck");
    crate::support::eventually("the last new one", || {
        container_states(&project).contains("-front.playbook-new running")
    });
    running.signal(nix::sys::signal::Signal::SIGKILL);
    running.wait();
    project.step("action: sys_deploy, services: [{service: NAME-back, state: present}, {service: NAME-front, state: present}]", 0).err_has(&["was cut off"]);
    // The lock of the service that the last deploy did not name is left for `playbook clean`.
    project.run("clean").code(0);
    assert_eq!(container_states(&project), "-back running -data exited -front running\n");
    assert_eq!(project.sh("docker exec NAME-front wget -qO- back"), "one\n");
}

#[test]
fn the_policy_stops_a_deploy_or_a_link_from_reaching_other_containers() {
    let project = need!(DockerProject::new());
    project.sh(
        "docker run -d --stop-timeout 0 --label playbook.dir=$PWD --name NAME-other BASE sleep 600",
    );
    project
        .steps("- {action: sys_deploy, service: NAME, state: absent, replaces: 'NAME-*'}")
        .under("docker: {images: [scratch]}")
        .code(5);
    project
        .steps("- {run: env, docker: {image: BASE, links: [NAME-other]}}")
        .under("docker: {privileged: false}")
        .code(5);
    assert_eq!(container_states(&project), "-other running\n");
    let services = "services: {db: {image: BASE, command: 'echo hi >/tmp/index.html; httpd -fh /tmp', ready: {port: 80}}}";
    project
        .steps(&format!(
            "- {{run: wget -qO- alias, docker: {{image: BASE, links: ['db:alias'], {services}}}}}"
        ))
        .under("docker: {privileged: false}")
        .code(0)
        .out("hi\n");
}
