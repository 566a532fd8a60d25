//! Tests of `run` steps: shells, variables, working directories, output and results.

use indoc::indoc;

use crate::support::{Project, eventually, is_alive};

fn script(text: &str) -> Project {
    Project::new(&format!("steps:\n- run: |\n    {}\n", text.replace('\n', "\n    ")))
}

#[test]
fn the_default_shell_stops_at_the_first_failure() {
    script("echo ${BASH_VERSION:+bash}\nfalse | cat\necho never").fails(4).out("bash\n");
    Project::new("steps: [{name: Quits, run: exit 42}, {run: echo never}]")
        .fails(4)
        .out("")
        .errors(1)
        .err_has(&["step 1 (Quits) failed", "exit code 42", "p.yml:1:9"]);
    script("kill -SEGV $$").fails(4).err_has(&["SIGSEGV", "139"]);
}

#[test]
fn a_list_of_arguments_runs_with_no_shell() {
    Project::new("steps: [{run: [printf, '<%s>', '$HOME *', '', 'a; b']}]")
        .ok()
        .out("<$HOME *><><a; b>");
    Project::new("steps: [{run: [no-such-program]}]")
        .fails(4)
        .err_has(&["`no-such-program`", "127"]);
    Project::new("steps: [{run: [./p.yml]}]").fails(4).err_has(&["not executable", "126"]);
}

#[test]
fn a_simple_command_behaves_as_it_would_in_the_shell() {
    script("./no-shebang a  b")
        .executable("no-shebang", "echo ${BASH_VERSION:+bash} $#")
        .ok()
        .out("bash 2\n");
    script("echo --version").ok().out("--version\n");
    script("A=b printenv A").ok().out("b\n");
    script("no-such-program").fails(4).err_has(&["no-such-program", "127"]);
    script("-x").fails(4).err_has(&["127"]);
    assert_eq!(script("ls").shell("ls() { echo mine; }; export -f ls; $PLAYBOOK p.yml"), "mine\n");
}

