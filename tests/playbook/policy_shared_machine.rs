//! Tests of the policy's keys for a shared machine, and of `playbook policy show`.

use indoc::indoc;

use crate::support::docker::{SHELL, engine};
use crate::support::docker_project::DockerProject;
use crate::support::remote::RemoteMachine;
use crate::support::{Finished, Project};

/// Prints a container's limits on memory and CPU time, under either version of control groups.
const LIMITS: &str = "cd /sys/fs/cgroup; cat memory.max memory/memory.limit_in_bytes cpu.max \
    cpu/cpu.cfs_quota_us 2>/dev/null | cut -d\" \" -f1 | xargs echo limits || true";

/// Checks a playbook of one step with `keys` against `policy`.
fn check(policy: &str, keys: &str) -> Finished {
    Project::new(&format!("steps: [{{{keys}}}]"))
        .file("policy.yml", policy)
        .run("check p.yml --policy policy.yml")
}

/// Each place where a container with `keys` can be asked for.
fn every_container(keys: &str) -> [String; 5] {
    let container = format!("{{image: a, {keys}}}");
    [
        format!("run: x, docker: {container}"),
        format!("run: x, remote: far.test, docker: {container}"),
        format!("run: x, docker: {{image: a, services: {{db: {container}}}}}"),
        format!("action: sys_run, container: {container}"),
        format!("action: sys_deploy, services: [{{service: a, container: {container}}}]"),
    ]
}

#[track_caller]
fn assert_containers(policy: &str, allowed: &[&str], refused: &[(&str, &str)]) {
    for step in allowed.iter().flat_map(|keys| every_container(keys)) {
        let checked = check(policy, &step);
        assert_eq!(checked.status, Some(0), "{step}\n{}", checked.err);
    }
    for (keys, message) in refused {
        for step in every_container(keys) {
            let checked = check(policy, &step);
            assert_eq!(checked.status, Some(5), "{step}\n{}", checked.err);
            checked.errors(1).err_has(&[message, "p.yml:1", "policy.yml:1"]);
        }
    }
}

const MAX: &str = "steps: {max: {gpus: 2, cpus: 1.5, memory: 1g, timeout: 90s}}";

#[test]
fn no_container_may_ask_for_more_than_the_limits() {
    assert_containers(
        MAX,
        &[
            "gpus: 2, cpus: 1.5, memory: 1g, memory_swap: 1g, runtime: nvidia",
            "gpus: [0], devices: [/dev/nvidia1, /dev/nvidiactl, /dev/fuse]",
        ],
        &[
            ("gpus: 3", "`gpus: 3` is more than the operator's policy allows: `gpus: 2`"),
            ("gpus: all", "`gpus: all` could take more"),
            ("gpus: ['0,1', 2]", "`gpus: [0,1, 2]` is more"),
            ("gpus: [nvidia.com/gpu=all]", "could take more"),
            ("runtime: nvidia", "`runtime: nvidia` could take more"),
            ("devices: [nvidia.com/gpu=all]", "could take more"),
            ("devices: [/dev/dri]", "could take more"),
            ("gpus: 2, devices: [/dev/nvidia3]", "with the step's other GPUs"),
            ("privileged: true", "`privileged: true` could take more"),
            ("cpus: 1.501", "`cpus: 1.501` is more"),
            ("memory: 1025m", "`memory: 1025MiB` is more"),
            ("memory: 0", "could take more"),
            ("memory: 1g, memory_swap: -1", "`memory_swap: -1` could take more"),
        ],
    );
}

