//! Tests of running an image's own program with `sys_run`, `sys_command` and `init`, and of what a
//! container can be given: the engine's socket, SSH keys and Docker's default privileges.

use crate::support::docker::Image;
use crate::support::docker_project::DockerProject;
use crate::support::plugins::policy_denying;
use crate::support::{eventually, installed};

const BUILD: &str = "- {action: sys_build, image: NAME, inline: \"FROM BASE\\nWORKDIR /tmp\\nENTRYPOINT [\\\"echo\\\", \\\"entry\\\"]\\nCMD [\\\"usual\\\"]\"}\n";

#[test]
fn sys_run_prints_its_containers_output_and_fails_with_its_exit_code() {
    let project = need!(DockerProject::new());
    let failing = "{action: sys_run, container: {image: BASE, command: 'echo why >&2; exit 7'}}";
    project
        .steps(&format!("{BUILD}- {{action: sys_run, container: NAME}}\n- {failing}"))
        .fails(4)
        .out("entry usual\n")
        .err_has(&["why\n", "exit code 7"]);
    project.step("action: sys_run, timeout: 1s, container: {image: BASE, command: 'trap exit TERM; sleep 600 & wait'}", 4);
    project.left_nothing();
}

#[test]
fn sys_command_runs_the_command_of_the_steps_image() {
    let project = need!(DockerProject::new());
    project
        .steps(&format!("{BUILD}- {{action: sys_command, docker: NAME}}"))
        .ok()
        .out("entry usual\n");
    project.steps("- {id: a, action: sys_command, capture: true, docker: NAME}\n- run: printf '<%s>' ${{ steps.a.stdout }}").ok().out("<entry usual\n>");
    let image = "FROM BASE\\nCMD echo a; echo b >/dev/stdout; seq 50000";
    project.steps(&format!("- {{action: sys_build, image: NAME, inline: \"{image}\"}}\n- {{id: a, action: sys_command, capture: true, docker: NAME}}\n- run: echo ${{{{ steps.a.stdout[:4] }}}} ${{{{ steps.a.stdout | length }}}}")).ok().out("a\nb\n 288898\n");
    project.step("action: sys_command, docker: BASE", 4).err_has(&["has no command"]);
    project.step("action: sys_command", 3).err_has(&["give the step `docker`"]);
}

#[test]
fn the_init_program_is_process_one_and_stops_when_playbook_is_killed() {
    let project = need!(DockerProject::new());
    let docker = "docker: {image: BASE, init: [sh, -c, 'trap exit TERM; sleep 600 & wait']}";
    project.step(&format!("run: grep -c trap /proc/1/cmdline, {docker}"), 0).out("1\n");
    project
        .step("run: echo ran, docker: {image: BASE, init: [/nothing]}", 1)
        .out("")
        .err_has(&["/nothing"]);
    let mut running =
        project.steps(&format!("- {{run: 'echo waiting; sleep 600', {docker}}}")).start("p.yml");
    running.wait_for("waiting");
    running.signal(nix::sys::signal::Signal::SIGKILL);
    eventually("its end", || project.containers("-q").is_empty());
}

#[test]
fn the_engines_socket_is_mounted_only_where_the_policy_allows() {
    let project = need!(DockerProject::new());
    let script = "test -S /run/d.sock && echo $DOCKER_HOST || echo none";
    project.steps(&format!("- {{run: '{script}', docker: {{image: BASE, engine_socket: {{at: /run/d.sock, remove: [NAME]}}}}}}"));
    project.sh("docker create --label playbook.dir=$PWD --name NAME BASE true");
    for policy in [
        "docker: {privileged: false}",
        "docker: {cap_add: []}",
        "host_steps: false",
        &policy_denying("/var/run/docker.sock"),
    ] {
        project.under(policy).code(0).out("none\n").err_has(&["socket is left out"]);
    }
    assert_eq!(project.containers("-aq").len(), 1);
    project.ok().out("unix:///run/d.sock\n").err_has(&["as good as root"]);
    project.left_nothing();
}

#[test]
fn a_private_ssh_agent_serves_any_user_with_only_the_given_keys() {
    need!(installed("ssh-agent"));
    let project = need!(DockerProject::new()).with(|project| project.env("PHRASE", "open sesame"));
    let image = Image::with_programs(&project, "ssh-add");
    project.sh("for k in a b; do ssh-keygen -qt ed25519 -N '' -C key-$k -f ../$k; done; ssh-keygen -qt ed25519 -N \"$PHRASE\" -C key-c -f ../c");
    let with = |keys: &str| {
        let docker =
            format!("{{image: {}, impersonate: 777, ssh_agent: {{keys: [{keys}]}}}}", image.name);
        project.put("p.yml", &format!("secrets: {{b: {{file: ../b}}, p: {{env: PHRASE}}}}\nsteps: [{{run: 'ssh-add -l | cut -d\" \" -f3', docker: {docker}}}]"))
    };
    with("{file: ../a}, {key: '${{ secrets.b }}'}, {file: ../c, passphrase: '${{ secrets.p }}'}")
        .ok()
        .out("key-a\nkey-b\nkey-c\n");
    with("{file: ../c, passphrase: wrong}").fails(1).err_has(&["cannot load ../c"]);
    with("{file: ../a}").under(&policy_denying("../a")).code(5);
}

#[test]
fn a_service_can_share_the_workspace_copy_and_have_aliases() {
    let project = need!(DockerProject::new());
    let service = "{image: BASE, workspace: true, workdir: /w, aliases: [other], command: 'echo made >new; httpd -f', ready: {port: 80}}";
    project.step(&format!("run: 'cat new; echo more >new2; wget -qO- other/new2', docker: {{image: BASE, impersonate: 777, workspace: {{mode: copy, at: /w}}, services: {{s: {service}}}}}"), 0)
        .out("made\nmore\n");
    assert!(!project.has("new"));
}

#[test]
fn a_step_that_is_not_hardened_has_dockers_default_privileges() {
    let project = need!(DockerProject::new());
    project.step("run: 'grep -e CapBnd -e NoNewPrivs /proc/self/status | cut -f2 | xargs', docker: {image: BASE, impersonate: false, hardened: false}", 0)
        .out("00000000a80425fb 0\n");
    project.under("docker: {privileged: false}").code(0).out("00000000a80425fb 1\n");
    for key in ["cgroup: host", "cgroup_parent: a"] {
        project
            .steps(&format!("- {{run: a, docker: {{image: BASE, {key}}}}}"))
            .under("docker: {privileged: false}")
            .code(5);
    }
}
