//! Conda environments, with micromamba and with pixi.

use super::MAKING;
use crate::support::Project;

fn conda_project(playbook: &str, tools: &str) -> Result<Project, String> {
    let project = Project::new(playbook).with_tools(tools)?;
    project.make_packages(
        "conda channel tool 1.0 dep\nconda channel tool 2.0 dep\nconda channel dep 1.0",
    );
    Ok(project)
}

#[test]
fn either_tool_makes_an_activated_environment_from_a_list() {
    for tool in ["micromamba", "pixi"] {
        let project = need!(conda_project(
            "python: {conda: [tool=1.0]}
steps:
- {run: 'tool; dep; test $TOOL_DATA = $CONDA_PREFIX/share', sources: p.yml}
- {run: 'echo $TOOL_DATA', env: {TOOL_DATA: mine}}",
            tool
        ));
        project.ok().out("tool 1.0\ndep 1.0\nmine\n");
        project.shell(&format!("rm ../bin/{tool}"));
        project.ok().out("mine\n").err_lacks(MAKING);
        assert!(project.run("show last").out.contains("dep 1.0\n          tool 1.0\n"));
    }
}

#[test]
fn an_environment_file_gives_channels_variables_and_pip_packages() {
    let project = need!(conda_project(
        "steps: [{python: {conda: env/environment.yml}, run: 'tool; echo $MODE', sources: p.yml}]",
        "micromamba uv"
    ))
    .env("CONDA_CHANNELS", "nodefaults");
    let file = |tool, mode| {
        let text = format!(
            "\u{feff}name: a\r\nchannels: [../channel, nodefaults]\r\ndependencies: [{tool}]\r\nvariables: {{MODE: {mode}}}\r\n"
        );
        project.write("env/environment.yml", text);
    };
    file("tool", "fast");
    project.ok().out("tool 2.0\nfast\n");
    file("tool", "slow");
    project.ok().out("tool 2.0\nslow\n");

    project.make_packages(
        "conda channel python 3.11.2\nconda channel pip 1.0\nwheel wheels alpha 1.0",
    );
    project.write("env/r.txt", "alpha");
    project.write("p.yml", "steps: [{python: {conda: env/environment.yml}, run: 'tool; alpha'}]");
    file("tool<2, pip: [-r r.txt]", "slow");
    project.ok().out("tool 1.0\nalpha 1.0\n");
}

#[test]
fn a_pixi_project_is_installed_from_its_lock_file_and_left_as_it_is() {
    let project = need!(conda_project(
        "steps: [{python: {project: app}, run: 'tool; cat $NOTES', sources: p.yml}]",
        "pixi"
    ));
    project.write("app/notes", "kept\n");
    project.write("app/on.sh", "export NOTES=$PIXI_PROJECT_ROOT/notes");
    project.shell(
        r#"cd app; pixi init -q -c "$CONDA_CHANNELS"; pixi add -q --no-install 'tool<2'
        printf '[activation]\nscripts = ["on.sh"]\n' >>pixi.toml; rm -rf .pixi"#,
    );
    project.ok().out("tool 1.0\nkept\n");
    assert!(!project.has("app/.pixi"));
    project.ok().out("");
    project.write("app/on.sh", "export NOTES=/dev/null");
    project.ok().out("tool 1.0\n");
    project.shell("sed -i 's/<2/>1.5/' app/pixi.toml");
    project.fails(1).err_has(&["run `pixi lock` in the project"]);
}

#[test]
fn a_conda_package_that_does_not_exist_is_named() {
    for (tool, reason) in [("micromamba", "does not exist"), ("pixi", "No candidates")] {
        let project = need!(conda_project("steps: [{python: {conda: [nothing]}, run: x}]", tool));
        project.fails(1).err_has(&[&format!("cannot be made: `{tool}`"), reason]);
    }
}
