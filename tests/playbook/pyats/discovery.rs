//! Tests of the lists of jobs, manifests and repositories that the pyATS importer generates.

use indoc::indoc;
use serde_json::json;

use super::{assemble_context, installation_json, project, publish};

#[test]
fn jobs_are_found_by_name_glob_path_and_marker() {
    let project = project("files: [s]");
    project.shell(
        "mkdir -p s/{jobs,a/deep,a-b}; cd s
         touch my_job.py job.pyc a-b/job.py a/job.py jobs/{one,two,three}.py a/deep/{run,old_run,x}.sh
         { seq 9; echo '<PYATS_JOBFILE>'; } | tee marked.txt >marked.py
         { seq 10; echo '<PYATS_JOBFILE>'; } >late.py
         ln -s /opt/run.py a/linked_job.py; ln -s .. a/jobs.py; mkdir old; touch old/$'caf\\xe9'",
    );
    let finds = |names: &str| {
        let paths: Vec<_> = names.split(' ').map(|name| format!("/pyats/s/{name}")).collect();
        assert_eq!(installation_json(&project, "jobfiles.txt"), json!({"jobs": paths}));
    };
    assemble_context(&project).code(0).err_has(&["not all of /pyats/s/old was searched"]);
    finds("a/job.py a/linked_job.py a-b/job.py marked.py my_job.py");
    assert!(
        !project.has("out/installation/manifest.json")
            && !project.has("out/installation/repos.json")
    );

    project.write(
        "p.yml",
        indoc! {"
            files: [s]
            jobfiles:
              match: [run, '(?!my_).*job\\w', Dockerfile]
              glob: ['deep/[x-z].*', 's/*.sh']
              paths: [s/jobs/one.py, /pyats/s/jobs/two.py, $WORKSPACE/s/jobs/three.py, s/marked.py, s/gone.py]
        "},
    );
    assemble_context(&project).code(0).err_has(&["/pyats/s/gone.py, which is no file"]);
    finds("a/deep/run.sh a/deep/x.sh jobs/one.py jobs/three.py jobs/two.py marked.py");
}

const MANIFEST: &str = indoc! {"
    version: 1
    type: easypy
    tags: [all]
    arguments: {testbed-file: ../lab.yaml, clean-file: /pyats/r2/clean.yaml}
    runtimes:
      system: {environment: {A: 1}}
      other: {environment: {B: 2}}
    profiles:
      night: {runtime: other, tags: [slow], arguments: {logical-testbed-file: gone.yaml}}
      bare: {runtime: none, arguments: {testbed-file: $LAB/lab.yaml}}
"};

const TESTBED: &str = indoc! {"
    devices:
      edge:
        os: iosxe
        logical: false
        device_id: 7
        credentials: {default: {password: lab}}
        connections: {a: {ip: 127.0.0.1, port: 2001}}
      spare: {type: router, connections: {a: {ip: 127.0.0.1}}}
      note: text
"};

#[test]
fn manifests_are_listed_with_details_from_their_testbeds() {
    let project = project("repositories: {r: {url: ../served/r.git}}\nfiles: [r2]")
        .file("r2/suite/full.tem", MANIFEST)
        .file("r2/lab.yaml", TESTBED)
        .file("r2/clean.yaml", "bringup: {BringUpWorker: {module: lab.up}}")
        .file("r2/untyped.tem", "version: 1")
        .file("r2/broken.tem", "type: easypy\nprofiles: [");
    publish(&project, "r.git", "echo 'type: easypy' >least.tem");
    assemble_context(&project).code(0).err_has(&[
        "/pyats/r2/untyped.tem has no `type`",
        "/pyats/r2/broken.tem:",
        "cannot read /pyats/r2/suite/gone.yaml",
    ]);
    let least = json!({
        "file": "/pyats/r/least.tem", "repo_path": "/pyats/r", "run_type": "manifest", "job_type": "easypy",
        "profiles": [{"name": "DEFAULT", "runtime": "system", "arguments": {}, "environment": {}}],
        "runtimes": [],
    });
    let night = json!({
        "name": "night", "runtime": "other", "tags": ["all", "slow"], "environment": {"B": 2},
        "arguments": {"logical-testbed-file": "gone.yaml"},
    });
    let bare = json!({"name": "bare", "runtime": "none", "tags": ["all"], "arguments": {"testbed-file": "$LAB/lab.yaml"}});
    let default = json!({
        "name": "DEFAULT", "runtime": "system", "tags": ["all"], "environment": {"A": 1},
        "arguments": {"testbed-file": "../lab.yaml", "clean-file": "/pyats/r2/clean.yaml"},
        "testbed_info": {
            "edge": {"os": "iosxe", "device_id": 7, "console": "127.0.0.1:2001"},
            "spare": {"type": "router"},
        },
        "clean_info": {"bringup_module": "lab.up"},
    });
    let full = json!({
        "file": "/pyats/r2/suite/full.tem", "run_type": "manifest", "job_type": "easypy",
        "version": 1, "tags": ["all"], "profiles": [night, bare, default],
        "runtimes": [{"name": "system", "environment": {"A": 1}}, {"name": "other", "environment": {"B": 2}}],
    });
    assert_eq!(
        installation_json(&project, "manifest.json"),
        json!({"version": 1, "jobs": [least, full]})
    );
}

#[test]
fn a_copied_checkout_is_listed_and_loses_its_token() {
    let project =
        project("files: [work]").file("work/a.tem", "type: easypy").file("work/odd/.git/x", "");
    project.shell(
        "cd work; git init -qb main; git add a.tem; git commit -qm first
         git remote add up https://ci:t0ps3cret@git.example/r.git
         git config http.https://git.example/.extraheader 'Authorization: t0ps3cret'",
    );
    assemble_context(&project).code(0).err_has(&["cannot tell the commit of /pyats/work/odd"]);
    let repos = installation_json(&project, "repos.json");
    assert_eq!(repos["/pyats/work"]["remotes"], json!({"up": "https://git.example/r.git"}));
    assert_eq!(installation_json(&project, "manifest.json")["jobs"][0]["repo_path"], "/pyats/work");
    assert_eq!(project.shell("grep -rl t0ps3cret out work"), "work/.git/config\n");
}
