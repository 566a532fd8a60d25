//! Pods that are ended from outside, broken connections, and killed drivers.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{UNTIL_GO, await_log, go, in_pods};
use crate::support::eventually;
use crate::support::kubernetes::{Cluster, Namespace};

/// A step that runs until it gets TERM, and then exits as if all were well.
const CATCHES_TERM: &str =
    "trap \"touch /work/stopped; exit 0\" TERM; echo started; sleep 600 & wait";

#[test]
#[ignore = "needs a cluster"]
fn an_eviction_is_named_and_a_retry_goes_on_in_a_new_pod() {
    let namespace = need!(Namespace::new());
    let step = format!(
        "- {{run: '[ ! -e /work/stopped ] || exec echo resumed; {CATCHES_TERM}', retry: {{times: 1}}}}"
    );
    let project = namespace.configure(in_pods("", &step));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    let pod = &namespace.names("pods")[0];
    let eviction = format!(
        r#"{{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {{"name": "{pod}"}}}}"#
    );
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", namespace.name);
    namespace.shell(&format!("echo '{eviction}' | kubectl create --raw {path} -f -"));
    run.wait().code(0).out("started\nresumed\n").err_has(&["its pod was evicted"]);
}

#[test]
#[ignore = "needs a cluster"]
fn a_deadline_and_a_deletion_are_told_apart() {
    let namespace = need!(Namespace::new());
    let deadline = r#"-p '{"spec": {"activeDeadlineSeconds": 1}}'"#;
    let running = "$(kubectl get pods -o name --field-selector status.phase=Running --sort-by .metadata.creationTimestamp | tail -1)";
    for (command, message) in [
        (
            format!("kubectl patch $(kubectl get jobs -o name) {deadline}"),
            "its Job has passed its deadline",
        ),
        (format!("kubectl patch {running} {deadline}"), "its pod has passed its deadline"),
        (format!("kubectl delete --wait=false {running}"), "its pod was deleted"),
    ] {
        let project = namespace.configure(in_pods("", &format!("- run: '{CATCHES_TERM}'")));
        let mut run = project.start("p.yml");
        run.wait_for("started");
        namespace.shell(&command);
        run.wait().code(4).err_has(&[message]);
        assert_eq!(namespace.names("jobs"), [""; 0]);
    }
}

/// The test's node has no control groups, so the pod is on a node that does not exist, and the test
/// writes the status that a kubelet would.
#[test]
#[ignore = "needs a cluster"]
fn an_out_of_memory_kill_is_named_with_the_limit() {
    let namespace = need!(Namespace::new());
    let step = "- {run: 'true', resources: {memory: 64MiB}}";
    let project = namespace.configure(in_pods("pod: {nodeName: elsewhere}", step));
    let run = project.start("p.yml");
    eventually("a pod", || !namespace.names("pods").is_empty());
    let status = serde_json::json!({"status": {"phase": "Failed", "containerStatuses": [{
        "name": "step", "image": "", "imageID": "", "ready": false, "restartCount": 0,
        "state": {"terminated": {"exitCode": 137, "reason": "OOMKilled"}},
    }]}});
    namespace.shell(&format!(
        "kubectl patch $(kubectl get pods -o name) --subresource status -p '{status}'"
    ));
    run.wait().code(4).err_has(&["running out of memory, with a limit of 64", "raise `memory`"]);
}

#[test]
#[ignore = "needs a cluster"]
fn a_lost_node_is_named_once_the_cluster_gives_it_up() {
    let namespace = Namespace::in_cluster(need!(Cluster::start()));
    let project = namespace.configure(in_pods("", &format!("- run: '{UNTIL_GO}'")));
    let project = project.env("PLAYBOOK_PULSE", "1s");
    let mut run = project.start("p.yml");
    run.wait_for("started");
    kill(Pid::from_raw(namespace.cluster.pid_of("kubelet")), Signal::SIGSTOP).unwrap();
    await_log(&run, "The connection to its pod is lost");
    namespace.shell("kubectl taint node node example.test/unreachable:NoExecute");
    run.wait().code(4).err_has(&["evicted from a lost node"]);
}

