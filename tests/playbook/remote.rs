//! Tests of `remote`: steps on another machine, through a real `ssh` and `sshd`.

use nix::sys::signal::Signal;

use crate::support::docker::{PYTHON, SHELL, engine};
use crate::support::remote::RemoteMachine;
use crate::support::{Project, eventually, repository};

/// A remote machine, and a project whose steps run there by default.
struct Fixture {
    machine: RemoteMachine,
    project: Project,
}

fn remote_project(steps: &str) -> Result<Fixture, String> {
    let machine = RemoteMachine::start()?;
    let project = machine.configure(Project::new(&format!("remote: far\n{steps}")));
    Ok(Fixture { machine, project })
}

const DOUBLE: &str = "import os\n#[playbook(double)]\ndef double(ctx):\n    print(os.getuid())\n    return {'n': ctx.n * 2}\n";

#[test]
fn every_kind_of_step_runs_remotely_over_one_connection() {
    let Fixture { machine, project } = need!(remote_project(
        r"
whitelist: [../code/f.py]
plugins: {g: ../greet.wasm}
steps:
- {id: a, action: double, n: 21}
- {action: g.hello, who: 'No. ${{ steps.a.n }}'}
- {id: b, run: 'cat in; echo [1, 2.5] >$PLAYBOOK_OUTPUT', matrix: {i: [1, 2]}}
- {remote: false, run: 'echo $UID ${{ steps.b[1].result[1] * 2 }}'}
- {run: '! ls ${{ here }} && ! ls ${{ checkout }}/src && exit 7'}"
    ));
    project.write("in", "sent\n");
    project.write("../code/f.py", DOUBLE);
    let checkout = repository("");
    std::fs::copy(checkout.join("plugins/dist/greet.wasm"), project.path("../greet.wasm")).unwrap();
    let command = format!(
        "p.yml -j1 -s here={} -s checkout={}",
        project.path("").display(),
        checkout.display()
    );
    let first = project.run(&command).code(4).err_has(&["Sending playbook itself", "code 7"]);
    assert_eq!(
        first.out.replace("Hello from the sandbox, ", ""),
        format!("{}\nNo. 42!\nsent\nsent\n0 5.0\n", machine.uid)
    );
    assert_eq!(machine.ssh_pids().len(), 1);
    project.run(&command).code(4).out(&first.out).err_lacks("Sending").err_lacks("Sent");
    assert_eq!(
        machine.shell("stat -c %a .cache/playbook/bin; ls .cache/playbook/bin | wc -l"),
        "700\n1\n"
    );
    machine.wait_until_idle();
}

