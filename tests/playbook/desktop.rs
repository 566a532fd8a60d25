//! Tests of the parts of the user's session that a step can get: the display, the SSH agent, stdin
//! and the terminal.

use playbook_protocol::TerminalSize;

use crate::support::docker::{Image, PYTHON, SHELL, engine};
use crate::support::plugins::policy_denying;
use crate::support::{Project, Running, Terminal, eventually, installed};

#[test]
fn gui_gives_a_container_the_display_and_only_that_displays_cookie() {
    need!(engine().and(installed("Xvfb")).and(installed("xdpyinfo")));
    let project = Project::new("");
    let image = Image::with_programs(&project, "xdpyinfo xauth");
    let (ours, other) = ("1".repeat(32), "2".repeat(32));
    project.shell(&format!("touch server; xauth -f server add :0 . {ours}"));
    let mut command = project.command("Xvfb");
    command.args(["-displayfd", "1", "-auth", "server", "-nolisten", "tcp"]);
    let mut server = Running::start(command);
    server.wait_for("\n");
    let display = format!(":{}", server.so_far().out.trim());
    project.shell(&format!("touch ../cookies; xauth -f ../cookies add :999 . {other}; xauth -f ../cookies add {display} . {ours}"));
    let cookies = project.path("../cookies");
    let project = project.env("DISPLAY", &display).env("XAUTHORITY", cookies);

    let step = |keys: &str| {
        let script =
            "xdpyinfo | grep -c dimensions; xauth -in list | grep -o [12]*$; ls /tmp/.X11-unix";
        project.write(
            "p.yml",
            format!("steps: [{{run: '{script}', docker: {{image: {}, {keys}}}}}]", image.name),
        );
    };
    step("gui: true, network: none, impersonate: '1234'");
    project.ok().out(&format!("1\n{ours}\nX{}\n", &display[1..]));
    project.under(&policy_denying("/tmp/.X11-unix")).code(5);
    step("environment: [DISPLAY]");
    project.fails(4).err_has(&["unable to open display"]);
    step("gui: true");
    project.env("DISPLAY", "").fails(1).err_has(&["needs an X display"]);
    server.signal(nix::sys::signal::Signal::SIGTERM);
    server.wait();
}

#[test]
fn ssh_agent_offers_the_callers_keys() {
    need!(engine().and(installed("ssh-agent")));
    let project = Project::new("");
    let image = Image::with_programs(&project, "ssh-add");
    let socket = project.path("../agent");
    let mut command = project.command("ssh-agent");
    command.arg("-D").arg("-a").arg(&socket);
    let _agent = Running::start(command);
    eventually("an agent", || socket.exists());
    let project = project.env("SSH_AUTH_SOCK", &socket);
    project.shell("ssh-keygen -qt ed25519 -N '' -C the-key -f ../key; ssh-add ../key");
    project.write(
        "p.yml",
        format!("steps: [{{run: ssh-add -l, docker: {{image: {}, ssh_agent: true}}}}]", image.name),
    );
    assert!(project.ok().out.contains("the-key"));
    project.under(&policy_denying("../agent")).code(5);
    project.env("SSH_AUTH_SOCK", "").fails(1).err_has(&["needs a running agent"]);
}

#[test]
fn an_interactive_step_reads_a_pipe() {
    need!(engine());
    let project = Project::new(&format!(
        "steps:\n- {{run: wc -c, docker: {SHELL}}}\n- {{run: 'test ! -t 0; wc -c', docker: {{image: {SHELL}, interactive: true}}}}"
    ));
    assert_eq!(project.shell("head -c 5000000 /dev/zero | $PLAYBOOK p.yml"), "0\n5000000\n");
    project.write("p.yml", "steps: [{run: sleep 0.3; head -n1, timeout: 1ms}]");
    assert_eq!(project.shell("yes | $PLAYBOOK p.yml --interactive"), "y\n");
    project.write(
        "p.yml",
        format!("steps: [{{run: x}}, {{id: b, run: x, env: {{A: a}}, docker: {SHELL}}}]"),
    );
    assert_eq!(
        project.shell("echo 'echo $A $(ls); exit 9' | $PLAYBOOK shell p.yml b || echo $?"),
        "a p.yml\n9\n"
    );
}

#[test]
fn playbook_shell_has_a_terminal_that_resizes_and_handles_control_c() {
    need!(engine());
    for place in ["null", SHELL] {
        let project = Project::new(&format!(
            "steps: [{{run: x, docker: {place}, env: {{PS1: , HISTFILE: /dev/null}}}}]"
        ));
        let mut terminal = Terminal::start(&project, "shell p.yml 1");
        terminal.type_and_expect("", "Step 1");
        terminal.type_and_expect("echo $TERM $(stty size)\n", "vt100 30 100");
        let size = TerminalSize { rows: 40, columns: 120 };
        playbook_system::terminal::resize(&terminal.master, size).unwrap();
        terminal.type_and_expect("until stty size | grep 120; do sleep 0.1; done\n", "40 120");
        terminal.type_and_expect("sh -c 'echo sl\"\"eeping; exec sleep 600'\n", "sleeping");
        terminal.type_and_expect("\x03", "^C");
        terminal.type_and_expect("echo $((6 * 7)); exit 5\n", "42");
        assert_eq!(terminal.wait(), Some(5));
        project.left_nothing();
    }
}

#[test]
fn a_debugger_works_in_a_python_step() {
    need!(engine());
    let code = "#[playbook(f)]\ndef f(ctx):\n    breakpoint()\n    print('went', 'on')";
    for (keys, flag) in [
        (String::new(), " --interactive"),
        (format!("docker: {{image: {PYTHON}, interactive: true}}"), ""),
    ] {
        let project = Project::python(code, &format!("n: 21\nsteps: [{{action: f, {keys}}}]"));
        let mut terminal = Terminal::start(&project, &format!("p.yml{flag}"));
        terminal.type_and_expect("", "(Pdb)");
        terminal.type_and_expect("p ctx.n * 2\n", "42");
        terminal.type_and_expect("c\n", "went on");
        assert_eq!(terminal.wait(), Some(0));
    }
}
