//! The operator's policy holds for builds, pushes, deploys and all that they copy.

use crate::support::docker::SHELL;
use crate::support::yard::Yard;

#[test]
fn what_it_forbids_is_refused_before_any_step() {
    let yard = need!(Yard::new());
    let policy = format!(
        "docker: {{images: [{SHELL}], privileged: false, host_network: false, hosts: []}}\nhost_steps: false"
    );
    yard.put("Dockerfile", "ARG B=BASE\nFROM $B");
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
        yard.steps(&format!("- {{run: echo ran, docker: BASE}}\n- {{{keys}}}"))
            .under(&policy)
            .code(5)
            .out("")
            .err_has(&["p.yml:3", "policy.yml:1"]);
    }
    yard.steps("- {action: sys_build, image: NAME}\n- {action: sys_deploy, service: NAME, container: {image: BASE, command: sleep 600}, settle: 0s}").under(&policy).code(0);
    assert_eq!(yard.sh("docker inspect -f '{{.HostConfig.NetworkMode}}' NAME"), "bridge\n");
}

#[test]
fn a_dockerfile_is_judged_as_it_is_built() {
    let yard = need!(Yard::new());
    yard.put("Dockerfile", "FROM BASE").put("other", "FROM other");
    for steps in [
        "- {action: sys_build, inject: {other: Dockerfile}}",
        "- run: cp other Dockerfile\n- action: sys_build",
    ] {
        yard.steps(steps)
            .under(&format!("docker: {{images: [{SHELL}]}}"))
            .code(5)
            .err_has(&["`image: other`"]);
    }
}

#[test]
fn volume_policies_review_all_that_is_copied() {
    let yard = need!(Yard::new());
    yard.put("private/f", "FROM BASE").put("open/Dockerfile", "FROM BASE").sh("ln -s private link");
    let guard = |key| {
        format!(
            "volume_policies: [{{src: 'bundled:mount-guard', config: {{{key}: [{}]}}}}]",
            yard.path("private").display()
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
        yard.steps(&format!("- {{{keys}}}")).under(&guard(key)).code(5).err_has(&["private"]);
    }
    assert_eq!(yard.sh("ls private"), "f\n");
    yard.steps(&format!("- {{{build}}}")).under(&guard("deny")).code(0);
    yard.steps("- {run: 'true', docker: {image: BASE, caches: {/c: key}}}")
        .under("volume_policies: [{src: 'bundled:mount-guard', config: {deny: ['cache:*']}}]")
        .code(5);
    yard.step(&format!("{build}, extract: {{/etc: ../cache/playbook/plugins}}"), 1)
        .err_has(&["compiled plugins"]);
    yard.left_nothing();
}
