//! `--locked` and `--offline`, in each way to start a run.

use indoc::indoc;
use nix::sys::signal::Signal;
use playbook::Options;

use super::{PRINTS_WORD, Shop};
use crate::remote_playbooks::site;
use crate::support::remote::RemoteMachine;
use crate::support::{Project, eventually, repository};

#[test]
fn locked_refuses_before_the_first_step_and_never_writes() {
    let shop = need!(Shop::open());
    shop.put("playbook.yml", "steps: [{run: touch ran}, {run: echo $WORD, docker: 'APP:1'}]");
    for command in ["playbook.yml", "run", "check playbook.yml", "plan playbook.yml"]
        .into_iter()
        .chain(["playbook.yml --detach", "lock playbook.yml"])
    {
        let refused = shop.run(&format!("{command} --locked")).code(3).errors(1);
        refused.err_has(&["playbook.yml:1", "is not pinned", "`playbook lock playbook.yml`"]);
    }
    let options = Options { folder: Some(shop.path("")), locked: true, ..Options::default() };
    let problems = playbook::plan("playbook.yml", &options).unwrap_err();
    assert!(problems.first_error().unwrap().message.contains("is not pinned"));
    let from_python = shop.sh(&format!(
        "PYTHONPATH={} PLAYBOOK_BINARY=$PLAYBOOK python3 -Bc \
        'import playbook; playbook.run(\"playbook.yml\", locked=True, offline=True)' 2>&1 || true",
        repository("python").display()
    ));
    assert!(from_python.contains("is not pinned"), "{from_python}");
    assert!(!shop.has("ran") && !shop.has("playbook.lock"));

    let watching = shop.start("playbook.yml --locked --watch");
    eventually("the first pause", || watching.so_far().err.contains("for changes"));
    assert!(!shop.has("ran"));
    shop.run("lock playbook.yml").code(0);
    eventually("the run", || watching.so_far().out == "one\n");
    watching.signal(Signal::SIGINT);
    watching.wait().code(130);
}

#[test]
fn locked_refuses_an_image_that_is_known_only_in_the_run_at_its_step() {
    let shop = need!(Shop::open());
    let playbook = indoc! {r#"
        steps:
        - {id: pick, run: "echo picked; echo 1 >$PLAYBOOK_OUTPUT"}
        - {run: echo $WORD, docker: "APP:${{ steps.pick }}"}
    "#};
    let fix = shop.expand("lock p.yml --image APP:1");
    let refused = shop.put("p.yml", playbook).run("p.yml --locked").code(3).out("picked\n");
    refused.err_has(&[&format!("`playbook {fix}`")]).err_lacks("Pulling");
    shop.run(&fix).code(0);
    shop.publish("1", "two");
    shop.run("lock p.yml").code(0);
    shop.run("p.yml --locked").code(0).out("picked\none\n");
    shop.run("lock p.yml --update").code(0);
    shop.run("p.yml --locked").code(0).out("picked\ntwo\n");
    shop.run("lock p.yml --image 'no name'").code(2);
}

#[test]
fn offline_pulls_nothing_and_says_what_is_missing() {
    let shop = need!(Shop::open());
    shop.put("p.yml", "steps: [{run: echo $WORD, docker: {image: 'APP:1', pull: always}}]");
    for command in ["p.yml", "lock p.yml"] {
        let missing = shop.run(&format!("{command} --offline")).code(1).err_lacks("Pulling");
        missing.err_has(&[&shop.expand("APP:1"), "--offline is given"]);
    }
    shop.ok();
    shop.sh("docker tag APP:1 APP:kept");
    shop.publish("1", "two");
    shop.sh("docker tag APP:kept APP:1");
    shop.run("p.yml --offline").code(0).out("one\n").err_lacks("Pulling");
    shop.run("lock p.yml --offline").code(0);
    shop.forget();
    shop.run("p.yml --offline").code(1).err_has(&["`docker pull", "@sha256:"]);
    shop.ok().out("one\n");
}

#[test]
fn both_flags_and_the_pins_reach_a_remote_machine() {
    let machine = need!(RemoteMachine::start());
    let mut shop = need!(Shop::open());
    shop.project = machine.configure(std::mem::replace(&mut shop.project, Project::new("")));
    shop.put("p.yml", &format!("remote: far\n{PRINTS_WORD}"));
    shop.run("p.yml --locked").code(3);
    shop.run("lock p.yml").code(0);
    shop.run("p.yml --offline").code(1).err_has(&["--offline is given"]).err_lacks("Pulling");
    // The remote user has no login, but shares the engine.
    shop.put("here.yml", PRINTS_WORD).run("here.yml").code(0);
    shop.publish("1", "two");
    shop.sh("docker pull APP:1");
    shop.run("p.yml --locked --offline").code(0).out("one\n");
}

#[test]
fn locked_names_the_lock_command_for_a_sub_workflow_and_keeps_fetch_from_writing() {
    let site = site();
    let project = &site.project;
    project.run("p.yml --locked").code(3).err_has(&["not pinned", "`playbook lock p.yml`"]);
    project.run("plugin fetch p.yml --locked").code(3).err_has(&["--locked is given"]);
    project.run("lock p.yml --locked").code(3).err_has(&["a.yml is not pinned"]);
    assert!(!project.has("playbook.lock"));
    project.run("lock p.yml").code(0);
    project.run("p.yml --locked --offline").code(0).out("one for me\nlocal\n");
}
