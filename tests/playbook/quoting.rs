//! Tests that real shells treat an expression's value in `run` as text, wherever it stands.

use std::fmt::Write as _;

use serde_json::json;

use crate::support::{Project, installed};

const SEED: u64 = 20_261_224;
const SCRIPTS: usize = 150;

/// The pieces of the random values. If a shell executes one as code, that creates a file or changes
/// the output.
const PIECES: [&str; 40] = [
    "'",
    "\"",
    "\\",
    "`",
    "$",
    " ",
    "  ",
    "\t",
    "\n",
    "\r",
    "*",
    "?",
    "[a-z]",
    "~",
    "#",
    ";",
    "&",
    "|",
    "<",
    ">owned",
    "(",
    ")",
    "{a,b}",
    "}",
    "!",
    "!!",
    "=",
    "-n",
    "%s",
    "é",
    "日本",
    "$HOME",
    "${x:=y}",
    "$(touch owned)",
    "`touch owned`",
    "; touch owned;",
    "\nEND\n",
    "${{ 1 }}",
    "a[$(touch owned)]",
    "\\\n",
];

/// Commands that print `<`, the value and `>`. `@` is where the value goes.
const POSITIONS: [&str; 20] = [
    "printf '<%s>' @",
    "printf '<%s>' \"@\"",
    "printf '<%s>' '@'",
    "printf %s \\<@\\>",
    "printf %s \"<\"@'>'",
    "printf %s '<@>' # it's \"odd\" @",
    "v=@; printf '<%s>' \"$v\"",
    "export v=@; printf '<%s>' \"$v\"",
    "printf '<%s>' \"${unset_name:-@}\"",
    "for v in @; do printf '<%s>' \"$v\"; done",
    "case @ in @) printf '<%s>' @;; esac",
    "f() { printf '<%s>' \"$@\"; }; f @",
    "[ @ = '@' ] && printf '<%s>' \\\n@",
    "printf %s \"$(printf '<%s>' @)\"",
    "printf %s \"$(printf %s \"$(printf %s '<@>')\")\"",
    "printf %s \"$(cat <<END\n<@>\nEND\n)\"",
    "cat >body <<END\n<@>\nEND\nprintf %s \"$(cat body)\"",
    "cat >body <<-END\n\t$(printf %s '<@>')\n\tEND\nprintf %s \"$(cat body)\"",
    ": \"it's\" '\"' \\' $((1 << 2)) `echo a` ${#HOME} a#b; printf '<%s>' @",
    "cat >/dev/null <<'END'\n' \" ` $(\nEND\nprintf '<%s>' '@'",
];

/// Constructs to nest a command in. `%` is where the command goes.
const FRAMES: [&str; 6] = [
    "%",
    "(%\n)",
    "{ %\n} | cat",
    "if true; then %\nfi",
    "printf %s \"$(%\n)\"",
    "printf %s \"$(case a in a) %\n;; esac)\"",
];

fn assert_values_stay_text(shell: &str) {
    let mut random = fastrand::Rng::with_seed(SEED);
    let (mut steps, mut expected) = (Vec::new(), Vec::new());
    for _ in 0..SCRIPTS {
        let (mut script, mut printed, mut values) = (String::new(), String::new(), Vec::new());
        for index in 0..4 {
            let value: String =
                (0..random.usize(..7)).filter_map(|_| random.choice(PIECES)).collect();
            let hole = format!("${{{{ values[{index}] }}}}");
            let mut command =
                random.choice(POSITIONS).unwrap().replace("$@", "$1").replace('@', &hole);
            for _ in 0..random.usize(..3) {
                let (before, after) = random.choice(FRAMES).unwrap().rsplit_once('%').unwrap();
                command = format!("{before} {command}{after}");
            }
            let _ = writeln!(script, "{command}");
            let _ = write!(printed, "<{value}>");
            values.push(value.replace("${{", "$${{"));
        }
        steps.push(json!({"run": script + "printf '\\0'", "values": values}));
        expected.push(printed);
    }
    let project = Project::new(&json!({"shell": shell, "steps": steps}).to_string());
    let out = project.run("p.yml -q").code(0).out;
    assert_eq!(out.matches('\0').count(), SCRIPTS);
    for ((step, printed), expected) in steps.iter().zip(out.split('\0')).zip(expected) {
        assert_eq!(printed, expected, "seed {SEED}:\n{}", step["run"].as_str().unwrap());
    }
    assert!(!project.has("owned"));
}

#[test]
fn values_stay_text_under_bash() {
    assert_values_stay_text("bash -e");
}

#[test]
fn values_stay_text_under_dash() {
    need!(installed("dash"));
    assert_values_stay_text("dash -e");
}

#[test]
fn values_stay_text_under_busybox() {
    need!(installed("busybox"));
    assert_values_stay_text("busybox sh -e");
}

#[test]
fn values_stay_text_under_zsh() {
    need!(installed("zsh"));
    assert_values_stay_text("zsh -fe");
}

fn with_value(value: &str, script: &str) -> Project {
    let script = script.replace('@', "${{ v }}");
    Project::new(&json!({"v": value, "steps": [{"run": script}]}).to_string())
}

#[test]
fn an_expression_in_a_place_that_cannot_be_quoted_is_an_error() {
    for script in [
        "echo $((@ + 1))",
        "((@))",
        "echo $[@]",
        "echo `echo @`",
        "cat <<'END'\n@\nEND",
        "cat <<\\END\n@\nEND",
        "cat <<@\na",
        "echo $'@'",
        "echo ${HOME:@}",
        "echo \\@",
        "[[ @ -eq 1 ]]",
        "let a=@",
        "declare -i a=@",
        "a[@]=1",
    ] {
        let project = with_value("a[$(touch owned)]", script);
        project.fails(3).errors(1).err_has(&["p.yml:1:"]);
        assert!(!project.has("owned"));
    }
    with_value("7", "[[ @ -eq 7 ]] && echo seven").ok().out("seven\n");
    with_value("a\0b", "echo @").fails(3).err_has(&["NUL"]);
    with_value(&"x".repeat(200_000), "echo @")
        .fails(3)
        .err_has(&["too large", "$PLAYBOOK_CONTEXT"]);
    Project::new("steps: [{run: 'print(${{ 1 }})', shell: python3}]").fails(3).err_has(&["`env`"]);
}

#[test]
fn only_the_raw_filter_turns_a_value_into_code() {
    with_value("a; echo b", "echo @; echo ${{ v | raw }}").ok().out("a; echo b\na\nb\n");
}

#[test]
fn a_value_does_not_appear_on_the_shells_command_line() {
    let out = with_value("marker", ": @; tr '\\0' ' ' </proc/$$/cmdline").ok().out;
    assert!(out.contains("bash") && !out.contains("marker"), "{out}");
}

#[test]
fn a_value_is_refused_where_bash_would_run_it_later() {
    for script in [
        "declare -i n; n=V",
        "declare -i n=0; n+=V",
        "X=1 let n=V",
        "builtin let V",
        "trap 'echo V' EXIT",
        "trap -- \"echo V\" EXIT",
    ] {
        let script = script.replace('V', "${{ v }}");
        let project = Project::new(&format!("v: a[$(touch ran)]\nsteps:\n- run: |\n    {script}"));
        project.fails(3).errors(1).err_has(&["p.yml:4"]);
    }
    Project::new(
        "v: 2\nsteps:\n- run: declare -i n; n=${{ v }}; m=${{ 'a' }}; echo trap ${{ v }} $n $m",
    )
    .ok()
    .out("trap 2 2 a\n");
}
