//! Tests of what a run leaves for a reader of a CI job: the summary, labels, folds and annotations.

use indoc::indoc;

use crate::support::Project;

fn summary(err: &str) -> &str {
    err.split_once("== Summary").unwrap().1
}

fn on_github(playbook: &str) -> Project {
    Project::new(playbook).env("GITHUB_ACTIONS", "true").env("GITHUB_STEP_SUMMARY", "summary.md")
}

/// Runs `p.yml`, and returns the job's log.
fn log(project: &Project, flags: &str) -> String {
    project.shell(&format!("$PLAYBOOK p.yml {flags} 2>&1 || true"))
}

/// The lines that GitHub's runner would try as commands.
fn commands(log: &str) -> Vec<&str> {
    let is_command = |line: &&str| line.trim_start().starts_with("::") || line.contains("##[");
    log.split(['\n', '\r']).filter(is_command).collect()
}

/// The title and the lines of each of GitHub's folds, which must not overlap.
fn folds(log: &str) -> Vec<(&str, Vec<&str>)> {
    let folds = log.split("::group::").skip(1).map(|rest| {
        let mut lines = rest.split_once("::endgroup::\n").expect(log).0.lines();
        (lines.next().unwrap(), lines.collect())
    });
    folds.collect()
}

#[test]
fn the_summary_repeats_a_failure_and_lists_what_never_ran() {
    let run = Project::new(indoc! {r"
        steps:
        - {id: short, needs: [], run: 'seq 50000; printf ''1%%\r\033[31mthe cause\n'' >&2; touch failed; exit 3'}
        - {id: long, needs: [], run: 'until [ -e failed ]; do sleep 0.05; done; seq -f long%g 500'}
        - {id: later, needs: [short], run: x}
    "})
    .run("p.yml -j2 --keep-going")
    .code(4);
    let summary = summary(&run.err);
    for part in ["not run           Step 3: later\n", "Step 1: short failed: ", "  | the cause\n"] {
        assert!(summary.contains(part), "{summary}");
    }
    assert_eq!(summary.matches("  | ").count(), 10, "{summary}");
    assert!(summary.contains("  | 50000\n") && !summary.contains("long500"), "{summary}");
}

#[test]
fn the_summary_repeats_only_the_last_attempt_and_stays_short() {
    let project = Project::new(indoc! {"
        steps:
        - {run: 'echo >>tries; echo try $(wc -l <tries); false', retry: 1, on_failure: continue}
        - {id: many, matrix: {n: '${{ range(200) | list }}'}, run: 'seq 100; false', tags: many}
    "});
    let run = project.run("p.yml --skip-tags many").code(0);
    assert!(summary(&run.err).contains("| try 2") && !summary(&run.err).contains("| try 1"));
    let run = project.run("p.yml --keep-going").code(4).err_has(&["181 more failed tasks"]);
    assert!(summary(&run.err).lines().count() < 300);
}

#[test]
fn a_step_that_was_not_selected_is_not_listed_as_not_run() {
    let project = Project::new("steps: [{id: a, run: 'false'}, {id: b, run: x}]");
    project.run("p.yml --step a").code(4).err_lacks("not run");
}

#[test]
fn labels_show_values_but_nothing_secret_or_inherited() {
    let project = Project::new(indoc! {r#"
        secrets: {token: {env: TOKEN}}
        who: world
        steps:
        - run: true ${{ who }} ${{ 1 + 1 }}
        - run: ["true", "${{ who | upper }}"]
        - run: true ${{ secrets.token[:2] }} ${{ derived }} ${{ env.PLACE }}
          derived: x${{ secrets.token }}
        - {run: "true n is ${{ n }}", matrix: {n: [1, 2]}}
    "#})
    .env("TOKEN", "zq-hunter2")
    .env("PLACE", "inherited");
    project
        .run("p.yml --json events")
        .code(0)
        .err_has(&[
            "Step 1: true world 2\n",
            "Step 2: true WORLD\n",
            "Step 3: true ${{ secrets.token[:2] }} ${{ derived }} ${{ env.PLACE",
            "Step 4: true n is 2 n=2\n",
            "   Step 4: true n is ${{ n }}\n",
        ])
        .err_lacks("zq")
        .err_lacks("inherited");
    assert!(project.read("events").contains(r#""label":"true world 2""#));
}

#[test]
fn a_step_that_never_ran_has_the_values_that_were_known() {
    let project = Project::new(indoc! {"
        to: prod
        steps:
        - {id: a, run: 'false'}
        - {name: 'Deploy to ${{ to }}', run: x}
        - run: x ${{ to }} ${{ steps.a }}
    "});
    project.fails(4).err_has(&["Step 2: Deploy to prod\n", "Step 3: x prod ${{ steps.a }}\n"]);
}

#[test]
fn a_value_in_a_label_does_not_make_it_another_step() {
    let project = Project::new("{n: 1, steps: [{run: 'echo ${{ n }}'}]}");
    project.ok();
    let plan = project.run("plan p.yml --resume --set n=2").code(0).out;
    assert!(plan.contains("echo 2") && plan.contains("changed"), "{plan}");
}

#[test]
fn each_task_has_a_fold_and_stdout_stays_clean() {
    let project = on_github(
        "steps: [{id: a, run: 'echo 1; printf 2 >&2'}, {run: 'true'}, {id: c, run: echo 3}]",
    );
    assert_eq!(
        folds(&log(&project, "")),
        [("Step 1: a", vec!["1", "2"]), ("Step 3: c", vec!["3"])]
    );
    assert_eq!(folds(&project.ok().out("1\n3\n").err), [("Step 1: a", vec!["2"])]);
    assert_eq!(log(&project, "-q"), "1\n23\n");
}

#[test]
fn concurrent_tasks_do_not_share_a_fold() {
    let project = on_github(indoc! {"
        steps:
        - id: s
          matrix: {n: [1, 2]}
          run: |
            echo before; touch ${{ n }}
            until [ -e 1 ] && [ -e 2 ]; do sleep 0.02; done; printf after
    "});
    let log = log(&project, "-j2");
    let mut folds = folds(&log);
    folds.sort();
    assert_eq!(
        folds,
        [
            ("Step 1: s n=1", vec!["[s n=1] before", "[s n=1] after"]),
            ("Step 1: s n=2", vec!["[s n=2] before", "[s n=2] after"])
        ]
    );
}

#[test]
fn a_flood_of_concurrent_output_is_not_held_to_the_end() {
    let project = on_github(indoc! {"
        steps:
        - {id: s, matrix: {n: [1, 2]}, run: 'seq 500000; until grep -q continued log || grep -q 400000 log; do sleep 0.05; done'}
    "});
    project.shell("$PLAYBOOK p.yml -j2 >log 2>&1");
    let log = project.read("log");
    let folds = folds(&log);
    for (title, lines) in &folds {
        let prefix = format!("[s {}] ", title.split(' ').nth(3).unwrap());
        assert!(lines.iter().all(|line| line.starts_with(&prefix)), "{title}");
    }
    assert_eq!(folds.iter().map(|(_, lines)| lines.len()).sum::<usize>(), 1_000_000);
}

#[test]
fn all_text_takes_one_pipe_if_both_streams_are_the_runners() {
    let project = on_github("steps: [{id: a, run: 'echo 1; echo 2 >&2; echo 3'}]")
        .file("job.sh", "$PLAYBOOK p.yml\n$PLAYBOOK p.yml >piped 2>/dev/null\ntrue\n");
    project.shell(
        "ln -s $(command -v bash) Runner.Worker; ./Runner.Worker -c 'bash job.sh >out 2>err; true'",
    );
    assert_eq!(folds(&project.read("out")), [("Step 1: a", vec!["1", "2", "3"])]);
    assert_eq!([project.read("err"), project.read("piped")], ["", "1\n3\n"]);
}

#[test]
fn gitlab_gets_its_own_markers() {
    let project =
        Project::new(r#"steps: [{name: "a\rsection_end:1:x\r\e[0K", run: echo 1; false}]"#)
            .env("GITLAB_CI", "true");
    let log = log(&project, "");
    let marked: Vec<_> = log.split('\n').filter(|line| line.contains('\r')).collect();
    let [start, end] = marked[..] else { panic!("{log}") };
    let (start, title) = start.split_once("[collapsed=true]\r\x1b[0K").unwrap();
    let name = |marker: &str, kind| {
        let (time, name) = marker.strip_prefix(kind).unwrap().split_once(':').unwrap();
        assert!(time.parse::<u64>().is_ok());
        assert!(name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'));
        name.to_owned()
    };
    assert_eq!(
        name(start, "\x1b[0Ksection_start:"),
        name(end.strip_suffix("\r\x1b[0K").unwrap(), "\x1b[0Ksection_end:")
    );
    assert!(log.contains(&format!("{title}\n1\n{end}\nerror:")) && !log.contains("::error"));
}

#[test]
fn an_error_is_annotated_at_its_place_in_the_repository() {
    let project = on_github("")
        .file("a,b/p.yml", "steps:\n- run: 'true'\n- run: echo 100%; echo why; false\n")
        .file("a,b/bad.yml", "steps:\n- {run: x, needs: [nothing]}\n");
    let run = |arguments| {
        project.shell(&format!(
            "export GITHUB_WORKSPACE=$PWD; cd a,b; $PLAYBOOK {arguments} 2>&1 | grep ^::error"
        ))
    };
    let failed = run("p.yml");
    assert!(failed.starts_with("::error file=a%2Cb/p.yml,line=3,col=3::step 2 failed"), "{failed}");
    assert!(failed.ends_with("%0A100%25%0Awhy\n"), "{failed}");
    assert!(run("check bad.yml").starts_with("::error file=a%2Cb/bad.yml,line=2,col=20::"));
    assert!(run("absent.yml").starts_with("::error::"));
}

#[test]
fn a_users_text_in_playbooks_own_lines_is_no_command() {
    let project = Project::python(
        "#[playbook(f)]\ndef f(ctx):\n    print('hello')\n    raise ValueError(ctx.text)\n",
        indoc! {r###"
            text: "x\n  ::warning::one\r::warning::two ##[warning]three"
            steps:
            - {name: "##[warning]name", action: f, matrix: {n: ["##[warning]", "a"]}, on_failure: continue}
            - {name: "::warning::four", run: 'false'}
            - {name: "##[warning]never", run: x}
        "###},
    )
    .env("GITHUB_ACTIONS", "true");
    // The traceback is the step's own output, which may hold commands.
    let raised = ["  ::warning::one", "::warning::two ##[warning]three"];
    for flags in ["-v -j2", "--json - -j2"] {
        let log = log(&project, flags);
        let own = commands(&log).into_iter().filter(|line| !line.starts_with("[##\\["));
        let (of_tracebacks, own): (Vec<_>, Vec<_>) = own.partition(|line| raised.contains(line));
        assert_eq!(of_tracebacks.len(), 4, "{log}");
        for line in own {
            let is_ours = ["::group::Step", "::endgroup::", "::error file=", "::warning file="];
            assert!(is_ours.iter().any(|start| line.starts_with(start)), "{line}");
            assert!(!line.contains("##["), "{line}");
        }
    }
    assert_eq!(commands(&project.run("plan p.yml").code(0).out), [""; 0]);
}

#[test]
fn a_steps_own_command_passes_once() {
    let project = on_github("steps: [{id: a, run: 'echo ::notice::mine; false'}]");
    let log = log(&project, "");
    assert_eq!(commands(&log).iter().filter(|line| line.starts_with("::notice")).count(), 1);
}

#[test]
fn the_jobs_summary_is_appended_as_text_and_masked() {
    let project = on_github(indoc! {"
        secrets: {token: {env: TOKEN}}
        steps: [{id: a, run: 'echo \"</pre><img> ${{ secrets.token }}\"; false'}, {id: b, run: x}]
    "})
    .env("TOKEN", "hunter2")
    .file("summary.md", "earlier\n");
    project.run("p.yml -q --color always").code(4).err_lacks("hunter2");
    let page = project.read("summary.md");
    assert!(page.starts_with("earlier\n\n<h3>p.yml: failed</h3>\n\n<pre>\nfailed "), "{page}");
    assert!(
        page.contains("| &lt;/pre&gt;&lt;img&gt; ***\n") && page.contains("Step 2: b"),
        "{page}"
    );

    project.write("summary.md", "x".repeat((1 << 20) - 100));
    project.fails(4);
    assert!(project.read("summary.md").len() <= 1 << 20);
    project.fails(4).err_has(&["The job's summary is not written"]);
}

#[test]
fn a_command_of_a_sweeps_task_gets_no_prefix_and_a_mask_is_not_held_back() {
    let project = on_github(indoc! {"
        steps:
        - id: s
          matrix: {n: [1, 2]}
          run: |
            if [ ${{ n }} = 1 ]; then
              echo ::add-mask::word; echo '  ::notice title=a::b'; echo ::1 is no command
              until grep -q 'the word' log; do sleep 0.02; done
            else
              until grep -q add-mask log; do sleep 0.02; done; echo the word
            fi
    "});
    let log = project.shell("$PLAYBOOK p.yml -j2 >log 2>&1; cat log");
    let replayed = project.run("logs last").code(0).out;
    for text in [log, replayed] {
        for line in ["::add-mask::word", "  ::notice title=a::b", "[s n=1] ::1 is no command"] {
            assert_eq!(text.lines().filter(|own| *own == line).count(), 1, "{line}:\n{text}");
        }
    }
    let elsewhere = project.shell("env -u GITHUB_ACTIONS $PLAYBOOK logs last");
    assert!(elsewhere.contains("[s n=1] ::add-mask::word\n"), "{elsewhere}");
}

#[test]
fn no_parameter_becomes_a_command_when_a_run_is_read_again() {
    let project = on_github("steps: [{id: s, matrix: {n: ['##[error]a', b]}, run: echo hi}]");
    log(&project, "-j2");
    for command in ["logs last", "show last", "results s", "runs"] {
        let text = project.shell(&format!("$PLAYBOOK {command} 2>&1"));
        assert_eq!(commands(&text), [""; 0], "{command}");
    }
    assert!(project.run("logs last").out.contains("[s n=##\\[error]a] hi\n"));
}
