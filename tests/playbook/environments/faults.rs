//! Missing tools, credentials, runs at once, kills, and cleaning up.

use nix::sys::signal::Signal;

use super::{MAKING, uv_project};
use crate::support::{Project, Running, eventually};

const ALPHA: &str = "steps: [{python: {packages: [alpha]}, run: alpha}]";

/// A project whose packages come from an index on loopback, and that index.
fn with_index(playbook: &str, login: &str) -> Result<(Project, Running, u16), String> {
    let project = uv_project(playbook)?.file("uv.toml", "");
    let (index, port) = project.serve_index(login);
    let at = if login.is_empty() { "" } else { "@" };
    let url = format!("http://{login}{at}127.0.0.1:{port}/simple");
    Ok((project.env("UV_DEFAULT_INDEX", url), index, port))
}

#[test]
fn a_missing_tool_is_an_error_before_the_first_step() {
    let project = need!(Project::new("").with_tools(""));
    for (python, command) in
        [("{packages: [a]}", "pip install uv"), ("{conda: [a]}", "https://pixi.sh/install.sh")]
    {
        project.write("p.yml", format!("steps: [{{run: echo ran}}, {{run: x, python: {python}}}]"));
        project.fails(1).out("").errors(1).err_has(&["is not installed", command, "p.yml:1:"]);
    }
}

#[test]
fn a_requirements_file_that_includes_a_url_is_refused() {
    let project = need!(uv_project("steps: [{run: echo ran, python: {requirements: r.txt}}]"));
    for option in ["-r", "--constraint"] {
        project.write("r.txt", format!("alpha\n{option} http://127.0.0.1:1/more.txt"));
        project.fails(3).out("").err_has(&["from a URL", "include your copy"]);
    }
}

#[test]
fn uv_is_found_beside_playbook_and_an_earlier_step_may_install_it() {
    let project = need!(uv_project(ALPHA));
    let script = "mkdir ../own; mv ../bin/uv ../own; cp -l $PLAYBOOK ../own || cp $PLAYBOOK ../own";
    assert_eq!(project.shell(&format!("{script}; ../own/playbook p.yml")), "alpha 2.0\n");
    project.write(
        "p.yml",
        "steps: [{run: mv ../own/uv ../bin}, {python: {packages: [beta]}, run: beta}]",
    );
    project.ok().out("beta 1.0\n");
}

#[test]
fn a_sweep_reports_a_package_that_does_not_exist_after_one_try() {
    let project =
        need!(uv_project("steps: [{matrix: {i: [1, 2, 3]}, python: {packages: [gamma]}, run: x}]"));
    let failed = project.run("p.yml --keep-going").code(1).err_has(&["gamma was not found"]);
    assert_eq!(failed.err.matches(MAKING).count(), 1);
    assert_eq!(project.environments(), 0);
}

#[test]
fn credentials_reach_the_index_and_neither_records_nor_output() {
    let (project, _index, port) = need!(with_index(
        "steps: [{python: {requirements: r.txt}, run: 'alpha; beta'}]",
        "me:hunter22"
    ));
    let origin = format!("http://me:hunter22@127.0.0.1:{port}");
    project.write("r.txt", format!("beta\nalpha @ {origin}/alpha-1.0-py3-none-any.whl"));
    project
        .run("p.yml -vv --json events")
        .code(0)
        .out("alpha 1.0\nbeta 1.0\n")
        .err_lacks("hunter22");
    project.write("r.txt", format!("alpha @ {origin}/alpha-9.0-py3-none-any.whl"));
    project.run("p.yml -vv").code(1).err_has(&["404"]).err_lacks("hunter22");
    project.shell("! grep -r hunter22 events ../state ../cache/playbook");
}

#[test]
fn a_token_in_a_query_reaches_the_server_and_neither_records_nor_output() {
    let (project, _index, port) =
        need!(with_index("steps: [{python: {requirements: r.txt}, run: alpha}]", ""));
    let ask = |query: &str| {
        let url = format!("http://127.0.0.1:{port}/alpha-1.0-py3-none-any.whl");
        project.write(
            "r.txt",
            format!("alpha @ {url}?{query}\nbeta @ {}?{query}", url.replace("alpha", "beta")),
        );
    };
    // The first query is all credentials, and the second may choose the file.
    for query in ["token=hunter22", "k=hunter22&X-Amz-Signature=hunter22%2F"] {
        project.write("wheels/query", query);
        ask(query);
        let ran = project.run("p.yml -vv --json events").code(0).out("alpha 1.0\n");
        ran.err_has(&[MAKING]).err_lacks("hunter22");
        project.run("lock p.yml -vv").code(0).err_lacks("hunter22");
        project.run("p.yml --locked").code(0).out("alpha 1.0\n");
        project.shell("! grep -r hunter22 events playbook.lock ../state ../cache/playbook");
    }
    ask("k=hunter22&X-Amz-Signature=renewed");
    project.ok().err_lacks(MAKING);
    ask("k=hunter22x");
    project.run("p.yml -vv").code(1).err_has(&["403"]).err_lacks("hunter22");
    project.shell("! grep -r hunter22 ../state ../cache/playbook");
}

