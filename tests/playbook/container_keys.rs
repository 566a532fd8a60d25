//! Tests of the less common keys of `docker`, on a real engine. `containers` tests the basic keys.

use crate::support::docker::{Image, PYTHON, SHELL, docker, engine};
use crate::support::{Finished, Project};

fn with_docker_keys(keys: &str, script: &str) -> Project {
    Project::new(&format!("docker: {{image: {SHELL}, {keys}}}\nsteps:\n- run: |\n    {script}"))
}

fn unique_name(project: &Project) -> String {
    project.path("..").canonicalize().unwrap().file_name().unwrap().to_string_lossy().into_owned()
}

#[test]
fn each_docker_key_takes_effect_in_the_container() {
    need!(engine());
    let capabilities = "grep -e CapBnd -e NoNewPrivs /proc/self/status | cut -f2 | xargs";
    for (keys, script, expected) in [
        ("hostname: box", "hostname", "box"),
        (
            "cgroup_parent: /playbook-test, cgroup: host",
            "grep -m1 -o /playbook-test/ /proc/self/cgroup",
            "/playbook-test/",
        ),
        ("network: none", "ls /sys/class/net | grep -c eth || true", "0"),
        (
            "network: bridge, dns: 127.0.0.9, dns_search: [a.test]",
            "grep -c -e 127.0.0.9 -e a.test /etc/resolv.conf",
            "2",
        ),
        ("extra_hosts: {a: 192.0.2.1}", "grep -w a /etc/hosts", "192.0.2.1\ta"),
        ("extra_hosts: ['b:::1']", "grep -w b /etc/hosts", "::1\tb"),
        ("devices: ['/dev/zero:/dev/nothing:r']", "head -c3 /dev/nothing | wc -c", "3"),
        ("cap_add: [cap_chown, KILL]", capabilities, "0000000000000021 1"),
        ("security_opt: ['no-new-privileges:false']", capabilities, "0000000000000000 0"),
        ("security_opt: [seccomp=unconfined]", "grep Seccomp: /proc/self/status | cut -f2", "0"),
        ("read_only: true", "touch /tmp/f 2>/dev/null || touch $HOME/f && echo refused", "refused"),
        ("tmpfs: '/a:size=1m'", "df -k /a | awk 'END {print $2}'", "1024"),
        ("tmpfs: {/b: }", "grep -c ' /b tmpfs' /proc/mounts", "1"),
        ("shm_size: 3MiB", "df -k /dev/shm | awk 'END {print $2}'", "3072"),
        (
            "ulimits: {nofile: '100:200', core: {soft: 0, hard: 0}}",
            "echo $(ulimit -n) $(ulimit -Hn)",
            "100 200",
        ),
        (
            "cpus: 0.5",
            "cat /sys/fs/cgroup/cpu.max /sys/fs/cgroup/cpu/cpu.cfs_quota_us 2>/dev/null | cut -d' ' -f1 || true",
            "50000",
        ),
        ("platform: linux/amd64, pull: never", "echo ran", "ran"),
    ] {
        with_docker_keys(keys, script).ok().out(&format!("{expected}\n"));
    }
    let own = std::fs::read_link("/proc/self/ns/ipc").unwrap();
    with_docker_keys("ipc: host", "readlink /proc/self/ns/ipc")
        .ok()
        .out(&format!("{}\n", own.display()));
    let profile = r#"{"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"names": ["mkdir", "mkdirat"], "action": "SCMP_ACT_ERRNO"}]}"#;
    with_docker_keys("security_opt: [seccomp=p.json]", "mkdir /tmp/d")
        .file("p.json", profile)
        .fails(4)
        .err_has(&["not permitted"]);
}

#[test]
fn conflicting_or_invalid_docker_keys_are_errors() {
    for (keys, message) in [
        ("network: host, ports: ['80']", "no port can be published"),
        ("network: none, services: {a: b}", "cannot be reached"),
        ("impersonate: dynamic, read_only: true", "no user can be created"),
        ("name: a, container_name: b", "another spelling"),
        ("labels: {playbook.dir: x}", "playbook's own"),
        ("dns: [example]", "not an IP address"),
        ("extra_hosts: [a]", "no address"),
        ("devices: [zero]", "not a device"),
        ("ulimits: {nofile: many}", "whole number"),
        ("cpus: 0", "above 0"),
        ("volumes_from: ['a:z']", "names no container"),
        ("services: {a: {image: b, ready: {timeout: 1s}}}", "nothing to wait for"),
        ("services: {'a b': b}", "fit for a host"),
    ] {
        with_docker_keys(keys, "true")
            .run("check p.yml")
            .code(3)
            .errors(1)
            .err_has(&["p.yml:1:", message]);
    }
}

