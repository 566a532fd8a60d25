//! Tests that the short cuts for a large context give each step what a small context would.

use std::fmt::Write as _;

use indoc::indoc;
use serde_json::{Value, json};

use crate::support::Project;

/// The entry `data`, which is large enough for every short cut.
fn data() -> (String, Value) {
    let value: Value = (0..8000).map(|number| format!("item {number}")).collect();
    (format!("data: {value}\n"), value)
}

fn contexts(output: &str) -> Vec<Value> {
    serde_json::Deserializer::from_str(output).into_iter().map(Result::unwrap).collect()
}

#[test]
fn a_step_gets_its_own_context_after_steps_that_have_not_read_theirs() {
    let (entry, data) = data();
    let mut random = fastrand::Rng::with_seed(1);
    let mut playbook = format!("early: 0\n{entry}steps:\n");
    let mut expected = Vec::new();
    for _ in 0..60 {
        let early = 10_u32.pow(random.u32(..2)) + random.u32(..3);
        let late = "x".repeat(random.usize(..40));
        let reads = random.u8(..3) == 0;
        let run = if reads { "cat $PLAYBOOK_CONTEXT" } else { "exit 0" };
        writeln!(playbook, "- {{run: {run}, early: {early}, late: '{late}'}}").unwrap();
        let context = json!({"playbook": "p.yml", "early": early, "data": data, "late": late});
        expected.extend(reads.then_some(context));
    }
    assert_eq!(contexts(&Project::new(&playbook).ok().out), expected);
}

#[test]
fn what_a_step_does_to_its_context_file_reaches_no_later_step() {
    let (entry, data) = data();
    for change in [
        "printf X | dd of=$PLAYBOOK_CONTEXT bs=1 seek=50000 conv=notrunc",
        "truncate -s 100 $PLAYBOOK_CONTEXT",
        "chmod 0 $PLAYBOOK_CONTEXT",
    ] {
        let show = "test $(stat -Lc %a $PLAYBOOK_CONTEXT) != 0; cat $PLAYBOOK_CONTEXT";
        let project = Project::new(&format!("{entry}steps:\n- run: {change}\n- run: {show}"));
        assert_eq!(contexts(&project.ok().out)[0]["data"], data, "{change}");
    }
}

#[test]
fn a_process_that_keeps_its_context_open_never_sees_that_of_a_later_step() {
    let steps = indoc! {"
        steps:
        - owner: A
          run: |
            exec 3<$PLAYBOOK_CONTEXT
            (until test -e go; do sleep 0.02; done; cat <&3 >draft; mv draft seen) >/dev/null 2>&1 &
        - owner: B
          run: touch go; until test -e seen; do sleep 0.02; done; cat seen
          timeout: 1m
    "};
    let project = Project::new(&(data().0 + steps));
    assert_eq!(contexts(&project.ok().out)[0]["owner"], "A");
}

#[test]
fn the_bundled_transformers_answer_as_they_do_for_a_small_context() {
    let dotenv = "'bundled:dotenv', allow: {read: [.]}";
    let rules = "n: int, m.lr: {default: 1}, m.kept: int, a.b: int, '7': int, new: {default: 2}";
    for (plugin, file, code) in [
        (dotenv.into(), "new=1\n", 0),
        (dotenv.into(), "n=1\nm=x\nnew=${n}-${m}\n", 0),
        (dotenv.into(), "m=${UNSET}\nnew=${m}\n", 0),
        (dotenv.into(), "new=${UNSET}\n", 4),
        (format!("{dotenv}, config: {{override: true}}"), "n=1\nnew=${n}\n", 0),
        (format!("'bundled:require', config: {{keys: {{{rules}}}}}"), "", 0),
        ("'bundled:require', config: {keys: {m: int, absent: int}}".into(), "", 4),
    ] {
        let project = Project::new("").file(".env", file);
        let [small, large] = ["data: []\n".into(), data().0].map(|entry: String| {
            project.write(
                "p.yml",
                format!(
                    "plugins: {{t: {{src: {plugin}}}}}\ntransform: t\n\
                     m: {{kept: 3}}\na.b: 4\n7: 5\n{entry}\
                     steps: [{{run: cat $PLAYBOOK_CONTEXT, n: 6}}]"
                ),
            );
            let finished = project.run("-q p.yml").code(code);
            let mut seen = contexts(&finished.out);
            for context in &mut seen {
                context["data"] = Value::Null;
            }
            (seen, finished.err.lines().find(|line| line.starts_with("error")).map(str::to_owned))
        });
        assert_eq!(small, large, "{plugin} with {file}");
        assert_eq!((small.0.is_empty(), small.1.is_some()), (code != 0, code != 0));
    }
}