#[test]
fn a_token_in_a_path_reaches_the_server_and_neither_pins_nor_output() {
    const TOKEN: &str = "aB3dEf6hIj9kLm2n";
    let (project, _index, port) =
        need!(with_index("steps: [{python: {requirements: r.txt}, run: alpha}]", ""));
    let ask = |version: &str| {
        let url = format!("http://127.0.0.1:{port}/{TOKEN}/alpha-{version}-py3-none-any.whl");
        project.write("r.txt", format!("alpha @ {url}"));
    };
    project.shell(&format!("mkdir wheels/{TOKEN}; cp wheels/alpha-1.0-* wheels/{TOKEN}"));
    ask("1.0");
    project.run("lock p.yml -vv").code(0).err_lacks(TOKEN);
    project.run("p.yml --locked -vv").code(0).out("alpha 1.0\n").err_lacks(TOKEN);
    assert!(project.read("playbook.lock").contains("/hidden-token/alpha"));
    project.shell(&format!("! grep -r {TOKEN} playbook.lock ../state; rm playbook.lock"));
    ask("9.0");
    project.run("p.yml").code(1).err_has(&["/hidden-token/alpha-9.0"]).err_lacks(TOKEN);
}

#[test]
fn the_hashes_of_a_requirements_file_are_checked() {
    let (project, _index, port) =
        need!(with_index("steps: [{python: {requirements: r.txt}, run: alpha}]", ""));
    let wheel = "alpha-1.0-py3-none-any.whl";
    let right = project.shell(&format!("sha256sum wheels/{wheel} | head -c 64"));
    let wrong = "0".repeat(64);
    for alpha in [
        "Alpha==1.0".into(),
        format!("http://127.0.0.1:{port}/{wheel}"),
        format!("./wheels/{wheel}"),
    ] {
        project.write("r.txt", format!("{alpha} \\\n  --hash=sha256:{right}"));
        project.ok().out("alpha 1.0\n");
        project.write("r.txt", format!("{alpha} --hash=sha256:{wrong}"));
        project.fails(1).out("").err_has(&["Hash mismatch"]);
    }
}

#[test]
fn a_variable_in_a_url_chooses_the_environment() {
    let (project, _index, port) = need!(with_index(
        "steps: [{matrix: {v: ['1.0', '2.0']}, env: {V: '${{ v }}'}, python: {requirements: r.txt}, run: alpha}]",
        ""
    ));
    project
        .write("r.txt", format!("alpha @ http://127.0.0.1:{port}/alpha-${{V}}-py3-none-any.whl"));
    project.run("p.yml -j1").code(0).out("alpha 1.0\nalpha 2.0\n");
}

#[test]
fn an_offline_run_makes_an_environment_only_of_what_uv_has_cached() {
    let (project, index, _) = need!(with_index(ALPHA, ""));
    project.run("p.yml --offline").code(1).err_has(&["once without --offline"]);
    assert_eq!(index.so_far().out.lines().count(), 1);
    project.ok();
    let requests = index.so_far().out;
    project.shell("rm -r ../cache/playbook/environments-1");
    project.run("p.yml --offline").code(0).out("alpha 2.0\n").err_has(&[MAKING]);
    assert_eq!(index.so_far().out, requests);
}

#[test]
fn runs_at_once_share_the_work() {
    let (project, mut index, _) = need!(with_index(ALPHA, ""));
    project.write("wheels/hold", "");
    let first = project.start("p.yml");
    index.wait_for(".whl\n");
    let second = project.start("p.yml");
    eventually("a wait", || second.so_far().err.contains("Waiting for another run"));
    project.shell("rm wheels/hold");
    first.wait().code(0).out("alpha 2.0\n");
    second.wait().code(0).out("alpha 2.0\n").err_lacks(MAKING);
}

#[test]
fn a_kill_or_an_interrupt_leaves_nothing_half_made_in_use() {
    for signal in [Signal::SIGKILL, Signal::SIGINT] {
        let (project, mut index, _) = need!(with_index(ALPHA, ""));
        project.write("wheels/hold", "");
        let running = project.start("p.yml");
        index.wait_for(".whl\n");
        running.signal(signal);
        running.wait().out("");
        assert_eq!(project.shell("find ../cache/playbook -name pyvenv.cfg").lines().count(), 1);
        assert_eq!(project.environments(), 0);
        project.shell("rm wheels/hold");
        project.ok().out("alpha 2.0\n").err_has(&[MAKING]);
        assert_eq!(project.shell("ls ../cache/playbook/environments-1/drafts"), "");
    }
}

#[test]
fn an_environment_that_a_step_has_changed_is_made_again() {
    let project = need!(uv_project(
        "steps: [{python: {packages: [alpha]}, run: 'alpha; uv pip install -q alpha==1.0'}]"
    ));
    project.ok().out("alpha 2.0\n");
    project.ok().out("alpha 2.0\n").err_has(&[MAKING]);
}

#[test]
fn clean_removes_the_environments_that_are_old_or_asked_for_and_not_in_use() {
    let project = need!(uv_project(ALPHA)).env("DOCKER_HOST", "unix:///nonexistent/docker.sock");
    project.ok();
    project.write(
        "wait.yml",
        "steps: [{python: {packages: [beta]}, run: 'echo up; until test -e go; do sleep 0.05; done; beta'}]",
    );
    let mut running = project.start("wait.yml");
    running.wait_for("up");
    project.run("clean").out("");
    project.shell("touch -d '40 days ago' ../cache/playbook/environments-1/locks/*");
    assert!(project.run("clean").out.starts_with("Removed 1 environment ("));
    project.run("clean --environments").code(0).out("Nothing to remove\n");
    project.write("go", "");
    running.wait().code(0).out("up\nbeta 1.0\n");
    assert!(project.run("clean --environments").code(0).out.starts_with("Removed 1 environment"));
    assert_eq!(project.shell("find ../cache/playbook/environments-1 -type f"), "");
}
