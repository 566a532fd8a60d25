//! Environments over SSH, in containers and on clusters.

use super::{MAKING, uv_project};
use crate::support::apptainer::{Apptainer, NOBODY};
use crate::support::docker::{Image, PYTHON, engine};
use crate::support::packages::tools;
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::schedulers::{GRID, StandIn};
use crate::support::{Project, repository};

const STEPS: &str = "python: {requirements: r.txt}\nwhitelist: [f.py]
steps: [{action: show, sources: f.py, generates: []}, {run: alpha}]";

/// A project whose volumes of environments are removed with it.
struct WithVolumes(Project);

impl Drop for WithVolumes {
    fn drop(&mut self) {
        let folder = self.0.path("").display().to_string();
        let digest = playbook_protocol::Digest::of(folder.as_bytes()).to_string();
        let list = format!("docker volume ls -q --filter name=-{digest:.16}-");
        let _ = self
            .0
            .command("sh")
            .args(["-c", &format!("{list} | xargs -r docker volume rm")])
            .output();
    }
}

#[test]
fn an_environment_is_made_on_the_remote_machine() {
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(need!(uv_project(&format!("remote: far\n{STEPS}"))));
    project.write("r.txt", "alpha<2\n../lib");
    project.make_packages("source ../lib mine 1.0");
    project.write(
        "late.yml",
        "steps: [{run: echo ran}, {remote: far, python: {packages: [a]}, run: x}]",
    );
    project.run("late.yml").code(1).out("").err_has(&["pip install uv"]);

    machine.shell(&format!(
        "mkdir bin lib; cd '{}'; cp bin/uv $OLDPWD/bin; cp lib/libzstd.so.1 lib/libgcc_s.so.1 $OLDPWD/lib",
        need!(tools()).display()
    ));
    machine.add_to_profile("export PATH=~/bin:$PATH UV_PYTHON_DOWNLOADS=never");
    project.ok().out("1.0\nalpha 1.0\n");
    project.ok().out("alpha 1.0\n").err_lacks(MAKING);
    project.write("r.txt", "alpha");
    project.ok().out("2.0\nalpha 2.0\n");
    assert_eq!(project.environments(), 0);
    assert_eq!(machine.shell("find .cache -name ready.json").lines().count(), 2);
}

#[test]
fn an_environment_is_made_in_a_container_and_not_on_the_host() {
    need!(engine());
    let WithVolumes(project) =
        &WithVolumes(need!(uv_project(&format!("docker: {PYTHON}\n{STEPS}"))));
    project.write("r.txt", "alpha<2");
    project.write("policy.yml", "host_steps: false");
    project.run("p.yml --policy policy.yml").code(0).out("1.0\nalpha 1.0\n");
    project.ok().out("alpha 1.0\n").err_lacks(MAKING);
    assert!(!project.has("../cache/playbook/environments-1") && !project.has("../cache/uv"));

    project.write(
        "p.yml",
        format!(
            "docker: {{image: {PYTHON}, reuse: true}}
steps: [{{run: touch /tmp/a}}, {{python: {{packages: [alpha]}}, run: 'ls /tmp/a; alpha; ! touch $VIRTUAL_ENV/a'}}]"
        ),
    );
    project.ok().out("/tmp/a\nalpha 2.0\n").err_has(&["Read-only"]);
    // The count also covers any other folder's volumes whose image is gone.
    assert!(project.run("clean --environments").code(0).out.contains(" of environments\n"));
    project.left_nothing();
}

#[test]
fn a_container_of_another_user_gets_the_settings_of_the_host() {
    need!(engine());
    let project = need!(uv_project(&format!(
        "steps:
- {{docker: {{image: {PYTHON}, impersonate: '1234:1234'}}, python: {{packages: [alpha]}}, run: alpha}}"
    )));
    let WithVolumes(project) = &WithVolumes(project);
    project.shell("mv wheels ..; rm uv.toml");
    let wheels = project.path("../wheels").canonicalize().unwrap();
    project.write(
        "../config/uv/uv.toml",
        format!("no-index = true\nfind-links = ['{}']", wheels.display()),
    );
    project.ok().out("alpha 2.0\n");
}

#[test]
#[allow(clippy::needless_late_init)]
fn a_container_with_glibc_gets_the_micromamba_of_the_host() {
    need!(engine());
    // The image must outlive the volume, which another test's `clean` would otherwise remove.
    let image;
    let WithVolumes(project) = &WithVolumes(need!(Project::new("").with_tools("micromamba")));
    project.make_packages("conda channel tool 1.0");
    project.shell(&format!(
        "program=$(command -v micromamba); '{}' --add root $program; rm root/$program",
        repository("tests/make-images").display()
    ));
    image = Image::shell_with(project, &[]);
    let step = "python: {conda: [tool]}, run: 'tool; basename $TOOL_DATA'";
    project.write("p.yml", format!("steps: [{{docker: {}, {step}}}]", image.name));
    project.ok().out("tool 1.0\nshare\n");
}

