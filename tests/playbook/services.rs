//! Tests of `docker.services`, and of the networks that services join.

use nix::sys::signal::Signal;

use crate::support::docker::{Image, SHELL, docker, engine};
use crate::support::{Project, eventually, free_port};

const SERVE: &str = "echo $WORD >/tmp/index.html; httpd -f -p $PORT -h /tmp";

/// Creates a project whose step runs `script` beside `services`. `IMAGE` stands for the shell
/// image.
fn with_services(services: &str, keys: &str, script: &str) -> Project {
    let docker = format!("docker: {{image: IMAGE, services: {{{services}}}, {keys}}}")
        .replace("IMAGE", SHELL);
    Project::new(&format!("{docker}\nsteps:\n- run: {script}"))
}

/// Returns a service that runs the command `before`, and then a web server on `port`.
fn web(before: &str, port: u16, keys: &str) -> String {
    format!(
        "{{image: IMAGE, command: '{before}; {SERVE}', environment: {{WORD: served, PORT: {port}}}, {keys}}}"
    )
}

#[test]
fn each_service_starts_once_the_previous_one_is_ready_and_is_reachable_by_name() {
    need!(engine());
    let back = web("sleep 1", 81, "ready: {port: 81}");
    let front = web(
        "WORD=$(wget -qO- back:81)+$(id -u); sleep 1",
        80,
        "ready: {run: 'wget -qO- 127.0.0.1'}",
    );
    let project = with_services(&format!("back: {back}, front: {front}"), "", "wget -qO- front");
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
    let checked = Image { name: format!("{}-checked", base.name) };
    project.shell(&format!(
        "id=$(docker create --health-cmd 'wget -qO- 127.0.0.1' --health-interval 200ms {}); docker commit $id {}; docker rm $id",
        base.name, checked.name
    ));
    with_services(
        &format!("web: {{image: {}, ready: healthcheck}}", checked.name),
        "",
        "wget -qO- web",
    )
    .ok()
    .out("ls: /home: No such file or directory\n");
    with_services(&format!("web: {{image: {}, ready: healthcheck}}", base.name), "", "'true'")
        .fails(3)
        .err_has(&["no health check"]);
}

