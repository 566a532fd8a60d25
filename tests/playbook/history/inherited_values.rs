//! The values of inherited variables and of an `env_file` may be passwords.

use indoc::indoc;

use super::secrets::assert_not_stored;
use super::{assert_has, stdout};
use crate::support::Project;
use crate::support::docker::engine;

#[test]
fn a_variable_in_a_name_or_a_matrix_is_shown_but_not_stored() {
    let project = Project::new(indoc! {"
        steps:
        - {name: 'named ${{ env.X }}', run: 'true'}
        - {id: item, matrix: {k: ['${{ env.X }}', plain]}, run: 'cat source', sources: source}
        - matrix: {k: '${{ [env.X, env.X ~ 2] }}'}
          derived: ${{ k ~ '!' }}
          run: test -n ${{ k | lower }}
        - {matrix: '${{ {\"k\": [env.X]} }}', name: 'of ${{ k }}', run: 'false'}
        - {name: 'unreached ${{ env.X }}', run: 'true'}
    "})
    .env("X", "hunter22");
    for source in ["1", "2"] {
        project.write("source", source);
        project.fails(4).err_has(&["named hunter22", "item k=hunter22"]);
    }
    assert_eq!(project.shell("grep -rl hunter ../state || true"), "");
    assert_has(&stdout(&project, "show last"), &["named ${{ env.X }}"]);
    assert_has(&stdout(&project, "results item"), &["*** (digest ", "plain"]);
    project.run("attach last").code(4).err_has(&["k=*** (digest ", ") runs again"]);
    assert_not_stored(&project, "hunter");
}

#[test]
fn a_variable_in_the_name_of_an_image_or_a_machine_is_not_stored() {
    need!(engine());
    let project = Project::new(indoc! {"
        steps:
        - run: 'true'
          docker: {image: 'absent:${{ env.X }}', pull: never}
          on_failure: continue
        - {run: 'true', remote: '${{ env.X }}.invalid'}
    "});
    let project = project.file("bin/ssh", "#!/bin/sh\nexit 255\n").env("X", "hunter22");
    let said = project.shell("chmod +x bin/ssh; PATH=$PWD/bin:$PATH $PLAYBOOK p.yml 2>&1 || true");
    assert_has(&said, &["absent:hunter22", "hunter22.invalid"]);
    assert_has(&stdout(&project, "show last"), &["absent:${{ env.X }}", "${{ env.X }}.invalid"]);
    assert_not_stored(&project, "hunter");
}

#[test]
fn the_digests_that_a_diff_shows_differ_from_one_user_to_the_next() {
    let digests = || {
        let project = Project::new(indoc! {"
            value: ${{ env.INHERITED }}
            steps: [{run: 'test -n $INHERITED', env_file: vars, env: {SET: '${{ value }}'}}]
        "});
        let run = |value| format!("echo FILED={value} >vars; INHERITED={value} $PLAYBOOK p.yml");
        let first = "$($PLAYBOOK runs | tail -n 1 | cut -d' ' -f1)";
        let diff = |value| project.shell(&format!("{}; $PLAYBOOK diff {first}", run(value)));
        project.shell(&run("a"));
        assert_has(&diff("a"), &["do not differ"]);
        let changed = diff("b");
        ["  value ", "env_file.FILED", "env.SET", "variable INHERITED"].map(|name| {
            changed.lines().find(|line| line.contains(name)).expect(&changed).to_owned()
        })
    };
    for (one, other) in digests().into_iter().zip(digests()) {
        assert_ne!(one, other);
    }
}