#[test]
fn only_changed_files_that_git_does_not_ignore_are_uploaded() {
    let Fixture { machine: _machine, project } = need!(remote_project(
        "steps: [{run: 'find . ! -type d -printf \"%P %y %m\\n\" | sort; cat a'}]"
    ));
    project.shell(
        "umask 022; git init -q; printf '*.log\\nbig/\\n' >.gitignore; mkdir big sub; echo 1 >a; chmod 644 p.yml
         touch x.log kept.log big/file 'sub/b c'; chmod 755 'sub/b c'; ln -s a link; git add -f kept.log",
    );
    let all = ".gitignore f 644\na f 644\nkept.log f 644\nlink l 777\np.yml f 644\nsub/b c f 755\n";
    project.ok().out(&format!("{all}1\n")).err_has(&["Sent 5 files"]);
    project.ok().err_lacks("Sent");
    project.shell("cp -p a ../old; echo 2 >a; touch -r ../old a; rm -r sub");
    project
        .ok()
        .out(&format!("{}2\n", all.replace("sub/b c f 755\n", "")))
        .err_has(&["Sent 1 file to far (2 B)"]);

    project.write(
        "p.yml",
        "remote: far
steps:
- run: echo spoiled >a; echo made >there
- {remote: false, run: echo new >here}
- {run: cat here there big/file, sources: big/*}",
    );
    project.ok().out("new\nmade\n");
    assert!(!project.has("there"));
    project.write("p.yml", "remote: far\nsteps: [{run: cat a}]");
    project.ok().out("2\n");
}

#[test]
fn remote_output_is_live_and_generated_files_are_downloaded() {
    let Fixture { machine, project } = need!(remote_project("
steps:
- run: echo waiting; until test -e ~/go; do sleep 0.05; done; mkdir out; head -c 9000000 /dev/urandom >out/big; md5sum out/big >sum
  generates: [out/*, sum]
- {remote: false, run: md5sum -c sum}
- {id: last, run: echo why >log; false, artifacts: log}"));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    machine.shell("touch go");
    running.wait().code(4).out("waiting\nout/big: OK\n");
    assert_eq!(project.shell("find . -name log -exec cat {} +"), "why\n");
    project.fails(4).out("out/big: OK\n").err_has(&["up to date"]).err_lacks("MiB");
}

#[test]
fn only_files_that_a_remote_step_has_changed_are_downloaded() {
    let Fixture { machine: _machine, project } = need!(remote_project(""));
    let step = |script: &str| {
        let generates = format!("[out, way/x, disk, {}]", project.path("whole").display());
        project.write("p.yml", format!("remote: far\nsteps: [{{run: 'mkdir -p out disk; touch way/x whole; {script}', generates: {generates}}}]"));
        project.run("p.yml")
    };
    project.shell("printf 'out\\ndisk\\n' >.gitignore; mkdir real ../disk; ln -s real way; ln -s ../disk disk");
    step("echo 1 >out/a; mkdir out/empty; echo 2 >disk/b; ln -s a out/near; ln -s /etc out/away")
        .code(0)
        .err_has(&["The link out/away stays on far"]);
    let check =
        "test -L way -a -L disk -a -f real/x -a -f whole -a -d out/empty; cat out/near ../disk/b";
    assert_eq!(project.shell(check), "1\n2\n");

    project.write("out/a", "edited\n");
    step("test ! -e out/a; echo 3 >out/c").code(0);
    assert_eq!(project.shell("cat out/a out/c"), "edited\n3\n");
    step("echo 4 >out/d; chmod 0 out/d").code(1).err_has(&["cannot be brought back", "out/d"]);
    step("rm -f out/d; mkdir out/e; echo 5 >out/e/f; chmod 444 out/e")
        .code(1)
        .err_has(&["cannot be brought back", "out/e/f"]);
}

/// A script that says `started`, and then waits until the remote home has a file called `go`.
const UNTIL_GO: &str = "echo started; until [ -e ~/go ]; do sleep 0.05; done";

#[test]
fn a_generated_file_never_replaces_an_edit_that_was_made_meanwhile() {
    let Fixture { machine, project } = need!(remote_project(&format!(
        "steps:\n- generates: [edited, created, equal, ignored, sent]\n  \
         run: echo far | tee edited created equal ignored >sent; {UNTIL_GO}"
    )));
    project.shell("echo ignored >.gitignore; echo old | tee edited equal ignored >sent");
    let mut running = project.start("p.yml");
    running.wait_for("started");
    project.shell("echo mine | tee edited >created; echo far >equal");
    machine.shell("touch go");
    running.wait().code(1).err_has(&["created has changed here", "holds for 1 more file"]);
    assert_eq!(
        project.shell("cat edited created equal ignored sent | xargs"),
        "mine mine far far far\n"
    );
    assert_eq!(project.shell("cat *.from-* | xargs"), "far far\n");

    project.ok();
    assert_eq!(project.shell("cat edited created | xargs"), "far far\n");
}

#[test]
fn an_earlier_output_that_a_remote_step_removes_is_removed_here_unless_it_is_edited() {
    let Fixture { machine, project } = need!(remote_project(&format!(
        "steps:\n- generates: [out]\n  \
         run: rm -rf out other; for n in $PARTS; do mkdir -p out/$n; touch out/$n/f; done; {UNTIL_GO}\n  \
         env: {{PARTS: '${{{{ parts }}}}'}}"
    )));
    project.shell("echo out >.gitignore; touch other");
    machine.shell("touch go");
    project.run("p.yml -s 'parts=kept edited purged stale'").code(0);
    machine.shell("rm go; find . -path '*/out/purged/f' -delete");
    let mut running = project.start("p.yml -s parts=kept");
    running.wait_for("started");
    project.write("out/edited/f", "mine");
    machine.shell("touch go");
    running.wait().code(0);
    let left = project.shell("ls -d other out/* out/*/* | xargs");
    let expected = "other out/edited out/edited/f out/kept out/kept/f out/purged out/purged/f\n";
    assert_eq!(left, expected);
}

#[test]
fn a_source_that_is_edited_during_a_remote_sweep_reaches_the_later_tasks() {
    let Fixture { machine, project } = need!(remote_project(&format!(
        "steps: [{{matrix: {{n: [1, 2]}}, sources: [in], run: 'cat in; {UNTIL_GO}'}}]"
    )));
    project.write("in", "old\n");
    let mut running = project.start("p.yml -j1");
    running.wait_for("started");
    project.write("in", "newer\n");
    machine.shell("touch go");
    running.wait().code(0).out("old\nstarted\nnewer\nstarted\n");
}

#[test]
fn parallel_remote_tasks_that_fill_one_folder_lose_no_file() {
    let Fixture { machine: _machine, project } = need!(remote_project(
        "
steps:
- matrix: {n: '${{ range(24) | list }}'}
  run: mkdir -p out; for i in $(seq 10); do echo $i; sleep 0.0$((RANDOM % 4)); done >out/${{ n }}
  generates: out/*"
    ));
    assert_eq!(project.run("p.yml -j6").code(0).err.matches("Sent ").count(), 1);
    assert_eq!(project.shell("cat out/* | wc -l"), "240\n");
}

#[test]
fn the_remote_workspace_keeps_what_a_resumed_run_needs_and_nothing_stale() {
    let Fixture { machine: _machine, project } = need!(remote_project(
        "
steps:
- run: echo trained >state; chmod 555 d
- run: cat state; ls d; test -e d/ok"
    ));
    project.shell("mkdir d; echo initial >state; touch d/data d/$'\\xff'");
    project.fails(4);
    project.shell("echo data >.gitignore; echo new >d/data; rm d/$'\\xff'; touch d/ok");
    project.run("p.yml --resume").code(0).out("trained\nok\n");
}

#[test]
fn a_remote_step_uses_the_remote_machines_engine_and_gpus() {
    need!(engine());
    let Fixture { machine, project } = need!(remote_project(&format!(
        "whitelist: [f.py]
steps:
- {{action: double, n: 1, docker: {PYTHON}}}
- {{run: cat in /data/own, docker: {{image: {SHELL}, volumes: ['~/data:/data']}}}}
- {{run: echo $CUDA_VISIBLE_DEVICES, resources: {{gpus: 2}}}}"
    )));
    project.write("f.py", DOUBLE);
    project.write("in", "sent\n");
    let uid = machine.uid;
    machine.shell(&format!(
        "mkdir bin data; echo theirs >data/own; printf '#!/bin/sh\\necho 0, GPU-a{uid}; echo 1, GPU-b{uid}' >bin/nvidia-smi; chmod +x bin/*"
    ));
    machine.add_to_profile("PATH=~/bin:$PATH");
    project.ok().out(&format!("{uid}\nsent\ntheirs\n0,1\n"));
    assert_eq!(machine.container_count(), 0);

    let guard = |deny: &str| {
        format!("volume_policies: [{{src: 'bundled:mount-guard', config: {{deny: ['{deny}']}}}}]")
    };
    let theirs = machine.path("home/data").display().to_string();
    project.under(&guard(&theirs)).code(5).out(&format!("{uid}\n")).err_has(&[&theirs]);
    let calls = machine.ssh_pids();
    project.under(&guard(&project.path("").display().to_string())).code(5).out("");
    assert_eq!(machine.ssh_pids(), calls);
}

#[test]
fn a_remote_steps_secret_is_in_no_file_and_on_no_command_line() {
    let Fixture { machine, project } = need!(remote_project(
        "
secrets: {token: {file: token}}
steps:
- run: echo $T ${#T}; until test -e ~/go; do sleep 0.05; done
  env: {T: '${{ secrets.token }}'}"
    ));
    project.write("token", "hush-hush-far");
    let mut running = project.start("p.yml");
    running.wait_for(" 13");
    assert!(!machine.shell("ps -eww -o args").contains("hush-hush-far"));
    assert_eq!(machine.shell("grep -rl hush-hush-far . || true; touch go"), "");
    running.wait().code(0).out("*** 13\n");
}

const STUCK: &str = "echo waiting; test -e again || exec sleep 1000";

/// Starts one step directly on the remote machine and one in a container there, and breaks the
/// connection by sending `signal` to `ssh`.
fn assert_survives_a_lost_connection(signal: Signal) {
    need!(engine());
    let Fixture { machine, project } = need!(remote_project(&format!(
        "steps:
- {{id: first, run: echo once}}
- {{id: a, run: '{STUCK}', needs: first}}
- {{id: b, run: '{STUCK}', needs: first, docker: {{image: {SHELL}, services: {{db: {{image: {SHELL}, command: sleep 1000}}}}}}}}"
    )));
    let project = project.env("PLAYBOOK_PULSE", "2s");
    let running = project.start("p.yml -j2");
    eventually("both steps", || running.so_far().out.matches("waiting").count() == 2);
    assert!(machine.container_count() >= 2);
    machine.signal_ssh(signal);
    if signal == Signal::SIGSTOP {
        // The driver is stopped too, so that the agent can only notice the missing heartbeats.
        running.signal(Signal::SIGSTOP);
        machine.wait_until_idle();
        running.signal(Signal::SIGCONT);
    }
    running.wait().code(1).err_has(&["the connection to far is lost", "--resume"]);
    machine.wait_until_idle();
    assert_eq!(machine.container_count(), 0);

    project.write("again", "");
    let out = project.run("p.yml --resume").code(0).out;
    assert!(!out.contains("once") && out.matches("waiting").count() == 2, "{out}");
}

#[test]
fn a_cut_connection_leaves_nothing_running_and_the_run_can_be_resumed() {
    assert_survives_a_lost_connection(Signal::SIGKILL);
}

#[test]
fn a_silent_connection_leaves_nothing_running_and_the_run_can_be_resumed() {
    assert_survives_a_lost_connection(Signal::SIGSTOP);
}

#[test]
fn a_retry_reconnects_after_a_lost_connection() {
    let Fixture { machine, project } =
        need!(remote_project(&format!("steps: [{{run: '{STUCK}', retry: 1}}]")));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    project.write("again", "");
    machine.signal_ssh(Signal::SIGKILL);
    running.wait().code(0).out("waiting\nwaiting\n");
    assert_eq!(machine.ssh_pids().len(), 2);
}

#[test]
fn an_interrupt_reaches_a_remote_step_and_keeps_the_connection_for_finally() {
    let Fixture { machine, project } = need!(remote_project(
        "steps: [{run: 'trap \"echo caught; exit 1\" TERM; echo waiting; sleep 1000 & wait'}]\nfinally: [{run: echo tidy}]"
    ));
    let mut running = project.start("p.yml");
    running.wait_for("waiting");
    // A terminal sends SIGINT to both `ssh` and playbook.
    machine.signal_ssh(Signal::SIGINT);
    running.signal(Signal::SIGINT);
    running.wait().code(130).out("waiting\ncaught\ntidy\n");
    assert_eq!(machine.ssh_pids().len(), 1);
    machine.wait_until_idle();
}

#[test]
fn the_users_ssh_configuration_and_ssh_options_apply() {
    let Fixture { machine, project } = need!(remote_project("steps: [{run: echo $PROOF}]"));
    let known = std::fs::read(machine.path("known")).unwrap();
    std::fs::write(machine.path("known"), "").unwrap();
    project.fails(1).err_has(&["cannot work on far", "Host key verification failed"]);
    std::fs::write(machine.path("other"), known).unwrap();
    let option = format!("UserKnownHostsFile={}", machine.path("other").display());
    project.write(
        "p.yml",
        format!("remote: {{host: far, ssh_options: [{option}]}}\nsteps: [{{run: whoami}}]"),
    );
    project.ok().out("far\n");
}

#[test]
fn a_remote_name_is_never_an_ssh_option_and_is_subject_to_the_policy() {
    let Fixture { machine, project } = need!(remote_project(""));
    let step = |remote: &str| {
        project.write(
            "p.yml",
            format!("steps:\n- {{id: a, run: 'echo host=$H >$PLAYBOOK_OUTPUT', env: {{H: '${{{{ h }}}}'}}}}\n- {{run: echo ran, remote: {remote}}}\nh: far"),
        );
    };
    for (remote, message) in [
        ("'-oProxyCommand=touch made'", "no machine's name"),
        ("me@-v", "no machine's name"),
        ("'far;ls'", "no machine's name"),
        ("'far:22'", "[-p, PORT]"),
        ("{host: far, ssh_options: [other]}", "no option of `ssh`"),
        ("{host: far, ssh_options: [-p]}", "lacks its value"),
        ("{host: far, ssh_options: [-vN]}", "no way to run"),
    ] {
        step(remote);
        project.fails(3).errors(1).err_has(&["p.yml:3", message]);
    }
    step("far");
    project
        .under("remote_hosts: ['*.lab.example']")
        .code(5)
        .err_has(&["`remote: far`", "policy.yml:1"]);
    step("'${{ steps.a.host }}'");
    project.under("remote_hosts: ['*.lab.example']").code(5).err_has(&["`remote: far`"]);
    project.run("p.yml -s h=-Fx").code(4).err_has(&["no machine's name"]);
    project.write(
        "p.yml",
        format!("remote: {{host: far, ssh_options: [-4]}}\nsteps: [{{run: x, docker: {SHELL}}}]"),
    );
    project.under("host_steps: false").code(5).err_has(&["`ssh_options`"]);
    project.write("p.yml", "remote: far@FAR\nsteps: [{run: echo ran}]");
    project.under("host_steps: false").code(5);
    assert_eq!(machine.ssh_pids(), [0; 0]);
    project.under("remote_hosts: ['f*']").code(0).out("ran\n");
}

#[test]
fn a_remote_step_has_the_variables_of_a_login_whatever_else_the_profile_does() {
    let Fixture { machine, project } =
        need!(remote_project("steps: [{run: 'python3; early; printenv SITE'}]"));
    machine.shell(
        "mkdir conda early; echo 'echo conda' >conda/python3; echo 'echo early' >early/early; chmod +x conda/* early/*
        printf '%s\\n' 'echo Hello; read answer; case $- in *i*) PATH=$HOME/conda:$PATH ;; esac; export SITE=\"a  b\"' >.bash_profile",
    );
    machine.add_to_profile("PATH=$HOME/early:$PATH");
    project.ok().out("conda\nearly\na  b\n").err_lacks("WARN");
    machine.shell("echo 'export SITE=other; exec sh' >.bash_profile");
    project.write("p.yml", "steps: [{remote: far, run: 'echo ${SITE-unset}'}]");
    project.ok().out("other\n");
    machine.shell("echo exit >.bash_profile");
    project.ok().out("unset\n").err_has(&["lack the PATH and variables of a login"]);
}

#[test]
fn ssh_settings_for_interactive_logins_do_not_break_a_remote_step() {
    let Fixture { machine, project } = need!(remote_project("steps: [{run: echo there}]"));
    // The forward must fail, since the SSH server itself listens on that port.
    let busy = format!("LocalForward 127.0.0.1:{} 127.0.0.1:1", machine.uid);
    machine.shell(&format!(
        "printf '%s\\n' 'RemoteCommand tmux' 'ExitOnForwardFailure yes' '{busy}' >>../ssh_config"
    ));
    project.ok().out("there\n");
}

#[test]
fn a_remote_cache_folder_that_forbids_execution_is_named_in_the_error() {
    let Fixture { machine, project } = need!(remote_project("steps: [{run: echo there}]"));
    project.ok();
    machine.shell("chmod a-x .cache/playbook/bin/*/*");
    project.fails(1).err_has(&["XDG_CACHE_HOME"]);
}
