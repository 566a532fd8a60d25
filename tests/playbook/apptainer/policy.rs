//! The operator's policy holds under Apptainer too, or refuses the step.

use crate::support::apptainer::Apptainer;
use crate::support::plugins::policy_denying;
use crate::support::{Finished, Project};

fn check(policy: &str, step_keys: &str) -> Finished {
    let project =
        Project::new(&format!("steps: [{{run: 'true', {step_keys}}}]")).file("policy.yml", policy);
    project.env("PLAYBOOK_ENGINE", "apptainer").run("check p.yml --policy policy.yml")
}

#[test]
fn the_policy_refuses_what_apptainer_could_not_hold_a_step_to() {
    let limits = "host_steps: false\nsteps: {max: {memory: 1g}}";
    let gpus = "host_steps: false\nsteps: {max: {gpus: 1}}";
    let no_network = "docker: {host_network: false}";
    let names = "docker: {images: ['a.test/*']}";
    let files = "docker: {images: ['/opt/images/*']}";
    for (policy, refused, why, allowed) in [
        (
            "docker: {engines: [docker]}",
            "docker: a",
            "`engine: apptainer`",
            "docker: {image: a, engine: docker}",
        ),
        (
            "docker: {engines: [singularity]}",
            "docker: {image: a, engine: docker}",
            "`engine: docker`",
            "docker: a",
        ),
        (limits, "docker: a", "limit on `memory`", "docker: a, slurm: true"),
        (gpus, "docker: {image: a, gpus: 1}", "limit on `gpus`", "docker: a"),
        (no_network, "docker: a", "no private one", "docker: {image: a, network: none}"),
        (names, "docker: a.test/b.sif", "`image: a.test/b.sif`", "docker: 'docker://a.test/b'"),
        (names, "docker: a.test/b/", "`image: a.test/b/`", "docker: a.test/b"),
        (files, "docker: /opt/images/../a.sif", "does not allow", "docker: /opt/images/a.sif"),
        (files, "docker: ./a.sif", "does not allow", "docker: 'docker-archive:/opt/images/a.tar'"),
    ] {
        check(policy, refused).code(5).err_has(&[why, "policy.yml"]);
        check(policy, allowed).code(0);
    }
}

#[test]
fn a_policy_that_lists_only_apptainer_refuses_work_on_a_docker_engine() {
    let project = Project::new("steps: [{action: sys_build, image: a, inline: FROM scratch}]");
    project.under("docker: {engines: [apptainer]}").code(5).err_has(&["`engine: docker`"]);
}

#[test]
fn the_volume_policies_review_the_mounts_and_the_path_of_the_image() {
    let apptainer = need!(Apptainer::get());
    let playbook = "steps: [{run: echo ran, docker: {image: SANDBOX, volumes: ['../data:/data']}}]";
    let project = apptainer.project(playbook).file("../data/f", "");
    project.under(&policy_denying("../data")).code(5).out("").err_has(&["denies", "at /data"]);
    project.under(&policy_denying(&apptainer.path("shell"))).code(5).out("").err_has(&["denies"]);
    project
        .under(&format!("host_steps: false\n{}", policy_denying("../other")))
        .code(0)
        .out("ran\n");
}

#[test]
fn a_writable_workspace_does_not_let_a_step_change_the_policy() {
    let apptainer = need!(Apptainer::get());
    let playbook = "steps: [{run: 'touch new; echo >policy.yml || echo protected', docker: {image: SANDBOX, workspace: rw}}]";
    let project = apptainer.project(playbook);
    project.under("host_steps: false").code(0).out("protected\n");
    assert!(project.has("new"));
}
