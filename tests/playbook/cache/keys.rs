//! Who gets a hit, and who must not.

use indoc::indoc;

use super::{COPY, Team};
use crate::support::Project;

#[test]
fn a_colleague_gets_the_files_and_the_result_and_is_then_up_to_date() {
    let team = Team::new(indoc! {"
        steps:
        - id: fit
          run: echo >>$RAN; echo fitting; cp data model; echo score=7 >$PLAYBOOK_OUTPUT
          sources: data
          generates: model
        - {needs: fit, run: 'echo >>$RAN; echo ${{ steps.fit.score }} >report', sources: model, generates: report}
    "});
    team.runs(2, "ann", "").out("fitting\n");
    team.runs(0, "bob", "").out("").err_has(&["(from the cache)", "2 restored from the cache"]);
    assert_eq!(team.shell("bob", "cat model report"), "rows\n7\n");
    team.runs(0, "bob", "--cache off").err_has(&["up to date"]);
}

#[test]
fn any_change_to_the_key_is_a_miss_and_going_back_is_a_hit() {
    let team = Team::new(indoc! {"
        n: 1
        steps:
        - run: echo >>$RAN; echo ${{ n }} $MODE $(./tool) $(cat data) >model
          sources: data
          generates: model
    "})
    .with(|project| project.executable("tool", "#!/bin/sh\necho tool\n"));
    team.runs(1, "ann", "");
    for (change, undo, model) in [
        ("echo other >data", "echo rows >data", "1 tool other"),
        ("sed -i s/o.tool/o\\ new/ tool", "sed -i s/new/tool/ tool", "1 new rows"),
        ("sed -i 's/^n: 1/n: 2/' p.yml", "sed -i 's/^n: 2/n: 1/' p.yml", "2 tool rows"),
    ] {
        team.shell("ann", change);
        team.runs(1, "ann", "");
        assert_eq!(team.shell("ann", "cat model").trim(), model);
        team.shell("ann", undo);
        team.runs(0, "ann", "");
        assert_eq!(team.shell("ann", "cat model"), "1 tool rows\n");
    }
    let model = |mode: &str| team.shell("bob", &format!("{mode} $PLAYBOOK -q p.yml; cat model"));
    assert_eq!(model("MODE=fast"), "1 fast tool rows\n");
    assert_eq!(model(""), "1 tool rows\n");
    assert_eq!(team.0.read("../ran"), "\n");
    assert_eq!(team.0.shell("grep -rlE 'fast|MODE=' ../shared/v1/{entries,shapes} || true"), "");
}

#[test]
fn a_program_on_path_counts_by_its_contents() {
    let team = Team::new(&COPY.replace("cp data", "align >"));
    let aligned = |who: &str, version: u8| {
        let script = format!(
            "mkdir ../bin-{who}; cd ../bin-{who}; printf '#!/bin/sh\necho {version}' >align
            chmod +x align; PATH=$PWD:$PATH; cd ../{who}; : >$RAN; $PLAYBOOK -q p.yml; wc -l <$RAN; cat model"
        );
        team.shell(who, &script)
    };
    assert_eq!(aligned("ann", 1), "1\n1\n");
    assert_eq!(aligned("bob", 1), "0\n1\n");
    assert_eq!(aligned("eve", 2), "1\n2\n");
}

/// Each person has a virtualenv outside the project, with the package `lib` and another.
fn python_team(playbook: &str) -> Team {
    let code = indoc! {"
        import os, lib
        #[playbook(rate)]
        def rate(ctx):
            return ctx['n'] * 2
        #[playbook(fit)]
        def fit(ctx):
            open(os.environ['RAN'], 'a').write('\\n')
            open('model', 'w').write(f\"{ctx['lr']} {lib.VERSION}\")
    "};
    let team = Team::of(Project::python(code, playbook));
    team.0.write(
        "../make",
        indoc! {r#"
        test -d $1 || python3 -m venv --without-pip $1
        cd $1/lib/*/site-packages; rm -rf $2* __pycache__
        mkdir $2-$3.dist-info; echo $2.py,, >$2-$3.dist-info/RECORD; echo "VERSION = '$3'" >$2.py
    "#},
    );
    team
}

impl Team {
    /// Runs the playbook in the virtualenv of `who`, and returns how many tasks have run and the model.
    fn in_venv(&self, who: &str, before: &str, flags: &str) -> String {
        let script = format!(
            "put() {{ bash -e ../make ../venv-{who} \"$@\"; }}; {before}; : >$RAN
            PATH=$(realpath ../venv-{who})/bin:$PATH $PLAYBOOK -q p.yml {flags}; wc -l <$RAN; cat model"
        );
        self.shell(who, &script)
    }
}

#[test]
fn a_function_counts_by_the_keys_and_packages_that_it_used_wherever_they_are() {
    let team = python_team(indoc! {"
        n: 1
        unread: 1
        steps:
        - {id: rate, action: rate}
        - {action: fit, lr: '${{ steps.rate }}', sources: data, generates: model}
    "});
    assert_eq!(team.in_venv("ann", "put lib 1.0", ""), "1\n2 1.0");
    assert_eq!(team.in_venv("bob", "put lib 1.0; put other 3", "--set unread=2"), "0\n2 1.0");
    assert_eq!(team.in_venv("bob", "put lib 1.1", ""), "1\n2 1.1");
    assert_eq!(team.in_venv("bob", "true", "--set n=2"), "1\n4 1.1");
    assert_eq!(team.in_venv("ann", "put lib 1.1", "--set n=2"), "0\n4 1.1");
    assert_eq!(team.in_venv("ann", "put lib 1.0", ""), "0\n2 1.0");
    let from_git = "put lib 1.0; cd ../venv-eve/lib/*/*/lib-*; echo {} >direct_url.json; cd - >&2";
    assert_eq!(team.in_venv("eve", from_git, ""), "1\n2 1.0");
}

#[test]
fn a_command_that_starts_python_counts_by_all_of_its_packages() {
    let team = python_team(indoc! {"
        steps:
        - run: echo >>$RAN; python3 -Bc 'import lib; print(lib.VERSION)' >model
          sources: data
          generates: model
    "});
    assert_eq!(team.in_venv("ann", "put lib 1.0", ""), "1\n1.0\n");
    assert_eq!(team.in_venv("bob", "put lib 1.0", ""), "0\n1.0\n");
    assert_eq!(team.in_venv("eve", "put lib 1.0; put other 3", ""), "1\n1.0\n");
}

#[test]
fn outputs_that_name_their_folder_are_restored_only_there() {
    for script in ["pwd >model", "cp data model; echo at=$PWD >$PLAYBOOK_OUTPUT"] {
        let team = Team::new(&COPY.replace("cp data model", script));
        team.runs(1, "ann", "");
        team.runs(1, "bob", "");
        team.shell("ann", "rm model");
        team.runs(0, "ann", "");
    }
}

#[test]
fn code_that_uses_the_name_of_its_folder_is_restored_only_there() {
    for (script, runs) in [
        ("basename $PWD >model", 1),
        ("echo ${PWD##*/} >model", 1),
        ("basename $(pwd) >model", 1),
        ("pwd | gzip >model", 1),
        ("PATH=$PWD:$PATH; cp \"$PWD\"/data $(pwd)/model", 0),
        ("top=$(cd . && pwd); echo no pwd >model", 0),
    ] {
        let team = Team::new(&COPY.replace("cp data model", script));
        team.runs(1, "ann", "");
        team.runs(runs, "bob", "");
    }
}

#[test]
fn a_task_that_gives_away_the_cache_s_credentials_is_not_stored() {
    for target in ["model", "&2", "$PLAYBOOK_OUTPUT"] {
        let script = format!("touch model; env | grep ^AWS_SECRET >{target}");
        let team = Team::new(&COPY.replace("cp data model", &script))
            .with(|project| project.env("AWS_SECRET_ACCESS_KEY", "open-sesame"));
        team.runs(1, "ann", "").err_has(&["hold a secret"]);
        assert_eq!(team.0.shell("grep -rls sesame ../shared || true"), "");
    }
}

#[test]
fn a_file_that_the_task_adds_to_is_not_replaced_by_one_that_began_empty() {
    for script in [
        "cat data >>model",
        "test -e model || : >model; cat data >>model",
        "tee -a model <data",
        "python3 add.py",
    ] {
        let team = Team::new(&COPY.replace("cp data model", script))
            .with(|project| project.file("add.py", "open('model', 'a').write('rows\\n')"));
        team.runs(1, "ann", "");
        team.runs(0, "eve", "");
        team.shell("bob", "echo mine >model");
        team.runs(1, "bob", "").err_has(&["it may read model"]);
        assert_eq!(team.shell("bob", "cat model"), "mine\nrows\n", "{script}");
    }

    let team = Team::new(&COPY.replace("cp data model", "cat data >>model"));
    for data in ["1", "2", "1"] {
        team.shell("ann", &format!("echo {data} >data"));
        team.runs(1, "ann", "");
    }
    assert_eq!(team.shell("ann", "cat model"), "1\n2\n1\n");
}

#[test]
fn a_file_that_the_task_empties_before_it_adds_to_it_is_restored() {
    for first in ["rm -f model", "head -c0 data > model"] {
        let team = Team::new(&COPY.replace("cp data model", &format!("{first}; cat data >>model")));
        for (who, runs) in [("ann", 1), ("bob", 0)] {
            team.shell(who, &format!("echo {who} >model"));
            team.runs(runs, who, "");
            assert_eq!(team.shell(who, "cat model"), "rows\n");
        }
    }
}

#[test]
fn a_file_of_the_user_s_among_both_sources_and_outputs_is_not_replaced() {
    let team = Team::new(
        "steps: [{run: 'echo >>$RAN; sort -o db/all db/*', sources: db, generates: db/all}]",
    )
    .with(|project| project.file("db/new", "a\n"));
    team.runs(1, "ann", "");
    team.shell("bob", "echo b >db/all");
    team.runs(1, "bob", "");
    assert_eq!(team.shell("bob", "cat db/all"), "a\nb\n");
}

#[test]
fn a_task_that_is_given_a_secret_or_has_copied_one_is_not_stored() {
    let team = Team::new(indoc! {"
        secrets: {token: {env: TOKEN}, short: {env: SHORT}, key: {file: key}}
        steps:
        - {run: 'echo >>$RAN; echo $T >a', env: {T: '${{ secrets.token }}'}, sources: data, generates: a}
        - {run: 'echo >>$RAN; echo ${{ secrets.short | length }} >b', sources: data, generates: b}
        - {run: 'echo >>$RAN; cp a c', sources: a, generates: c}
        - {run: 'echo >>$RAN; rev key >e', sources: key, generates: e}
        - {run: 'echo >>$RAN; cp data d', sources: data, generates: d}
    "})
    .with(|project| project.env("TOKEN", "hunter2-hunter2").env("SHORT", "q").file("key", "open sesame"));
    team.runs(5, "ann", "").err_has(&["Step 1 stays out", "Step 2 stays out", "Step 3 stays out"]);
    team.runs(4, "bob", "");
    assert_eq!(team.0.shell("grep -rl hunter2 ../shared || true"), "");
}

#[test]
fn only_a_success_with_sources_and_declared_outputs_is_stored() {
    let team = Team::new(indoc! {"
        steps:
        - {run: 'echo >>$RAN; touch a', generates: a}
        - {run: 'echo >>$RAN; true', sources: data}
        - {run: 'echo >>$RAN; touch b; false', sources: data, generates: b, on_failure: continue}
        - {run: 'echo >>$RAN; echo tested', sources: data, generates: []}
    "});
    team.runs(4, "ann", "");
    team.runs(3, "bob", "--resume").out("");
}

#[test]
fn a_source_that_was_written_during_the_task_keeps_it_out_of_the_cache() {
    let script = "sleep 0.05; echo other >data; cp data model; echo rows >data";
    let team = Team::new(&COPY.replace("cp data model", script));
    team.runs(1, "ann", "").err_has(&["data was written while it ran"]);
    assert_eq!(team.entries(), 0);
}

#[test]
fn force_replaces_the_entry_and_a_success_that_it_took_back_is_not_restored() {
    let team = Team::new(&COPY.replace("cp data", "cp ../noise"));
    team.0.write("../noise", "1");
    team.runs(1, "ann", "");
    team.0.write("../noise", "2");
    team.runs(1, "ann", "--force");
    team.runs(0, "bob", "");
    assert_eq!(team.shell("bob", "cat model; rm ../noise"), "2");
    team.start("bob", "p.yml --force").wait().code(4);
    team.0.write("../noise", "3");
    team.runs(1, "bob", "");
}

#[test]
fn repeats_of_one_command_do_not_share_an_entry() {
    let team = Team::new(indoc! {"
        steps:
        - {id: a, matrix: {trial: [1, 2]}, run: &draw 'echo >>$RAN; wc -l <$RAN >$PLAYBOOK_OUTPUT', sources: data, generates: []}
        - {id: b, run: *draw, sources: data, generates: []}
        - {id: c, run: *draw, sources: data, generates: []}
        - run: echo ${{ steps.a | map(attribute='result') | join(' ') }} ${{ steps.b }} ${{ steps.c }}
    "});
    team.runs(4, "ann", "-j1").out("1 2 3 4\n");
    team.runs(0, "bob", "-j1").out("1 2 3 4\n");
}

#[test]
fn a_file_that_is_edited_in_place_counts_as_it_stood() {
    let team = Team::new(
        "steps: [{run: 'echo >>$RAN; sed -i s/$/!/ text', sources: [data, text], generates: text}]",
    )
    .with(|project| project.file("text", "a\n"));
    team.runs(1, "ann", "");
    team.runs(0, "bob", "");
    team.shell("eve", "echo b >text");
    team.runs(1, "eve", "");
    assert_eq!(team.0.shell("cat ../{bob,eve}/text"), "a!\nb!\n");

    let team = Team::new(indoc! {"
        first: a
        steps:
        - {run: 'echo ${{ first }} >text', generates: text}
        - {run: 'echo >>$RAN; sed -i s/$/!/ text', sources: data, generates: text}
    "});
    team.runs(1, "ann", "");
    team.runs(0, "bob", "");
    team.runs(1, "eve", "--set first=b");
    assert_eq!(team.0.shell("cat ../{bob,eve}/text"), "a!\nb!\n");
}

#[test]
fn tasks_that_fill_one_folder_at_once_do_not_store_each_other_s_files() {
    let team = Team::new(indoc! {"
        steps:
        - matrix: {n: [a, b]}
          run: |
            mkdir -p out; cp a out/ab${{ n }}
            until test -e out/aba -a -e out/abb; do sleep 0.02; done
          sources: ${{ n }}
          generates: out/*${{ n }}*
    "})
    .with(|project| project.file("a", "1").file("b", "2"));
    team.run("ann", "p.yml -j2").err_has(&["at the same time"]);
    assert_eq!(team.entries(), 0);
}

#[test]
fn a_search_ranks_restored_trials_by_their_metrics() {
    let team = Team::new(indoc! {r#"
        plugins: {search: 'bundled:search'}
        steps:
        - id: fit
          matrix: {sys_sampler: {plugin: search, trials: 4, minimize: loss, seed: 1}, x: {from: 0.0, to: 9.0}}
          run: |
            echo >>$RAN; echo '{"loss": ${{ (x - 3) ** 2 }}}' >>$PLAYBOOK_METRICS
          sources: data
          generates: []
        - run: echo ${{ steps.fit | map(attribute='matrix') | list | tojson }}
    "#});
    let trials = team.runs(4, "ann", "-j1").out;
    team.runs(0, "bob", "-j1").out(&trials);
}