#[test]
fn a_policy_against_host_steps_also_refuses_the_environment_of_a_plugin() {
    let project = need!(uv_project(
        "python: {packages: [alpha]}
plugins: {run: {src: 'bundled:interpreters', allow: {exec: [python3]}}}
whitelist: [f.py]
steps: [{action: show}]"
    ));
    project.write("policy.yml", "host_steps: false");
    project.run("p.yml --policy policy.yml").code(5).err_lacks(MAKING);
    assert!(!project.has("../cache/playbook/environments-1"));
}

/// Replaces uv with a script that fails inside a cluster's job.
fn forbid_uv_in_jobs(project: &Project, variable: &str) {
    project.write("r.txt", "alpha");
    project.shell(&format!(
        r#"mv ../bin/uv ../uv
        printf '#!/bin/sh\ntest -z "${variable}" && exec %s/../uv "$@"\n' "$PWD" >../bin/uv; chmod +x ../bin/uv"#
    ));
}

#[test]
fn an_environment_is_made_before_a_slurm_job_is_queued() {
    let cluster = need!(SlurmCluster::start(None));
    let project = cluster.configure(need!(uv_project(&format!("slurm: {{cpus: 1}}\n{STEPS}"))));
    forbid_uv_in_jobs(&project, "SLURM_JOB_ID");
    let finished = project.ok().out("2.0\nalpha 2.0\n");
    assert!(finished.err.find("uv: Installed").unwrap() < finished.err.find("Job ").unwrap());
    assert_eq!(cluster.jobs("all").len(), 2);

    for keys in ["array: true", "pack: 1"] {
        let project = cluster.configure(need!(uv_project(&format!("slurm: {{{keys}}}\n{STEPS}"))));
        forbid_uv_in_jobs(&project, "SLURM_JOB_ID");
        project.ok().out("2.0\nalpha 2.0\n");
    }
}

#[test]
fn an_environment_is_made_before_a_launcher_submits_its_job() {
    let scheduler = StandIn::start();
    let project = need!(uv_project(&format!("{GRID}\nremote: {{plugin: grid}}\n{STEPS}")));
    let path = format!("{}:{}", scheduler.path("bin").display(), project.shell("printf %s $PATH"));
    let project = project.env("PATH", path);
    forbid_uv_in_jobs(&project, "JOB_ID");
    project.env("PLAYBOOK_PULSE", "500ms").ok().out("2.0\nalpha 2.0\n");
    assert_eq!(scheduler.calls("qsub").len(), 2);
}

/// Lets a project that has its tools in `../bin` run its containers under Apptainer.
fn under_apptainer(apptainer: &Apptainer, project: Project) -> Project {
    let tools = project.path("../bin").canonicalize().unwrap();
    let path = format!("{}:{}:/usr/bin:/bin", tools.display(), apptainer.path("program/bin"));
    apptainer.configure(project).env("PATH", path)
}

#[test]
fn an_environment_is_made_once_under_apptainer_and_a_step_cannot_change_it() {
    let apptainer = need!(Apptainer::get());
    let docker = format!("docker: {}", apptainer.path("python"));
    let project = under_apptainer(&apptainer, need!(uv_project(&format!("{docker}\n{STEPS}"))));
    project.write("r.txt", "alpha<2");
    project.write("policy.yml", "host_steps: false");
    project.run("p.yml --policy policy.yml").code(0).out("1.0\nalpha 1.0\n").err_has(&[MAKING]);
    project.run("p.yml --offline").code(0).out("alpha 1.0\n").err_lacks(MAKING);
    assert!(!project.has("../cache/playbook/environments-1") && !project.has("../cache/uv"));

    let step = "{python: {requirements: r.txt}, run: 'alpha; ! touch $VIRTUAL_ENV/a'}";
    project.write("p.yml", format!("{docker}\nsteps: [{step}]"));
    project.ok().out("alpha 1.0\n").err_has(&["Read-only"]);
    assert_eq!(Apptainer::clean(&project, "--environments"), "Removed 1 folder of environments\n");
    project.ok().err_has(&[MAKING]);
}

#[test]
fn an_ordinary_user_gets_an_environment_under_apptainer() {
    let apptainer = need!(Apptainer::get());
    let project = need!(uv_project(&format!("docker: {}\n{STEPS}", apptainer.path("python"))));
    project.write("r.txt", "alpha");
    // The user cannot reach the checkout's uv.
    project.shell(&format!(
        "rm ../bin/uv; mkdir ../lib; cd '{}'; cp bin/uv $OLDPWD/../bin; cp lib/libzstd.so.1 lib/libgcc_s.so.1 $OLDPWD/../lib",
        need!(tools()).display()
    ));
    under_apptainer(&apptainer, project).as_user(NOBODY).ok().out("2.0\nalpha 2.0\n");
}

#[test]
fn under_apptainer_the_login_node_makes_the_environment() {
    let apptainer = need!(Apptainer::get());
    let cluster = need!(SlurmCluster::start(None));
    let playbook = format!("slurm: {{cpus: 1}}\ndocker: {}\n{STEPS}", apptainer.path("python"));
    let project = cluster.configure(under_apptainer(&apptainer, need!(uv_project(&playbook))));
    project.write("r.txt", "alpha");
    let finished = project.ok().out("2.0\nalpha 2.0\n");
    assert!(finished.err.rfind(MAKING).unwrap() < finished.err.find("Job ").unwrap());
    assert_eq!(cluster.jobs("all").len(), 2);
}
