//! An image's own program: `sys_run`, `sys_command` and `init`. And a step that uses the engine itself.

use crate::support::docker::Image;
use crate::support::plugins::guard;
use crate::support::yard::Yard;
use crate::support::{eventually, installed};

const BUILD: &str = "- {action: sys_build, image: NAME, inline: \"FROM BASE\\nWORKDIR /tmp\\nENTRYPOINT [\\\"echo\\\", \\\"entry\\\"]\\nCMD [\\\"usual\\\"]\"}\n";

#[test]
fn a_one_off_shows_its_output_and_fails_with_its_code() {
    let yard = need!(Yard::new());
    let failing = "{action: sys_run, container: {image: BASE, command: 'echo why >&2; exit 7'}}";
    yard.steps(&format!("{BUILD}- {{action: sys_run, container: NAME}}\n- {failing}"))
        .fails(4)
        .out("entry usual\n")
        .err_has(&["why\n", "exit code 7"]);
    yard.step("action: sys_run, timeout: 1s, container: {image: BASE, command: 'trap exit TERM; sleep 600 & wait'}", 4);
    yard.left_nothing();
}

#[test]
fn a_step_can_be_the_command_of_its_image() {
    let yard = need!(Yard::new());
    yard.steps(&format!("{BUILD}- {{action: sys_command, docker: NAME}}"))
        .ok()
        .out("entry usual\n");
    yard.steps("- {id: a, action: sys_command, capture: true, docker: NAME}\n- run: printf '<%s>' ${{ steps.a.stdout }}").ok().out("<entry usual\n>");
    let image = "FROM BASE\\nCMD echo a; echo b >/dev/stdout; seq 50000";
    yard.steps(&format!("- {{action: sys_build, image: NAME, inline: \"{image}\"}}\n- {{id: a, action: sys_command, capture: true, docker: NAME}}\n- run: echo ${{{{ steps.a.stdout[:4] }}}} ${{{{ steps.a.stdout | length }}}}")).ok().out("a\nb\n 288898\n");
    yard.step("action: sys_command, docker: BASE", 4).err_has(&["has no command"]);
    yard.step("action: sys_command", 3).err_has(&["give the step `docker`"]);
}

#[test]
fn an_init_is_process_one_and_ends_with_a_killed_run() {
    let yard = need!(Yard::new());
    let docker = "docker: {image: BASE, init: [sh, -c, 'trap exit TERM; sleep 600 & wait']}";
    yard.step(&format!("run: grep -c trap /proc/1/cmdline, {docker}"), 0).out("1\n");
    yard.step("run: echo ran, docker: {image: BASE, init: [/nothing]}", 1)
        .out("")
        .err_has(&["/nothing"]);
    let mut running =
        yard.steps(&format!("- {{run: 'echo waiting; sleep 600', {docker}}}")).start("p.yml");
    running.sees("waiting");
    running.signal(nix::sys::signal::Signal::SIGKILL);
    eventually("its end", || yard.containers("-q").is_empty());
}

#[test]
fn the_engines_socket_is_mounted_only_where_the_policy_allows() {
    let yard = need!(Yard::new());
    let script = "test -S /run/d.sock && echo $DOCKER_HOST || echo none";
    yard.steps(&format!("- {{run: '{script}', docker: {{image: BASE, engine_socket: {{at: /run/d.sock, remove: [NAME]}}}}}}"));
    yard.sh("docker create --label playbook.dir=$PWD --name NAME BASE true");
    for policy in [
        "docker: {privileged: false}",
        "docker: {cap_add: []}",
        "host_steps: false",
        &guard("/var/run/docker.sock"),
    ] {
        yard.under(policy).code(0).out("none\n").err_has(&["socket is left out"]);
    }
    assert_eq!(yard.containers("-aq").len(), 1);
    yard.ok().out("unix:///run/d.sock\n").err_has(&["as good as root"]);
    yard.left_nothing();
}

#[test]
fn an_agent_of_its_own_serves_any_user_with_just_the_keys_given() {
    need!(installed("ssh-agent"));
    let yard = need!(Yard::new()).with(|project| project.env("PHRASE", "open sesame"));
    let image = Image::with_programs(&yard, "ssh-add");
    yard.sh("for k in a b; do ssh-keygen -qt ed25519 -N '' -C key-$k -f ../$k; done; ssh-keygen -qt ed25519 -N \"$PHRASE\" -C key-c -f ../c");
    let with = |keys: &str| {
        let docker =
            format!("{{image: {}, impersonate: 777, ssh_agent: {{keys: [{keys}]}}}}", image.0);
        yard.put("p.yml", &format!("secrets: {{b: {{file: ../b}}, p: {{env: PHRASE}}}}\nsteps: [{{run: 'ssh-add -l | cut -d\" \" -f3', docker: {docker}}}]"))
    };
    with("{file: ../a}, {key: '${{ secrets.b }}'}, {file: ../c, passphrase: '${{ secrets.p }}'}")
        .ok()
        .out("key-a\nkey-b\nkey-c\n");
    with("{file: ../c, passphrase: wrong}").fails(1).err_has(&["cannot load ../c"]);
    with("{file: ../a}").under(&guard("../a")).code(5);
}

#[test]
fn a_service_shares_the_copy_of_the_workspace_and_has_more_names() {
    let yard = need!(Yard::new());
    let service = "{image: BASE, workspace: true, workdir: /w, aliases: [other], command: 'echo made >new; httpd -f', ready: {port: 80}}";
    yard.step(&format!("run: 'cat new; echo more >new2; wget -qO- other/new2', docker: {{image: BASE, impersonate: 777, workspace: {{mode: copy, at: /w}}, services: {{s: {service}}}}}"), 0)
        .out("made\nmore\n");
    assert!(!yard.has("new"));
}

#[test]
fn a_step_that_is_not_hardened_has_dockers_usual_privileges() {
    let yard = need!(Yard::new());
    yard.step("run: 'grep -e CapBnd -e NoNewPrivs /proc/self/status | cut -f2 | xargs', docker: {image: BASE, impersonate: false, hardened: false}", 0)
        .out("00000000a80425fb 0\n");
    yard.under("docker: {privileged: false}").code(0).out("00000000a80425fb 1\n");
    for key in ["cgroup: host", "cgroup_parent: a"] {
        yard.steps(&format!("- {{run: a, docker: {{image: BASE, {key}}}}}"))
            .under("docker: {privileged: false}")
            .code(5);
    }
}
