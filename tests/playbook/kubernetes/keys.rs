//! What the check says of `remote.kubernetes`, with no cluster.

use crate::support::Project;

/// Runs a playbook whose second step has `keys`, and expects an error before the first step.
#[track_caller]
fn refused(keys: &str, message: &str) {
    let project = Project::new(&format!("steps:\n- run: touch ran\n- {{run: 'true', {keys}}}"));
    let finished = project.env("KUBECONFIG", "/none").run("p.yml");
    assert_eq!(finished.status, Some(3), "{keys}\n{}", finished.err);
    finished.err_has(&[message]).err_lacks("[1/2]");
}

#[test]
fn a_key_of_docker_that_a_pod_cannot_honour_is_an_error_before_the_first_step() {
    for (keys, key) in [
        ("volumes: ['.:/here']", "volumes"),
        ("ports: ['80']", "ports"),
        ("network: none", "network"),
        ("ipc: host", "ipc"),
        ("reuse: true", "reuse"),
        ("commit: b", "commit"),
        ("entrypoint: image", "entrypoint"),
        ("host: 'ssh://far'", "host"),
        ("ssh_agent: true", "ssh_agent"),
        ("gpus: all", "gpus"),
        ("impersonate: ada", "impersonate"),
        ("impersonate: dynamic", "impersonate"),
        ("tmpfs: ['/t:noexec']", "tmpfs"),
        ("extra_hosts: {a: host-gateway}", "extra_hosts"),
        ("services: {db: {image: b, volumes: ['.:/here']}}", "volumes"),
    ] {
        let step = format!("remote: {{kubernetes: true}}, docker: {{image: a, {keys}}}");
        refused(&step, &format!("Kubernetes cannot honour this `{key}`"));
    }
}

#[test]
fn wrong_settings_of_the_hop_are_errors_before_the_first_step() {
    for (keys, message) in [
        ("namespace: My_Space", "not a name that Kubernetes takes"),
        ("volumes: [data]", "no claim with its place"),
        ("volumes: ['a:/d', 'b:/d']", "two claims are at /d"),
        ("volumes: ['a:/.playbook']", "nothing can be mounted"),
        ("reconnect_timeout: 10ms", "from `1s` to `30d`"),
        ("tolerations: [{keys: a}]", "unknown key"),
        ("pod: {priorityClasName: a}", "did you mean `priorityClassName`?"),
        ("pod: {containers: [{resources: {request: {}}}]}", "did you mean `requests`?"),
        ("pod: {restartPolicy: Always}", "playbook sets `restartPolicy` itself"),
        ("pod: {spec: {serviceAccountName: a}}", "use `service_account`"),
        ("pod: {containers: [{image: b}]}", "playbook sets `image` itself"),
        ("pod: {containers: {name: a}}", "must be a list of mappings"),
        ("pod: {volumes: [{name: playbook}]}", "playbook's own"),
        ("pod: {metadata: {namespace: other}}", "names and places the pod itself"),
    ] {
        refused(&format!("docker: a, remote: {{kubernetes: {{{keys}}}}}"), message);
    }
    refused("remote: {kubernetes: {}}", "needs an image");
    refused("docker: a, remote: {kubernetes: {}, host: far}", "both `kubernetes` and `host`");
    refused("docker: a, slurm: true, remote: {kubernetes: {}}", "both `kubernetes` and `slurm`");
    let with_service = |service| {
        format!("remote: {{kubernetes: {{}}}}, docker: {{image: a, services: {service}}}")
    };
    refused(&with_service("{db: {image: b, ready: healthcheck}}"), "runs no image's health check");
    refused(&with_service("{step: b}"), "cannot be called `step`");
}

#[test]
fn a_secret_cannot_be_written_into_the_pod() {
    let playbook = "secrets: {s: {env: S}}\ndocker: a\nsteps: [{run: 'true'}]\n\
        remote: {kubernetes: {pod: {containers: [{env: [{name: S, value: '${{ secrets.s }}'}]}]}}}";
    Project::new(playbook)
        .env("S", "very-secret")
        .fails(3)
        .err_has(&["a secret cannot be used here"]);
}

#[test]
fn a_profile_moves_steps_to_kubernetes_and_no_docker_brings_them_back() {
    let project = Project::new(indoc::indoc! {"
        docker: {image: a, volumes: ['.:/here'], reuse: false}
        profiles:
          cloud: {remote: {kubernetes: {context: lab}}, docker: {volumes: null}}
        steps: [{run: echo here}, {action: sys_exit, docker: null}]
    "});
    let plan = project.run("plan p.yml --profile cloud").code(0).out;
    assert!(plan.contains("a on Kubernetes"), "{plan}");
    project.run("p.yml --profile cloud --no-docker").code(0).out("here\n");
}

#[test]
fn locked_refuses_the_images_that_a_node_could_not_be_held_to() {
    need!(crate::support::docker::engine());
    let shell = crate::support::docker::SHELL;
    let project = Project::new(&format!(
        "docker: {{image: {shell}, pull: never}}\n\
         steps: [{{run: 'true', remote: {{kubernetes: {{helper_image: helper}}}}}}]"
    ));
    project.run("lock p.yml").code(0);
    let refusals = ["is in no registry", "the image helper has no pin"];
    project.run("check p.yml --locked").code(3).err_has(&refusals);
}

#[test]
fn a_pod_ignores_the_sites_engine_and_needs_an_image_that_the_run_builds_to_be_pushed() {
    let step = "{run: 'true', docker: built, remote: {kubernetes: true}}";
    let project = Project::new(&format!("steps: [{step}]")).env("PLAYBOOK_ENGINE", "apptainer");
    project.run("check p.yml").code(0);
    project.write(
        "p.yml",
        format!("steps: [{{action: sys_build, image: built, inline: FROM scratch}}, {step}]"),
    );
    project.run("check p.yml").code(3).err_has(&["a pod cannot see built"]);
}