#[test]
fn the_shell_key_can_name_any_interpreter() {
    Project::new(indoc! {r#"
        shell: python3 -u
        steps:
        - run: print(6 * 7)
        - {run: 'print "perl\n"', shell: [perl]}
        - {run: 'false; echo $0', shell: sh -c}
        - {run: 'echo ${BASH_VERSION:+default}', shell: null}
    "#})
    .ok()
    .out("42\nperl\nsh\ndefault\n");
    Project::new("steps: [{run: x, shell: no-such-shell}]").fails(1).err_has(&["`no-such-shell`"]);
}

#[test]
fn a_long_script_runs_even_with_no_temporary_folder() {
    script(&format!("{}echo end", ": padding\n".repeat(30_000)))
        .env("TMPDIR", "/nowhere")
        .ok()
        .out("end\n");
}

#[test]
fn env_is_merged_and_stays_text() {
    Project::new(indoc! {r#"
        env: {A: top, B: top}
        steps:
        - run: echo "$A|$B|${OUTER-unset}"
          env: {B: '$(touch owned) "', OUTER: null}
        - run: echo "$A|$B|$OUTER"
    "#})
    .env("OUTER", "outer")
    .ok()
    .out("top|$(touch owned) \"|unset\ntop|top|outer\n");
}

#[test]
fn cwd_starts_from_the_working_directory() {
    let project = Project::new("").file(
        "flow/p.yml",
        "steps: [{run: mkdir 'a b'}, {run: [printenv, PWD], cwd: a b}, {run: pwd -P, cwd: a b}, {run: x, cwd: absent}]",
    );
    let folder = format!("{}\n", project.path("a b").display());
    project.run("flow/p.yml").code(4).out(&folder.repeat(2)).err_has(&["`cwd`", "absent"]);
}

#[test]
fn output_arrives_byte_for_byte_and_stdin_is_empty() {
    let project = script("cat; cat data; printf err >&2");
    let data: Vec<u8> =
        (0..5_000_000_u32).map(|n| n.wrapping_mul(2_654_435_761).to_be_bytes()[0]).collect();
    project.write("data", &data);
    project.shell("echo typed | $PLAYBOOK p.yml -q 2>err | cmp - data");
    assert_eq!(project.read("err"), "err");
}

#[test]
fn stdout_and_stderr_keep_their_order_when_they_go_to_one_pipe() {
    let project = script("for n in $(seq 300); do echo $n; echo $n >&2; done");
    let expected: Vec<_> = (1..=300).map(|n| format!("{n}\n{n}\n")).collect();
    assert_eq!(project.shell("$PLAYBOOK p.yml -q 2>&1"), expected.concat());
}

#[test]
fn a_step_ends_with_its_process_and_its_children_keep_running() {
    let project = Project::new(indoc! {"
        steps:
        - run: (until test -e go; do sleep 0.01; done; echo late; touch said; exec sleep 600) & echo $! >pid
        - run: touch go; until test -e said; do sleep 0.01; done
    "});
    project.ok().out("late\n");
    let pid = project.read("pid");
    assert!(is_alive(&pid));
    project.shell("kill $(cat pid)");
    eventually("the child's end", || !is_alive(&pid));
}

#[test]
fn a_script_returns_its_result_through_playbook_output() {
    for (written, message) in [
        (r#"{"n": 1, "list": [true]}"#, r#"Result: {"n":1,"list":[true]}"#),
        (r"a=1\nb=x=y\n\na=2\n", r#"Result: {"a":"2","b":"x=y"}"#),
        ("just words", "can use it: $PLAYBOOK_OUTPUT is neither"),
    ] {
        script(&format!("printf '{written}' >>\"$PLAYBOOK_OUTPUT\""))
            .run("p.yml -v")
            .code(0)
            .err_has(&[message]);
    }
}

#[test]
fn a_step_inherits_none_of_playbooks_signal_settings_or_descriptors() {
    // `cut` keeps the low bits of each mask, and drops the signals that the C library reserves.
    let commands = "grep -e SigBlk -e SigIgn /proc/self/status | cut -c1-6,18-; ls /proc/self/fd";
    let project =
        Project::new(&format!("steps: [{{run: '{}'}}]", commands.replace("; ", "'}, {run: '")));
    let both = project.shell(&format!("$PLAYBOOK p.yml; echo =; {commands}"));
    let (ours, the_shells) = both.split_once("=\n").unwrap();
    assert_eq!(ours, the_shells);
}

#[test]
fn a_large_context_file_is_correct_for_each_step_whatever_the_previous_step_did_to_it() {
    let check = r#"python3 -c 'import json, os; c = json.load(open(os.environ[\"PLAYBOOK_CONTEXT\"])); print(len(str(c[\"a\"])), len(c[\"big\"]), c[\"z\"], *list(c)[4:])'"#;
    let (big, long) = ("x".repeat(200_000), "y".repeat(5000));
    let daemon = "exec 7<$PLAYBOOK_CONTEXT; setsid sh -c 'until test -e go; do sleep 0.05; done; tail -c 9 <&7 >seen' >&- 2>&- &";
    Project::new(&format!(
        "a: 1\nbig: {big}\nz: top\nsteps:
- {{run: \"{check}\", own: {long}}}
- {{run: \"{check}\", a: 12345, z: mine}}
- {{run: \"{check}\", a: {long}}}
- run: printf broken | dd of=$PLAYBOOK_CONTEXT bs=1 seek=9000 conv=notrunc
- {{run: \"{check}; grep -c broken $PLAYBOOK_CONTEXT || true\"}}
- {{run: \"{check}\", big: small}}
- {{run: \"{daemon} sleep 0.3\", z: old}}
- {{run: 'touch go; until test -s seen; do sleep 0.05; done; cat seen', z: new}}"
    ))
    .ok()
    .out(
        "1 200000 top own\n5 200000 mine\n5000 200000 top\n1 200000 top\n0\n1 5 top\nz\":\"old\"}",
    );
}

#[test]
fn large_output_arrives_intact_in_a_pipe_or_a_file() {
    let project = Project::new("steps: [{run: 'printf a; cat data; printf z'}, {run: cat data}]");
    project.shell("head -c 20000000 /dev/urandom >data; { printf a; cat data; printf z; cat data; } >expected");
    for way in ["| cat >got", ">got", ">>got", "2>&1 -q | cat >got", "--report r.html >got"] {
        project.shell(&format!("rm -f got; $PLAYBOOK p.yml {way}; cmp got expected"));
    }
    project.write("p.yml", "secrets: {s: {env: S}}\nsteps: [{run: cat data}]");
    let masked = "yes hush-hush | head -n 1000000 >data; S=hush-hush $PLAYBOOK p.yml | uniq -c | xargs -d '\\n' | tr -s ' '";
    assert_eq!(project.shell(masked).trim(), "1000000 ***");
}