#[test]
fn no_step_slurm_job_or_build_may_ask_for_more_than_the_limits() {
    let srun = |options: &str| format!("run: x, slurm: {{options: '{options}'}}");
    let build = |keys: &str| format!("action: sys_build, inline: FROM a, {keys}");
    for step in [
        "run: x, timeout: 90s, resources: {gpus: 2, cpus: 1.5, memory: 1g}".into(),
        "run: x, slurm: {time: 90s}, resources: {gpus: 2, cpus: 1.5, memory: 1g}".into(),
        "run: x, slurm: {gpus: 'a100:2'}, docker: {image: a, gpus: all}".into(),
        srun(
            "--gres=gpu:a100:2,nic:9 -c 2 --mem=1024 -t 1:30 --exclude=n1 --mem-bind=local -J -c9",
        ),
        build("memory: 1g"),
    ] {
        check(MAX, &step).code(0);
    }
    for step in [
        "run: x, timeout: 91s".into(),
        "run: x, resources: {gpus: 3}".into(),
        "run: x, resources: {gpus: 3}, docker: a".into(),
        "run: x, resources: {gpus: 3}, slurm: true".into(),
        "run: x, resources: {cpus: 2}, slurm: true, docker: a".into(),
        "run: x, resources: {memory: 2g}, remote: far.test".into(),
        "run: x, matrix: {n: [1, 3]}, resources: {gpus: '${{ n }}'}".into(),
        "run: x, docker: {image: a, gpus: 2, services: {db: {image: a, gpus: 1}}}".into(),
        "run: x, slurm: {gpus: 'a100:3'}".into(),
        "run: x, slurm: {cpus: 3}".into(),
        "run: x, slurm: {memory: 2g}".into(),
        "run: x, slurm: {time: 3m}".into(),
        build("memory: 2g"),
        build("build_secrets: {a: b}"),
    ]
    .into_iter()
    .chain(
        [
            "--gres=gpu:3",
            "--gres=gpu:a:2,gpu:b",
            "--gpus=3",
            "-G3",
            "-G a100:3",
            "--gpus-per-n=3",
            "--gpus-per-socket=1",
            "-c 3",
            "--cpus-per-t=3",
            "--cpus-per-gpu=1",
            "--mem=1025",
            "--mem=0",
            "--mem-per-cpu=1M",
            "--time=3",
            "-t 0",
            "--time=1-0",
            "--time=UNLIMITED",
        ]
        .map(srun),
    ) {
        let checked = check(MAX, &step);
        assert_eq!(checked.status, Some(5), "{step}\n{}", checked.err);
        checked.errors(1).err_has(&["p.yml:1", "policy.yml:1"]);
    }
    check(MAX, &srun("--exclusi")).code(5).errors(3);
    check("steps: {max: {timeout: 1h}}", &srun("--exclusive")).code(0);
}