#[test]
fn a_container_gets_its_name_and_labels_and_a_name_in_use_is_an_error() {
    need!(engine());
    let project = Project::new("");
    let name = unique_name(&project);
    let step = format!(
        "{{run: 'echo up; until test -e go; do sleep 0.05; done', docker: {{image: {SHELL}, name: {name}, labels: [team=a]}}}}"
    );
    project.write("p.yml", format!("steps: [{step}, {step}]"));
    let mut first = project.start("p.yml");
    first.wait_for("up");
    project.fails(1).out("").err_has(&["already in use", "choose another `name`"]);
    assert_eq!(docker(&["inspect", "--format", "{{.Config.Labels.team}}", &name]), "a\n");
    project.write("go", "");
    first.wait().code(0).out("up\nup\n");
    project.left_nothing();
}

#[test]
fn volumes_from_is_read_only_by_default_and_subject_to_volume_policies() {
    need!(engine());
    let project = Project::new("").file("data/a", "lent\n");
    let name = unique_name(&project);
    docker(&[
        "create",
        "--name",
        &name,
        "-v",
        &format!("{}:/data", project.path("data").display()),
        SHELL,
        "true",
    ]);
    let borrow = |access: &str, policy: &str| -> Finished {
        project.write("p.yml", format!("steps: [{{run: cat /data/a; touch /data/b, docker: {{image: {SHELL}, workspace: none, volumes_from: ['{name}{access}']}}}}]"));
        project.under(policy)
    };
    let guard = "volume_policies: [{src: 'bundled:mount-guard', config: {deny: [data]}}]";
    let runs = [borrow("", "{}"), borrow(":rw", "{}"), borrow("", guard)];
    docker(&["rm", &name]);
    assert_eq!(
        runs.map(|run| (run.status.unwrap(), run.out)),
        [(4, "lent\n".into()), (0, "lent\n".into()), (5, String::new())]
    );
    borrow("", "{}").code(1).err_has(&["volumes of"]);
}

#[test]
fn steps_with_equal_settings_share_a_reused_container_and_its_worker() {
    need!(engine());
    let code = "calls = []\n#[playbook(f)]\ndef f(c): calls.append(1); print(len(calls))";
    let playbook = format!(
        "docker: {{image: {PYTHON}, reuse: true}}
python: {{worker: shared}}
steps:
- run: touch /tmp/mark
- {{action: f, whitelist: [../far/f.py]}}
- {{run: test ! -e /tmp/mark, docker: {{image: {PYTHON}, reuse: true, hostname: other}}}}
- {{action: f, whitelist: [../far/f.py], docker: {{image: {PYTHON}, reuse: true, vars: {{a: 1}}}}}}
- run: test -e /tmp/mark"
    );
    let project = Project::new(&playbook).file("../far/f.py", code);
    project.ok().out("1\n2\n");
    project.left_nothing();
}

