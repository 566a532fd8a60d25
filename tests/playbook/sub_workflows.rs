//! Tests of `include` in a step: what crosses into a sub-workflow, and what does not.

use indoc::indoc;

use crate::plugin_distribution::GREET;
use crate::support::Project;

fn including(steps: &str, sub: &str) -> Project {
    Project::new(steps).file("sub/playbook.yml", sub)
}

#[test]
fn one_file_is_used_many_times_with_the_values_of_each_step() {
    let project = including(
        indoc! {"
            size: 7
            steps:
            - {id: first, run: echo n=1 >$PLAYBOOK_OUTPUT}
            - {id: plain, include: sub}
            - {id: given, include: sub/playbook.yml, size: '${{ size * 10 + steps.first.n | int }}'}
            - {id: each, include: sub, matrix: {size: [3, 4]}, when: size != 4, vars: {unit: m}}
            - run: echo ${{ steps.plain.first.text }} ${{ steps.given.first.text }} ${{ steps.each[0].result.first.text }}
        "},
        indoc! {"
            size: 1
            unit: cm
            text: ${{ size }}${{ unit }}
            steps:
            - {id: first, run: 'echo text=${{ text }} >$PLAYBOOK_OUTPUT'}
            - run: echo ${{ steps.first.text }} in ${{ playbook }}
        "},
    );
    project
        .run("p.yml -j1")
        .code(0)
        .out("1cm in playbook.yml\n71cm in playbook.yml\n3m in playbook.yml\n1cm 71cm 3m\n")
        .err_lacks("warning");
    let chosen = project.run("p.yml --step given.first --set size=2").code(0);
    chosen.out("").err_has(&["given.first"]);
    assert!(project.run("context p.yml plain.first").code(0).out.contains("text: 1cm"));
}

#[test]
fn a_sub_workflow_sees_no_value_default_state_or_id_of_the_including_playbook() {
    let project = including(
        indoc! {"
            top: 1
            env: {OUTER: 1}
            steps:
            - {id: early, action: sys_vars, states: {from: state.yml}}
            - of_group: 1
              matrix: {axis: [1]}
              steps: [{include: sub, name: Label}]
        "},
        "own: mine\nsteps: [{run: 'echo ${OUTER-none}; cat $PLAYBOOK_CONTEXT'}]",
    );
    project.write("state.yml", "own: theirs");
    let out = project.run("p.yml --set top=2").code(0).out;
    let (variable, context) = out.split_once('\n').unwrap();
    let context: serde_json::Value = serde_json::from_str(context).unwrap();
    assert_eq!(variable, "none");
    assert_eq!(context, serde_json::json!({"playbook": "playbook.yml", "own": "mine"}));

    project.write("p.yml", "top: 1\nsteps:\n- {id: early, run: touch ran}\n- include: sub");
    for (step, message) in [
        ("run: 'echo ${{ top }}'", "top"),
        ("run: 'echo ${{ steps.early }}'", "step of the including playbook"),
        ("run: echo, needs: [early]", "step of the including playbook"),
    ] {
        project.write("sub/playbook.yml", format!("steps: [{{{step}}}]"));
        project.fails(3).errors(1).err_has(&["sub/playbook.yml:1", message, "p.yml:4"]);
    }
    assert!(!project.has("ran"));
}

#[test]
fn the_command_line_reaches_a_sub_workflow_only_through_its_step() {
    let project = including(
        "a: 1\nsteps: [{include: sub, a: '${{ a }}0', b: step}]",
        "{a: 0, b: own, inner: own, steps: [{run: 'echo ${{ a }} ${{ b }} ${{ inner }}'}]}",
    );
    project.ok().out("10 step own\n");
    project.run("p.yml --set a=2 --set b=typed").code(0).out("20 typed own\n");
    project.run("p.yml --set inner=typed").code(2).err_has(&["`inner`"]);
}

#[test]
fn the_defaults_of_an_including_step_are_evaluated_in_its_playbook() {
    let project = including(
        "who: outer\nsteps: [{include: sub, env: {A: '${{ who }}'}, shell: sh}]",
        "who: inner\nenv: {A: a, B: '${{ who }}'}\nsteps: [{run: 'echo $A $B'}]",
    );
    project.ok().out("outer inner\n");
}

#[test]
fn a_sub_workflow_has_its_own_functions_plugins_includes_hooks_profiles_and_finally() {
    let project = including(
        indoc! {"
            whitelist: [f.py]
            steps:
            - {include: {src: sub, profiles: [loud]}, code: other.py, on_failure: continue}
            - {id: work, action: f}
            hooks: {after_work: [{run: echo outer hook}]}
        "},
        indoc! {"
            include: [base.yml]
            code: absent.py
            whitelist: ['${{ code }}']
            plugins: {greet: greet.wasm}
            profiles: {loud: {who: YOU}}
            steps:
            - steps: [{id: work, action: f}]
            - {id: work, action: greet.hello}
            - run: exit 1
            - run: echo never
            hooks: {before_work: [{run: echo inner hook}]}
            finally: [{run: 'echo ${{ status.run }}'}]
        "},
    );
    project.write("f.py", "#[playbook(f)]\ndef f(ctx): print('outer f')");
    project.write("sub/other.py", "#[playbook(f)]\ndef f(ctx): print('inner f')");
    project.write("sub/base.yml", "who: you\nsteps: [{run: echo base}]");
    project.write("sub/greet.wasm", GREET);
    project.ok().out(
        "base\ninner f\ninner hook\nHello from the sandbox, YOU!\nfailed\nouter f\nouter hook\n",
    );
}

#[test]
fn each_playbook_has_its_own_secrets_and_a_passed_secret_stays_one() {
    let project = including(
        indoc! {"
            secrets: {token: {file: token}}
            steps: [{include: sub, given: '${{ secrets.token }}'}]
        "},
        indoc! {"
            secrets: {token: {file: token}, made: {run: cat made}}
            steps:
            - run: echo ${{ given }} ${{ given | upper }} ${{ secrets.token }} ${{ secrets.made }} | tee seen
        "},
    );
    project.write("token", "outer-secret");
    project.write("sub/token", "inner-secret");
    project.write("sub/made", "made-secret");
    project.ok().out("*** *** *** ***\n").err_lacks("-secret");
    assert_eq!(project.read("sub/seen"), "outer-secret OUTER-SECRET inner-secret made-secret\n");
    assert_eq!(project.shell("grep -rli -- -secret ../state || true"), "");

    project.write("sub/playbook.yml", "steps: [{run: [echo, '${{ given }}']}]");
    project.fails(3).err_has(&["a secret cannot be used here"]);
    project.write("sub/playbook.yml", "given: 1\nsteps: [{run: 'echo ${{ secrets.token }}'}]");
    project.fails(3).err_has(&["there is no secret `token`"]);
}

#[test]
fn a_task_is_reused_until_a_value_that_it_was_passed_changes() {
    let project = including(
        "n: 1\nsteps: [{include: sub, matrix: {part: [a, b]}, n: '${{ n }}'}]",
        "steps: [{run: 'echo ${{ part }}${{ n }} | tee ${{ part }}', generates: '${{ part }}'}]",
    );
    project.run("p.yml -j1").code(0).out("a1\nb1\n");
    project.ok().out("");
    project.run("p.yml --set n=2 --set part=b").code(0).out("b2\n");
    project.run("p.yml --force --set part=b").code(0).out("b1\n");
    project.ok().out("");
}

#[test]
fn an_unknown_result_is_not_looked_up_among_the_ids_of_the_sub_workflow() {
    let project = including(
        indoc! {"
            steps:
            - {id: outer, run: echo v=x >$PLAYBOOK_OUTPUT}
            - {id: skipped, run: echo, when: false}
            - {include: sub, v: '${{ steps.outer.v }}'}
            - {include: sub, v: '${{ steps.skipped.v }}'}
        "},
        "steps: [{include: deep.yml, w: '${{ v }}y'}]",
    );
    project.write("sub/deep.yml", "steps: [{run: 'echo ${{ w }}'}]");
    project.run("plan p.yml").code(0).err_lacks("error");
    project.ok().out("xy\n");
}

#[test]
fn mistakes_in_an_including_step_are_found_before_the_first_step() {
    let project = including("", "theme: light\nsteps: [{id: a, run: 'echo ${{ theme }}'}]");
    project.write("early.yml", "whitelist: ['${{ code }}']\nsteps: [{run: echo}]");
    for (keys, message) in [
        ("include: absent.yml", "absent.yml"),
        ("include: [sub]", "names one playbook"),
        ("include: sub, run: echo", "cannot have `run`"),
        ("include: sub, cwd: there", "runs in its own folder"),
        ("include: sub, thme: dark", "did you mean `theme`?"),
        ("include: {src: sub, profiles: [gpu]}", "there is no profile `gpu`"),
        ("include: 'ftp://127.0.0.1/a.yml'", "no playbook's address"),
        ("include: sub, theme: '${{ absent }}'", "absent"),
        ("include: early.yml, matrix: {code: [a.py]}", "not known yet"),
    ] {
        project.write("p.yml", format!("steps:\n- run: touch ran\n- {{{keys}}}"));
        project.fails(3).errors(1).err_has(&[message]);
    }
    assert!(!project.has("ran"));
    project.write("p.yml", "steps: [{include: sub, colour: red}]");
    project.ok().err_has(&["neither sets nor reads `colour`"]);
}

#[test]
fn a_cycle_is_an_error_that_shows_its_way() {
    let project = including("steps: [{include: sub}]", "steps:\n- include: ../link.yml");
    project.shell("ln -s p.yml link.yml");
    project.fails(3).errors(1).err_has(&["includes itself", "p.yml:1, sub/playbook.yml:2"]);
}

#[test]
fn sub_workflows_are_refused_past_their_limits() {
    for (levels, width, limit) in [(40, 1, "32 sub-workflows deep"), (20, 4, "10000 sub-workflows")]
    {
        let project = Project::new("steps: [{include: 0.yml}]");
        for level in 0..levels {
            let step = format!("- include: {}.yml\n", level + 1);
            project.write(&format!("{level}.yml"), format!("steps:\n{}", step.repeat(width)));
        }
        project.write(&format!("{levels}.yml"), "steps: [{run: echo}]");
        project.fails(3).errors(1).err_has(&[limit]);
    }
}

#[test]
fn a_step_of_a_sub_workflow_can_be_a_target() {
    let project = including(
        "steps:\n- {id: lib, include: sub}\n- {id: extra, include: sub, tags: [never]}",
        indoc! {"
            steps:
            - {id: build, run: echo build}
            - {id: ship, tags: [never], run: 'echo ship ${{ args | words }}'}
            - {id: test, run: echo test}
        "},
    );
    project.ok().out("build\ntest\n");
    project
        .run("run -f p.yml lib.ship -- now")
        .code(0)
        .out("build\nship now\n")
        .err_lacks("warning");
    project.run("run -f p.yml extra").code(0).out("build\ntest\nbuild\ntest\n");
}

#[test]
fn a_step_with_sources_runs_again_when_a_passed_result_changes() {
    let project = including(
        indoc! {"
            n: 1
            steps:
            - {id: first, run: 'echo v=${{ n }} >$PLAYBOOK_OUTPUT'}
            - {id: lib, include: sub, v: '${{ steps.first.v }}'}
        "},
        "steps: [{id: deep, include: deep.yml, w: '${{ v }}'}]",
    );
    project.write("sub/deep.yml", "steps: [{id: a, sources: deep.yml, run: 'echo ${{ w }}'}]");
    project.ok().out("1\n");
    project.ok().out("");
    project.run("p.yml --set n=2").code(0).out("2\n");
    project.run("p.yml --step lib.deep.a --force").code(0).out("2\n");
}

#[test]
fn set_overrides_the_key_of_an_including_step_as_that_of_any_step() {
    let project = including(
        indoc! {"
            night: dark
            steps:
            - {theme: own, run: 'echo ${{ theme }}'}
            - {theme: own, include: sub}
            - {theme: '${{ night }}', include: sub}
            - {include: sub}
        "},
        "theme: light\nsteps: [{run: 'echo ${{ theme }}'}]",
    );
    project.run("p.yml --set theme=red").code(0).out("red\nred\nred\nlight\n");
    project.run("p.yml --set night=red").code(0).out("own\nown\nred\nlight\n");
}
