//! Tests of `${{ }}` expressions: the names that they can use, their values and their errors.

use indoc::indoc;

use crate::support::Project;
use crate::support::docker::engine;

/// Returns, as JSON, the value of `x` in a step's context. `top` holds the top-level keys.
#[track_caller]
fn value_of_x(top: &str) -> String {
    let code = "import json\n#[playbook(f)]\ndef f(ctx): print(json.dumps(ctx.x), end='')";
    Project::python(code, &format!("{top}\nsteps: [{{action: f}}]")).env("SET", "7").ok().out
}

#[test]
fn one_expression_keeps_its_type_and_several_make_text() {
    for (top, expected) in [
        ("a: [1, {b: 2.5}]\nx: ${{ a }}", r#"[1, {"b": 2.5}]"#),
        ("a: 3\nx: ${{ a * 2 }}", "6"),
        ("a: 3\nx: ${{ a > 2 }}", "true"),
        ("a: ~\nx: ${{ a }}", "null"),
        ("a: '3'\nx: ${{ a }}", r#""3""#),
        ("a: 3\nx: ${{ a }}${{ a }}", r#""33""#),
        ("a: 3.10\nx: python${{ a }}", r#""python3.10""#),
        ("a: 3.10\nx: ${{ 'v' ~ a }}", r#""v3.10""#),
        (
            "a: [3.1, 3.10]\nx: v${{ a[-1] }} v${{ a | first }} ${{ a | join('+') }}",
            r#""v3.10 v3.1 3.1+3.10""#,
        ),
        (
            "a: [{v: 3.10, n: 9}, {v: 3.9, n: 10}]\nx: v${{ (a | sort(attribute='n') | first).v }}",
            r#""v3.10""#,
        ),
        ("a: [3.10, 3.9]\nb: ${{ a | reverse }}\nx: v${{ b[1] }}", r#""v3.10""#),
        ("a: [02, 01]\nx: n${{ a | length }} ${{ a[0] - 2 }}", r#""n2 0""#),
        ("a: 1e-3\nx: lr=${{ a }}", r#""lr=1e-3""#),
        ("a: [1, b]\nx: is ${{ a }}", r#""is [1,\"b\"]""#),
        ("x: \"${{ {'a': {'b': '}}'}} }}\"", r#"{"a": {"b": "}}"}}"#),
        ("x: ${{ range(3) | list }}", "[0, 1, 2]"),
        ("x: ${{ absent | default(4) }}", "4"),
        ("x: ${{ env.SET }}", r#""7""#),
        ("x: ${{ env.UNSET | default('no') }}", r#""no""#),
        ("x: $${{ a }} ${{ 1 }}", r#""${{ a }} 1""#),
        ("a: 99999999999999999999\nx: ${{ a + 1 }}", "100000000000000000000"),
    ] {
        assert_eq!(value_of_x(top), expected, "{top}");
    }
}

#[test]
fn values_refer_to_each_other_in_any_order_and_across_layers() {
    assert_eq!(
        value_of_x("x: ${{ m.a }}\nm: {a: '${{ m.b }}/a', b: '${{ root }}/b'}\nroot: r"),
        r#""r/b/a""#
    );
    let project = Project::new(indoc! {"
        out: runs/${{ model }}
        model: top
        steps:
        - run: echo ${{ out }}
        - {run: 'echo ${{ out }}', model: own}
    "});
    project.ok().out("runs/top\nruns/own\n");
    project.run("p.yml -s model=set").code(0).out("runs/set\nruns/set\n");
}

#[test]
fn an_invalid_expression_is_reported_before_the_first_step() {
    for (keys, message) in [
        ("run: echo ${{ epoch }}", "did you mean `epochs`?"),
        ("run: echo ${{ m.c }}", "`m` is a mapping, with no `c` in it"),
        ("run: echo ${{ 1 + }}", "is not an expression"),
        ("run: echo ${{ epochs", "never closed"),
        ("run: echo ${{ epochs | nope }}", "unknown filter"),
        ("run: echo ${{ epochs + m }}", "cannot evaluate"),
        ("run: echo ${{ env.UNSET }}", "`env` has no `UNSET`"),
        ("run: echo ${{ facts.oss }}", "did you mean `os`?"),
        ("run: echo ${{ steps.frist }}", "did you mean `first`?"),
        ("run: echo ${{ status.run }}", "only a step of `finally`"),
        ("run: echo ${{ secrets.a }}", "there is no secret `a`"),
        ("run: x\n  when: ${{ nope }}", "unknown name `nope`"),
        ("run: x\n  timeout: ${{ epochs }}", "`timeout`"),
        ("run: x\n  a: ${{ b }}\n  b: ${{ a }}", "cycle"),
        ("run: echo ${{ steps.first }}\n  needs: []", "without waiting for it"),
    ] {
        let project = Project::new(&format!(
            "epochs: 3\nm: {{a: 1}}\nsteps:\n- {{id: first, run: touch ran}}\n- {keys}"
        ));
        project.fails(3).errors(1).err_has(&["p.yml:", message]);
        assert!(!project.has("ran"), "{keys}");
    }
}

#[test]
fn values_that_double_each_other_hit_a_limit() {
    for (first, each) in [("x", "${{ @ }}${{ @ }}"), ("[x]", "${{ [@, @] }}")] {
        let lines: Vec<_> = (1..60)
            .map(|n| format!("a{n}: {}", each.replace('@', &format!("a{}", n - 1))))
            .collect();
        let playbook = format!("a0: {first}\n{}\nsteps: [{{run: x}}]", lines.join("\n"));
        Project::new(&playbook).fails(3).errors(1).err_has(&["limit"]);
    }
}

#[test]
fn expressions_in_results_variables_files_and_secrets_are_never_expanded() {
    let project = Project::new(indoc! {r#"
        plugins: {dotenv: {src: "bundled:dotenv", config: {file: in/.env}, allow: {read: [in]}}}
        secrets: {s: {env: S}}
        steps:
        - {id: a, run: 'echo "text=$OUTER" >$PLAYBOOK_OUTPUT'}
        - run: echo ${{ copy }} ${{ env.OUTER }} ${{ FILE }} $(echo ${{ secrets.s }} | rev)
          copy: ${{ steps.a.text }}
          transform: dotenv
    "#})
    .file("in/.env", "FILE='${{ 2 + 2 }}'")
    .env("OUTER", "${{ 1 + 1 }}")
    .env("S", "${{ 3 + 3 }}");
    project.ok().out("${{ 1 + 1 }} ${{ 1 + 1 }} ${{ 2 + 2 }} }} 3 + 3 {{$\n");
}

#[test]
fn facts_describe_the_host_and_the_git_repository() {
    let project = Project::new(indoc! {"
        steps:
        - run: echo ${{ facts.os }} ${{ facts.arch }} ${{ facts.user }} ${{ facts.uid }} ${{ facts.gid }} ${{ facts.docker }}
        - run: echo ${{ facts.git.commit }} ${{ facts.git.count + 1 }} ${{ facts.git.branch }} ${{ facts.git.dirty }}
    "})
    .env("DOCKER_HOST", "unix:///nowhere");
    project.fails(3).err_has(&["`facts.git` is null"]);
    let expected = project.shell(
        "git init -qb trunk; git add .; git -c user.name=a -c user.email=a@example.com commit -qm a
        echo linux $(uname -m) $(id -un) $(id -u) $(id -g) false; echo -n $(git rev-parse HEAD)",
    );
    project.ok().out(&format!("{expected} 2 trunk false\n"));
    project.shell("echo >>p.yml");
    project.ok().out(&format!("{expected} 2 trunk true\n"));
}

#[test]
fn a_fact_is_computed_only_when_it_is_used() {
    let project = Project::new(
        "steps: [{run: 'echo ${{ facts.run_id }}'}, {run: 'echo ${{ facts.run_id }}'}]",
    )
    .executable("bin/git", "#!/bin/sh\ntouch asked")
    .executable("bin/nvidia-smi", "#!/bin/sh\ntouch asked");
    let [first, second] =
        [(); 2].map(|()| project.shell("PATH=$PWD/bin:$PATH $PLAYBOOK p.yml | uniq"));
    assert!(
        first.lines().count() == 1 && first != second && !project.has("asked"),
        "{first}{second}"
    );
}

#[test]
fn reserved_keys_take_expressions() {
    let project = Project::new(indoc! {"
        folder: sub
        word: hi
        limit: 1m
        steps:
        - name: Say ${{ word }}
          cwd: ${{ folder }}
          env: {WORD: '${{ word | upper }}'}
          timeout: ${{ limit }}
          run: echo $WORD $(basename $PWD)
        - run: [printf, '%s|', '${{ word }} there', '${{ 1 + 1 }}']
    "})
    .file("sub/a", "");
    project.ok().out("HI sub\nhi there|2|").err_has(&["Step 1: Say hi"]);
}

#[test]
fn a_top_level_expression_is_omitted_from_steps_that_lack_the_names_it_uses() {
    let project = Project::new(indoc! {"
        out: runs/${{ lr }}
        steps:
        - run: grep -c runs/ $PLAYBOOK_CONTEXT || true
        - {matrix: {lr: [1]}, run: 'echo ${{ out }}'}
    "});
    project.ok().out("0\nruns/1\n");
    project.shell("echo '- run: echo ${{ out }}' >>p.yml");
    project.fails(3).errors(1).err_has(&["unknown name `lr`", "p.yml:1", "for this step"]);
    Project::new("out: ${{ typo }}\nsteps: [{run: a}, {run: b}]").fails(3).errors(1);
}

#[test]
fn all_expression_errors_in_a_script_are_reported_before_the_run_with_their_lines() {
    let script = |lines: &str| {
        Project::new(&format!(
            "n: 1\nsteps:\n- {{id: a, run: echo ran}}\n- run: |\n    true\n{lines}"
        ))
        .fails(3)
        .out("")
    };
    script("    echo ${{ one }}\n    echo ${{ two }}\n")
        .errors(2)
        .err_has(&["p.yml:6:14", "p.yml:7:14"]);
    script("    echo ${{ n }}\n    echo $((${{ n }}))\n")
        .errors(1)
        .err_has(&["p.yml:7", "| int | raw"]);
    script("    echo ${{ steps.a | lenght }}\n").err_has(&["p.yml:6", "no filter `lenght`"]);
    script("    echo ${{ steps.a is not odds }}\n").err_has(&["no test `odds`"]);
}

#[test]
fn a_skipped_step_skips_only_the_steps_that_have_no_fallback_for_its_result() {
    Project::new(indoc! {"
        steps:
        - {id: a, when: false, run: echo no}
        - run: echo ${{ steps.a | default(1) }} ${{ steps.a.x.y | default(2) }} ${{ steps.a is defined }}
        - run: echo ${{ steps.a.x if status.a == 'ok' else 3 }}
        - run: echo no ${{ steps.a.x if true else 4 }}
        - run: echo no ${{ steps.a }}
    "}).ok().out("1 2 false\n3\n");
}

#[test]
fn facts_report_whether_an_engine_responds_and_the_number_of_gpus() {
    need!(engine());
    let project = Project::new("steps: [{run: 'echo ${{ facts.docker }} ${{ facts.gpus }}'}]")
        .executable("bin/nvidia-smi", "#!/bin/sh\necho 0, GPU-a; echo 1, GPU-b");
    assert_eq!(project.shell("PATH=$PWD/bin:$PATH $PLAYBOOK p.yml"), "true 2\n");
}
