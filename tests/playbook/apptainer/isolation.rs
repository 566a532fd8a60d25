//! What a step under Apptainer can see and change, for root and for an ordinary user.

use indoc::{formatdoc, indoc};
use nix::sys::signal::Signal;

use crate::gpus::with_fake_gpus;
use crate::support::apptainer::{Apptainer, NOBODY};
use crate::support::remote::SlurmCluster;
use crate::support::{Project, count_processes, eventually, long_sleep};

fn for_both_users(project: impl Fn() -> Project) -> [Project; 2] {
    [project(), project().as_user(NOBODY)]
}

#[test]
fn a_step_sees_no_home_no_variables_and_no_processes_of_the_host() {
    let apptainer = need!(Apptainer::get());
    let playbook = indoc! {r#"
        docker: SANDBOX
        secrets: {token: {file: token}}
        steps:
        - run: |
            touch new 2>/dev/null || echo read-only
            cat ~/current-ro/seen token
            ls ~/private "$OUTSIDE/private" /site 2>/dev/null || echo no home
            { env; cat /proc/[0-9]*/environ /proc/[0-9]*/cmdline; } | grep -c 'of-the-[h]ost' || true
            test -e /proc/$PPID && test $$ -lt 100 && echo own processes
            grep -E 'CapEff|NoNewPrivs' /proc/self/status | cut -f2
            test $(id -u) != 0 || test $(grep -cE ' (/sys|/proc/sys) ro' /proc/self/mountinfo) = 2 && echo no kernel
          env: {OUTSIDE: '${{ env.HOME }}'}
    "#};
    for project in for_both_users(|| {
        let project = apptainer
            .project(playbook)
            .file("seen", "seen\n")
            .file("token", "hunter2")
            .file("../private", "");
        let site_bind = format!("{}:/site", project.path("..").display());
        ["LEAK", "http_proxy", "TERM", "APPTAINERENV_A", "SINGULARITYENV_B"]
            .iter()
            .fold(project, |project, name| project.env(name, "of-the-host"))
            .env("APPTAINER_BIND", &site_bind)
            .env("SINGULARITY_BINDPATH", &site_bind)
    }) {
        project
            .ok()
            .out("read-only\nseen\nno home\n0\nown processes\n0000000000000000\n1\nno kernel\n");
        assert!(!project.has("new"));
    }
}

#[test]
fn no_shell_evaluates_a_variable_or_a_path() {
    let apptainer = need!(Apptainer::get());
    let playbook = indoc! {r#"
        steps:
        - run: printf '%s\n' "$A" "$PASSED" "$PWD"; cat /d*ta*/f
          docker:
            image: SANDBOX
            environment: {A: '$(echo run) `echo run`, "b"', PASSED: null}
            workspace: {at: '/w, "x" $(exit 1)'}
            volumes: ['./a,"b" $(c):/data `d`']
    "#};
    let project =
        apptainer.project(playbook).file(r#"a,"b" $(c)/f"#, "mounted\n").env("PASSED", "$HOME");
    project.ok().out("$(echo run) `echo run`, \"b\"\n$HOME\n/w, \"x\" $(exit 1)\nmounted\n");
}

#[test]
fn home_and_tmp_are_private_large_and_removed_afterwards() {
    let apptainer = need!(Apptainer::get());
    let playbook = indoc! {"
        docker: SANDBOX
        steps:
        - run: |
            for folder in ~ /tmp /var/tmp /dev/shm; do head -c 70000000 /dev/zero >$folder/large; rm $folder/large; done
            mkdir -p /tmp/closed/inner; touch /tmp/closed/inner/file ~/file; chmod -R a-w /tmp/closed
        - run: ls /tmp/closed ~/file 2>/dev/null || echo fresh
    "};
    for project in for_both_users(|| apptainer.project(playbook)) {
        project.ok().out("fresh\n");
        assert_eq!(project.shell("ls -A ../tmp"), "");
    }
}

#[test]
fn no_process_outlives_its_step_or_a_killed_run() {
    let apptainer = need!(Apptainer::get());
    let left = long_sleep();
    let killed = long_sleep();
    let sif = apptainer.path("shell.sif");
    let playbook = formatdoc! {"
        docker: {sif}
        steps:
        - run: setsid env -i {left} >/dev/null 2>&1 &
        - run: trap '' TERM; setsid env -i {killed} & {killed}
    "};
    for project in for_both_users(|| apptainer.mounting_project(&playbook)) {
        let running = project.start("p.yml");
        eventually("the second step", || count_processes(&killed) == 2);
        assert_eq!(count_processes(&left), 0);
        running.signal(Signal::SIGKILL);
        running.wait();
        eventually("the end of the step", || count_processes(&killed) == 0);
        Apptainer::clean(&project, "");
        assert_eq!(project.shell("ls -A ../tmp"), "");
    }
}

#[test]
fn a_container_whose_agent_hangs_is_killed() {
    let apptainer = need!(Apptainer::get());
    let sleep = long_sleep();
    let sif = apptainer.path("shell.sif");
    let playbook = format!("steps: [{{run: 'kill -STOP $PPID; {sleep}', docker: {sif}}}]");
    let project = apptainer.mounting_project(&playbook).env("PLAYBOOK_GRACE", "1");
    let running = project.start("p.yml");
    eventually("the step", || count_processes(&sleep) == 1);
    running.signal(Signal::SIGINT);
    running.wait().code(130);
    eventually("the end of the step", || count_processes(&sleep) == 0);
}

#[test]
fn a_sites_configuration_cannot_weaken_the_isolation() {
    let apptainer = need!(Apptainer::get());
    let project =
        apptainer.project("steps: [{run: 'test -e /site || echo hidden', docker: SANDBOX}]");
    let program = apptainer.path("program");
    let wrapper = format!(
        "#!/bin/sh\nexec {program}/bin/apptainer --config {} \"$@\"",
        project.path("site.conf").display()
    );
    let project = project.executable("bin/apptainer", &wrapper);
    project.write(
        "site.conf",
        format!("bind path = {}:/site\nmount hostfs = yes\n", project.path("").display()),
    );
    project.ok().out("hidden\n");
    project.write("site.conf", "allow pid ns = no\n");
    project.fails(1).out("").err_has(&["no PID namespace of its own"]);
}

#[test]
fn a_step_gets_the_gpus_that_it_asks_for_or_fails() {
    let apptainer = need!(Apptainer::get());
    let step = |keys: &str| {
        let image = apptainer.path("shell");
        format!(
            "- {{run: 'echo got $CUDA_VISIBLE_DEVICES.', docker: {{image: {image}, {keys}}}}}\n"
        )
    };
    let requests = ["gpus: 2", "gpus: all", "gpus: ['1']", "runtime: nvidia"];
    let steps = requests.map(step).concat() + &step("gpus: 0");
    let project = apptainer.configure(with_fake_gpus(3, &format!("steps:\n{steps}")));
    project.ok().out("got 0,1.\ngot 0,1,2.\ngot 1.\ngot 0,1,2.\ngot .\n");
    project.write("p.yml", format!("steps:\n{}", step("gpus: ['7']")));
    project.fails(1).out("").err_has(&["the GPU 7"]);

    let project = apptainer.configure(with_fake_gpus(0, ""));
    for request in requests {
        project.write("p.yml", format!("steps:\n{}", step(request)));
        project.fails(1).out("").err_has(&["it needs", "GPU"]);
    }
}

#[test]
fn under_slurm_a_container_gets_just_the_gpus_of_its_job() {
    let apptainer = need!(Apptainer::get());
    let cluster = need!(SlurmCluster::start(None));
    let playbook = formatdoc! {"
        docker: {}
        steps:
        - {{run: 'echo got $CUDA_VISIBLE_DEVICES.', slurm: {{gpus: 1}}}}
        - {{run: 'echo got $CUDA_VISIBLE_DEVICES.', slurm: true}}
    ", apptainer.path("shell")};
    cluster
        .configure(apptainer.configure(with_fake_gpus(2, &playbook)))
        .ok()
        .out("got 0.\ngot .\n");
}