#[test]
fn the_images_entrypoint_can_be_kept() {
    need!(engine());
    let project = Project::new("").executable("root/entry", "#!/bin/sh\necho Welcome; printf partial; cat >/dev/null </dev/null; cd /tmp\nexport SET_UP=yes\nexec sh -c \"$*\"");
    let image = Image::shell_with(&project, &[r#"ENTRYPOINT ["/entry"]"#]);
    project.write(
        "p.yml",
        format!(
            "steps: [{{run: echo $SET_UP; ls p.yml, docker: {{image: {}, entrypoint: image}}}}]",
            image.name
        ),
    );
    project.ok().out("yes\np.yml\n").err_has(&["Welcome"]);

    let other = Project::new("");
    let image = Image::shell_with(&other, &[r#"ENTRYPOINT ["sh", "-c", "printf deaf; exit 3"]"#]);
    other.write(
        "p.yml",
        format!("steps: [{{run: 'true', docker: {{image: {}, entrypoint: image}}}}]", image.name),
    );
    other.fails(1).err_has(&["exit code 3", "deaf", "must run its arguments"]);
}

#[test]
fn a_step_that_exceeds_its_memory_limit_is_reported_as_out_of_memory() {
    need!(engine());
    let hog = |size| {
        format!(
            "steps: [{{run: [python3, -c, 'b\"x\" * ({size} << 20); exit(1)'], docker: {{image: {PYTHON}, memory: 64m}}}}]"
        )
    };
    Project::new(&hog(500)).fails(4).err_has(&["more than its `memory` of 64MiB"]);
    Project::new(&hog(1)).fails(4).err_lacks("`memory`");
}

#[test]
fn a_timeout_gives_the_step_a_grace_period_and_fails_it() {
    need!(engine());
    let script = "trap 'echo saved; exit 0' TERM; sleep 600 & echo up; wait";
    for place in ["null", SHELL, &format!("{{image: {SHELL}, reuse: true}}")] {
        let run = crate::support::with_enough_time(|limit| {
            let project = Project::new(&format!(
                "steps:\n- run: {script}\n  timeout: {limit}\n  docker: {place}"
            ));
            let run = project.fails(4).err_has(&[&format!("timed out after {limit}")]);
            project.left_nothing();
            run.out.starts_with("up").then_some(run)
        });
        run.out("up\nsaved\n");
    }
    Project::new("steps: [{run: \"trap '' TERM; sleep 600\", timeout: 100ms}]")
        .env("PLAYBOOK_GRACE", "1s")
        .fails(4)
        .err_has(&["timed out"]);
    need!(Project::with_probe(""))
        .probing("", "{action: probe.spin, timeout: 100ms}")
        .fails(4)
        .err_has(&["timed out"]);
}

#[test]
fn an_image_for_another_architecture_needs_an_agent_binary() {
    need!(engine());
    let project = Project::new("");
    let image = Image::import(&project, "tar -c p.yml", &[]);
    project.write("p.yml", format!(r#"steps: [{{action: sys_build, image: {}, platform: linux/s390x, inline: "FROM scratch\nCOPY p.yml /"}}]"#, image.name));
    project.ok();
    project.write("p.yml", format!("steps: [{{run: 'true', docker: {}}}]", image.name));
    project.fails(1).err_has(&["is for s390x", "--agent-binary"]);
    project
        .run(&format!("p.yml --agent-binary {}", env!("CARGO_BIN_EXE_playbook")))
        .code(1)
        .err_has(&["--agent-binary for amd64"]);
    project.run("p.yml --agent-binary p.yml").code(1).err_has(&["not a Linux program"]);
    with_docker_keys("platform: linux/s390x, pull: never", "true")
        .fails(1)
        .err_has(&["for linux/s390x"]);
}

#[test]
fn a_given_agent_binary_runs_in_the_container_and_compiles_plugins_itself() {
    need!(engine());
    let project = need!(Project::with_probe(""));
    project.shell("cp $PLAYBOOK other; echo mark >>other; cp $(command -v busybox) wrong");
    project.probing("", &format!("{{run: tail -c5 /.playbook/bin/playbook, docker: {SHELL}}}, {{action: probe.say, text: hi, docker: scratch}}"));
    project
        .run("p.yml --agent-binary other")
        .code(0)
        .out("mark\nhi\n")
        .err_has(&["Compiling probe ("]);
    project.run("p.yml --agent-binary wrong").code(1).err_has(&["before playbook could start"]);
}

#[test]
fn the_policy_applies_to_step_containers_and_their_services() {
    let policy = "docker:\n  privileged: false\n  host_network: false\n  cap_add: [cap_kill]\n  hosts: ['tcp://*.lab.test:2376']\n  images: [playbook-test/*]";
    for (keys, line) in [
        ("privileged: true", 2),
        ("security_opt: [seccomp=unconfined]", 2),
        ("devices: [/dev/zero]", 2),
        ("gpus: [vendor.test/disk=0]", 2),
        ("ipc: host", 2),
        ("ipc: 'container:other'", 2),
        ("network: host", 3),
        ("cap_add: [KILL, sys_admin]", 4),
        ("cap_add: [ALL]", 4),
    ] {
        for keys in [keys.into(), format!("services: {{db: {{image: {SHELL}, {keys}}}}}")] {
            with_docker_keys(&keys, "true")
                .under(policy)
                .code(5)
                .errors(1)
                .err_has(&["p.yml:1:", &format!("policy.yml:{line}:")])
                .err_lacks("Step 1");
        }
    }
    for keys in [
        "network: 'container:other'",
        "host: 'tcp://127.0.0.1:1/a.lab.test:2376'",
        "services: {db: other}",
    ] {
        with_docker_keys(keys, "true").under(policy).code(5).errors(1);
    }
    with_docker_keys("privileged: true", "true").under("docker: {cap_add: []}").code(5);
    need!(engine());
    with_docker_keys("cap_add: [KILL], ipc: private", "true").under(policy).code(0);
    let guard = "volume_policies: [{src: 'bundled:mount-guard', config: {deny: [/dev, /etc]}}]";
    for keys in [
        "devices: [/dev/zero]".into(),
        format!("services: {{db: {{image: {SHELL}, volumes: [/etc:/x]}}}}"),
    ] {
        let project = with_docker_keys(&keys, "true");
        project.under(guard).code(5).err_has(&["denies /"]);
        project.left_nothing();
    }
}
