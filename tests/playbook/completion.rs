//! Tests of shell completion, which press Tab in real shells.

use std::path::Path;

use indoc::indoc;

use crate::support::{Project, Terminal, installed};

/// The secret, the step and the id would each leave a file behind if they ran.
const PLAYBOOK: &str = indoc! {"
    epochs: 100
    include: [more.yml]
    plugins: {absent: 'https://127.0.0.1:1/absent.wasm'}
    secrets: {token: {run: touch ran}}
    profiles: {nightly: {}}
    steps:
    - {id: deploy, name: 'Ship: it', tags: [slowest], run: 'touch ran ${{ secrets.token }}'}
    - {id: 'odd $(touch ran)', matrix: {seed: [1]}, run: touch ran}
    - {id: 'db:migrate', run: touch ran}
    - {id: each, steps: [{id: trim, run: touch ran}]}
"};

/// What is typed, with `\t` for Tab, and the words that the command line then has.
const CASES: [(&str, &str); 17] = [
    ("ru\t dep\t", "run|deploy"),
    ("-q run inc\t", "-q|run|included"),
    ("run epo\t5 dep\t", "run|epochs=5|deploy"),
    ("run see\t2", "run|seed=2"),
    ("run each.\t", "run|each.trim"),
    ("run db:m\t", "run|db:migrate"),
    ("run od\t", "run|odd $(touch ran)"),
    ("run -p n\t", "run|-p|nightly"),
    ("run --profile=n\t", "run|--profile=nightly"),
    ("run --tags a,sl\t", "run|--tags|a,slowest"),
    ("run --keep-g\t", "run|--keep-going"),
    ("run --vars my\t", "run|--vars|my tasks.yml"),
    ("run -- my\t", "run|--|my tasks.yml"),
    ("my\t --step o\t", "my tasks.yml|--step|other"),
    ("../playbook.yml --set epo\t1", "../playbook.yml|--set|epochs=1"),
    ("plan ../playbook.yml --step dep\t", "plan|../playbook.yml|--step|deploy"),
    ("context ../playbook.yml dep\t", "context|../playbook.yml|deploy"),
];

/// Types each case into `shell`, after the line `setup`.
fn completes_in(shell: &str, setup: &str) {
    let real = Path::new(env!("CARGO_BIN_EXE_playbook")).display();
    let script = format!(
        "#!/bin/sh\ncase $1 in __complete | completions) exec '{real}' \"$@\";; esac\n\
        IFS='|'; echo \"got<$*>\"\n"
    );
    let project = Project::new("")
        .file("../playbook.yml", PLAYBOOK)
        .file("../more.yml", "steps: [{id: included, run: touch ran}]")
        .file("my tasks.yml", "steps: [{id: other, run: touch ran}]")
        .executable("../bin/playbook", &script);
    let path = format!("{}:{}", project.path("../bin").display(), std::env::var("PATH").unwrap());
    let home = project.path("..");
    let project = project.env("PATH", path).env("HOME", home);
    let mut terminal = Terminal::of_program(&project, shell);
    terminal.type_and_expect(&format!("{setup}; playbook ready\n"), "got<ready>");
    for (typed, words) in CASES {
        terminal.type_and_expect(&format!("playbook {typed}\n"), &format!("got<{words}>"));
    }
    assert!(!project.has("ran") && !project.has("../ran"));
}

#[test]
fn bash_completes_ids_keys_and_profiles() {
    completes_in("bash --norc", "source <(playbook completions bash)");
}

#[test]
fn zsh_completes_ids_keys_and_profiles() {
    need!(installed("zsh"));
    completes_in("zsh -f", "autoload compinit; compinit -u; source <(playbook completions zsh)");
}

#[test]
fn zsh_loads_the_script_from_its_function_path() {
    need!(installed("zsh"));
    let install = "playbook completions zsh >~/bin/_playbook; fpath=(~/bin $fpath)";
    completes_in("zsh -f", &format!("{install}; autoload compinit; compinit -u"));
}

#[test]
fn fish_completes_ids_keys_and_profiles() {
    need!(installed("fish"));
    completes_in("fish --no-config", "playbook completions fish | source");
}

#[test]
fn other_shells_get_the_flags_alone() {
    let project = Project::new("");
    assert!(project.run("completions elvish").code(0).out.contains("--keep-going"));
    project.run("completions tcsh").code(2);
}

#[test]
fn a_broken_playbook_or_a_pipe_completes_nothing_and_prints_no_error() {
    let project = Project::new("steps: [");
    project.shell("mkfifo pipe");
    for file in ["p.yml", "pipe", "-", "absent.yml"] {
        let completed = project.run(&format!("__complete -- playbook {file} --step ''"));
        assert_eq!(completed.code(0).out("").err, "");
    }
}