#[test]
#[ignore = "needs a cluster"]
fn a_step_outlives_a_cut_connection_and_no_line_is_lost_or_repeated() {
    let namespace = need!(Namespace::new());
    let script = format!(
        "{UNTIL_GO}; seq 1000000; touch /work/printed; seq 1000001 5000000; echo done >out"
    );
    let project =
        in_pods("reconnect_timeout: 10m", &format!("- {{run: '{script}', generates: [out]}}"));
    let (project, link) = namespace.configure_with_link(project.env("PLAYBOOK_PULSE", "1s"));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    link.cut();
    await_log(&run, "The connection to its pod is lost");
    go(&namespace);
    eventually("7 MB of output with no driver", || namespace.claim().join("printed").exists());
    link.restore();
    // The rest is more than the pod keeps, and the link breaks in both ways while it comes.
    run.wait_for("\n200000\n");
    link.cut();
    link.restore();
    run.wait_for("\n1500000\n");
    link.silence();
    let finished = run.wait().code(0).err_has(&["The connection to its pod is back"]);
    let expected = (1..=5_000_000).map(|number| number.to_string());
    assert!(finished.out.lines().skip(1).eq(expected), "{} bytes", finished.out.len());
    assert_eq!(project.read("out"), "done\n");
    assert_eq!(namespace.names("jobs"), [""; 0]);
}

#[test]
#[ignore = "needs a cluster"]
fn a_cut_while_the_binary_is_uploaded_starts_the_upload_over() {
    let namespace = need!(Namespace::new());
    let (project, link) = namespace.configure_with_link(in_pods("", "- run: echo ran"));
    let run = project.start("p.yml");
    eventually("an upload", || link.uploaded() > 1 << 20);
    link.cut();
    link.restore();
    run.wait().code(0).out("ran\n");
}

#[test]
#[ignore = "needs a cluster"]
fn an_interrupt_and_a_timeout_stop_the_step_and_delete_its_job() {
    let namespace = need!(Namespace::new());
    let project = namespace.configure(in_pods("", &format!("- run: '{CATCHES_TERM}'")));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    run.signal(Signal::SIGINT);
    assert_ne!(run.wait().status, Some(0));
    assert!(namespace.claim().join("stopped").exists());
    assert_eq!(namespace.names("jobs"), [""; 0]);

    let late = namespace.configure(in_pods("", "- {run: sleep 600, timeout: 1s}"));
    late.fails(4).err_has(&["timed out after 1s"]);
    assert_eq!(namespace.names("jobs"), [""; 0]);
    eventually("no pod", || namespace.names("pods").is_empty());
}

#[test]
#[ignore = "needs a cluster"]
fn after_a_kill_running_and_waiting_jobs_end_by_themselves() {
    let namespace = need!(Namespace::new());
    let step = format!(
        "- {{run: '{CATCHES_TERM}', matrix: {{n: [0, 1]}}, resources: {{gpus: '${{{{ n }}}}'}}}}"
    );
    let project = namespace.configure(in_pods("reconnect_timeout: 5s", &step));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    await_log(&run, "Its pod waits for a node");
    run.signal(Signal::SIGKILL);
    eventually("a stopped step", || namespace.claim().join("stopped").exists());
    eventually("no Job and no pod", || namespace.names("jobs,pods").is_empty());
}

#[test]
#[ignore = "needs a cluster"]
fn a_living_driver_keeps_its_job_past_the_first_deadline() {
    let namespace = need!(Namespace::new());
    let project =
        namespace.configure(in_pods("reconnect_timeout: 5s", &format!("- run: '{UNTIL_GO}'")));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    // The first deadline is at 40 s, and each renewal leaves 40 s from then.
    let deadline = "kubectl get jobs -o 'jsonpath={.items[0].spec.activeDeadlineSeconds}'; sleep 2";
    eventually("the first deadline", || namespace.shell(deadline).parse::<u32>().unwrap() > 85);
    go(&namespace);
    run.wait().code(0);
}
