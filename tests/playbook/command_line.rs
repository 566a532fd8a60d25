//! Tests of the command line: flags, exit codes, and what goes to stdout and stderr.

use indoc::indoc;

use crate::support::Project;

const GREET: &str = "#[playbook(f)]\ndef f(ctx): print('Hi', ctx.who, end='')\n";

fn greeting() -> Project {
    Project::python(GREET, "who: you\nsteps: [{name: Greet, action: f}, {run: echo}]")
}

/// Replaces each timestamp and duration in a log by `T`.
fn mask_times(text: &str) -> String {
    let line = |line: &str| match (
        line.strip_prefix('['),
        line.split_once("  Step"),
        line.split_once(" in "),
    ) {
        (Some(rest), ..) => format!("[T]{}\n", &rest[20..]),
        (_, Some((start, rest)), _) => {
            format!("{} T Step{rest}\n", start.split(' ').next().unwrap())
        }
        (.., Some((counts, _))) => format!("{counts} in T\n"),
        _ => format!("{line}\n"),
    };
    text.lines().map(line).collect()
}

#[test]
fn step_output_goes_to_stdout_and_playbooks_log_to_stderr() {
    greeting().ok().out("Hi you\n").err_lacks("\x1b").err_lacks("Hi you");
    assert_eq!(
        mask_times(&greeting().shell("$PLAYBOOK p.yml 2>&1")),
        indoc! {"
            [T] INFO Step 1: Greet
            == Context ======================
            # ctx(f@f.py) =
            ---
            playbook: p.yml
            who: you
            name: Greet
            action: f
            == EOF ==========================
            == Output =======================
            Hi you
            == EOF ==========================
            [T] INFO Step 2: echo

            == Summary ======================
            ok T Step 1: Greet
            ok T Step 2: echo
            2 ok in T
        "}
    );
}

#[test]
fn the_quiet_flag_logs_only_problems() {
    assert_eq!(greeting().run("p.yml -q").code(0).out("Hi you\n").err, "");
    Project::new("steps: [{run: exit 1}]")
        .run("-q p.yml")
        .code(4)
        .errors(1)
        .err_lacks("INFO")
        .err_lacks("Summary");
}

#[test]
fn the_display_flags_may_come_before_a_command() {
    let project = Project::new("steps: [{run: 'true'}]");
    for flags in ["-q", "-vv", "--quiet --color never", "--color=never --verbose"] {
        project.run(&format!("{flags} check p.yml")).code(0).out("1 step, no errors\n");
        project.run(&format!("{flags} plugin fetch p.yml")).code(0);
    }
    project.run("--color always check absent.yml").code(1).err_has(&["\x1b"]);
    project.run("-q check p.yml -v").code(2);
    project.write("check", "steps: [{run: echo the file}]");
    project.run("-q check").code(0).out("the file\n");
    project.run("-q check p.yml").code(0).out("1 step, no errors\n");
}

#[test]
fn a_long_context_is_shortened_unless_verbose() {
    let project = greeting().file(
        "big.yml",
        format!("text: {}end\nlist: [{}last]", "x".repeat(5000), "a, ".repeat(500)),
    );
    let short = project.run("p.yml --vars big.yml").code(0).err_has(&["xxx…", "-v shows all"]).err;
    assert!(short.len() < 2000, "{short}");
    project
        .run("p.yml --vars big.yml -v")
        .code(0)
        .err_has(&["xxxend  # big.yml:1", "- last  # big.yml:2"]);
}

#[test]
fn the_summary_of_a_long_run_lists_only_its_failures() {
    let run = Project::new(&format!(
        "steps: [{}{{run: 'false'}}, {{run: x}}]",
        "{run: 'true'}, ".repeat(30)
    ))
    .fails(4);
    let summary = mask_times(run.err.split_once("== Summary").unwrap().1);
    assert!(
        summary.contains("=\nfailed T Step 31: false\nnot T Step 32: x\n")
            && summary.ends_with("\n30 ok, 1 failed, 1 not run in T\n"),
        "{summary}"
    );
}

#[test]
fn colour_follows_the_terminal_and_no_color() {
    let on_a_terminal = |flags: &str| {
        format!("python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' $PLAYBOOK p.yml {flags}")
    };
    let project = Project::new("steps: [{run: echo}]").env("TERM", "xterm");
    for (script, coloured) in [
        (on_a_terminal(""), true),
        (on_a_terminal("--color never"), false),
        (format!("NO_COLOR=1 {}", on_a_terminal("")), false),
        ("NO_COLOR=1 $PLAYBOOK p.yml --color always 2>&1".into(), true),
    ] {
        let shown = project.shell(&script);
        assert!(shown.contains("INFO") && shown.contains('\x1b') == coloured, "{script}: {shown}");
    }
}

#[test]
fn a_step_name_cannot_send_escape_sequences_to_the_terminal() {
    Project::new("steps: [{name: \"a\\e[2Jb\", run: exit 1}]")
        .fails(4)
        .err_lacks("\x1b")
        .err_has(&["[2Jb"]);
}

#[test]
fn a_usage_error_exits_with_code_2_and_an_unreadable_file_with_code_1() {
    let project = greeting();
    for arguments in [
        "",
        "--no-such-flag p.yml",
        "p.yml extra",
        "plugin push",
        "p.yml -q -v",
        "p.yml --arg-resume=x",
        "p.yml --arg-resume=2",
    ] {
        project.run(arguments).code(2).out("");
    }
    project.run("absent.yml").code(1).errors(1).err_has(&["absent.yml"]);
    project.run(".").code(1).errors(1).err_has(&["directory"]);
    assert!(project.run("--help").code(0).out.contains("Exit codes"));
}

#[test]
fn the_playbook_may_come_on_stdin() {
    assert_eq!(greeting().shell("$PLAYBOOK - <p.yml"), "Hi you\n");
}

#[test]
fn check_runs_nothing_and_needs_no_engine() {
    let project = Project::new("steps: [{run: touch ran}, {run: x, docker: a}]")
        .env("DOCKER_HOST", "unix:///nowhere");
    project.run("check p.yml").code(0).out("2 steps, no errors\n");
    assert!(!project.has("ran"));
}

#[test]
fn arg_resume_runs_one_step_on_the_host() {
    let project = Project::python(
        GREET,
        "docker: {image: a, vars: {who: inside}}\nsteps: [{run: exit 1}, {action: f}, {run: exit 1}]",
    );
    for flag in ["--arg-resume=1", "--docker-step 1"] {
        project
            .run(&format!("p.yml {flag}"))
            .code(0)
            .out("Hi inside")
            .err_has(&["Step 2", "arg-resume: \"1\""]);
    }
}

#[test]
fn playbook_runs_with_no_variables_in_an_oddly_named_folder() {
    let printed = greeting().shell("odd=$'a, b:\\xff'; mkdir \"$odd\"; cp p.yml f.py \"$odd\"; cd \"$odd\"; env -i $PLAYBOOK p.yml -s who=Zoë");
    assert_eq!(printed, "Hi Zoë\n");
}
