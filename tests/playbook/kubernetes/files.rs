//! The files that go to a pod, and those that come back.

use indoc::formatdoc;

use super::in_pods;
use crate::cache::minio::{Minio, with_keys};
use crate::support::Project;
use crate::support::docker::{PYTHON, SHELL};
use crate::support::kubernetes::{Cluster, Namespace};

const DATA_BYTES: usize = 6 << 20;

/// Adds a large file that does not compress.
fn with_data(project: Project) -> Project {
    let mut data = vec![0; DATA_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut data);
    project.file("data.bin", data)
}

fn binary_bytes() -> usize {
    std::fs::metadata(env!("CARGO_BIN_EXE_playbook")).unwrap().len().try_into().unwrap()
}

#[test]
#[ignore = "needs a cluster"]
fn with_a_claim_the_binary_and_the_workspace_cross_the_link_once_and_one_watch_serves_all() {
    let namespace = need!(Namespace::new());
    let step = "- {run: 'wc -c <data.bin; cat small', matrix: {n: [1, 2, 3, 4]}}";
    let (project, link) =
        namespace.configure_with_link(with_data(in_pods("", step)).file("small", "a\n"));
    let count = |output: &str, line: &str| output.lines().filter(|it| it.ends_with(line)).count();

    let began = std::time::Instant::now();
    assert_eq!(count(&project.ok().out, &DATA_BYTES.to_string()), 4);
    let first = link.uploaded();
    assert!(
        first > binary_bytes() + DATA_BYTES && first < binary_bytes() + 3 * DATA_BYTES,
        "{first}"
    );
    let requests = namespace.requests();
    let made = |request: &str| requests.iter().filter(|it| *it == request).count();
    assert_eq!([made("create jobs"), made("delete jobs"), made("list pods")], [4, 4, 1]);
    // The server ends a watch each minute.
    assert!(made("watch pods") as u64 <= 1 + began.elapsed().as_secs() / 59, "{requests:?}");

    project.write("small", "changed\n");
    assert_eq!(count(&project.ok().out, "changed"), 4);
    assert!(link.uploaded() - first < DATA_BYTES / 4, "{}", link.uploaded() - first);
}

#[test]
#[ignore = "needs a cluster"]
fn a_claim_that_takes_no_files_costs_only_a_warning() {
    let namespace = need!(Namespace::new());
    namespace.shell(&format!("chmod 755 {}", namespace.claim().display()));
    let project = namespace.configure(in_pods("", "- run: cat small").file("small", "a\n"));
    project.ok().out("a\n").err_has(&["cannot keep playbook's files in the claim work"]);
}

#[test]
#[ignore = "needs a cluster"]
fn the_workspace_is_read_only_and_lacks_secrets_and_what_git_ignores() {
    let namespace = need!(Namespace::new());
    let step = "- {run: 'ls -A . bin; ./bin/tool; touch new', sources: [listed.bin]}\nsecrets: {s: {file: token}}";
    let project = in_pods("", step)
        .file(".gitignore", "*.bin\n")
        .file("token", "very-secret")
        .file("listed.bin", "")
        .file("other.bin", "")
        .executable("bin/tool", "#!/bin/sh\necho tool");
    project.shell("git init -q; ln -s tool bin/link");
    let listing = ".:\n.gitignore\nbin\nlisted.bin\np.yml\n\nbin:\nlink\ntool\ntool\n";
    namespace
        .configure(project)
        .fails(4)
        .out(listing)
        .err_has(&["Read-only file system", "workspace: rw"]);
}

