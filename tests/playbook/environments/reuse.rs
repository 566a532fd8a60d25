//! How environments count for reuse, and what the history has of them.

use super::{MAKING, uv_project};

const TRACKED: &str = "sources: f.py, generates: []";

#[test]
fn a_step_runs_again_only_when_its_resolved_packages_change() {
    let project = need!(uv_project(&format!(
        "steps: [{{python: {{requirements: r.txt}}, run: alpha, {TRACKED}}}]"
    )));
    project.write("r.txt", "-r base.txt");
    project.write("base.txt", "alpha==1.0");
    project.ok().out("alpha 1.0\n");
    let first = project.shell("$PLAYBOOK show last | sed -n 's/^Run *//p'");
    project.write("base.txt", "alpha<2 # The same packages.");
    project.ok().out("");
    project.write("base.txt", "alpha");
    project.ok().out("alpha 2.0\n").err_has(&["the package alpha has changed from 1.0 to 2.0\n"]);

    let shown = project.run("show last").code(0).out;
    assert!(
        shown.contains("Packages  alpha 2.0\n          beta 1.0\n          python 3."),
        "{shown}"
    );
    let pinned = project.run("show last --packages").code(0).out;
    assert!(pinned.contains("alpha==2.0 \\\n    --hash=sha256:"), "{pinned}");
    let diff = project.run(&format!("diff {first} last")).out;
    assert_eq!(diff.matches("1.0 → 2.0").count(), 1, "{diff}");
}

#[test]
fn a_key_does_not_depend_on_where_the_environment_is() {
    let project = need!(uv_project(&format!(
        "python: {{packages: [alpha]}}\nwhitelist: [f.py]
steps: [{{action: show, {TRACKED}}}, {{run: 'python -m beta; : $PATH $VIRTUAL_ENV; alpha', {TRACKED}}}]"
    )));
    project.ok().out("2.0\nalpha 2.0\n");
    let elsewhere = project.path("../elsewhere");
    project.env("XDG_CACHE_HOME", elsewhere).ok().out("").err_has(&[MAKING]);
}

#[test]
fn a_colleague_with_the_same_packages_gets_the_results_from_a_shared_cache() {
    let project = need!(uv_project(
        "python: {packages: [alpha]}\nwhitelist: [f.py]
steps:
- {action: show, sources: f.py, generates: []}
- {run: 'python -m beta; alpha | tee out', sources: f.py, generates: out}"
    ));
    project.shell("cp -r . ../theirs; cp -r . ../older; rm ../older/wheels/alpha-2*");
    let run_in = |folder: &str| {
        project.shell(&format!(
            r#"cd ../{folder}; export XDG_CACHE_HOME=$PWD.cache XDG_STATE_HOME=$PWD.state
            $PLAYBOOK p.yml --cache "$HOME/shared"; echo "out: $(cat out)""#
        ))
    };
    assert_eq!(run_in("project"), "2.0\nalpha 2.0\nout: alpha 2.0\n");
    assert_eq!(run_in("theirs"), "out: alpha 2.0\n");
    assert_eq!(run_in("older"), "1.0\nalpha 1.0\nout: alpha 1.0\n");
}

#[test]
fn an_edit_of_a_local_package_is_never_missed() {
    let project = need!(uv_project(&format!(
        "steps:
- {{python: {{packages: [./copied]}}, run: copied, {TRACKED}}}
- {{python: {{packages: [-e linked]}}, run: linked, {TRACKED}}}"
    )));
    project.make_packages("source copied copied 1.0\nsource linked linked 1.0");
    project.ok().out("copied 1.0\nlinked 1.0\n");
    project.ok().out("");
    project.shell("sed -i s/1.0/new/ linked/src/linked.py");
    project.ok().out("linked new\n").err_lacks(MAKING).err_has(&["its environment has changed"]);
    project.shell("sed -i s/1.0/new/ copied/src/copied.py");
    project.ok().out("copied new\n");
}

#[test]
fn results_beside_a_package_in_the_working_directory_do_not_count() {
    let project = need!(uv_project(
        "steps: [{python: {packages: [-e .]}, run: 'mkdir -p out; mine | tee out/a b.csv', sources: f.py, generates: [out, b.csv]}]"
    ));
    project.make_packages("source . mine 1.0");
    project.ok().out("mine 1.0\n");
    project.ok().out("").err_lacks(MAKING);
    project.shell("sed -i s/1.0/new/ src/mine.py");
    project.ok().out("mine new\n");
}

#[test]
fn another_index_is_asked_again_unless_the_run_is_offline() {
    let project = need!(uv_project(&format!(
        "steps: [{{python: {{packages: [alpha]}}, run: alpha, {TRACKED}}}]"
    )));
    project.ok().out("alpha 2.0\n");
    project.make_packages("wheel other alpha 3.0");
    project.write("uv.toml", "no-index = true\nfind-links = ['other']");
    project.run("p.yml --offline --force").code(0).out("alpha 2.0\n").err_lacks(MAKING);
    project.ok().out("alpha 3.0\n");
}

#[test]
fn plan_and_check_install_nothing() {
    let project = need!(uv_project(&format!(
        "steps: [{{python: {{packages: [alpha]}}, run: alpha, {TRACKED}}}]"
    )));
    project.run("check p.yml").code(0);
    let planned = project.run("plan p.yml").code(0).out;
    assert!(planned.contains("its environment is not made yet"), "{planned}");
    assert!(!project.has("../cache/playbook/environments-1") && !project.has("../cache/uv"));
    project.ok();
    let planned = project.run("plan p.yml").code(0).out;
    assert!(planned.contains("up to date"), "{planned}");
}

#[test]
fn the_result_of_a_step_that_is_left_out_stays_usable() {
    let project = need!(uv_project(
        "python: {packages: [alpha]}
steps: [{id: a, run: echo v=7 >$PLAYBOOK_OUTPUT}, {id: b, run: 'echo ${{ steps.a.v }}'}]"
    ));
    project.ok().out("7\n");
    project.run("p.yml --step b").code(0).out("7\n").err_lacks("out of date");
}
