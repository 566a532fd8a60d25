//! Files of secrets that the run itself never reads have no patch either.

use indoc::indoc;

use super::git::committed;
use super::secrets::assert_not_stored;
use crate::support::Project;

/// Runs the first step alone after a change to each of `files`, and to a file of code.
#[track_caller]
fn assert_left_out(project: Project, files: &[&str]) {
    let project = files.iter().fold(project, |project, file| project.file(file, "A=old\n"));
    let project = committed(project.file("code.py", "import os\nx = 1\n"));
    for file in files {
        project.write(file, "# the keys\nexport A=hunter22\n");
    }
    project.write("code.py", "import os\nx = 2\n");
    project.run("p.yml --step 1").code(0);
    assert_not_stored(&project, "hunter");
    let shown = project.run("show last --diff").code(0).err_has(files).out;
    assert!(shown.contains("+x = 2"), "{shown}");
}

#[test]
fn an_env_file_has_no_patch_whatever_its_expressions_would_give() {
    let project = Project::new(indoc! {"
        stage: dev
        steps:
        - {id: pick, run: 'true'}
        - {run: 'true', env_file: './cfg/${{ stage }}.vars'}
        - steps: [{run: 'true', env_file: [{path: '${{ steps.pick.name }}-keys', optional: true}]}]
    "});
    project.shell("mkdir cfg; ln -s ../target cfg/linked.vars");
    assert_left_out(project, &["cfg/dev.vars", "cfg/prod.vars", "deep/a-keys", "target"]);
    let open =
        "steps: [{id: pick, run: 'true'}, {run: 'true', env_file: '${{ steps.pick.file }}'}]";
    assert_left_out(Project::new(open), &["any", "other/name.txt"]);
}

#[test]
fn the_files_of_other_profiles_and_of_overridden_secrets_have_no_patch() {
    let project = Project::new(indoc! {"
        include: base.yml
        key_file: dev-key
        secrets:
          replaced: {env: REPLACED}
          named: {file: '${{ key_file }}'}
        profiles:
          prod:
            key_file: prod-key
            env_file: prod.vars
            secrets:
              plain: {file: plain}
              staged: {file: '${{ key_file }}.pem'}
              command: {run: cat read}
        steps: [{run: 'true'}, {include: sub}]
    "})
    .file("base.yml", "secrets: {replaced: {file: base}}")
    .file("sub/playbook.yml", "profiles: {a: {env_file: inner}}\nsteps: [{run: 'true'}]");
    let files = ["base", "dev-key", "prod-key", "prod.vars", "plain", "x.pem", "read", "sub/inner"];
    assert_left_out(project, &files);
}

#[test]
fn the_files_of_a_sub_workflow_that_only_another_profile_includes_have_no_patch() {
    let project = Project::new(indoc! {"
        steps: [{run: 'true'}]
        profiles:
          prod:
            chosen: named.yml
            steps:
            - {include: sub, key_file: passed, env_file: given}
            - include: {src: 'stages/${{ stage }}.yml'}
            - include: ${{ chosen }}
            - include: absent.yml
    "})
    .file(
        "sub/playbook.yml",
        "include: base.yml\nsecrets: {a: {file: key}, b: {file: '${{ key_file }}'}}\n\
         steps: [{include: deep/in.yml}, {include: playbook.yml}]",
    )
    .file("sub/base.yml", "env_file: base")
    .file("sub/deep/in.yml", "secrets: {a: {run: cat read}}")
    .file("stages/one.yml", "env_file: one")
    .file("named.yml", "env_file: two");
    let files =
        ["sub/key", "sub/passed", "sub/given", "sub/base", "sub/deep/read", "stages/one", "two"];
    assert_left_out(project, &files);
}
