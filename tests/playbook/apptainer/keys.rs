//! Each key of `docker` is honoured under Apptainer, or is an error before the first step.

use std::collections::BTreeSet;

use indoc::indoc;
use serde_json::Value;

use crate::support::apptainer::{Apptainer, NOBODY};
use crate::support::docker::SHELL;
use crate::support::remote::RemoteMachine;
use crate::support::{Project, installed};

#[rustfmt::skip]
const REFUSED: &[&str] = &[
    "services: {db: a}", "ports: ['80']", "network: bridge", "commit: a", "host: 'unix:///none'",
    "platform: linux/s390x", "volumes: ['named:/a']", "volumes: ['.:/a:ro,rshared']", "volumes_from: [a]",
    "caches: {/c: k}", "cache_folder: a", "tmpfs: /a", "impersonate: root", "impersonate: false",
    "hardened: false", "privileged: true", "cap_add: [CHOWN]", "security_opt: [seccomp=unconfined]",
    "devices: [/dev/zero]", "gpus: [vendor.test/disk=all]", "runtime: runsc", "engine_socket: true",
    "init: [a]", "memory: 1g", "cpus: 1", "memory_swap: 2g, memory: 1g", "cpu_shares: 2",
    "ulimits: {nofile: 10}", "cgroup: private", "cgroup_parent: a", "ipc: host", "links: [a]",
    "extra_hosts: ['a:127.0.0.1']", "dns_search: a", "domainname: a", "name: a", "container_name: a",
    "labels: [a=b]", "ports: ['${{ steps.first }}']",
];

/// The keys for which any value is honoured.
const HONOURED: &str = "cap_drop dns docker_overrides engine entrypoint environment gui hostname image \
    interactive pull read_only reuse shm_size ssh_agent vars workspace";

/// The keys of the mappings among the choices of `schema`.
fn keys_in(schema: &Value) -> Vec<&str> {
    let own = schema["properties"].as_object().into_iter().flatten().map(|(key, _)| key.as_str());
    own.chain(schema["anyOf"].as_array().into_iter().flatten().flat_map(keys_in)).collect()
}

fn key_of(setting: &str) -> &str {
    setting.split(':').next().unwrap()
}

#[test]
fn an_address_that_only_apptainer_pulls_is_an_error_with_the_command_for_that() {
    let project = Project::new("steps: [{run: x, docker: 'oras://registry.test/tool:1'}]");
    project.fails(3).err_has(&["apptainer pull image.sif oras://registry.test/tool:1"]);
}

#[test]
fn the_log_names_the_image_of_a_sweep_once() {
    let apptainer = need!(Apptainer::get());
    let project = apptainer.project("steps: [{run: 'true', docker: SANDBOX, matrix: {n: [1, 2]}}]");
    assert_eq!(project.ok().err.matches("Entering Apptainer").count(), 1);
}

#[test]
fn a_copy_of_the_workspace_never_lacks_a_file_that_cannot_be_read() {
    let apptainer = need!(Apptainer::get());
    let playbook = "steps: [{run: ls, docker: {image: SANDBOX, workspace: copy}}]";
    let project = apptainer.project(playbook).file("closed", "").as_user(NOBODY);
    project.shell("chmod 0 closed");
    project.fails(1).out("").err_has(&["closed, which cannot be read", "`workspace.ignore`"]);
}

#[test]
fn a_key_that_apptainer_cannot_honour_is_an_error_before_the_first_step() {
    for setting in REFUSED {
        let playbook = format!(
            "steps:\n- {{id: first, run: echo first}}\n- {{run: 'true', docker: {{image: a, engine: apptainer, {setting}}}}}"
        );
        let key = format!("`{}`", key_of(setting));
        Project::new(&playbook).fails(3).out("").err_has(&[
            "Apptainer cannot honour",
            &key,
            "p.yml:3",
        ]);
    }
}

#[test]
fn every_key_of_docker_is_refused_or_known_to_be_honoured() {
    let schema: Value = serde_json::from_str(&Project::new("").run("schema").code(0).out).unwrap();
    let keys: BTreeSet<_> = keys_in(&schema["properties"]["docker"]).into_iter().collect();
    assert_eq!(keys, REFUSED.iter().copied().map(key_of).chain(HONOURED.split(' ')).collect());
}