#[test]
fn a_service_that_never_gets_ready_fails_the_step_and_its_log_is_shown() {
    need!(engine());
    for (command, ready, message) in [
        ("sleep 600", "port: 80, timeout: 5s", "not ready after 5s: nothing listens on port 80"),
        ("sleep 600", "run: 'echo not yet; false', timeout: 6s", "its `run` fails (not yet)"),
        ("exit 7", "port: 80", "stopped with exit code 7 before it was ready"),
        ("exit 7", "run: 'false'", "stopped with exit code 7 before it was ready"),
    ] {
        let project = with_services(
            &format!(
                "db: {{image: IMAGE, command: 'echo bad config >&2; {command}', ready: {{{ready}}}}}"
            ),
            "",
            "echo ran",
        );
        project.run("p.yml --json events --junit junit").code(4).out("").errors(1).err_has(&[
            "the service `db`",
            message,
            "\n  its log ends:\n  | bad config\n",
        ]);
        assert!(project.read("events").contains(r#""hints":["its log ends:\nbad config"]"#));
        assert!(project.read("junit").contains("bad config"));
        project.left_nothing();
    }
    with_services("db: {image: IMAGE, command: [absent]}", "", "echo ran")
        .fails(1)
        .err_has(&["the service `db` did not start"]);
}

#[test]
fn a_service_that_exits_during_the_step_is_reported() {
    need!(engine());
    let project = with_services(
        "db: {image: IMAGE, command: 'echo last words; exit 7'}",
        "",
        "echo up; until test -e go; do sleep 0.02; done; false",
    );
    let mut running = project.start("p.yml");
    running.wait_for("up");
    eventually("the service's end", || project.containers("-q").len() == 1);
    project.write("go", "");
    running.wait().code(4).err_has(&["the service `db` stopped with exit code 7", "last words"]);
}

#[test]
fn services_can_use_the_hosts_network_or_a_user_defined_network() {
    need!(engine());
    let port = free_port();
    let fetch = format!("wget -qO- web:{port}");
    let on_loopback = web("PORT=127.0.0.1:$PORT", port, &format!("ready: {{port: {port}}}"));
    with_services(&format!("web: {on_loopback}"), "network: host", &fetch).ok().out("served\n");

    let network = format!("playbook-test-{port}");
    docker(&["network", "create", &network]);
    let own = |keys: &str| {
        format!("web: {}", web("true", port, &format!("ready: {{port: {port}}}, {keys}")))
    };
    let joined = format!("network: {network}");
    let runs = [with_services(&own(""), &joined, &fetch), with_services(&own(&joined), "", &fetch)]
        .map(|project| project.run("p.yml"));
    docker(&["network", "rm", &network]);
    for run in runs {
        run.code(0).out("served\n");
    }
}

#[test]
fn a_service_with_a_writable_volume_stops_gracefully_and_can_share_the_volume() {
    need!(engine());
    let service = r#"db: {image: IMAGE, volumes: ['./db:/db:rw'], impersonate: true, ready: {run: 'test -e /db/up'},
        command: 'trap "touch /db/saved; exit" TERM; touch /db/up; sleep 600 & wait'}"#;
    let project = with_services(&service.replace('\n', ""), "volumes_from: [db]", "ls /db");
    project.ok().out("up\n");
    assert!(project.has("db/saved"));
}

#[test]
fn a_container_that_is_exiting_or_being_removed_is_removed_with_its_network() {
    for error in [
        "Could not kill running container 1f, cannot remove - Container 1f is not running",
        "removal of container 1f is already in progress",
    ] {
        let project = with_services("db: {image: IMAGE, command: sleep 600}", "", "'true'");
        let project = need!(project.recorded()).file("../proxy/delete.txt", error);
        project.ok().err_lacks("WARN");
        assert!(!project.has("../proxy/delete.txt"));
        project.left_nothing();
    }
}

#[test]
fn an_anonymous_volume_that_a_service_shares_is_removed() {
    need!(engine());
    let image = Image::shell_with(&Project::new(""), &["VOLUME /data"]);
    let db = &format!("db: {{image: {}, command: 'true'}}", image.name);
    let script = "echo up; until test -e go; do sleep 0.02; done";
    let project = with_services(db, "volumes_from: [db]", script);
    let mut running = project.start("p.yml");
    running.wait_for("up");
    let step = &project.containers("-aq")[0];
    let volume = docker(&["inspect", "-f", "{{range .Mounts}}{{.Name}}{{end}}", step]);
    project.write("go", "");
    running.wait().code(0);
    assert_eq!(volume.trim().len(), 64, "{volume}");
    assert!(!docker(&["volume", "ls", "-q"]).contains(volume.trim()));
}

#[test]
fn a_signal_removes_all_services_and_clean_removes_only_those_of_a_killed_run() {
    need!(engine());
    let service = format!("web: {}", web("true", 80, "ready: {port: 80}"));
    let [killed, alive] =
        ["", "reuse: true"].map(|keys| with_services(&service, keys, "echo up; sleep 600"));
    let [mut victim, mut bystander] = [&killed, &alive].map(|project| project.start("p.yml"));
    victim.wait_for("up");
    bystander.wait_for("up");
    victim.signal(Signal::SIGKILL);
    victim.wait();
    eventually("a step that stops by itself", || killed.containers("-q").len() < 2);
    killed.run("clean").code(0);
    killed.left_nothing();
    assert_eq!(alive.containers("-q").len(), 2);
    bystander.signal(Signal::SIGHUP);
    bystander.wait().code(129);
    alive.left_nothing();

    let waiting =
        with_services("db: {image: IMAGE, command: sleep 600, ready: {port: 80}}", "", "'true'");
    let run = waiting.start("p.yml");
    eventually("a service", || run.so_far().err.contains("Starting the service"));
    run.signal(Signal::SIGINT);
    run.wait().code(130);
    waiting.left_nothing();
}
