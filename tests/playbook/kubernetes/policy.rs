//! How the policy judges `remote.kubernetes`, with no cluster.

use crate::support::Project;

/// Whether `policy` lets a step have these `keys` under `remote.kubernetes`.
#[track_caller]
fn allows(policy: &str, keys: &str) -> bool {
    let step = format!("{{run: 'true', docker: ok, remote: {{kubernetes: {{{keys}}}}}}}");
    let project = Project::new(&format!("steps: [{step}]")).file("policy.yml", policy);
    let finished = project.run("check p.yml --policy policy.yml");
    assert!(matches!(finished.status, Some(0 | 5)), "{keys}\n{}", finished.err);
    finished.status == Some(0)
}

#[test]
fn a_limit_on_contexts_and_namespaces_needs_a_name_that_it_lists() {
    let policy =
        "kubernetes: {contexts: [lab], namespaces: ['team-*'], service_accounts: [runner]}";
    assert!(allows(policy, "context: lab, namespace: team-a"));
    assert!(allows(policy, "context: lab, namespace: team-a, service_account: runner"));
    assert!(!allows(policy, "context: lab, namespace: team-a, service_account: admin"));
    assert!(!allows(policy, "context: production, namespace: team-a"));
    assert!(!allows(policy, "context: lab, namespace: kube-system"));
    assert!(!allows(policy, "namespace: team-a"));
    assert!(!allows(policy, "context: lab"));
    assert!(!allows("kubernetes: {contexts: []}", ""));
    assert!(!allows("remote_hosts: []", "context: lab"));
    assert!(allows("remote_hosts: []\nkubernetes: {contexts: [lab]}", "context: lab"));
}

#[test]
fn a_namespace_from_a_result_is_judged_when_its_task_starts() {
    let project = Project::python(
        "#[playbook(f)]\ndef f(ctx):\n    print('first')\n    return 'kube-system'",
        "steps:\n- {id: f, action: f}\n\
         - {run: 'true', docker: ok, remote: {kubernetes: {namespace: '${{ steps.f }}'}}}",
    );
    let finished = project.env("KUBECONFIG", "/none").under("kubernetes: {namespaces: [team]}");
    finished.code(5).out("first\n").err_has(&["does not allow `namespace: kube-system`"]);
}

#[test]
fn pod_cannot_say_what_the_limits_on_containers_forbid() {
    let privileges = "docker: {privileged: false}";
    let images = "docker: {images: [ok]}";
    let users = "docker: {users: [self, '1000']}";
    let amounts = "steps: {max: {memory: 1GiB}}";
    let own = |context: &str| format!("containers: [{{securityContext: {{{context}}}}}]");
    for (policy, forbidden, allowed) in [
        (privileges, own("privileged: true"), own("privileged: false")),
        (privileges, own("allowPrivilegeEscalation: true"), own("readOnlyRootFilesystem: true")),
        (
            privileges,
            own("seccompProfile: {type: Unconfined}"),
            own("seccompProfile: {type: RuntimeDefault}"),
        ),
        (privileges, "spec: {hostPID: true}".into(), "priorityClassName: batch".into()),
        (
            privileges,
            "volumes: [{name: a, hostPath: {path: /}}]".into(),
            "volumes: [{name: a, emptyDir: {}}]".into(),
        ),
        (
            privileges,
            "aFieldOfALaterVersion: true".into(),
            "metadata: {annotations: {a: b}}".into(),
        ),
        ("docker: {host_network: false}", "hostNetwork: true".into(), "hostNetwork: false".into()),
        (
            "docker: {ports: []}",
            "containers: [{ports: [{containerPort: 1, hostPort: 1}]}]".into(),
            "containers: [{ports: [{containerPort: 1}]}]".into(),
        ),
        (
            "docker: {cap_add: [NET_RAW]}",
            own("capabilities: {add: [SYS_ADMIN]}"),
            own("capabilities: {add: [NET_RAW]}"),
        ),
        (
            images,
            "initContainers: [{name: a, image: other}]".into(),
            "initContainers: [{name: a, image: ok}]".into(),
        ),
        (
            images,
            "volumes: [{name: a, image: {reference: other}}]".into(),
            "volumes: [{name: a, image: {reference: ok}}]".into(),
        ),
        (
            users,
            "securityContext: {runAsUser: 0}".into(),
            "securityContext: {runAsUser: 1000}".into(),
        ),
        (users, own("runAsNonRoot: false"), own("runAsNonRoot: true")),
        (
            amounts,
            "containers: [{resources: {limits: {memory: 9Gi}}}]".into(),
            "nodeSelector: {a: b}".into(),
        ),
        (amounts, "containers: [{name: more, image: ok}]".into(), "hostname: a".into()),
        (
            "kubernetes: {pod: [affinity, 'containers.env']}",
            "hostname: a".into(),
            "containers: [{env: [{name: A, value: b}]}]".into(),
        ),
    ] {
        assert!(!allows(policy, &format!("pod: {{{forbidden}}}")), "{policy}: {forbidden}");
        assert!(allows(policy, &format!("pod: {{{allowed}}}")), "{policy}: {allowed}");
    }
    assert!(!allows(images, "helper_image: other"));
}

#[test]
fn volume_policies_review_what_a_pod_gets_before_the_cluster_is_asked() {
    for (denied, step) in [
        (
            "../private",
            "remote: {kubernetes: {pod: {volumes: [{name: a, hostPath: {path: /srv}}]}}}",
        ),
        (".", "remote: {kubernetes: true}"),
    ] {
        let project = Project::new(&format!("steps: [{{run: 'true', docker: ok, {step}}}]"));
        let policy = crate::support::plugins::policy_denying(denied);
        project.env("KUBECONFIG", "/none").under(&policy).code(5).err_lacks("kubeconfig");
    }
}