#[test]
fn the_honoured_keys_take_effect() {
    let apptainer = need!(Apptainer::get());
    let playbook = indoc! {"
        steps:
        - run: hostname; grep -c ':' /proc/net/dev; cat /etc/resolv.conf; touch /new 2>/dev/null || echo read-only
          docker: {image: SANDBOX, hostname: box, network: none, dns: 127.0.0.9, read_only: true, cap_drop: [ALL]}
        - run: echo ${{ only }} >/out/made; cat /data/f; test -e /absent || pwd
          docker:
            image: SANDBOX
            workspace: none
            vars: {only: inside}
            shm_size: 1g
            volumes: ['./data:/data:ro,z', './new:/out:rw', './absent:/absent:optional']
        - run: echo changed >data/f; ls
          docker: {image: SANDBOX, workspace: {mode: copy, ignore: [new, p.yml]}}
          artifacts: {paths: data/f, to: kept}
        - {run: echo shared >/tmp/f, docker: {image: SANDBOX, reuse: true}}
        - {run: cat /tmp/f, docker: {image: SANDBOX, reuse: true}}
        - {run: touch written, docker: {image: SANDBOX, workspace: rw}, resources: {memory: 64m}}
    "};
    let project = apptainer.project(playbook).file("data/f", "original\n");
    project.ok().out("box\n1\nnameserver 127.0.0.9\nread-only\noriginal\n/\ndata\nshared\n");
    assert_eq!(
        project.shell("cat new/made data/f kept/data/f written"),
        "inside\noriginal\nchanged\n"
    );
}

#[test]
fn a_step_gets_a_terminal_and_an_ssh_agent() {
    let apptainer = need!(Apptainer::get());
    need!(installed("ssh-agent"));
    let playbook = indoc! {"
        steps:
        - run: test -t 0 && test -S $SSH_AUTH_SOCK && echo ready && read line && echo got $line
          docker: {image: SANDBOX, interactive: true, ssh_agent: {keys: [{file: ../key}]}}
    "};
    let project = apptainer.project(playbook);
    project.shell("ssh-keygen -qt ed25519 -N '' -f ../key");
    let mut terminal = crate::support::Terminal::start(&project, "-q p.yml");
    terminal.type_and_expect("", "ready");
    terminal.type_and_expect("word\n", "got word");
    assert_eq!(terminal.wait(), Some(0));
}

#[test]
fn the_key_overrides_the_variable_and_a_wrong_variable_is_an_error() {
    let apptainer = need!(Apptainer::get());
    let which = "test -d /.singularity.d && echo apptainer || echo docker";
    let playbook = format!(
        "steps:\n- {{run: '{which}', docker: SANDBOX}}\n- {{run: '{which}', docker: {{image: {SHELL}, engine: docker, pull: never}}}}"
    );
    let project = apptainer.project(&playbook);
    project.ok().out("apptainer\ndocker\n").err_has(&["Entering Apptainer", "Entering Docker"]);
    let project = project.env("PLAYBOOK_ENGINE", "aptainer");
    project.fails(3).out("").err_has(&["PLAYBOOK_ENGINE is `aptainer`", "apptainer"]);
    let project = project.env("PLAYBOOK_ENGINE", "");
    project
        .fails(3)
        .out("")
        .err_has(&["only Apptainer runs an image from one", "engine: apptainer"]);
    let project = project.env("PLAYBOOK_ENGINE", "singularity").env("PATH", "/nowhere");
    project.fails(1).out("").err_has(&["neither `apptainer` nor `singularity` is on PATH"]);
}

#[test]
fn a_remote_machine_names_its_own_engine() {
    let apptainer = need!(Apptainer::get());
    let machine = need!(RemoteMachine::start());
    machine.add_to_profile(&format!(
        "export PLAYBOOK_ENGINE=apptainer PATH={}:$PATH",
        apptainer.path("program/bin")
    ));
    let playbook = indoc! {"
        remote: far
        plugins: {sum: {src: 'bundled:checksum', allow: {read: [.]}}}
        steps:
        - {action: sum.sha256, path: p.yml, docker: scratch}
        - {action: sum.sha256, path: p.yml, docker: {image: scratch, ports: ['80']}}
    "};
    machine
        .configure(Project::new(playbook))
        .fails(3)
        .err_has(&["Apptainer cannot honour `ports`"]);
    assert_eq!(machine.shell("ls -d .cache/playbook/apptainer-1/images/*/sandbox | wc -l"), "1\n");
}

#[test]
fn an_image_that_docker_has_built_and_not_pushed_is_an_error() {
    let build = "steps:\n- {action: sys_build, image: a.test/b, inline: FROM scratch}\n";
    let run = "- {run: 'true', docker: {image: 'a.test/b:latest', engine: apptainer}}\n";
    let project = Project::new(&format!("{build}{run}"));
    project.run("check p.yml").code(3).err_has(&["Apptainer cannot see a.test/b:latest", "push"]);
    project.write("p.yml", format!("{build}- {{action: sys_push, image: a.test/b}}\n{run}"));
    project.run("check p.yml").code(0);
}
