//! Each way to list Python packages, and the mistakes in each.

use super::{MAKING, SHOW, uv_project};
use crate::support::Project;

#[test]
fn packages_serve_functions_and_scripts_and_a_ready_environment_needs_no_tool() {
    let project = need!(uv_project(
        "python: {packages: [alpha<2], version: '3'}\nwhitelist: [f.py]
steps: [{action: show}, {run: 'alpha; python -c \"import beta\"; test -f $VIRTUAL_ENV/pyvenv.cfg'}]"
    ));
    let first = project.ok().out("1.0\nalpha 1.0\n").err_has(&["uv: Installed 2 packages"]);
    assert_eq!(first.err.matches(MAKING).count(), 1);
    project.shell("rm -r ../bin/uv wheels");
    project.ok().out("1.0\nalpha 1.0\n").err_lacks(MAKING);
}

#[test]
fn a_matrix_gets_an_environment_for_each_value_and_equal_packages_share_one() {
    let project = need!(uv_project(
        "base: [beta]
steps:
- {matrix: {v: ['==1.0', '==2.0', '>1']}, python: {packages: ['${{ base }}', 'alpha${{ v }}']}, run: alpha}"
    ));
    project.run("p.yml -j1").code(0).out("alpha 1.0\nalpha 2.0\nalpha 2.0\n");
    assert_eq!(project.environments(), 2);
}

#[test]
fn a_requirements_file_is_read_as_people_save_it() {
    let project = need!(uv_project("steps: [{python: {requirements: deps/all.txt}, run: alpha}]"));
    project.shell("mv wheels deps; echo >uv.toml; mkdir deps/w; mv deps/*.whl deps/w");
    project.write(
        "deps/all.txt",
        "\u{feff}--no-index\r\n-f w # here\r\n\r\n-rmore.txt\r\n-c limits.txt\r\n",
    );
    let utf16 =
        "\u{feff}alpha \\\r\n  >0\r\n-r all.txt\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    project.write("deps/more.txt", utf16.collect::<Vec<_>>());
    project.write("deps/limits.txt", "alpha<2\nunused==1\n");
    project.ok().out("alpha 1.0\n");
}

#[test]
fn an_earlier_step_may_write_the_requirements() {
    let project = need!(uv_project(
        "steps: [{run: echo alpha==1.0 >r.txt}, {python: {requirements: r.txt}, run: alpha}]"
    ));
    project.run("plan p.yml").code(0);
    project.ok().out("alpha 1.0\n");
}

#[test]
fn the_paths_of_a_sub_workflow_start_from_its_folder() {
    let project = need!(uv_project("steps: [{include: sub dir/s.yml}]"));
    project.write("sub dir/s.yml", "steps: [{python: {requirements: r.txt}, run: 'alpha; mine'}]");
    project.write("sub dir/r.txt", "alpha<2\n./lib");
    project.make_packages("source 'sub dir/lib' mine 1.0");
    let cache = project.path("../my cache");
    project.env("XDG_CACHE_HOME", cache).ok().out("alpha 1.0\nmine 1.0\n");
}

#[test]
fn a_header_applies_unless_the_step_names_a_python() {
    let project = need!(uv_project(
        "whitelist: [f.py]
steps:
- {action: show}
- {action: show, python: {worker: shared}}
- {action: show, python: {packages: [alpha==2.0]}}
- {action: show, python: /usr/bin/python3, on_failure: expect}"
    ));
    project.make_packages("source lib mine 1.0");
    let header = "# /// script\r\n# requires-python = '>=3.9'\r\n# dependencies = [\r\n#   'alpha<2', 'mine',\r\n# ]\r\n\
        #\r\n# [tool.uv.sources]\r\n# mine = {path = 'lib'}\r\n# ///\r\n";
    project.write("f.py", format!("{header}{SHOW}"));
    project
        .ok()
        .out("1.0\n1.0\n2.0\n")
        .err_has(&["Making the environment: script f.py", "Installed 3"]);
}

#[test]
fn a_uv_project_is_installed_from_its_lock_file_and_left_as_it_is() {
    let project = need!(uv_project("steps: [{python: {project: app}, run: alpha}]"));
    let manifest = |range| {
        format!("[project]\nname = 'app'\nversion = '1'\ndependencies = ['alpha{range}']\n")
    };
    project.write("app/pyproject.toml", manifest(""));
    project.fails(3).err_has(&["has no uv.lock", "run `uv lock`"]);
    project.shell("mv wheels/alpha-2* .; uv lock -q --project app; mv alpha-2* wheels");
    project.ok().out("alpha 1.0\n");
    assert_eq!(project.shell("ls -A app"), "pyproject.toml\nuv.lock\n");
    project.write("app/pyproject.toml", manifest(">1"));
    project.fails(1).out("").err_has(&["run `uv lock` in the project"]);
    project.shell("uv lock -q --project app");
    project.ok().out("alpha 2.0\n");
}

#[test]
fn a_profile_that_names_an_interpreter_replaces_the_packages() {
    let project = Project::new(
        "python: {packages: [alpha]}\nprofiles: {own: {python: /usr/bin/python3}}\nsteps: [{run: echo ran}]",
    );
    project.run("p.yml -p own").code(0).out("ran\n").err_lacks(MAKING);
}

#[test]
fn a_wrong_environment_is_an_error_before_the_first_step() {
    let project = Project::new("")
        .file("e.yml", "dependencies: [a]\nchanels: [b]")
        .file("none.yml", "name: a")
        .file("pyproject.toml", "");
    for (python, message) in [
        ("{project: ., packages: [a]}", "cannot have both `project` and `packages`"),
        ("{channels: [a]}", "does nothing without `conda`"),
        ("{version: --help}", "is not a version of Python"),
        ("{packages: numpy}", "must be a list"),
        ("{requirements: missing.txt}", "cannot read missing.txt"),
        ("{requirements: pyproject.toml}", "is not a requirements file"),
        ("{project: missing}", "is not a folder"),
        ("{conda: samtools}", "write a list"),
        ("{conda: [--prefix=/x]}", "is not a conda package"),
        ("{conda: e.yml}", "unknown key `chanels`"),
        ("{conda: none.yml}", "has no `dependencies`"),
    ] {
        project.write("p.yml", format!("steps: [{{run: echo ran}}, {{run: x, python: {python}}}]"));
        project.fails(3).out("").errors(1).err_has(&[message, "p.yml:1:"]);
    }
    project.write("p.yml", "whitelist: [f.py]\nsteps: [{run: echo ran}, {action: show}]");
    for (header, message) in [
        ("dependencies = [", "is not valid TOML"),
        ("dependencies = 'a'", "must have a list of texts"),
        ("dependency = []", "unknown key `dependency`"),
        ("tool.uv.override-dependencies = []", "cannot pass on to uv"),
    ] {
        project.write("f.py", format!("# /// script\n# {header}\n# ///\n{SHOW}"));
        project.fails(3).out("").err_has(&["header of f.py", message]);
    }
}
