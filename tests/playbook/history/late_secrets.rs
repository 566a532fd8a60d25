//! Secrets stay out of the journal and the report, however late the run reads them.

use indoc::{formatdoc, indoc};

use super::assert_has;
use crate::support::Project;

/// Asserts that no file below `paths` has the secret `hunter22`, or either half of it.
#[track_caller]
fn assert_clean(project: &Project, paths: &str) {
    assert_eq!(project.shell(&format!("grep -rl 'hunt\\|er22' {paths} || true")), "");
}

#[test]
fn the_reports_and_the_journal_lose_a_secret_that_is_read_after_it_was_shown() {
    let project = Project::new(indoc! {r#"
        secrets: {token: {run: printenv OTHER}, pin: {run: printenv PIN}}
        steps:
        - id: early
          name: with ${{ env.OTHER }}
          matrix: {n: ['${{ env.OTHER }}']}
          run: |
            echo "said $OTHER"; echo "key=$OTHER" >$PLAYBOOK_OUTPUT
            echo "{\"$OTHER\": 1, \"pin\": $PIN}" >>$PLAYBOOK_METRICS
        - {run: 'yes $OTHER | head -n 50000 || true'}
        - {run: 'echo $OTHER >&2; false', on_failure: continue}
        - run: test -n ${{ secrets.token }}${{ secrets.pin }}
    "#})
    .env("OTHER", "hunter22")
    .env("PIN", "918273");
    project.run("p.yml --report page.html --junit junit.xml").code(0);
    assert_clean(&project, "page.html junit.xml ../state");
    let page = project.read("page.html");
    assert_has(&page, &["said ***", r#""key":"***""#, r#""name":"***""#, "with ***"]);
    assert!(!page.contains("918273.0"));
}

#[test]
fn a_secret_in_the_name_of_a_file_is_not_stored_and_the_task_is_still_reused() {
    // A part with many files is stored apart from the journal.
    for count in [1, 40] {
        let project = Project::new(&formatdoc! {r#"
            secrets: {{token: {{env: TOKEN}}}}
            steps:
            - run: echo made; mkdir -p out; for n in $(seq {count}); do touch "out/$T.$n"; done
              env: {{T: '${{{{ secrets.token }}}}'}}
              sources: p.yml
              generates: out
            - {{run: echo used; touch done, sources: out, generates: done}}
        "#})
        .env("TOKEN", "hunter22");
        project.ok().out("made\nused\n");
        project.ok().out("");
        project.shell("rm out/hunter22.1");
        project.ok().out("made\n");
        assert_clean(&project, "../state");
    }
}

#[test]
fn a_name_that_turns_out_to_hold_a_secret_is_taken_out_of_the_journal() {
    let project = Project::new(indoc! {"
        secrets: {token: {run: printenv OTHER}}
        steps:
        - {run: 'touch $OTHER.one', generates: '*.one'}
        - {run: 'for n in $(seq 40); do touch $OTHER$n.many; done', generates: '*.many'}
        - run: test -n ${{ secrets.token }}
    "})
    .env("OTHER", "hunter22");
    project.ok();
    assert_clean(&project, "../state");
    project.ok().err_lacks("damaged");
    assert_clean(&project, "../state");
}

#[test]
fn an_artifact_with_a_secret_in_its_name_is_not_stored_and_can_be_replaced() {
    let project = Project::new(indoc! {"
        secrets: {token: {env: TOKEN}}
        steps:
        - id: pack
          run: mkdir -p out/$T; date +%N >out/$T/file
          env: {T: '${{ secrets.token }}'}
          artifacts: [out]
    "})
    .env("TOKEN", "hunter22");
    project.ok();
    project.ok();
    assert_clean(&project, "../state");
    let delivered = project.shell("cat $(find artifacts -name file)");
    assert_eq!(delivered, project.read("out/hunter22/file"));
}
