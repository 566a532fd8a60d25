//! Pods that wait, and pods that never start.

use nix::sys::signal::Signal;

use super::{UNTIL_GO, await_log, go, in_pods};
use crate::support::docker::SHELL;
use crate::support::eventually;
use crate::support::kubernetes::Namespace;

#[test]
#[ignore = "needs a cluster"]
fn a_pod_that_fits_no_node_says_why_and_an_interrupt_deletes_its_job() {
    let namespace = need!(Namespace::new());
    let step = "- {run: 'true', resources: {gpus: 1}, timeout: 1s}";
    let project = namespace.configure(in_pods("", step));
    let run = project.start("p.yml");
    await_log(&run, "Its pod waits for a node: 0/");
    await_log(&run, "Insufficient nvidia.com/gpu");
    run.signal(Signal::SIGINT);
    run.wait().err_lacks("timed out");
    assert_eq!(namespace.names("jobs"), [""; 0]);
}

#[test]
#[ignore = "needs a cluster"]
fn tasks_wait_at_a_quota_of_pods_or_of_jobs() {
    for limit in ["pods=1", "count/jobs.batch=1"] {
        let namespace = need!(Namespace::new());
        namespace.shell(&format!("kubectl create quota small --hard {limit}"));
        let used = "kubectl get quota small -o 'jsonpath={.status.used}'";
        eventually("a counted quota", || !namespace.shell(used).is_empty());
        let step = format!("- {{run: '{UNTIL_GO}', matrix: {{n: [1, 2]}}}}");
        let project = namespace.configure(in_pods("", &step));
        let run = project.start("p.yml");
        await_log(&run, "It waits at the quota small");
        go(&namespace);
        assert_eq!(run.wait().code(0).out.matches("started\n").count(), 2);
    }
}

#[test]
#[ignore = "needs a cluster"]
fn a_pod_that_can_never_start_fails_its_task_with_the_reason() {
    let namespace = need!(Namespace::new());
    let missing_secret = "pod: {containers: [{envFrom: [{secretRef: {name: absent}}]}]}";
    for (keys, docker, reason) in [
        ("", "'127.0.0.1:1/absent'".into(), "cannot pull the image 127.0.0.1:1/absent"),
        ("", format!("{{image: {SHELL}, impersonate: root}}"), "violates PodSecurity"),
        ("service_account: absent", SHELL.into(), "serviceaccount \"absent\" not found"),
        (missing_secret, SHELL.into(), "secret \"absent\" not found"),
    ] {
        let project = in_pods(keys, &format!("- {{run: 'true', docker: {docker}}}"));
        namespace.configure(project).fails(1).err_has(&[reason]);
        assert_eq!(namespace.names("jobs"), [""; 0]);
    }
}
