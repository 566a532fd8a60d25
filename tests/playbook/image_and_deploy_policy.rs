//! Tests that the operator's policy applies to builds, pushes and deploys, and to all files that
//! they copy.

use crate::support::docker::SHELL;
use crate::support::docker_project::DockerProject;

#[test]
fn a_forbidden_build_push_or_deploy_is_refused_before_any_step() {
    let project = need!(DockerProject::new());
    let policy = format!(
        "docker: {{images: [{SHELL}], privileged: false, host_network: false, hosts: []}}\nhost_steps: false"
    );
    project.put("Dockerfile", "ARG B=BASE\nFROM $B");
    for keys in [
        "action: sys_build, args: {B: other}",
        "action: sys_build, inline: \"FROM BASE\\nCOPY --from=other / /\"",
        "action: sys_build, inline: \"# syntax=other\\nFROM BASE\"",
        "action: sys_build, inline: 'FROM BASE${TARGETOS}'",
        "action: sys_build, cache_from: other",
        "action: sys_build, import: p.yml",
        "action: sys_build, network: host",
        "action: sys_build, host: 'unix:///nowhere'",
        "action: sys_push, image: other, to: BASE",
        "action: sys_rmi, image: 'other:*'",
        "action: sys_rmi, image: BASE, host: 'https://127.0.0.1:1?certs=.'",
        "action: sys_deploy, service: NAME, container: other",
        "action: sys_deploy, service: NAME, container: {image: BASE, privileged: true}",
        "action: sys_deploy, service: NAME, state: absent, hosts: ['unix:///nowhere']",
    ] {
        project
            .steps(&format!("- {{run: echo ran, docker: BASE}}\n- {{{keys}}}"))
            .under(&policy)
            .code(5)
            .out("")
            .err_has(&["p.yml:3", "policy.yml:1"]);
    }
    project.steps("- {action: sys_build, image: NAME}\n- {action: sys_deploy, service: NAME, container: {image: BASE, command: sleep 600}, settle: 0s}").under(&policy).code(0);
    assert_eq!(project.sh("docker inspect -f '{{.HostConfig.NetworkMode}}' NAME"), "bridge\n");
}

#[test]
fn the_policy_checks_a_dockerfile_again_when_the_build_starts() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", "FROM BASE").put("other", "FROM other");
    for steps in [
        "- {action: sys_build, inject: {other: Dockerfile}}",
        "- run: cp other Dockerfile\n- action: sys_build",
    ] {
        project
            .steps(steps)
            .under(&format!("docker: {{images: [{SHELL}]}}"))
            .code(5)
            .err_has(&["`image: other`"]);
    }
}

#[test]
fn volume_policies_review_every_path_that_is_copied() {
    let project = need!(DockerProject::new());
    project
        .put("private/f", "FROM BASE")
        .put("open/Dockerfile", "FROM BASE")
        .sh("ln -s private link");
    let guard = |key| {
        format!(
            "volume_policies: [{{src: 'bundled:mount-guard', config: {{{key}: [{}]}}}}]",
            project.path("private").display()
        )
    };
    let build = "action: sys_build, context: open";
    for (keys, key) in [
        ("action: sys_build, inline: COPY . /".into(), "deny"),
        ("action: sys_build, context: link, inline: FROM BASE".into(), "deny"),
        ("action: sys_build, import: private/f".into(), "deny"),
        (format!("{build}, dockerfile: link/f"), "deny"),
        (format!("{build}, inject: {{'l*/f': .}}"), "deny"),
        (format!("{build}, extract: {{/etc: link/new}}"), "read_only"),
        ("run: a, docker: {image: BASE, workspace: copy}".into(), "deny"),
        ("run: 'true', artifacts: {paths: p.yml, to: link}".into(), "read_only"),
        (
            "action: sys_deploy, service: NAME, container: {image: BASE, volumes: [./link:/x]}"
                .into(),
            "deny",
        ),
    ] {
        project.steps(&format!("- {{{keys}}}")).under(&guard(key)).code(5).err_has(&["private"]);
    }
    assert_eq!(project.sh("ls private"), "f\n");
    project.steps(&format!("- {{{build}}}")).under(&guard("deny")).code(0);
    project
        .steps("- {run: 'true', docker: {image: BASE, caches: {/c: key}}}")
        .under("volume_policies: [{src: 'bundled:mount-guard', config: {deny: ['cache:*']}}]")
        .code(5);
    project
        .step(&format!("{build}, extract: {{/etc: ../cache/playbook/plugins}}"), 1)
        .err_has(&["compiled plugins"]);
    project.left_nothing();
}

#[test]
fn the_id_of_a_built_image_is_allowed_if_its_name_is() {
    let project = need!(DockerProject::new());
    let policy = format!("docker: {{images: [{SHELL}, 'localhost/*']}}");
    let building = |name: &str| {
        project.steps(&format!(
            "- {{id: b, action: sys_build, image: {name}, inline: \"FROM BASE\\nLABEL a=NAME\"}}\n\
             - {{run: echo ran; false, docker: '${{{{ steps.b.id }}}}'}}"
        ))
    };
    building("localhost/NAME").under(&policy).code(4).out("ran\n");
    project.run("p.yml --policy policy.yml --resume").code(4).out("ran\n").err_has(&["1 reused"]);
    building("other/NAME").under(&policy).code(5).err_has(&["`image: sha256:"]);
    let id = project.sh("docker inspect -f '{{.Id}}' localhost/NAME");
    project.steps(&format!("- {{run: echo ran, docker: '{}'}}", id.trim())).under(&policy).code(5);
}
