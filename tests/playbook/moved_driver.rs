//! `--detach --on HOST` and `--driver-job`, against a real sshd and a real Slurm.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::registry::Registry;
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, eventually, repository};

/// A step's way to wait for the test, which calls `release`.
const GATE: &str = "until [ -e ~/go ]; do sleep 0.05; done";

fn release(machine: &RemoteMachine) {
    machine.shell("touch go");
}

/// Returns the id of the run.
#[track_caller]
fn launch(project: &Project, arguments: &str) -> String {
    project.run(&format!("--detach --on far {arguments}")).code(0).out.trim().into()
}

/// The newest run, as `playbook runs` lists it.
#[track_caller]
fn newest(project: &Project) -> serde_json::Value {
    serde_json::from_str(&project.run("runs -n 1 --format json").code(0).out).unwrap()
}

fn await_output(project: &Project, text: &str) {
    project.start("logs -f last").wait_for(text);
}

/// The files of the remote user that have `text` in them.
fn files_with(machine: &RemoteMachine, text: &str) -> String {
    machine.shell(&format!("grep -rlF --exclude-dir=bin {text} . || true"))
}

/// Puts a script in front of the wrapper that the machine has for `ssh`.
fn before_ssh(machine: &RemoteMachine, line: &str) {
    machine.shell(&format!("sed -i '1a {line}' ../bin/ssh"));
}

#[test]
fn mistakes_are_shown_before_any_login() {
    let project = Project::new("steps: [{run: 'echo ${{ nothing }}'}]")
        .file("good.yml", "steps: [{run: 'true'}]")
        .file("hosts.yml", "remote_hosts: [near]")
        .file("secret.yml", "secrets: {a: {run: exit 9}}\nsteps: [{run: 'echo ${{ secrets.a }}'}]")
        .executable("bin/ssh", "#!/bin/sh\ntouch logged-in");
    let path = format!("{}:{}", project.path("bin").display(), std::env::var("PATH").unwrap());
    let project = project.env("PATH", path);
    for (arguments, code, message) in [
        ("p.yml --detach --on far", 3, "nothing"),
        ("good.yml --on far", 2, "--detach"),
        ("good.yml --detach --driver-job", 2, "--on"),
        ("good.yml --detach --on=-oProxyCommand=x", 2, "HOST or USER@HOST"),
        ("good.yml --detach --on far:22", 2, "a port belongs"),
        ("good.yml --detach --on far --driver-job=--arr=1-3", 2, "`--arr=1-3` cannot be given"),
        ("good.yml --detach --on far --driver-job=job.sh", 2, "`job.sh` cannot be given"),
        ("good.yml --detach --on far --json -", 2, "no stdout"),
        ("good.yml --detach --on far --cache shared", 2, "cannot reach the cache"),
        ("- --detach --on far", 2, "save it to a file"),
        ("good.yml --detach --on far --policy hosts.yml", 5, "does not allow"),
        ("secret.yml --detach --on far", 4, "the secret `a` cannot be read"),
    ] {
        project.run(arguments).code(code).out("").err_has(&[message]);
    }
    assert!(!project.has("logged-in"));
    project.run("runs").code(0).out("");
}

