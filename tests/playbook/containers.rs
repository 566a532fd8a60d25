//! Tests of steps that run in containers, on a real engine.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;

use indoc::{formatdoc, indoc};
use nix::sys::signal::Signal;

use crate::support::docker::{Image, PYTHON, SHELL, docker, engine};
use crate::support::{Project, eventually, free_port};

/// Creates a project whose one step runs `script` in the shell image, with more `docker` keys.
fn in_container(keys: &str, script: &str) -> Project {
    let script = script.replace('\n', "\n    ");
    Project::new(&format!("steps:\n- docker: {{image: {SHELL}, {keys}}}\n  run: |\n    {script}\n"))
}

#[test]
fn a_function_runs_in_a_container_with_the_containers_context() {
    need!(engine());
    let code = "import os\n#[playbook(f)]\ndef f(ctx): print(ctx.who, ctx.get('docker-step'), os.path.exists('/.playbook'))\n";
    let project = Project::python(
        code,
        &formatdoc! {"
        who: host
        docker: {{image: {PYTHON}, vars: {{who: container}}}}
        steps: [{{action: f, docker: null}}, {{action: f}}]
    "},
    );
    project
        .ok()
        .out("host None False\ncontainer 1 True\n")
        .err_has(&[&format!("INFO Entering Docker: {PYTHON}")]);
    project.left_nothing();
}

#[test]
fn python_behaves_in_a_container_as_on_the_host() {
    need!(engine());
    let code = indoc! {r#"
        import atexit, multiprocessing
        #[playbook(f)]
        def f(ctx):
            atexit.register(print, "at exit")
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(len(ctx.big), pool.map(abs, [-1]), "é")
            raise ValueError("inside")
    "#};
    Project::python(
        code,
        &format!("big: {}\nsteps: [{{action: f, docker: {PYTHON}}}]", "x".repeat(3_000_000)),
    )
    .fails(4)
    .out("3000000 [1] é\nat exit\n")
    .err_has(&["current-ro/f.py\", line 7", "ValueError: inside"]);
}

#[test]
fn a_containers_output_and_exit_code_arrive_unchanged() {
    need!(engine());
    let project = in_container("", "cat data; echo warned >&2; exit 42");
    let data: Vec<u8> =
        (0..20_000_000_u32).map(|n| n.wrapping_mul(2_654_435_761).to_be_bytes()[0]).collect();
    project.write("data", &data);
    assert!(project.fails(4).err_has(&["warned\n", "exit code 42"]).bytes == data);
    project.left_nothing();
}

#[test]
fn a_container_step_has_no_capabilities_and_a_read_only_workspace() {
    need!(engine());
    let project = in_container(
        "",
        "echo $(grep -e CapBnd -e NoNewPrivs /proc/self/status)\nbasename $PWD\ntouch /.playbook/bin/playbook || touch new",
    );
    project
        .fails(4)
        .out("CapBnd: 0000000000000000 NoNewPrivs: 1\ncurrent-ro\n")
        .err_has(&["`workspace: rw`"]);
    assert!(!project.has("new"));
}

#[test]
fn the_workspace_can_be_writable_partly_writable_or_absent() {
    need!(engine());
    let project = in_container("workspace: {mode: rw, at: /src}", "pwd; touch new");
    project.ok().out("/src\n");
    assert!(project.has("new"));
    let project = in_container(
        "workspace: {writable: [out/a]}",
        "touch out/a/new; touch out/new || echo refused",
    );
    project.ok().out("refused\n");
    assert!(project.has("out/a/new"));
    in_container("workspace: none", "pwd; test ! -e /home").ok().out("/\n");
}

#[test]
fn volumes_are_read_only_unless_marked_rw() {
    need!(engine());
    let name = format!("playbook-test-{}", free_port());
    let volumes = format!(
        "volumes: ['./a, b:c:/data', '~/h:/z:z', './made/out:/out:rw', './h/f:/file', '{name}:/named']"
    );
    let project = in_container(
        &volumes,
        "cat /data/f /z/f /file\nfor d in data z named out; do touch /$d/new || echo $d; done",
    )
    .file("a, b:c/f", "one ")
    .file("h/f", "two ");
    let home = project.path("");
    let run = project.env("HOME", &home).run("p.yml");
    docker(&["volume", "rm", &name]);
    run.code(0).out("one two two data\nz\nnamed\n");
}

#[test]
fn a_missing_volume_source_is_reported_when_its_step_starts() {
    need!(engine());
    let step =
        |source| format!("{{run: ls /d, docker: {{image: {SHELL}, volumes: ['./{source}:/d']}}}}");
    let project = Project::new(&format!(
        "steps: [{{run: mkdir made; touch made/f}}, {}, {}]",
        step("made"),
        step("absent")
    ));
    project.fails(3).out("f\n").errors(1).err_has(&["./absent does not exist"]);
    assert!(!project.has("absent"));
}

#[test]
fn a_container_step_runs_as_the_caller_with_a_writable_home() {
    need!(engine());
    let project = in_container(
        "volumes: ['./out:/out:rw']",
        "id -u; id -g; touch /out/new ~/new; ls ~/current-ro/p.yml >/dev/null || test $HOME = /root",
    );
    let (uid, gid) = (nix::unistd::geteuid(), nix::unistd::getegid());
    project.ok().out(&format!("{uid}\n{gid}\n"));
    if uid.is_root() {
        // This run is by a user who has an account neither on the host nor in the image.
        let printed = project.shell(
            "rm -r out; chown 54321 .; cp $PLAYBOOK ../playbook
             env -u USER setpriv --reuid 54321 --regid 54320 --groups $(stat -Lc %g /var/run/docker.sock) ../playbook p.yml",
        );
        assert_eq!(printed, "54321\n54320\n");
        assert_eq!(project.path("out/new").metadata().unwrap().uid(), 54321);
    }
}

#[test]
fn variables_reach_a_container_step_but_are_hidden_from_docker_inspect() {
    need!(engine());
    let project = Project::new(&formatdoc! {"
        env: {{C: from-env}}
        steps:
        - run: echo $A $PASSED ${{ABSENT-unset}} ${{OTHER-unset}} $C; until test -e go; do sleep 0.05; done
          docker: {{image: {SHELL}, environment: [A=hush=1, PASSED, ABSENT, C=loses]}}
        - run: echo $A $PASSED; basename $PWD
          cwd: sub
          docker: {{image: {SHELL}, environment: {{A: 3.10, PASSED: }}}}
    "})
    .file("sub/x", "")
    .env("PASSED", "hush-2")
    .env("OTHER", "x");
    let mut run = project.start("p.yml");
    run.wait_for("\n");
    let inspected = docker(&["inspect", &project.containers("-q")[0]]);
    project.write("go", "");
    run.wait().code(0).out("hush=1 hush-2 unset unset from-env\n3.10 hush-2\nsub\n");
    assert!(!inspected.contains("hush") && inspected.contains("\"Type\": \"none\""), "{inspected}");
}

#[test]
fn ports_are_published_from_a_private_network() {
    need!(engine());
    let port = free_port();
    let project = in_container(
        &format!("ports: ['127.0.0.1:{port}:8000']"),
        "grep -c host.docker.internal /etc/hosts; nc -l -p 8000 -e echo served",
    );
    let run = project.start("p.yml");
    eventually("an answer", || {
        let mut answer = String::new();
        let _ = TcpStream::connect(("127.0.0.1", port))
            .and_then(|mut stream| stream.read_to_string(&mut answer));
        answer == "served\n"
    });
    run.wait().code(0).out("1\n").err_has(&[&format!("8000/tcp at 127.0.0.1:{port}")]);
    project.left_nothing();

    let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
    project.fails(1).errors(1).err_has(&["already in use", "`ports`"]);
    project.left_nothing();
}

#[test]
fn a_container_without_ports_uses_the_hosts_network() {
    need!(engine());
    let ours = std::fs::read_link("/proc/self/ns/net").unwrap();
    in_container("", "readlink /proc/self/ns/net").ok().out(&format!("{}\n", ours.display()));
}

#[test]
fn code_outside_the_workspace_is_mounted() {
    need!(engine());
    Project::new("")
        .file("../my flow/p.yml", format!("whitelist: [{{src: src/f.py, sys_path: lib}}]\nsteps: [{{action: f, docker: {PYTHON}}}]"))
        .file("../my flow/src/f.py", "import os, near, far\n#[playbook(f)]\ndef f(ctx): print(near.A, far.A, os.access(__file__, os.W_OK))\n")
        .file("../my flow/src/near.py", "A = 1")
        .file("../my flow/lib/far.py", "A = 2")
        .run("'../my flow/p.yml'")
        .code(0)
        .out("1 2 False\n");
}

#[test]
fn the_images_entrypoint_is_bypassed_and_its_variables_kept() {
    need!(engine());
    let project = Project::new("").file("root/foreign.so", "not for our libc");
    let image = Image::shell_with(
        &project,
        &["ENTRYPOINT [\"false\"]", "CMD [\"x\"]", "USER 77", "ENV LD_PRELOAD=/foreign.so"],
    );
    project.write(
        "p.yml",
        format!("steps: [{{run: echo $LD_PRELOAD; id -u, docker: {}}}]", image.name),
    );
    project.ok().out(&format!("/foreign.so\n{}\n", nix::unistd::geteuid()));
}

#[test]
fn a_missing_interpreter_shell_or_image_is_named_in_the_error() {
    need!(engine());
    let code = "#[playbook(f)]\ndef f(ctx): pass\n";
    for (step, message) in [
        (format!("action: f, docker: {SHELL}"), "no Python"),
        ("run: echo, docker: scratch".into(), "no shell"),
        (
            "run: echo, docker: {image: playbook-test/absent, pull: never}".into(),
            "playbook-test/absent is not on this machine",
        ),
    ] {
        let project = Project::python(code, &format!("steps: [{{{step}}}]"));
        project.fails(1).errors(1).err_has(&[message]).err_lacks("== Output");
        project.left_nothing();
    }
}

#[test]
fn an_unreachable_engine_is_reported_with_its_address() {
    let project = in_container("", "echo here");
    let meta =
        format!("docker/contexts/meta/{}/meta.json", playbook_protocol::Digest::of(b"other"));
    let project = project
        .file("docker/config.json", r#"{"currentContext": "other"}"#)
        .file(&meta, r#"{"Endpoints": {"docker": {"Host": "unix:///nowhere/context.sock"}}}"#)
        .env("DOCKER_CONFIG", "docker")
        .env("DOCKER_CONTEXT", "")
        .env("DOCKER_HOST", "");
    project
        .fails(1)
        .errors(1)
        .err_has(&["no Docker engine answers at unix:///nowhere/context.sock", "--no-docker"]);
    project.run("p.yml --no-docker").code(0).out("here\n");
    let address = format!("tcp://127.0.0.1:{}", free_port());
    project.env("DOCKER_HOST", &address).fails(1).errors(1).err_has(&[&address, "refused"]);
}

#[test]
fn a_signal_reaches_a_container_step_and_its_container_is_removed() {
    need!(engine());
    for (handler, signals) in [("echo saved; exit", 1), ("echo saved", 2)] {
        let project = in_container(
            "",
            &format!("trap '{handler}' TERM; echo up; while :; do sleep 0.05 || :; done"),
        );
        let mut run = project.start("p.yml");
        run.wait_for("up");
        for _ in 0..signals {
            run.signal(Signal::SIGINT);
            run.wait_for("saved");
        }
        run.wait().code(130);
        project.left_nothing();
    }
}

#[test]
fn a_signal_while_the_container_starts_leaves_nothing() {
    need!(engine());
    let project = in_container("ports: ['127.0.0.1::80']", "sleep 600");
    for delay in [20, 50, 100, 200, 400] {
        let run = project.start("p.yml");
        std::thread::sleep(std::time::Duration::from_millis(delay));
        run.signal(Signal::SIGTERM);
        assert!(matches!(run.wait().status, Some(143) | None));
        project.left_nothing();
    }
}

#[test]
fn a_container_step_stops_by_itself_if_playbook_is_killed() {
    need!(engine());
    let project = in_container("", "echo up; sleep 600").apart_from_other_runs();
    let mut run = project.start("p.yml");
    run.wait_for("up");
    let container = project.containers("-q").remove(0);
    run.signal(Signal::SIGKILL);
    eventually("the container's end", || project.containers("-q").is_empty());
    docker(&["rm", "-f", &container]);
}

#[test]
fn a_container_that_is_killed_from_outside_fails_its_step() {
    need!(engine());
    let project = in_container("", "echo up; sleep 600");
    let mut run = project.start("p.yml");
    run.wait_for("up");
    docker(&["kill", &project.containers("-q")[0]]);
    run.wait().code(1).errors(1).err_has(&["stopped with exit code 137"]);
    project.left_nothing();
}

#[test]
fn large_output_of_a_container_step_arrives_intact() {
    need!(engine());
    let project = Project::new(&format!("steps: [{{run: dd if=data bs=1M, docker: {SHELL}}}]"));
    project.shell("head -c 30000000 /dev/urandom >data; $PLAYBOOK p.yml | cmp - data");
}

#[test]
fn processes_left_in_a_container_are_killed_before_the_next_step() {
    need!(engine());
    let project = Project::new(&formatdoc! {"
        steps:
        - run: setsid sh -c 'while :; do echo >>count; done' >/dev/null 2>&1 & until [ -s count ]; do :; done
          docker: {{image: {SHELL}, workspace: rw}}
        - run: cp count before; sleep 0.3; cmp count before
    "});
    project.ok();
}
