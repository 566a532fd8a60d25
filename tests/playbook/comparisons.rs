//! Tests of how expressions compare, sort and compute, and of how the filter `best` picks a task.

use std::cmp::Ordering;

use indoc::{formatdoc, indoc};
use serde_json::{Value, json};

use crate::support::{Finished, Project};

const TOP: &str =
    "low: '0.12'\nnine: '9'\nten: '10'\nword: abc\nnan: .nan\nnothing: ~\noff: 'OFF'\nyes: 'true'";

fn evaluate(expression: &str) -> Finished {
    let playbook = format!("{TOP}\nsteps:\n- run: >-\n    echo ${{{{ {expression} }}}}");
    Project::new(&playbook).run("-q p.yml")
}

#[test]
fn text_that_spells_a_number_counts_as_that_number() {
    for (expression, expected) in [
        ("low > 0.9", "false"),
        ("nine < ten", "true"),
        ("0 < low < 1", "true"),
        ("ten == 10.0", "true"),
        ("ten == '10.0'", "false"),
        ("10 in [nine, ten]", "true"),
        ("[ten, nine, '007'] | sort", r#"["007","9","10"]"#),
        ("[ten, nine, word] | sort", r#"["10","9","abc"]"#),
        ("['3.10', '3.09', '-inf'] | max", "3.10"),
        ("[ten, nine] | sum", "19"),
        ("[ten, nine] | select('gt', 9) | list", r#"["10"]"#),
        ("{'a': ten, 'b': nine} | dictsort(by='value') | first | first", "b"),
        (
            "[{'n': ten}, {'n': nine}] | groupby('n') | map(attribute='grouper') | list",
            r#"["9","10"]"#,
        ),
        ("([{'n': ten}, {'n': nine}] | min(attribute='n')).n", "9"),
        ("{'b': {}, 'a': {}} | items | sort | map('first') | join", "ab"),
        ("nine * 2", "18"),
        ("[-{'a': [nine]}.a[0], 1 < -[2][0], - -[2][0]]", "[-9,false,2]"),
        ("'%s %.1f%% %d' | format('3.10', low, nine)", "3.10 0.1% 9"),
        ("[{'loss': 1}] | selectattr('diverged') | list", "[]"),
        ("'0' * 3", "000"),
        ("low | round(1)", "0.1"),
        ("ten is even", "true"),
        ("'9007199254740993' > 9007199254740992", "true"),
        ("yes == true", "true"),
        ("not off", "true"),
        ("off or 'on'", "OFF"),
        ("1 if off or yes else 2", "1"),
        ("[nan > 0, nan <= 0, nan == nan, 'nan' > 0]", "[false,false,false,false]"),
        ("[][::-1] + [1, 2, 3, 4][-2:0:-1]", "[3,2]"),
        ("'a' ~ (1 if false)", "a"),
    ] {
        evaluate(expression).code(0).out(&format!("{expected}\n"));
    }
}

#[test]
fn an_ambiguous_or_undefined_operation_in_an_expression_is_an_error() {
    for (expression, message) in [
        ("word > 0.9", r#"between the text "abc" and 0.9"#),
        ("word > low", r#"between the text "abc" and the text "0.12""#),
        ("[{'diverged': true}] | rejectattr('divergd') | list", "did you mean `diverged`"),
        ("[{'a': 1}] | unique(attribute='b') | list", "no item has `b`"),
        ("nothing < 1", "between null and 1"),
        ("[1, word] | max", r#"between 1 and the text "abc""#),
        ("[0.5, nothing] | sort", "best"),
        ("[1, nan] | min", "best"),
        ("[nine, 'NaN'] | sort", "best"),
        ("[{'a': 1}] | sort(attribute='b')", "no item has `b`"),
        ("[{'a': 1}] | selectattr('b', 'eq', 1) | list", "no item has `b`"),
        ("[{'a': 1}] | map(attribute='b') | join", "has no value"),
        ("nine + ten", "write `~`"),
        ("nothing | float", "not null"),
        ("nan | int", "whole number"),
        ("1 / 0", "divides by zero"),
    ] {
        evaluate(expression).code(3).err_has(&["p.yml:", message]);
    }
}

#[test]
fn an_expression_that_would_build_a_huge_value_hits_a_limit() {
    for expression in [
        "[1] | batch(9000000000)",
        "[1] | slice(9000000000)",
        "word | indent(9000000000)",
        "[1] | tojson(indent=9000000000)",
        "'%9000000000d' | format(1)",
        "word * 9000000000",
        "([[0] * 100000] * 100000) | string",
        "(word * 100000) | replace('a', word * 100000)",
        "range(100000) | join(word * 100000)",
        "range(100000) | map('indent', 1000000, true) | length",
    ] {
        evaluate(expression).code(3).err_has(&["limit"]);
    }
}

#[test]
fn when_treats_text_such_as_no_and_off_as_false() {
    let project = Project::new(indoc! {r#"
        steps:
        - {id: a, run: 'echo "go=${{ word }}" >$PLAYBOOK_OUTPUT'}
        - {when: steps.a.go, run: echo plain}
        - {when: steps.a.go or false, run: echo either}
        - {when: not steps.a.go, run: echo not}
    "#});
    for word in ["false", "False", "NO", "off", "0"] {
        project.run(&format!("p.yml -s word={word}")).code(0).out("not\n");
    }
    project.run("p.yml -s word=nope").code(0).out("plain\neither\n");
}

/// A value, classified by the manual's rules of comparison.
#[derive(Clone, Debug)]
enum Model {
    Number(f64),
    /// Text, and the number that the text spells, if any.
    Text(String, Option<f64>),
    Flag(bool),
    Unordered,
}

/// A random value, and its spelling in YAML.
struct Sample {
    model: Model,
    yaml: String,
}

impl Model {
    /// Draws a random value.
    fn random(random: &mut fastrand::Rng) -> Sample {
        let number = f64::from(random.i8(-12..=12)) / f64::from(random.u8(1..=2));
        let text = |text: String, number| (Self::Text(text.clone(), number), format!("'{text}'"));
        let (model, yaml) = match random.u8(..10) {
            0..=2 => (Self::Number(number), number.to_string()),
            3 | 4 => text(format!("{number:.*}", random.usize(1..3)), Some(number)),
            5 => text(["abc", "b", "1a", ""][random.usize(..4)].into(), None),
            6 => {
                let word = ["nan", "inf", "-inf"][random.usize(..3)];
                text(word.into(), word.parse().ok())
            }
            7 => (Self::Number(f64::NAN), ".nan".into()),
            8 => (Self::Flag(number > 0.0), (number > 0.0).to_string()),
            _ => (Self::Unordered, ["~", "{a: 1}"][random.usize(..2)].into()),
        };
        Sample { model, yaml }
    }

    fn number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(_, number) => *number,
            _ => None,
        }
    }

    /// Returns the expected order. `None` stands for an error, and `Some(None)` for a comparison
    /// with NaN.
    #[allow(clippy::option_option)]
    fn order(&self, other: &Self) -> Option<Option<Ordering>> {
        match (self, other, self.number().zip(other.number())) {
            (.., Some((left, right))) => Some(left.partial_cmp(&right)),
            (Self::Text(left, None), Self::Text(right, None), _) => Some(Some(left.cmp(right))),
            (Self::Flag(left), Self::Flag(right), _) => Some(Some(left.cmp(right))),
            _ => None,
        }
    }
}

#[test]
fn any_two_values_compare_as_documented_or_are_an_error() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut ordered, mut refused) = (0, 0);
    for _ in 0..250 {
        let Sample { model: left, yaml: a } = Model::random(&mut random);
        let Sample { model: right, yaml: b } = Model::random(&mut random);
        let playbook = format!(
            "a: {a}\nb: {b}\nsteps: [{{run: 'echo ${{{{ [a < b, a <= b, a > b, b <= a] }}}}'}}]"
        );
        let run = Project::new(&playbook).run("-q p.yml");
        if let Some(order) = left.order(&right) {
            let tests = [Ordering::is_lt, Ordering::is_le, Ordering::is_gt, Ordering::is_ge];
            assert_eq!(
                run.out,
                format!("{}\n", json!(tests.map(|test| order.is_some_and(test)))),
                "{a} {b}"
            );
            ordered += 1;
        } else {
            run.code(3).err_has(&["there is no order between"]);
            refused += 1;
        }
    }
    assert!(ordered > 50 && refused > 50, "{ordered} {refused}");
}

#[test]
fn any_list_of_one_kind_is_sorted_and_any_other_list_is_an_error() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..200 {
        let (models, written): (Vec<_>, Vec<_>) = (0..random.usize(1..5))
            .map(|_| Model::random(&mut random))
            .map(|sample| (sample.model, sample.yaml))
            .unzip();
        let items: Vec<_> = written
            .iter()
            .enumerate()
            .map(|(at, value)| format!("{{at: {at}, v: {value}}}"))
            .collect();
        let run = Project::new(&formatdoc! {"
            items: [{}]
            steps:
            - run: echo ${{{{ items | sort(attribute='v') | map(attribute='at') | list }}}}
        ", items.join(", ")})
        .run("-q p.yml");
        let mut expected: Vec<_> = (0..models.len()).collect();
        let numbers: Option<Vec<_>> = models.iter().map(Model::number).collect();
        let texts: Option<Vec<_>> = models
            .iter()
            .map(|model| if let Model::Text(text, _) = model { Some(text) } else { None })
            .collect();
        match (numbers, texts) {
            (Some(numbers), _) if numbers.iter().any(|number| number.is_nan()) => expected.clear(),
            (Some(numbers), _) => {
                expected.sort_by(|a, b| numbers[*a].partial_cmp(&numbers[*b]).unwrap());
            }
            (_, Some(texts)) => expected.sort_by_key(|at| texts[*at]),
            _ if models.iter().all(|model| matches!(model, Model::Flag(_))) => {
                expected.sort_by_key(|at| &written[*at]);
            }
            _ => expected.clear(),
        }
        let sorted = serde_json::from_str(&run.out).unwrap_or(Value::Array(Vec::new()));
        assert_eq!(
            (sorted, run.status),
            (json!(expected), Some(if expected.is_empty() { 3 } else { 0 })),
            "{written:?}"
        );
    }
}

fn best(expression: &str) -> Finished {
    let code = indoc! {r#"
        SCORES = {1: [0.95, 0.1], 2: [0.7, 0.8], 3: [float("nan"), 0.2]}
        #[playbook(fit)]
        def fit(ctx):
            return {"val": {"score": SCORES[ctx.lr][ctx.seed]}, "loss": float("nan")}
    "#};
    Project::python(
        code,
        &formatdoc! {"
        steps:
        - {{id: fit, action: fit, matrix: {{lr: [1, 2, 3, 4], seed: [0, 1]}}, on_failure: continue}}
        - winner: ${{{{ steps.fit | {expression} }}}}
          run: echo ${{{{ winner.matrix }}}} ${{{{ winner.mean | default('') }}}}
    "},
    )
    .run("-q p.yml")
}

#[test]
fn best_skips_failed_and_nan_tasks_and_warns_once() {
    let run = best("best('val.score')").code(0).out("{\"lr\":1,\"seed\":0} \n");
    assert_eq!(
        run.err.matches("leaves out 3 of 8 runs: 1 with NaN, 2 failed").count(),
        1,
        "{}",
        run.err
    );
    best("best('val.score', lowest=true)").code(0).out("{\"lr\":1,\"seed\":1} \n");
}

#[test]
fn best_ranks_by_the_mean_over_an_axis() {
    best("best('val.score', over='seed')").code(0).out("{\"lr\":2,\"seed\":1} 0.75\n");
}

#[test]
fn best_fails_where_it_cannot_pick() {
    best("best('loss')").code(4).err_has(&["no run left", "6 with NaN, 2 failed"]);
    best("best('los')").code(4).err_has(&["did you mean `loss`?"]);
    best("best('val')").code(4).err_has(&["ranks by a number"]);
    best("best('val.score', over='sed')").code(4).err_has(&["did you mean `seed`?"]);
}

#[test]
fn in_finally_the_result_of_a_step_that_never_succeeded_is_null() {
    Project::new(indoc! {"
        steps:
        - {id: first, run: exit 1}
        - {id: fit, run: echo accuracy=1 >$PLAYBOOK_OUTPUT}
        - {id: sweep, run: 'true', matrix: {n: [1]}}
        finally:
        - run: echo ${{ steps.first.a.b }} ${{ steps.fit.accuracy }} ${{ steps.fit.accuracy | round(2) }}
        - run: echo ${{ steps.fit.accuracy | default('none') }} ${{ (steps.sweep | best('a')).matrix.n }}
        - {when: steps.fit.accuracy > 0.9, run: echo published}
    "})
    .fails(4)
    .errors(1)
    .out("null null null\nnone null\n");
}

#[test]
fn in_finally_a_missing_result_makes_only_its_own_part_of_an_expression_null() {
    Project::new(indoc! {r#"
        steps:
        - {id: failed, run: exit 1}
        - {id: skipped, run: 'true'}
        finally:
        - {when: steps.failed.loss < 1 or status.run == "failed", run: echo notice}
        - {when: steps.failed.loss is none and steps.skipped.loss is none, run: echo none}
        - run: echo ${{ "good" if steps.skipped.loss < 1 else "bad" }}
        - run: echo ${{ status.run ~ "/" ~ (steps.failed.loss | round(2)) }}
    "#})
    .fails(4)
    .out("notice\nnone\nbad\nfailed/null\n");
}

#[test]
fn comparing_a_status_with_an_unknown_status_name_is_an_error() {
    let with = |when| {
        Project::new(&format!("steps:\n- {{id: a, run: echo a}}\n- run: echo b\n  when: {when}"))
    };
    for when in ["status.a != 'failure'", "status.a not in ['ok', 'cancelled']"] {
        with(when).fails(3).out("").err_has(&["a status is never"]);
    }
    with("status.a in ['ok', 'skipped']").ok().out("a\nb\n");
}