#[test]
#[ignore = "needs a cluster"]
fn changes_to_writable_parts_come_back_and_reach_retries_and_later_steps() {
    let namespace = need!(Namespace::new());
    let steps = formatdoc! {"
        - docker: {{image: {SHELL}, workspace: {{writable: [out]}}}}
          retry: {{times: 1}}
          run: |
            ! touch elsewhere 2>/dev/null
            [ -e out/checkpoint ] || {{ echo half >out/checkpoint; exit 1; }}
            echo more >>out/log; rm -r out/old; mkdir out/.git out/new; touch out/.git/HEAD
        - run: cat out/checkpoint out/log
        - docker: {{image: {SHELL}, workspace: copy}}
          generates: [kept/*.txt]
          run: mkdir kept; echo a >kept/a.txt; touch kept/b.tmp; rm p.yml
    "};
    let project = in_pods("", &steps).file(".gitignore", "out\n").file("out/log", "first\n");
    let project = namespace.configure(project.file("out/old/file", ""));
    project.ok().out("half\nfirst\nmore\n").err_lacks("has changed here");
    let found = project.shell("find kept out p.yml | sort | xargs");
    assert_eq!(found, "kept kept/a.txt out out/checkpoint out/log out/new p.yml\n");
}

#[test]
#[ignore = "needs a cluster"]
fn a_step_adds_to_or_clears_its_earlier_outputs_even_if_git_ignores_them() {
    let namespace = need!(Namespace::new());
    let steps = formatdoc! {"
        - sources: [p.yml]
          generates: [out/parts, out/*.csv]
          run: |
            test ! -e out/log
            rm -rf out/parts out/old.csv; mkdir -p out/parts; touch out/parts/new; echo 2 >>out/all.csv
        - sources: [p.yml]
          docker: {{image: {SHELL}, workspace: {{writable: [out]}}}}
          run: echo b >>out/log
        - sources: [p.yml]
          generates: [made]
          docker: {{image: {SHELL}, workspace: {{writable: [out]}}}}
          run: echo c >>out/log; touch made
    "};
    let project = in_pods("", &steps).file(".gitignore", "out\n").file("out/log", "a\n");
    let project = project.file("out/parts/old", "").file("out/old.csv", "");
    let project = namespace.configure(project.file("out/all.csv", "1\n"));
    project.ok().err_lacks("WARN");
    let found = project.shell("find out -type f | sort | xargs");
    assert_eq!(found, "out/all.csv out/log out/parts/new\n");
    assert_eq!(project.read("out/all.csv") + &project.read("out/log"), "1\n2\na\nb\nc\n");
}

#[test]
#[ignore = "needs a cluster"]
fn a_file_or_a_link_takes_the_place_of_a_folder() {
    let namespace = need!(Namespace::new());
    let script = "rm -r a b latest; echo file >a; ln -s c b; ln -s c latest";
    let step = format!("- {{run: '{script}', docker: {{image: {SHELL}, workspace: rw}}}}");
    let project = in_pods("", &step).file("a/deep/x", "").file("b/x", "b").file("c/x", "c");
    project.shell("mkdir b/empty c/empty first; ln -s first latest");
    let project = namespace.configure(project);
    project.ok();
    let found = project.shell("cat a; readlink b latest; find c first | sort | xargs");
    assert_eq!(found, "file\nc\nc\nc c/empty c/x first\n");
}

#[test]
#[ignore = "needs a cluster"]
fn a_file_that_changed_here_meanwhile_is_never_removed_or_replaced() {
    let namespace = need!(Namespace::new());
    let step = format!(
        "- {{run: 'rm removed; echo pod >both; {}', docker: {{image: {SHELL}, workspace: rw}}}}",
        super::UNTIL_GO
    );
    let project = namespace.configure(in_pods("", &step).file("removed", "").file("both", ""));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    project.shell("echo here | tee removed >both");
    super::go(&namespace);
    run.wait().code(0).err_has(&["both has changed here while the step ran, and stays"]);
    assert_eq!(project.shell("cat removed both both.from-*"), "here\nhere\npod\n");

    // Later steps must not take another version for a step's output.
    std::fs::remove_file(namespace.claim().join("go")).unwrap();
    let script = format!("echo pod | tee same >made; {}", super::UNTIL_GO);
    let steps = format!("- {{run: '{script}', generates: [made, same]}}");
    let project = namespace.configure(in_pods("", &steps));
    let mut run = project.start("p.yml");
    run.wait_for("started");
    project.shell("echo here >made; echo pod >same");
    super::go(&namespace);
    run.wait().code(1).err_has(&["made has changed here"]);
    assert_eq!(project.shell("cat made same *.from-*"), "here\npod\npod\n");
}

#[test]
#[ignore = "needs a cluster"]
fn with_a_cache_pods_download_the_binary_and_the_workspace() {
    let minio = need!(Minio::start());
    let url = minio.url();
    let namespace =
        Namespace::in_cluster(need!(Cluster::sharing(&[url.rsplit(':').next().unwrap()])));
    namespace.allow_all_pods();
    let sweep = |keys: &str, items: &str| {
        let step = format!("{{run: 'wc -c <data.bin', matrix: {{n: {items}}}}}");
        let playbook =
            format!("docker: {PYTHON}\nremote: {{kubernetes: {{{keys}}}}}\nsteps: [{step}]");
        namespace.configure_with_link(with_keys(with_data(Project::new(&playbook)), &url))
    };
    let (project, link) = sweep("pod: {hostNetwork: true}", "[1, 2]");
    let finished = project.ok().err_lacks("WARN");
    assert_eq!(finished.out.matches(&DATA_BYTES.to_string()).count(), 2);
    // Either task may be the one that sends the large file.
    assert_eq!(finished.err.matches("(6.00 MiB)").count(), 1, "{}", finished.err);
    assert!(link.uploaded() < DATA_BYTES / 4, "{}", link.uploaded());

    // On a network of its own, a pod does not reach the bucket.
    let (project, link) = sweep("", "[1]");
    project
        .ok()
        .err_has(&["cannot get playbook itself", "cannot get the workspace"])
        .err_lacks("X-Amz");
    assert!(link.uploaded() > DATA_BYTES);
}
