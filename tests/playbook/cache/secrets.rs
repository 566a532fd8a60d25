//! What is made from a secret stays out of the cache, however the secret is encoded.

use indoc::{formatdoc, indoc};

use super::Team;

const SECRET: &str = "hunter2-hunter2";

/// The keys of a step that writes the secret backwards to the file `a`.
const ENCODE: &str = "run: 'echo ${{ secrets.token }} | rev >a'";

/// A step that has nothing to do with the secret.
const PLAIN: &str = "{run: cp data plain, sources: data, generates: plain}";

fn team(steps: &str) -> Team {
    Team::new(&format!("secrets: {{token: {{env: TOKEN}}}}\nsteps:\n{steps}"))
        .with(|project| project.env("TOKEN", SECRET))
}

#[test]
fn a_secret_follows_files_results_and_needs_into_later_steps() {
    let team = team(&formatdoc! {"
        - {{id: encode, {ENCODE}, generates: a}}
        - {{run: cp a b; ln -sf b link, sources: a, generates: b}}
        - {{run: cp link c, sources: link, generates: c}}
        - {{run: cp a d, needs: encode, sources: data, generates: d}}
        - {{id: tell, run: 'echo t=$(cat c) >$PLAYBOOK_OUTPUT', generates: []}}
        - {{run: 'echo ${{{{ steps.tell.t }}}} >e', sources: data, generates: e}}
        - {PLAIN}
    "});
    let said = "Step 2 stays out of the cache: it depends on the step `encode`";
    team.run("ann", "p.yml").err_has(&[said]);
    assert_eq!(team.shell("ann", "cat c d e | rev | uniq"), format!("{SECRET}\n"));
    assert_eq!(team.entries(), 1);
}

#[test]
fn a_step_that_lists_no_outputs_may_have_written_its_secret_anywhere() {
    let steps = format!("- {{{ENCODE}}}\n- {{run: cp a b, sources: a, generates: b}}");
    let team = team(&steps);
    team.run("ann", "p.yml").err_has(&["it follows step 1", "`generates: []`"]);
    assert_eq!(team.entries(), 0);

    let login = "{run: 'test -n ${{ secrets.token }}', generates: []}";
    let team = self::team(&format!("- {login}\n- {{run: 'true'}}\n- {PLAIN}"));
    team.run("ann", "p.yml");
    assert_eq!(team.entries(), 1);
}

#[test]
fn the_files_that_an_earlier_run_has_made_from_a_secret_count_too() {
    let team = team(&formatdoc! {"
        - {{{ENCODE}, generates: a, when: 'env.AGAIN is not defined'}}
        - {{run: 'cp a b${{{{ n }}}}', matrix: {{n: [1]}}, sources: a, generates: 'b${{{{ n }}}}'}}
        - {{id: last, run: cp b1 c, sources: b1, generates: c}}
        - {PLAIN}
    "});
    team.run("ann", "p.yml");
    team.run("ann", "p.yml --step last --force").err_has(&["Step 3 stays out"]);
    team.shell("ann", "AGAIN=1 $PLAYBOOK p.yml --force");
    assert_eq!(team.entries(), 1);
}

#[test]
fn a_credential_in_a_variable_keeps_a_task_that_has_copied_it_out() {
    let team = Team::new(indoc! {"
        env_file: .env
        steps:
        - {run: echo $GITHUB_TOKEN, sources: data, generates: []}
        - {run: echo $INDEX >a, sources: data, generates: a}
        - {run: echo $DB_PASSWORD >b, sources: data, generates: b}
        - {run: echo $PASSWORD >c, env: {PASSWORD: testing}, sources: data, generates: c}
    "})
    .with(|project| {
        project
            .env("GITHUB_TOKEN", "hunter2-a")
            .env("INDEX", "https://me:hunter2-b@index.example/simple")
            .file(".env", "DB_PASSWORD=hunter2-c")
    });
    team.run("ann", "p.yml").err_has(&["hold a secret"]);
    assert_eq!(team.entries(), 1);
}
