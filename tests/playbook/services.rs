//! `services`, and the networks that they are on.

use nix::sys::signal::Signal;

use crate::support::docker::{Image, SHELL, docker, engine};
use crate::support::{Project, eventually, free_port};

const SERVE: &str = "echo $WORD >/tmp/index.html; httpd -f -p $PORT -h /tmp";

/// `IMAGE` stands for the shell image.
fn with(services: &str, keys: &str, script: &str) -> Project {
    let docker = format!("docker: {{image: IMAGE, services: {{{services}}}, {keys}}}")
        .replace("IMAGE", SHELL);
    Project::new(&format!("{docker}\nsteps:\n- run: {script}"))
}

fn web(before: &str, port: u16, keys: &str) -> String {
    format!(
        "{{image: IMAGE, command: '{before}; {SERVE}', environment: {{WORD: served, PORT: {port}}}, {keys}}}"
    )
}

#[test]
fn each_starts_once_the_one_before_is_ready_and_is_known_by_name() {
    need!(engine());
    let back = web("sleep 1", 81, "ready: {port: 81}");
    let front = web(
        "WORD=$(wget -qO- back:81)+$(id -u); sleep 1",
        80,
        "ready: {run: 'wget -qO- 127.0.0.1'}",
    );
    let project = with(&format!("back: {back}, front: {front}"), "", "wget -qO- front");
    project.ok().out("served+0\n").err_has(&["The service front is ready"]);
    project.left_nothing();
}

#[test]
fn a_service_keeps_its_images_entrypoint_and_health_check() {
    need!(engine());
    let project = Project::new("");
    let changes = [
        r#"ENTRYPOINT ["sh", "-c"]"#,
        r#"CMD ["sleep 1; ls /home >/tmp/index.html 2>&1; chown 5 /tmp && httpd -f -h /tmp"]"#,
    ];
    let base = Image::shell_with(&project, &changes);
    let checked = Image(format!("{}-checked", base.0));
    project.shell(&format!(
        "id=$(docker create --health-cmd 'wget -qO- 127.0.0.1' --health-interval 200ms {}); docker commit $id {}; docker rm $id",
        base.0, checked.0
    ));
    with(&format!("web: {{image: {}, ready: healthcheck}}", checked.0), "", "wget -qO- web")
        .ok()
        .out("ls: /home: No such file or directory\n");
    with(&format!("web: {{image: {}, ready: healthcheck}}", base.0), "", "'true'")
        .fails(3)
        .err_has(&["no health check"]);
}

#[test]
fn one_that_never_gets_ready_fails_the_step_and_shows_its_log() {
    need!(engine());
    for (command, ready, said) in [
        ("sleep 600", "port: 80, timeout: 1s", "not ready after 1s: nothing listens on port 80"),
        ("sleep 600", "run: 'echo not yet; false', timeout: 3s", "its `run` fails (not yet)"),
        ("exit 7", "port: 80", "stopped with exit code 7 before it was ready"),
        ("exit 7", "run: 'false'", "stopped with exit code 7 before it was ready"),
    ] {
        let project = with(
            &format!(
                "db: {{image: IMAGE, command: 'echo bad config >&2; {command}', ready: {{{ready}}}}}"
            ),
            "",
            "echo ran",
        );
        project.fails(4).out("").errors(1).err_has(&[
            "the service `db`",
            said,
            "its log ends:",
            "bad config",
        ]);
        project.left_nothing();
    }
    with("db: {image: IMAGE, command: [absent]}", "", "echo ran")
        .fails(1)
        .err_has(&["the service `db` did not start"]);
}

#[test]
fn one_that_ends_during_the_step_is_reported() {
    need!(engine());
    with("db: {image: IMAGE, command: 'echo last words; exit 7'}", "", "sleep 2; false")
        .fails(4)
        .err_has(&["the service `db` stopped with exit code 7", "last words"]);
}

#[test]
fn they_can_be_on_the_hosts_network_or_on_one_of_the_users() {
    need!(engine());
    let port = free_port();
    let fetch = format!("wget -qO- web:{port}");
    let on_loopback = web("PORT=127.0.0.1:$PORT", port, &format!("ready: {{port: {port}}}"));
    with(&format!("web: {on_loopback}"), "network: host", &fetch).ok().out("served\n");

    let network = format!("playbook-test-{port}");
    docker(&["network", "create", &network]);
    let own = |keys: &str| {
        format!("web: {}", web("true", port, &format!("ready: {{port: {port}}}, {keys}")))
    };
    let joined = format!("network: {network}");
    let runs = [with(&own(""), &joined, &fetch), with(&own(&joined), "", &fetch)]
        .map(|project| project.run("p.yml"));
    docker(&["network", "rm", &network]);
    for run in runs {
        run.code(0).out("served\n");
    }
}

#[test]
fn one_that_writes_to_a_volume_gets_its_time_to_end_and_can_lend_it() {
    need!(engine());
    let service = r#"db: {image: IMAGE, volumes: ['./db:/db:rw'], impersonate: true, ready: {run: 'test -e /db/up'},
        command: 'trap "touch /db/saved; exit" TERM; touch /db/up; sleep 600 & wait'}"#;
    let project = with(&service.replace('\n', ""), "volumes_from: [db]", "ls /db");
    project.ok().out("up\n");
    assert!(project.has("db/saved"));
}

#[test]
fn nothing_stays_after_a_signal_and_clean_removes_only_what_a_killed_run_left() {
    need!(engine());
    let service = format!("web: {}", web("true", 80, "ready: {port: 80}"));
    let [killed, alive] =
        ["", "reuse: true"].map(|keys| with(&service, keys, "echo up; sleep 600"));
    let [mut victim, mut bystander] = [&killed, &alive].map(|project| project.start("p.yml"));
    victim.sees("up");
    bystander.sees("up");
    victim.signal(Signal::SIGKILL);
    victim.wait();
    eventually("a step that stops by itself", || killed.containers("-q").len() < 2);
    killed.run("clean").code(0);
    killed.left_nothing();
    assert_eq!(alive.containers("-q").len(), 2);
    bystander.signal(Signal::SIGHUP);
    bystander.wait().code(129);
    alive.left_nothing();

    let waiting = with("db: {image: IMAGE, command: sleep 600, ready: {port: 80}}", "", "'true'");
    let run = waiting.start("p.yml");
    eventually("a service", || run.so_far().err.contains("Starting the service"));
    run.signal(Signal::SIGINT);
    run.wait().code(130);
    waiting.left_nothing();
}
