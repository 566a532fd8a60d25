//! Steps in Kubernetes pods. All tests with a cluster but one are ignored, since a cluster is dear:
//! `scripts/test --all` runs them.

mod credentials;
mod faults;
mod files;
mod keys;
mod pods;
mod policy;
mod waiting;

use indoc::indoc;

use crate::support::docker::{PYTHON, SHELL};
use crate::support::kubernetes::Namespace;
use crate::support::{Project, Running, eventually};

/// A script that says `started`, and then waits until the claim has a file called `go`.
const UNTIL_GO: &str = "echo started; until [ -e /work/go ]; do sleep 0.2; done";

/// A project whose steps run in pods of the shell image, with the claim at `/work`. `keys` are more
/// keys of `remote.kubernetes`.
fn in_pods(keys: &str, steps: &str) -> Project {
    let remote = format!("remote: {{kubernetes: {{volumes: ['work:/work:rw'], {keys}}}}}");
    Project::new(&format!("docker: {SHELL}\n{remote}\nsteps:\n{steps}"))
}

fn go(namespace: &Namespace) {
    std::fs::write(namespace.claim().join("go"), "").unwrap();
}

#[track_caller]
fn await_log(run: &Running, text: &str) {
    eventually(text, || {
        let is_alive = crate::support::is_alive(&run.id().to_string());
        let log = run.so_far().err;
        assert!(is_alive || log.contains(text), "it ended without {text:?}:\n{log}");
        log.contains(text)
    });
}

#[test]
fn a_function_runs_in_a_restricted_pod_with_the_manuals_role_and_leaves_no_job() {
    let namespace = need!(Namespace::new());
    let code = indoc! {r#"
        import os, time, playbook

        #[playbook(train)]
        def train(ctx):
            print("token", os.environ["TOKEN"], "uid", os.getuid() > 0, open("data.txt").read(), flush=True)
            while not os.path.exists("/work/go"):
                time.sleep(0.2)
            playbook.log(loss=0.25)
            open("model.txt", "w").write("weights")
            open("/tmp/notes.txt", "w").write("notes")
            return {"length": len(os.environ["TOKEN"])}
    "#};
    let playbook = indoc::formatdoc! {"
        secrets: {{token: {{env: THE_TOKEN}}}}
        profiles:
          cloud: {{remote: {{kubernetes: {{volumes: ['work:/work:rw']}}}}}}
        steps:
        - id: train
          action: train
          docker: {PYTHON}
          resources: {{cpus: 0.1, memory: 256MiB}}
          env: {{TOKEN: '${{{{ secrets.token }}}}'}}
          generates: [model.txt]
          artifacts: {{paths: /tmp/notes.txt, to: kept, flatten: true}}
        - {{run: 'echo length ${{{{ steps.train.length }}}}', remote: null}}
    "};
    let project = Project::python(code, &playbook).file("data.txt", "data");
    let project = namespace.configure(project).env("THE_TOKEN", "very-secret-token");

    let mut run = project.start("p.yml --profile cloud --json ../events");
    run.wait_for("data");
    let objects = namespace
        .shell("kubectl get jobs,pods,secrets,configmaps -o yaml; kubectl logs -l playbook/run");
    assert!(
        objects.contains("cpu: 100m") && objects.contains("memory: \"268435456\""),
        "{objects}"
    );
    assert!(!objects.contains("very-secret") && !objects.contains("uid True"), "{objects}");
    go(&namespace);
    run.wait().code(0).out("token *** uid True data\nlength 17\n");

    assert_eq!(namespace.names("jobs"), [""; 0]);
    assert_eq!(project.read("model.txt") + &project.read("kept/notes.txt"), "weightsnotes");
    let events = project.read("../events");
    assert!(
        events.contains(r#""loss":0.25"#) && events.contains(r#""kubernetes":true"#),
        "{events}"
    );
}
