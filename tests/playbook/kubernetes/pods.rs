//! What a pod is made of, and what runs in it.

use indoc::formatdoc;
use serde_json::{Value, json};

use super::{UNTIL_GO, go, in_pods};
use crate::support::docker::{PYTHON, SHELL};
use crate::support::kubernetes::{BARE, Namespace};

#[test]
#[ignore = "needs a cluster"]
fn each_key_reaches_the_pod() {
    let namespace = need!(Namespace::new());
    let capacity = r#"{"status": {"capacity": {"example.test/gpu": "2"}, "allocatable": {"example.test/gpu": "2"}}}"#;
    namespace.shell(&format!("kubectl patch node node --subresource status -p '{capacity}'"));
    let keys = "node_selector: {kubernetes.io/hostname: node}, gpu_resource: example.test/gpu, \
        tolerations: [{key: spot, value: true, effect: NoSchedule}], image_pull_secrets: login, \
        pod: {metadata: {labels: {team: a}}, containers: [{env: [{name: FROM_POD, value: b}]}]}";
    let step = formatdoc! {"
        - id: My_Step
          resources: {{cpus: 0.25, memory: 300MiB, gpus: 2}}
          docker: {{image: {SHELL}, impersonate: '1234:99', hostname: here, shm_size: 100m, environment: {{A: '$(B)'}}}}
          run: |
            echo $(id -u):$(id -g) $(hostname) $FROM_POD \"$A\" $PLAYBOOK_CPUS $(df -m /dev/shm | awk 'END {{print $2}}')
            touch ~/writable; {UNTIL_GO}
    "};
    let project = namespace.configure(in_pods(keys, &step));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    let pods: Value = serde_json::from_str(&namespace.shell("kubectl get pods -o json")).unwrap();
    let pod = &pods["items"][0];
    assert!(pod["metadata"]["name"].as_str().unwrap().starts_with("playbook-my-step-"));
    assert_eq!(pod["metadata"]["labels"]["team"], "a");
    let spec = &pod["spec"];
    let amounts = json!({"cpu": "250m", "memory": "314572800", "example.test/gpu": "2"});
    assert_eq!(spec["containers"][0]["resources"], json!({"requests": amounts, "limits": amounts}));
    assert_eq!(
        spec["tolerations"][0],
        json!({"key": "spot", "value": "true", "effect": "NoSchedule"})
    );
    assert_eq!(spec["imagePullSecrets"], json!([{"name": "login"}]));
    assert_eq!(spec["nodeSelector"]["kubernetes.io/hostname"], "node");
    go(&namespace);
    run.wait().code(0).out("1234:99 here b $(B) 1 100\nstarted\n");

    let misspelt = namespace.configure(in_pods("pod: {machine: a}", "- run: 'true'"));
    misspelt.fails(3).err_has(&["unknown field", "machine"]);
}

#[test]
#[ignore = "needs a cluster"]
fn an_image_without_a_shell_runs_commands_and_plugins_once_a_helper_is_named() {
    let namespace = need!(Namespace::new());
    let steps = formatdoc! {"
        - {{run: [cat, data.txt], docker: {BARE}}}
        - {{id: sum, action: sum.sha256, path: data.txt, docker: {BARE}}}
        - {{run: 'echo ${{{{ steps.sum }}}} | grep -o 6667b2d1', remote: null, docker: null}}
        plugins: {{sum: {{src: 'bundled:checksum', allow: {{read: [.]}}}}}}
    "};
    let project =
        |keys: &str| namespace.configure(in_pods(keys, &steps).file("data.txt", "data\n"));
    project("").fails(1).err_has(&["its pod cannot start", "helper_image"]);
    let output = project(&format!("helper_image: {SHELL}")).ok().out;
    assert!(output.starts_with("data\n") && output.ends_with("6667b2d1\n"), "{output}");
}

#[test]
#[ignore = "needs a cluster"]
fn services_are_sidecars_that_are_ready_before_the_step() {
    let namespace = need!(Namespace::new());
    let step = formatdoc! {r#"
        - run: wget -qO- http://files:8001/data.txt; wget -qO- http://other-name:8002/word
          docker:
            image: {SHELL}
            services:
              files:
                image: {SHELL}
                workspace: true
                command: [httpd, -f, -p, '8001', -h, /home/root/current-ro]
                ready: {{port: 8001, http: /data.txt}}
              words:
                image: {PYTHON}
                aliases: [other-name]
                environment: {{WORD: '$(HOME) $$'}}
                command: cd /tmp; echo "$WORD" >word; sleep 2; exec python3 -m http.server 8002
                ready: {{run: test -e /tmp/word, port: 8002}}
    "#};
    let project = namespace.configure(in_pods("", &step).file("data.txt", "data\n"));
    project.ok().out("data\n$(HOME) $$\n");
    assert_eq!(namespace.names("jobs"), [""; 0]);
}

#[test]
#[ignore = "needs a cluster"]
fn a_service_that_never_gets_ready_fails_the_step_with_its_log() {
    let namespace = need!(Namespace::new());
    for (script, timeout, why) in [
        ("exit 3", "5m", "`db` exited with code 3 before it was ready"),
        ("sleep 600", "3s", "`db` is not ready after 3s"),
    ] {
        let service = format!(
            "{{image: {SHELL}, command: 'echo no disk; {script}', ready: {{port: 1, timeout: {timeout}}}}}"
        );
        let step =
            format!("- {{run: echo ran, docker: {{image: {SHELL}, services: {{db: {service}}}}}}}");
        namespace.configure(in_pods("", &step)).fails(4).out("").err_has(&[why, "no disk"]);
    }
}

#[test]
#[ignore = "needs a cluster"]
fn a_task_is_reused_until_its_source_or_its_image_changes() {
    let namespace = need!(Namespace::new());
    let image = format!("docker.io/playbook-test/{}:latest", namespace.name);
    let tag = |source: &str| {
        let ctr = format!(
            "nsenter -t {} -U -m -n -p ctr -n k8s.io",
            namespace.cluster.pid_of("containerd")
        );
        namespace.shell(&format!(
            "PATH={}:$PATH; {ctr} images tag --force docker.io/{source}:latest {image}",
            namespace.cluster.path("tools/usr/bin").display()
        ));
    };
    let step =
        format!("- {{run: 'tee out <in', docker: '{image}', sources: [in], generates: [out]}}");
    let project = namespace.configure(in_pods("", &step).file("in", "one\n"));
    tag(SHELL);
    project.ok().out("one\n");
    project.ok().out("");
    project.write("in", "two\n");
    project.ok().out("two\n");
    tag(PYTHON);
    project.ok().out("two\n");
}

#[test]
#[ignore = "needs a cluster"]
fn a_pinned_image_is_named_by_its_digest() {
    let namespace = need!(Namespace::new());
    let registry = need!(crate::support::registry::Registry::start());
    let image = format!("{}/pinned", registry.address);
    let project =
        namespace.configure(in_pods("", &format!("- {{run: 'true', docker: '{image}'}}")));
    let project = project.logged_in(&registry.address);
    project.shell(&format!("docker tag {SHELL} {image}; docker push -q {image}; $PLAYBOOK lock p.yml; docker rmi {image}"));
    // The node has a loopback of its own, so its attempt shows what it has asked for.
    project.run("p.yml --locked").code(1).err_has(&[&format!("pull the image {image}@sha256:")]);
}

#[test]
#[ignore = "needs a cluster"]
fn an_environment_is_made_in_a_pod_with_this_machines_uv_and_kept_in_the_claim() {
    let namespace = need!(Namespace::new());
    let step = format!("- {{run: alpha, docker: {PYTHON}, python: {{packages: [alpha]}}}}");
    let project = need!(namespace.configure(in_pods("", &step)).with_tools("uv"));
    project.make_packages("wheel wheels alpha 1.0");
    project.ok().out("alpha 1.0\n").err_has(&["Making the environment"]);
    project.ok().out("alpha 1.0\n").err_lacks("Making the environment");
    assert_eq!(project.environments(), 0);
}
