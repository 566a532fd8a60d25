//! How playbook finds its cluster, and logs in.

use super::in_pods;
use crate::support::docker::SHELL;
use crate::support::kubernetes::Namespace;
use crate::support::{Project, free_port};

fn with_kubeconfig(keys: &str, user: &str) -> Project {
    let config = indoc::formatdoc! {"
        contexts: [{{name: lab, context: {{cluster: lab, user: lab}}}}]
        clusters: [{{name: lab, cluster: {{server: 'http://127.0.0.1:{}'}}}}]
        users: [{{name: lab, user: {user}}}]
    ", free_port()};
    let project = in_pods(keys, "- run: 'true'").file("../config", config);
    project.env("KUBECONFIG", "../missing:../config").env("NO_PROXY", "127.0.0.1")
}

#[test]
fn an_unknown_context_is_found_before_the_first_step() {
    let project = with_kubeconfig("", "{}");
    let pod = "{run: 'true', docker: a, remote: {kubernetes: {context: lob}}}";
    project.write("p.yml", format!("steps: [{{run: 'true', slurm: true}}, {pod}]"));
    project.run("p.yml").code(1).err_has(&["no context `lob`", "choose `lab`"]).err_lacks("[1/2]");
    project.run("check p.yml").code(0);

    // A step on this machine may add the context.
    project.write("p.yml", format!("steps: [{{run: sed -i s/lab/lob/g ../config}}, {pod}]"));
    project.run("p.yml").code(1).err_has(&["no context `lob`", "cannot reach Kubernetes"]);
}

#[test]
fn a_cluster_that_cannot_be_found_or_reached_is_explained() {
    let alone = in_pods("", "- run: 'true'").env("KUBECONFIG", "/none");
    alone.env("KUBERNETES_SERVICE_HOST", "").fails(1).err_has(&["no kubeconfig", "set KUBECONFIG"]);
    with_kubeconfig("", "{}").fails(1).err_has(&["no current context", "`lab`"]);
    with_kubeconfig("context: lob", "{}").fails(1).err_has(&["no context `lob`", "choose `lab`"]);
    with_kubeconfig("context: lab", "{}")
        .fails(1)
        .err_has(&["cannot reach Kubernetes at http://127"]);
    let broken = with_kubeconfig("context: lab", "{token: very-secret, exec: [");
    broken.fails(1).err_has(&["../config cannot be read"]).err_lacks("very-secret");
}

#[test]
fn a_credential_plugin_gets_the_variables_of_the_run_but_no_secret() {
    let user = "{exec: {apiVersion: client.authentication.k8s.io/v1, command: ./project/login}}";
    let project = with_kubeconfig("context: lab", user)
        .executable(
            "login",
            "#!/bin/sh\necho \"session of $PLAIN${HIDDEN:+ with secret} expired\" >&2; exit 1",
        )
        .env("PLAIN", "ada")
        .env("HIDDEN", "very-secret");
    project.write("p.yml", format!("secrets: {{s: {{env: HIDDEN}}}}\n{}", project.read("p.yml")));
    project.fails(1).err_has(&["credential plugin", "session of ada expired"]);
}

#[test]
#[ignore = "needs a cluster"]
fn a_credential_plugin_logs_in() {
    let namespace = need!(Namespace::new());
    let project = namespace.configure(in_pods("context: test", "- run: echo in"));
    let config = project.read("../kubeconfig");
    let token = config.split('"').nth_back(1).unwrap();
    let credential = serde_json::json!({
        "apiVersion": "client.authentication.k8s.io/v1",
        "kind": "ExecCredential",
        "status": {"token": token},
    });
    let plugin = "exec: {apiVersion: client.authentication.k8s.io/v1, command: ./login}";
    project.write("../kubeconfig", config.replace(&format!("token: \"{token}\""), plugin));
    project.executable("../login", &format!("#!/bin/sh\necho '{credential}'")).ok().out("in\n");
}

#[test]
#[ignore = "needs a cluster"]
fn a_driver_in_a_pod_uses_that_pods_account_and_other_pods_get_no_token() {
    let namespace = need!(Namespace::new());
    namespace.shell("kubectl create serviceaccount driver");
    // The cluster routes no Services, so the step names the server's own address.
    let server = namespace.shell("kubectl config view -o 'jsonpath={.clusters[0].cluster.server}'");
    let step = indoc::formatdoc! {"
        - env: {{KUBERNETES_SERVICE_HOST: 10.77.0.1, KUBERNETES_SERVICE_PORT: '{}'}}
          run: /.playbook/bin/ld-* --library-path /.playbook/bin /.playbook/bin/playbook inner.yml
    ", server.rsplit(':').next().unwrap()};
    let inner = format!(
        "docker: {SHELL}\nremote: {{kubernetes: {{volumes: ['work:/work:rw']}}}}\n\
         steps: [{{run: 'test ! -e /var/run/secrets && echo no token'}}]"
    );
    let project = in_pods("service_account: driver", &step).file("inner.yml", inner);
    namespace.configure(project).ok().out("no token\n");
}

#[test]
#[ignore = "needs a cluster"]
fn each_missing_right_is_named_before_the_step_runs() {
    let namespace = need!(Namespace::new());
    let project = namespace.configure(in_pods("", "- run: echo ran"));
    for (rule, verbs, right, what) in [
        (2, "[\"list\"]", "get pods --subresource exec", "connect to its pod"),
        (0, "[\"create\", \"delete\"]", "patch jobs", "move its Job's deadline"),
        (1, "[\"list\"]", "watch pods", "watch pods"),
    ] {
        let patch =
            format!(r#"[{{"op": "replace", "path": "/rules/{rule}/verbs", "value": {verbs}}}]"#);
        namespace.shell(&format!(
            "kubectl patch role playbook --type json -p '{patch}'
             while kubectl auth can-i --as tester {right}; do :; done"
        ));
        project.fails(1).out("").err_has(&[&format!("refuses to {what}"), "the Role"]);
        assert_eq!(namespace.names("jobs"), [""; 0]);
    }
}