#[test]
fn a_run_moves_with_its_flags_and_files_and_its_outputs_come_back() {
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(Project::new(indoc! {r"
        include: [../common.yml]
        profiles:
          hpc: {remote: far}
        steps:
        - id: fit
          matrix: {n: [1, 2]}
          sources: ['data/${{ n }}.txt']
          generates: ['out/${{ n }}.txt']
          run: mkdir -p out; echo $(cat data/${{ n }}.txt) ${{ a }} ${{ b }} ${{ c }} $USER >out/${{ n }}.txt
        - id: note
          artifacts: [note.txt]
          run: echo ${{ facts.git.branch }} | tee note.txt
        - {id: other, remote: other, run: 'pwd | grep -c workspaces-1'}
        - {run: exit 3}
    "}));
    let project = project
        .file("../common.yml", "a: included")
        .file("../vars.yml", "b: varied")
        .file(".gitignore", "data\nout\n")
        .file("data/1.txt", "one")
        .file("data/2.txt", "two");
    project.shell(
        "git init -qb trunk; git add .; git -c user.name=a -c user.email=a@a commit -qm a; \
         echo >>.gitignore",
    );
    // The remote machine gets a key for its own login to the other host.
    machine.shell(&format!(
        "mkdir .ssh; cp ../user .ssh/id_ed25519; grep -v IdentityFile ../ssh_config >.ssh/config; \
         chown -R {} .ssh",
        machine.uid
    ));
    let vars = project.path("../vars.yml");
    let flags = format!("-p hpc --vars {} --set c=set --junit ../junit.xml", vars.display());
    let cache = machine.path("home/shared");
    let id = launch(&project, &format!("p.yml {flags} --cache {}", cache.display()));
    assert_eq!(machine.ssh_pids().len(), 1);

    project
        .run(&format!("attach {id}"))
        .code(4)
        .out("trunk\n1\n")
        .err_has(&["Connecting to other", "Brought back 4 files from far", "names stay in far:"])
        .err_lacks("Connecting to far");
    assert_eq!(project.read("out/2.txt"), "two included varied set far\n");
    assert_eq!(project.read("artifacts/note/note.txt"), "trunk\n");
    assert!(project.read("../junit.xml").contains("<failure"));
    assert!(!project.has("note.txt"));
    assert_ne!(machine.shell(&format!("find shared -type f -user {}", machine.uid)), "");

    // The whole record is here now, so nothing logs in.
    let logins = machine.ssh_pids().len();
    let run = newest(&project);
    assert_eq!((&run["status"], &run["exit_code"]), (&"failed".into(), &4.into()));
    assert_eq!((&run["branch"], &run["dirty"]), (&"trunk".into(), &true.into()));
    assert!(run["command"].as_str().unwrap().contains("--on far"));
    project.run("logs last note").code(0).out("trunk\n");
    assert!(project.run("show last --diff").code(0).out.contains(".gitignore"));
    assert!(project.run("why out/1.txt").code(0).out.contains(&id));
    assert!(project.run("runs p.yml").code(0).out.contains(&id));
    project.run("attach last").code(4).out("trunk\n1\n");
    assert_eq!(machine.ssh_pids().len(), logins);

    // The next run builds on this one, also as `playbook run` from a subfolder.
    project.write("data/1.txt", "new");
    project.shell(&format!(
        "cd data; $PLAYBOOK run -f ../p.yml fit -p hpc --vars {} c=set --detach --on far",
        vars.display()
    ));
    project.run("attach last").code(0).err_has(&["Brought back 1 file from"]);
    assert_eq!(newest(&project)["tasks"]["reused"], 1);
    assert_eq!(project.read("out/1.txt"), "new included varied set far\n");

    project.run("clean --on far").code(0).out("Removed 1 working folder on far\n");
    assert_eq!(machine.shell("find .cache/playbook/drivers-1 -type f"), "");
    machine.wait_until_idle();
}

#[test]
fn secrets_variables_and_the_policy_go_along_and_no_disk_gets_a_secret() {
    let machine = need!(RemoteMachine::start());
    let project = Project::new(indoc! {r"
        env_file: vars.env
        secrets:
          a: {env: TOKEN}
          b: {file: token.txt}
          c: {run: cat ../vault}
        steps:
        - run: echo ${{ secrets.a }} ${{ secrets.b }} ${{ secrets.c }} | tr a-z A-Z | rev
        - run: echo $FROM_FILE $ONLY_HERE $BOTH ${{ env.READ }} $(env | grep -c UNNA) | rev
        - run: echo ${{ secrets.c }}
    "});
    let late = "steps:\n- {id: a, run: echo to=forbidden >$PLAYBOOK_OUTPUT}\n\
        - {remote: '${{ steps.a.to }}', run: 'true'}";
    let project = (machine.configure(project))
        .file("late.yml", late)
        .file("vars.env", "FROM_FILE=hush-file\n")
        .file("token.txt", "hush-two\n")
        .file("../vault", "hush-three\n")
        .file("../config/playbook/policy.yml", "remote_hosts: [far]")
        .env("TOKEN", "hush-one")
        .env("ONLY_HERE", "hush-var")
        .env("BOTH", "near")
        .env("READ", "near")
        .env("UNNAMED", "stays");
    machine.add_to_profile("export BOTH=far READ=far");
    launch(&project, "p.yml");
    let out = "EERHT-HSUH OWT-HSUH ENO-HSUH\n0 raen raf rav-hsuh elif-hsuh\n***\n";
    project.run("attach last").code(0).out(out);
    assert_eq!(files_with(&machine, "hush-"), "");

    launch(&project, "late.yml");
    project.run("attach last").code(5).err_has(&["does not allow `remote: forbidden`"]);

    // What only the other machine can find is an error before the run detaches, and leaves no run.
    project.write(
        "lacks.yml",
        "secrets: {a: {env: NOWHERE}}\nsteps: [{run: 'echo ${{ secrets.a }}'}]",
    );
    project.run("lacks.yml --detach --on far").code(1).out("").err_has(&["NOWHERE is not set"]);
    assert_eq!(newest(&project)["playbook"], "late.yml");
}

#[test]
fn no_run_changes_the_files_of_another_and_no_edit_is_overwritten() {
    let machine = need!(RemoteMachine::start());
    let playbook = format!(
        "steps:\n- generates: [a, b, c]\n  \
         run: echo begun; test ${{{{ waits }}}} = no || {GATE}; cat in | tee a b c"
    );
    let project = machine.configure(Project::new(&playbook)).file("in", "first\n");
    let project = project.file("a", "old\n").file("b", "old\n");
    let first = launch(&project, "p.yml -s waits=yes");
    await_output(&project, "begun");
    project.write("in", "second\n");
    project.write("a", "mine\n");
    let refused = project.run("p.yml -s waits=no --resume --detach --on far");
    refused.code(2).err_has(&[&format!("the run {first}, which has not ended")]);
    project.run("p.yml -s waits=no --detach --on far").code(0).err_has(&["gets its own"]);
    project.run("logs -f last").code(0).out("begun\nsecond\n");
    let cleaned = project.run("clean --on far").code(0).out("Nothing to remove\n");
    cleaned.err_has(&[&format!("playbook attach {first}")]);

    release(&machine);
    let attached = project.run(&format!("attach {first}")).code(0).out("begun\nfirst\n");
    attached.err_has(&["a has changed here", &format!("a.from-{first}")]);
    let files = ["a", &format!("a.from-{first}"), "b", "c"].map(|name| project.read(name));
    assert_eq!(files, ["mine\n", "first\n", "first\n", "first\n"]);

    // A later run in the same copy has replaced the outputs of one that nobody had attached to.
    let second = newest(&project)["id"].as_str().unwrap().to_owned();
    project.write("in", "the third\n");
    launch(&project, "p.yml -s waits=no");
    project.run("logs -f last").code(0);
    project.run(&format!("attach {second}")).code(0);
    assert_eq!(project.shell(&format!("cat b b.from-{second}")), "first\nsecond\n");
}

#[test]
fn the_outputs_of_a_run_wait_for_attach_whatever_later_runs_do() {
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(Project::new(indoc! {"
        steps:
        - {run: echo once >once, sources: [p.yml], generates: [once]}
        - run: rm -rf out; mkdir out; echo ${{ n }} | tee out/${{ n }} >last
          generates: [out, last]
    "}));
    let ids = [1, 22, 333].map(|n| {
        let id = launch(&project, &format!("p.yml -s n={n}"));
        project.run("logs -f last").code(0);
        id
    });
    assert_eq!(files_with(&machine, "once").matches("/saved/").count(), 1);
    project.run("attach last").code(0);
    assert_eq!(project.shell("cat once last out/* | xargs"), "once 333 333\n");
    project.run("clean --on far").out("Nothing to remove\n").err_has(&[&ids[0], &ids[1]]);

    project.write("once", "edited\n");
    for id in &ids[..2] {
        project.run(&format!("attach {id}")).code(0).err_has(&["Brought back 2 files"]);
    }
    assert_eq!(project.shell("cat once* last out/* | xargs"), "edited 333 1 22 333\n");
    assert_eq!(project.read(&format!("last.from-{}", ids[1])), "22\n");
    assert_eq!(machine.shell("find . -path '*/saved/*'"), "");
    project.run("clean --on far").out("Removed 1 working folder on far\n");
}

#[test]
fn the_queued_jobs_of_a_driver_that_has_lost_its_node_are_cancelled() {
    let machine = need!(RemoteMachine::start());
    let cluster = need!(SlurmCluster::with_three_nodes(Some(&machine)));
    let project = machine.configure(Project::new(indoc! {"
        steps:
        - run: 'true'
          matrix: {as_array: [true, false]}
          slurm: {array: '${{ as_array }}', options: [--begin=now+1day]}
    "}));
    launch(&project, "p.yml -j2 --driver-job=--nodelist=n2");
    let steps = || cluster.shell("squeue -ht pending -o %k").matches("playbook:").count();
    eventually("the jobs of both tasks", || steps() == 2);
    cluster.cut_power("n2");
    cluster.shell("scontrol update nodename=n2 state=down reason=off");
    project.run("attach last").code(137);
    assert_eq!(steps(), 0);
}

#[test]
fn a_run_outlives_lost_connections_and_can_be_stopped_or_killed() {
    let machine = need!(RemoteMachine::start());
    let playbook = format!(
        "steps:\n- run: echo one; {GATE}; echo two\n- run: echo $PPID >~/pid; echo three; sleep 600\n\
         finally:\n- {{run: echo bye | tee bye, generates: [bye]}}"
    );
    let project = machine.configure(Project::new(&playbook));
    let id = launch(&project, "p.yml");
    let mut attached = project.start("attach last");
    attached.wait_for("one");
    machine.signal_ssh(Signal::SIGKILL);
    release(&machine);
    attached.wait_for("three");
    assert_eq!(newest(&project)["status"], "running");

    before_ssh(&machine, "test -e ../down \\&\\& echo No route to host >\\&2 \\&\\& exit 255");
    project.write("../down", "");
    project.run("runs").code(0).err_has(&["No route to host"]);
    project.run("stop last").code(1).err_has(&["cannot work on far"]);
    attached.signal(Signal::SIGINT);
    attached.wait().code(130).out("one\ntwo\nthree\n").err_has(&["Connecting again", "goes on"]);
    assert_eq!(newest(&project)["status"], "unknown");
    project.shell("rm ../down");

    // A host that accepts the connection and then says nothing.
    before_ssh(&machine, "test -e ../silent \\&\\& exec cat 3>\\&1 >/dev/null");
    project.write("../silent", "");
    let listed = project.shell("PLAYBOOK_PULSE=100ms $PLAYBOOK runs 2>&1");
    assert!(listed.contains("far does not answer") && listed.contains("unknown"), "{listed}");
    project.shell("rm ../silent");

    project.run(&format!("stop {id}")).code(0).err_has(&["The run has ended: stopped"]);
    project.run("attach last").code(130).out("one\ntwo\nthree\nbye\n");
    assert_eq!(project.read("bye"), "bye\n");

    launch(&project, "p.yml");
    await_output(&project, "three");
    machine.shell("kill -KILL $(cat pid)");
    project.run("attach last").code(137).err_has(&["The run was killed"]);
    assert_eq!(newest(&project)["status"], "killed");
    machine.wait_until_idle();

    launch(&project, "p.yml --resume");
    await_output(&project, "three");
    project.run("stop last").code(0);
    assert_eq!(newest(&project)["tasks"]["reused"], 1);
}

#[test]
fn a_driver_job_waits_runs_and_gives_its_steps_jobs_of_their_own() {
    let machine = need!(RemoteMachine::start());
    let cluster = need!(SlurmCluster::start(Some(&machine)));
    let project = Project::new(indoc! {r"
        secrets: {a: {env: TOKEN}}
        steps:
        - remote: far
          slurm: {cpus: 2}
          generates: [job]
          run: echo $SLURM_JOB_ID >job; echo ${{ secrets.a }} $MINE | rev
    "});
    let project = (machine.configure(project))
        .file("long.yml", "steps: [{run: echo begun; sleep 600}]")
        .env("TOKEN", "hush-one")
        .env("MINE", "hush-var")
        .env("PLAYBOOK_GRACE", "60s");
    let refused = project.run("p.yml --detach --on far --driver-job='-p nowhere'");
    refused.code(1).err_has(&["Slurm does not take the driver's job", "partition"]);

    launch(&project, "p.yml --driver-job='--hold --time=10'");
    let job = cluster.jobs("pending").remove(0);
    assert_eq!(newest(&project)["status"], "queued");
    assert_eq!(files_with(&machine, "hush-"), "");
    let spool = "grep -rlF hush- $(dirname $SLURM_CONF)/state || true";
    assert_eq!(cluster.shell(spool), "");
    machine.wait_until_idle();
    let attached = project.start("attach last");
    eventually("the reason", || attached.so_far().err.contains("is queued (JobHeldUser)"));
    cluster.shell(&format!("scontrol release {job}"));
    attached.wait().code(0).out("rav-hsuh eno-hsuh\n");
    assert!(project.read("job").trim().parse::<u64>().unwrap() > job.parse().unwrap());
    assert_eq!(machine.shell("find . -name parcel"), "");

    launch(&project, "long.yml --driver-job=--hold");
    project.run("stop last").code(0).err_has(&["The run has ended: stopped"]);
    cluster.wait_until_idle();
    project.run("attach last").code(1).err_has(&["`playbook stop` came before the driver began"]);

    launch(&project, "long.yml --driver-job=--hold");
    cluster.shell("scancel --name playbook");
    project.run("attach last").code(1).err_has(&["has not started on far", "left the queue"]);
    assert_eq!(newest(&project)["status"], "killed");
    assert_eq!(machine.shell("find . -name parcel"), "");

    // Slurm ends a job at its time limit in the same way.
    launch(&project, "long.yml --driver-job");
    await_output(&project, "begun");
    cluster.shell("scancel --name playbook");
    let ended = project.run("attach last").err_has(&["The driver has ended", "CANCELLED"]);
    assert_ne!(ended.status, Some(0));
    cluster.wait_until_idle();
}

#[test]
fn plugins_go_along_from_a_registry_and_from_outside_the_folder() {
    let machine = need!(RemoteMachine::start());
    let mut registry = need!(Registry::start());
    let project = machine.configure(Project::new("")).logged_in(&registry.address);
    project.write("../greet.wasm", std::fs::read(repository("plugins/dist/greet.wasm")).unwrap());
    let address = format!("oci://{}/greet:1", registry.address);
    project.write(
        "p.yml",
        format!(
            "plugins: {{a: {{src: '{address}'}}, b: {{src: '{}'}}}}\n\
             steps: [{{action: a.hello, who: x}}, {{action: b.hello, who: x}}]",
            project.path("../greet.wasm").display()
        ),
    );
    project.run(&format!("plugin push ../greet.wasm {address}")).code(0);
    project.run("plugin fetch p.yml").code(0);
    registry.stop();
    launch(&project, "p.yml --offline --locked");
    project.run("attach last").code(0);
    assert_eq!(newest(&project)["tasks"]["ok"], 2);
}
