//! Tests that nothing bypasses the policy, and that the commands which only inspect a playbook
//! start none of its programs.

use crate::support::Project;
use crate::support::docker_project::DockerProject;
use crate::support::plugins::policy_denying;
use crate::support::remote::RemoteMachine;

const SUM: &str = "plugins: {sum: {src: 'bundled:checksum', allow: {read: [.]}}}";

#[test]
fn the_artifacts_of_a_sandboxed_step_come_only_from_where_the_policy_allows() {
    let with = |artifacts: &str| {
        let project = Project::new(&format!(
            "{SUM}\nsteps: [{{action: sum.sha256, path: p.yml, {artifacts}}}]"
        ));
        project.shell("mkdir ../denied; echo private >../denied/f; ln -s ../denied/f link");
        project
    };
    for policy in ["host_steps: false", &policy_denying("../denied")] {
        for artifacts in ["artifacts: ../denied/f", "artifacts: 'l*'"] {
            let project = with(artifacts);
            project.under(policy).code(5);
            assert_eq!(project.shell("grep -rl private . || :"), "", "{artifacts}");
        }
        with("artifacts: p.yml").under(policy).code(0);
    }
}

#[test]
fn a_remote_machine_applies_its_own_policy() {
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(Project::new("remote: far\nsteps: [{run: echo ran}]"));
    let set = |policy: &str| {
        machine.shell(&format!(
            "mkdir -p .config/playbook; echo {} >.config/playbook/policy.yml",
            shlex::try_quote(policy).unwrap()
        ))
    };
    for (policy, message) in [("host_steps: false", "runs code on the host"), ("", "is empty")] {
        set(policy);
        project.fails(5).out("").err_has(&[message, "where the step was to run"]);
    }
    set(&policy_denying("/etc"));
    project.ok().out("ran\n");
    project.write(
        "p.yml",
        "remote: far\nsteps: [{run: echo ran, docker: {image: scratch, volumes: ['/etc:/e']}}]",
    );
    project.fails(5).err_has(&["denies /etc"]);
}

#[test]
fn a_policy_cannot_be_changed_through_a_mount() {
    let project = need!(DockerProject::new());
    let attack = "cd /all; for f in project/rules/p.yml config/playbook/policy.yml; do echo {} >$f || echo kept; done; mv project/rules moved || echo kept; touch project/rules/other";
    project.put("rules/p.yml", "host_steps: false");
    project.steps(&format!(
        "- {{run: '{attack}', docker: {{image: BASE, impersonate: root, volumes: ['..:/all:rw']}}}}"
    ));
    project.run("p.yml --policy rules/p.yml").code(0).out("kept\nkept\nkept\n");
    assert_eq!(project.read("rules/p.yml"), "host_steps: false");

    project.sh("ln -s rules/p.yml link.yml");
    project.run("p.yml --policy link.yml").code(5).err_has(&["never mounted writable"]);
    project.steps("- {run: 'true', docker: {image: BASE, volumes: ['./rules/p.yml:/p:rw']}}");
    project.run("p.yml --policy rules/p.yml").code(5);
}

#[test]
fn a_policy_cannot_be_changed_through_a_grant_or_artifacts() {
    for playbook in [
        "plugins: {sum: {src: 'bundled:checksum', allow: {write: [.]}}}\nsteps: [{action: sum.sha256, path: p.yml}]".into(),
        format!("{SUM}\nsteps: [{{action: sum.sha256, path: p.yml, artifacts: {{paths: 'new/*', to: ., flatten: true, overwrite: true}}}}]"),
        format!("{SUM}\nsteps: [{{action: sum.sha256, path: p.yml, artifacts: {{paths: 'new/*', to: ../config/playbook, flatten: true}}}}]"),
    ] {
        let project = Project::new(&playbook).file("new/policy.yml", "{}");
        project.under("host_steps: false").code(5).err_has(&["the policy at"]);
        assert_eq!(project.read("policy.yml"), "host_steps: false");
        assert!(!project.has("../config/playbook/policy.yml"));
    }
}

#[test]
fn an_empty_policy_refuses_every_run() {
    let project = Project::new("steps: [{run: echo ran}]");
    for empty in ["", "# nothing\n", "---\n"] {
        project.under(empty).code(5).out("").err_has(&["is empty", "`{}`"]);
    }
    project.under("{}").code(0);
}

#[test]
fn remote_hosts_applies_to_an_engine_over_ssh() {
    let check = |step: &str| {
        Project::new(&format!("steps: [{{{step}}}]"))
            .file("policy.yml", "remote_hosts: [good.test]")
            .run("check p.yml --policy policy.yml")
    };
    check("run: 'true', docker: {image: a, host: 'ssh://me@bad.test:22'}").code(5);
    check("action: sys_rmi, image: a, host: 'ssh://good.test@bad.test'").code(5);
    check("run: 'true', docker: {image: a, host: 'ssh://me@Good.test:22'}").code(0);
}

#[test]
fn git_facts_start_no_filter_of_the_repository_when_inspecting_or_under_a_policy() {
    let project =
        Project::new("dirty: ${{ facts.git.dirty }}\nsteps: [{run: 'echo ${{ dirty }}'}]");
    project.shell(
        "git init -q .; git init -q sub; for repository in sub .; do (cd $repository
           echo text >file; git add . 2>/dev/null; git -c user.name=a -c user.email=a@example.test commit -qm first
           echo 'file filter=own' >.git/info/attributes; git config filter.own.required true
           git config filter.own.clean \"touch $OLDPWD/started; cat\"); done
         touch -d '1 hour ago' file sub/file",
    );
    for command in ["check p.yml", "plan p.yml"] {
        project.run(command).code(0);
    }
    assert!(project.run("context p.yml 1").code(0).out.contains("dirty: false"));
    project.write("policy.yml", "docker: {privileged: false}");
    project.run("p.yml --policy policy.yml").code(0).out("false\n");
    assert!(!project.has("started"));
    project.ok();
    assert!(project.has("started"), "the filter would never have run");
}

#[test]
fn a_pups_file_for_a_container_needs_an_image_or_a_flag_for_the_host() {
    for key in ["base_image: a", "templates: []"] {
        let project = Project::new(&format!("{key}\nrun: [{{exec: echo ran}}]"));
        project.fails(3).out("").err_has(&["p.yml:1", "--image", "--on-host"]);
        project.run("p.yml -- --on-host").code(0).out("ran\n");
        assert_eq!(project.shell("ln -s $PLAYBOOK pups; ./pups --quiet p.yml"), "ran\n");
    }
}

#[test]
fn inspecting_a_playbook_starts_no_program_of_a_transformer() {
    let project = need!(Project::with_probe(
        "plugins: {probe: {src: probe.wasm, allow: {exec: [touch]}, config: {do: exec, text: touch, args: [started]}}}
transform: probe
steps: [{run: 'true'}]"
    ));
    project.run("check p.yml").code(0);
    project.run("plan p.yml").code(0);
    project.run("context p.yml 1").code(2).err_has(&["known only in the run"]);
    assert!(!project.has("started"));
    project.ok();
    assert!(project.has("started"));
}
