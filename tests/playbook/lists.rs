//! Tests of lists in expressions: `glob`, `words`, splicing, and the filters for paths and numbers.

use indoc::indoc;

use crate::support::Project;

fn printing(expression: &str) -> Project {
    Project::new(&format!("steps:\n- run: echo ${{{{ {expression} }}}}\n"))
}

#[test]
fn glob_lists_visible_files_in_order() {
    let list = |pattern: &str| {
        let project = printing(&format!("glob('{pattern}') | join(' ')"));
        project.shell(
            "mkdir -p d/sub/deep d/.git; cd d; touch b.fq a.fq ._a.fq sub/deep/c.fq .git/x.fq",
        );
        project.ok()
    };
    list("d/*").out("d/a.fq d/b.fq\n");
    list("d/**/*").out("d/a.fq d/b.fq d/sub/deep/c.fq\n");
    list("./d/{b,a}.fq").out("d/a.fq d/b.fq\n");
    list("d/.*").out("d/._a.fq\n");
    list("d/*/").out("d/sub\n");
    list("none/*").out("\n");
    list("d/s*").out("\n").err_has(&["to list folders, end it with `/`"]);
    printing("glob('a[')").fails(3).err_has(&["p.yml:2", "cannot list `a[`"]);
}

#[test]
fn glob_sees_what_earlier_steps_have_made_and_a_new_file_runs_a_step_again() {
    let project = Project::new(indoc! {r#"
        parts: ${{ glob('*.part') }}
        steps:
        - run: touch a.part
        - run: echo first ${{ parts[0] }}
        - {run: touch b.part, generates: b.part}
        - matrix: {part: "${{ parts }}"}
          run: echo each ${{ part | stem }}
          sources: ["${{ part }}"]
        - run: echo all ${{ parts | words }}
          sources: [p.yml, "${{ parts }}"]
    "#});
    project.run("p.yml -j1").code(0).out("first a.part\neach a\neach b\nall a.part b.part\n");
    project.ok().out("first a.part\n");
    project.write("c.part", "");
    project.run("p.yml -j1").code(0).out("first a.part\neach c\nall a.part b.part c.part\n");
}

#[test]
fn words_makes_each_item_one_word_that_stays_text() {
    let project = Project::new(indoc! {r#"
        list: [a b, "", "$(touch ran)", "*", 3.10]
        code: [x, touch, ran]
        steps:
        - run: |
            printf '[%s]' ${{ list | words }} ${{ [] | words }}; echo
            printf '[%s]' "${{ code | words }}" $(echo ${{ code | words }}); echo
            joined=${{ code | words }}
            echo "$joined"
        - run: [printf, "<%s>", "${{ list }}", "${{ [] }}", "${{ code | words }}"]
    "#});
    project.ok().out(indoc! {"
        [a b][][$(touch ran)][*][3.10]
        [x touch ran][x][touch][ran]
        x touch ran
        <a b><><$(touch ran)><*><3.10><x><touch><ran>"
    });
    assert!(!project.has("ran"));
}

#[test]
fn words_refuses_what_cannot_be_words() {
    printing("'a b' | words").fails(3).err_has(&["`words` takes a list"]);
    printing("['a', none] | words").fails(3).err_has(&["item 2 is null"]);
    printing("range(50000) | words").fails(3).err_has(&["50000 words are too many"]);
}

#[test]
fn paths_and_means_are_computed() {
    for (expression, value) in [
        ("['a/b.fq.gz', 'a/b/', '.env'] | map('basename') | words", "b.fq.gz b .env"),
        ("['a/b.fq.gz', 'b', '/b', '/'] | map('dirname') | words", "a . / /"),
        ("['a/b.fq.gz', 'a.d/b', '.env'] | map('stem') | words", "b.fq b .env"),
        ("['1', 2, 4.5] | mean", "2.5"),
        ("[{'a': {'b': 1}}, {'a': {'b': 2}}] | mean(attribute='a.b')", "1.5"),
    ] {
        let run = format!("steps:\n- run: |\n    echo ${{{{ {expression} }}}}\n");
        Project::new(&run).ok().out(&format!("{value}\n"));
    }
    printing("[] | mean").fails(3).err_has(&["at least one number"]);
    printing("[1, none] | mean").fails(3).err_has(&["`mean` takes a number, not null"]);
    printing("['a'] | stem").fails(3).err_has(&["`stem` takes a path, not a list"]);
}
