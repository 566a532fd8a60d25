//! Tests that each relative path of a sub-workflow starts from its own folder, wherever it runs.

use indoc::indoc;

use crate::support::Project;
use crate::support::docker::{SHELL, engine};
use crate::support::docker_project::DockerProject;
use crate::support::remote::{RemoteMachine, SlurmCluster};

/// A project whose only step includes a playbook beside the working directory.
fn beside(playbook: &str) -> Project {
    Project::new("steps: [{id: lib, include: ../lib}]")
        .file("../lib/playbook.yml", playbook)
        .file("../lib/in", "inner\n")
        .file("in", "outer\n")
}

#[test]
fn programs_functions_and_built_ins_start_in_the_folder() {
    let project = beside(indoc! {"
        whitelist: [f.py, f.sh]
        steps:
        - run: [printenv, PWD]
        - {run: cat ../in, cwd: deep}
        - run: [./tool]
        - {action: f, python: venv}
        - action: g
        - {action: sys_file, path: copy, from: in}
        - {action: sys_vars, states: {from: state.yml}}
        - run: cat copy; echo ${{ state }}
    "})
    .file("../lib/deep/keep", "")
    .file("../lib/state.yml", "state: loaded")
    .file("../lib/f.sh", "#[playbook(g)]\ng() { cat in; }")
    .file(
        "../lib/f.py",
        "import sys\n#[playbook(f)]\ndef f(ctx): print(open('in').read() + sys.prefix)",
    )
    .executable("../lib/tool", "#!/bin/sh\ncat in");
    project.shell("python3 -m venv --without-pip ../lib/venv");
    let lib = project.path("../lib").canonicalize().unwrap();
    let lib = lib.display();
    project.ok().out(&format!("{lib}\ninner\ninner\ninner\n{lib}/venv\ninner\ninner\nloaded\n"));
}

#[test]
fn reuse_follows_the_sources_outputs_scripts_and_modules_of_the_folder() {
    let project = beside(indoc! {"
        whitelist: [f.py]
        steps:
        - {run: sh make.sh, sources: ['i?', ../shared], generates: out}
        - {action: f, sources: in}
    "})
    .file("../shared", "1")
    .file("../lib/make.sh", "cp in out; echo made")
    .file("../lib/helper.py", "N = 1")
    .file("../lib/f.py", "import helper\n#[playbook(f)]\ndef f(ctx): print(helper.N)");
    project.ok().out("made\n1\n");
    project.shell("echo 2 | tee in out make.sh helper.py");
    project.ok().out("");
    for (change, out) in [
        ("echo 2 >../lib/in", "made\n1\n"),
        ("echo 22 >../shared", "made\n"),
        ("rm ../lib/out", "made\n"),
        ("echo >>../lib/make.sh", "made\n"),
        ("echo N = 22 >../lib/helper.py", "22\n"),
    ] {
        project.shell(change);
        project.ok().out(out);
        project.ok().out("");
    }
}

#[test]
fn a_resumed_run_writes_a_file_of_the_folder_again_once_it_is_gone() {
    let project = beside("steps: [{action: sys_file, path: copy, from: in}]");
    project.ok();
    project.shell("mv ../lib/copy .");
    project.run("p.yml --resume").code(0);
    assert_eq!(project.read("../lib/copy"), "inner\n");
}

#[test]
fn a_plan_sees_that_a_sub_workflow_will_change_the_source_of_a_later_step() {
    let project = Project::new("steps:\n- include: sub\n- {run: cat sub/out, sources: sub/out}")
        .file("sub/playbook.yml", "steps: [{run: cp in out, sources: in, generates: out}]")
        .file("sub/in", "1");
    project.ok().out("1");
    project.write("sub/in", "22");
    let plan = project.run("plan p.yml").code(0).out;
    assert!(plan.contains("depends on what"), "{plan}");
}

#[test]
fn artifacts_go_where_they_would_if_the_playbook_ran_alone() {
    let step = "{id: make, run: 'echo ${{ n }} >out', artifacts: out}";
    let project = beside(&format!("n: 1\nsteps: [{step}, {{run: cat artifacts/make/out}}]"));
    project.ok().out("1\n");
    assert!(!project.has("artifacts"));

    project.write("p.yml", "steps: [{id: a, include: ../lib}, {id: b, include: ../lib, n: 2}]");
    project.fails(3).errors(1).err_has(&["would deliver into artifacts/make", "`to`"]);
    project.write("../lib/playbook.yml", format!("n: 1\nsteps: [{step}]"));
    project.ok();
    assert_eq!(project.shell("cat ../lib/artifacts/{a,b}.make/out"), "1\n2\n");
}

#[test]
fn sheets_globs_and_env_files_are_read_from_the_folder_of_the_playbook_that_names_them() {
    let playbook = indoc! {"
        env_file: .env
        secrets: {token: {env: TOKEN}}
        steps:
        - run: echo $PLACE ${{ table('s.csv')[0].a }} ${{ glob('*.csv') | words }} ${{ given }}
        - run: echo ${{ secrets.token }} >seen
    "};
    let project = Project::new(indoc! {"
        steps:
        - {include: api, given: '${{ glob(\"*/s.csv\")[0] }}'}
        - {include: web, given: '${{ table(\"api/s.csv\")[0].a }}'}
    "});
    for part in ["api", "web"] {
        project.write(&format!("{part}/playbook.yml"), playbook);
        project.write(&format!("{part}/.env"), format!("PLACE={part}\nTOKEN=token-of-{part}"));
        project.write(&format!("{part}/s.csv"), format!("a,b\n{part}-cell,1"));
    }
    project.ok().out("api api-cell s.csv api/s.csv\nweb web-cell s.csv api-cell\n");
    assert_eq!(project.shell("cat {api,web}/seen"), "token-of-api\ntoken-of-web\n");
}

#[test]
fn the_git_fact_is_about_the_folder() {
    let project = beside("steps: [{run: 'echo ${{ facts.git.branch }}'}]");
    project.write("p.yml", "steps: [{run: 'echo ${{ facts.git.branch }}'}, {include: ../lib}]");
    project.shell(indoc! {"
        for folder in project lib; do
          git -C ../$folder init -qb of-$folder
          git -C ../$folder -c user.name=a -c user.email=a@b commit -q --allow-empty -m first
        done
    "});
    project.ok().out("of-project\nof-lib\n");
}

#[test]
fn a_container_has_the_folder_as_its_workspace() {
    need!(engine());
    let project = beside(&format!(
        "secrets: {{token: {{file: token}}}}
docker: {{image: {SHELL}, pull: never, reuse: true, volumes: ['./data:/data'], workspace: {{writable: [out]}}}}
steps: [{{run: cat in /data/file token; echo made >out/file}}]"
    ));
    project.write("../lib/data/file", "volume\n");
    project.write("../lib/token", "withheld");
    project.write("p.yml", "steps: [{include: ../lib}, {include: copy}]");
    project.shell("cp -r ../lib copy; echo copy >copy/in");
    project.ok().out("inner\nvolume\ncopy\nvolume\n");
    assert_eq!(project.shell("cat {../lib,copy}/out/file"), "made\nmade\n");
}

#[test]
fn a_build_takes_its_context_from_the_folder() {
    let project = need!(DockerProject::new());
    project
        .steps("- include: sub")
        .put("sub/Dockerfile", "FROM BASE\nCOPY . /c")
        .put("sub/in", "inner")
        .put("sub/extra/more", "injected")
        .put(
            "sub/playbook.yml",
            indoc! {"
            steps:
            - action: sys_build
              image: NAME
              network: none
              inject: {extra/m*: .}
              extract: {/c/in: got/, /c/more: got/}
        "},
        );
    project.ok();
    assert_eq!(project.shell("cat sub/got/{in,more}"), "innerinjected");
}

#[test]
fn the_volume_policies_of_both_playbooks_review_a_sub_workflow() {
    need!(engine());
    let policy = "plugins: {guard: {src: 'bundled:mount-guard', config: {deny: [../lib/in]}}}";
    let step = format!("{{run: echo, docker: {{image: {SHELL}, pull: never}}}}");
    let project = beside(&format!("steps: [{step}]"));
    project.write("p.yml", format!("{policy}\nsteps: [{{include: ../lib}}]"));
    project.fails(5).err_has(&["`guard` denies", "/lib"]);
    project.write("p.yml", format!("steps: [{step}, {{include: ../lib}}]"));
    project.write("../lib/playbook.yml", format!("{policy}\nsteps: [{step}]"));
    project.fails(5).out("\n").err_has(&["`guard` denies", "/lib"]);
}

#[test]
fn relative_certificates_of_an_engine_are_refused() {
    let project =
        beside("steps: [{run: echo, docker: {image: a, host: 'tcp://127.0.0.1:1?certs=tls'}}]");
    project.run("check p.yml").code(3).errors(1).err_has(&["`certs=tls` cannot be relative"]);
}

#[test]
fn a_remote_step_runs_in_the_copy_of_the_folder_over_the_same_connection() {
    let machine = need!(RemoteMachine::start());
    let project = machine.configure(beside(indoc! {"
        remote: far
        steps: [{run: cat in; id -u >out, sources: in, generates: out}]
    "}));
    project.write("p.yml", "steps: [{remote: far, run: cat in}, {include: ../lib}]");
    project.ok().out("outer\ninner\n");
    assert_eq!(project.read("../lib/out"), format!("{}\n", machine.uid));
    assert_eq!(machine.ssh_pids().len(), 1);
    project.ok().out("outer\n");
}

#[test]
fn a_slurm_job_and_its_setup_start_in_the_folder() {
    let cluster = need!(SlurmCluster::start(None));
    let playbook = "slurm: {setup: 'export SEEN=$(cat in)'}\nsteps: [{run: echo $SEEN; cat in}]";
    cluster.configure(beside(playbook)).ok().out("inner\ninner\n");
}