#[test]
fn the_lowest_limits_become_the_defaults_of_containers_services_and_builds() {
    let project = need!(DockerProject::new());
    project.write("first.yml", "steps: {max: {cpus: 0.5, memory: 256m}}");
    project.write("second.yml", "steps: {max: {cpus: 1, memory: 128m}}");
    let script = format!("'{LIMITS}'");
    let wait = "ready: {run: 'test -s /out/service'}";
    project.put("limits.sh", LIMITS).steps(&format!(
        "- {{run: {script}, docker: BASE}}
- {{run: {script}, docker: {{image: BASE, memory: 64m}}, resources: {{cpus: 0.25}}}}
- {{action: sys_run, container: {{image: BASE, command: {script}}}}}
- run: cat out/service
  docker:
    image: BASE
    services:
      db: {{image: BASE, volumes: ['./out:/out:rw', './limits.sh:/l'], command: 'sh /l >/out/service; exec tail -f /dev/null', {wait}}}
- {{action: sys_build, image: NAME, inline: \"FROM BASE\\nCOPY limits.sh /l\\nRUN sh /l >/seen\", no_cache: true, extract: {{/seen: seen}}}}
- run: cat seen"
    ));
    let out = project.run("p.yml -j1 --policy first.yml --policy second.yml").code(0).out;
    let seen: Vec<_> = out.lines().filter_map(|line| line.strip_prefix("limits ")).collect();
    let usual = "134217728 50000";
    assert_eq!(seen, [usual, "67108864 25000", usual, usual, usual], "{out}");
}

#[test]
fn the_timeout_holds_by_default_and_for_a_value_from_a_result() {
    let policy = "steps: {max: {timeout: 200ms}}";
    let project = Project::new("steps: [{run: sleep 600}]");
    project.under(policy).code(4).err_has(&["timed out after 200ms", "playbook policy show"]);
    project.run("p.yml --interactive --policy policy.yml").code(4).err_has(&["after 200ms"]);
    project.write("sub.yml", "steps: [{run: echo ran, timeout: '${{ time }}'}]");
    project.write(
        "p.yml",
        "steps: [{id: a, run: 'echo t=2h >$PLAYBOOK_OUTPUT'}, {include: sub.yml, time: '${{ steps.a.t }}'}]",
    );
    project
        .under("steps: {max: {timeout: 1h}}")
        .code(5)
        .out("")
        .err_has(&["`timeout: 2h` is more"]);
}

#[test]
fn a_remote_machine_applies_its_own_limits_and_lowers_the_drivers_defaults() {
    need!(engine());
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(Project::new(""));
    let run = |policy: &str, keys: &str| {
        machine.shell(&format!(
            "mkdir -p .config/playbook; echo '{policy}' >.config/playbook/policy.yml"
        ));
        project.write("p.yml", format!("steps: [{{remote: far, {keys}}}]"));
        project.under("steps: {max: {cpus: 2, memory: 1g, timeout: 1h}}\ndocker: {users: [self]}")
    };
    let policy = "{steps: {max: {cpus: 0.5, memory: 128m}}, docker: {privileged: false}}";
    run(policy, &format!("run: '{LIMITS}', docker: {SHELL}"))
        .code(0)
        .out("limits 134217728 50000\n");
    run(policy, "run: echo ran, resources: {cpus: 1}").code(5).out("").err_has(&["`cpus: 0.5`"]);
    run("steps: {max: {timeout: 200ms}}", "run: sleep 600").code(4).err_has(&["after 200ms"]);
}

#[test]
fn a_container_runs_only_as_a_listed_user() {
    let image_user = "does not let a container run as its image's user";
    assert_containers(
        "docker: {users: [self, '1000', '999:999', 'www:*']}",
        &[
            "impersonate: true",
            "impersonate: 1000",
            "impersonate: '999:999'",
            "impersonate: 'www:5'",
        ],
        &[
            ("impersonate: 4321", "does not allow `impersonate: 4321`"),
            ("impersonate: '1000:4321'", "impersonate: 1000:4321"),
            ("impersonate: 999", "impersonate: 999"),
            ("impersonate: root", "impersonate: root"),
            ("impersonate: self", "impersonate: self"),
            ("impersonate: false", image_user),
            ("impersonate: true, privileged: true", "privileged: true"),
            ("impersonate: true, cap_add: [setuid]", "cap_add: SETUID"),
            ("impersonate: true, security_opt: ['no-new-privileges=false']", "security_opt"),
        ],
    );
    assert_containers(
        "docker: {users: [self, root, image]}",
        &["impersonate: '0:0'", "cap_add: [ALL]"],
        &[],
    );
    check("docker: {users: [self]}", "action: sys_run, container: a")
        .code(5)
        .err_has(&[image_user]);
    check("docker: {users: [root]}", "run: x, docker: a").code(5).err_has(&["impersonate: true"]);
}

#[test]
fn a_listed_user_cannot_become_another_and_a_user_from_a_result_is_checked_at_the_start() {
    let project = need!(DockerProject::new());
    let policy = "docker: {users: [self]}";
    let status = "grep NoNewPrivs /proc/self/status";
    project.steps(&format!(
        "- {{run: {status}, docker: {{image: BASE, hardened: false, impersonate: dynamic}}}}
- {{action: sys_run, container: {{image: BASE, impersonate: true, command: {status}}}}}"
    ));
    project.ok().out("NoNewPrivs:\t0\nNoNewPrivs:\t0\n");
    project
        .under(policy)
        .code(0)
        .out("NoNewPrivs:\t1\nNoNewPrivs:\t1\n")
        .err_has(&["counts as `true`"]);
    project.steps(
        "- {id: a, run: 'echo user=4321 >$PLAYBOOK_OUTPUT'}
- {run: echo ran, docker: {image: BASE, services: {db: {image: BASE, impersonate: '${{ steps.a.user }}'}}}}",
    );
    project.run("check p.yml --policy policy.yml").code(0);
    project.under(policy).code(5).out("").err_has(&["`impersonate: 4321`"]);
}

#[test]
fn a_container_publishes_only_listed_ports() {
    assert_containers(
        "docker: {ports: [8000-8009, '53/udp', '127.0.0.1:9000', '[::1]:*']}",
        &[
            "ports: ['8000-8009:80-89', '0.0.0.0:8000:1', '53:53/udp', '127.0.0.1:9000:1', '[::1]::1']",
        ],
        &[
            ("ports: ['8005-8015:80-90']", "does not allow `ports: 8010:85`"),
            ("ports: ['53:53']", "ports: 53:53"),
            ("ports: ['0.0.0.0:9000:1']", "ports: 0.0.0.0:9000:1"),
            ("ports: ['8000']", "ports: 8000"),
            ("network: host", "network: host"),
        ],
    );
    // Without an address, only the port of a deployed container is open to other machines.
    for keys in ["ports: ['9000:1']", "publish_all: true"] {
        let [.., one_off, deploy] = every_container(keys);
        check("docker: {ports: ['127.0.0.1:*']}", &one_off).code(0);
        check("docker: {ports: ['127.0.0.1:*']}", &deploy).code(5);
        check("docker: {ports: false}", &one_off).code(5);
    }
    check("docker: {ports: [], host_network: true}", "run: x, docker: {image: a, network: host}")
        .code(0);
}

#[test]
fn an_image_gets_only_a_listed_name() {
    let policy = "docker: {push: ['registry.test/team/*']}";
    for step in [
        "action: sys_build, inline: FROM a, image: NAME",
        "action: sys_push, image: NAME",
        "action: sys_push, image: a, to: [registry.test/team/b, NAME]",
        "action: sys_tag, image: a, to: NAME",
        "action: sys_commit, container: a, image: NAME",
        "run: x, docker: {image: a, commit: NAME}",
        "run: x, slurm: true, docker: {image: a, commit: {image: NAME}}",
    ] {
        check(policy, &step.replace("NAME", "'registry.test/team/a:1'")).code(0);
        for name in ["registry.test/other/a", "ubuntu"] {
            let refused = check(policy, &step.replace("NAME", name)).code(5);
            refused.errors(1).err_has(&[&format!(": {name}`"), "policy.yml:1"]);
        }
    }
    let project = Project::new(indoc! {"
        steps:
        - {id: a, run: 'echo name=ubuntu >$PLAYBOOK_OUTPUT'}
        - {run: x, docker: {image: a, pull: never, commit: '${{ steps.a.name }}'}}
    "});
    project.under(policy).code(5).err_has(&["`commit: ubuntu`"]);
    project.run("check p.yml --policy policy.yml").code(0);
}

#[test]
fn the_steps_of_an_imported_file_are_under_the_same_rules_and_its_importer_is_listed() {
    let project = Project::new("")
        .file("policy.yml", "docker: {push: ['team/*']}")
        .file("Dockerfile", "FROM scratch")
        .file(
            "build.yml",
            "build:\n  version: 2016-03-14\n  steps:\n    a: {name: other, dockerfile: Dockerfile}",
        );
    project.run("check build.yml --policy policy.yml").code(5).err_has(&["`image: other`"]);
    let out = project.run("check -v build.yml").code(0).out;
    assert!(out.contains("(bundled:habitus), from playbook itself\n    read: [.]"), "{out}");
}

#[test]
fn a_mistake_in_a_limit_refuses_every_run() {
    for (policy, message) in [
        ("steps: {max: {gpu: 1}}", "did you mean `gpus`"),
        ("steps: {max: {memory: 64}}", "less than a megabyte"),
        ("steps: {max: {cpus: 0}}", "no step could run"),
        ("steps: {max: {cpus: many}}", "must be a number"),
        ("steps: {max: {timeout: 60}}", "a duration"),
        ("docker: {users: ['1*']}", "cannot be an item of `users`"),
        ("docker: {users: [true]}", "write `self`"),
        ("docker: {ports: ['80:80']}", "no port of the host"),
        ("docker: {ports: [9-8]}", "no port of the host"),
    ] {
        check(policy, "run: x").code(5).errors(1).err_has(&["policy.yml:1", message]);
    }
}

#[test]
fn policy_show_prints_each_rule_with_its_file() {
    let project = Project::new("");
    assert!(project.run("policy show").code(0).out.starts_with("# No policy is in force"));
    project.write("../config/playbook/policy.yml", "host_steps: false");
    project.write("more.yml", "steps:\n  max: {gpus: 1}\ndocker:\n  users: [self]\n  ports: []");
    project.write("none.yml", "{}");
    let out = project.run("policy show --policy more.yml --policy none.yml").code(0).out;
    let (start, rest) = out.split_once("/config/playbook/policy.yml:1\n").unwrap();
    assert!(start.contains("\nhost_steps: false  # /"), "{out}");
    let expected = indoc! {"
        ---
        steps:  # more.yml:1
          max:  # more.yml:2
            gpus: 1  # more.yml:2
        docker:  # more.yml:3
          users:  # more.yml:4
          - self  # more.yml:4
          ports: []  # more.yml:5
        ---
        {}  # none.yml:1
    "};
    assert_eq!(rest, expected);
    project.write("more.yml", "host_step: false");
    project.run("policy show --policy more.yml").code(5).out("").err_has(&["more.yml:1"]);
}

#[test]
fn policy_show_finds_a_mistake_in_a_plugins_config() {
    let project = Project::new("");
    for (key, name, config) in [
        ("observers", "audit", "file: log"),
        ("admission", "pinned-images", "except: []"),
        ("volume_policies", "mount-guard", "deny: [/etc]"),
    ] {
        let show = |more: &str| {
            let plugin = format!("{{src: 'bundled:{name}', config: {{{config}{more}}}}}");
            project.write("policy.yml", format!("{key}: [{plugin}]"));
            project.run("policy show --policy policy.yml")
        };
        show("").code(0);
        show(", colour: red").code(5).err_has(&["unknown key `colour`", "policy.yml:1"]);
    }
}

#[test]
fn no_archive_is_imported_while_names_are_limited() {
    let step = "action: sys_build, import: p.yml, image: team/a";
    let refused = check("docker: {push: ['team/*']}", step).code(5);
    refused.errors(1).err_has(&["`import` could bring any name", "p.yml:1", "policy.yml:1"]);
    check("docker: {push: ['*']}", step).code(0);
}

#[test]
fn a_listed_uid_is_not_in_the_group_of_root() {
    let project = need!(DockerProject::new());
    let step = "- {run: id -G, docker: {image: BASE, impersonate: 4321}}";
    project.steps(step).under("docker: {users: ['4321']}").code(0).out("4321\n");
}

#[test]
fn no_unpinned_image_gets_a_name_that_needs_no_digest() {
    let policy = "admission: [{src: 'bundled:pinned-images', config: {except: ['localhost/*']}}]";
    let pinned = format!("a@sha256:{}", "ab".repeat(32));
    for action in ["sys_tag", "sys_push"] {
        let rename = |image: &str, to: &str| {
            check(policy, &format!("action: {action}, image: '{image}', to: {to}"))
        };
        rename("a", "localhost/b").code(5).err_has(&["`a` is not pinned"]);
        rename("a", "team/b").code(0);
        rename("localhost/a", "localhost/b").code(0);
    }
    check(policy, &format!("action: sys_tag, image: '{pinned}', to: localhost/b")).code(0);
}
