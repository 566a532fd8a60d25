//! Tests of a step's context: its layers, their precedence, `--set` and `--vars`.

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::docker::{SHELL, engine};

fn layered() -> Project {
    Project::new(indoc! {"
        vars: {b: top-vars, c: top-vars}
        a: top
        b: top
        docker:
          image: unused
          vars: {e: docker, f: docker, g: docker}
        steps:
        - id: show
          run: cat $PLAYBOOK_CONTEXT
          vars: {d: step-vars, e: step-vars}
          c: step
          d: step
    "})
    .file("more.yml", "f: file\ng: file\n")
}

#[test]
fn each_value_comes_from_its_highest_layer_and_context_prints_its_origin() {
    layered().run("context p.yml show --vars more.yml --set g=set").code(0).out(indoc! {r#"
        playbook: p.yml  # built in
        b: top-vars  # p.yml:1
        c: step  # p.yml:11
        a: top  # p.yml:2
        d: step-vars  # p.yml:10
        e: docker  # p.yml:6
        arg-resume: "0"  # built in
        docker-step: "0"  # built in
        f: file  # more.yml:1
        g: set  # --set g
    "#});
}

#[test]
fn a_running_step_gets_the_layers_that_context_prints() {
    layered().run("p.yml --docker-step=0 --vars more.yml -s g=set").code(0).out(
        r#"{"playbook":"p.yml","b":"top-vars","c":"step","a":"top","d":"step-vars","e":"docker","arg-resume":"0","docker-step":"0","f":"file","g":"set"}"#,
    );
}

#[test]
fn no_docker_leaves_out_the_containers_layer() {
    layered()
        .run("./p.yml --no-docker")
        .code(0)
        .out(r#"{"playbook":"./p.yml","b":"top-vars","c":"step","a":"top","d":"step-vars","e":"step-vars"}"#);
}

#[test]
fn docker_overrides_is_a_synonym_of_docker_vars() {
    for (top, step, expected) in [
        ("docker: {image: a, docker_overrides: {x: inside}}", "", "inside"),
        ("docker: a\ndocker_overrides: {x: beside}", "", "beside"),
        ("docker: {image: a, vars: {x: top}}", "docker_overrides: {x: step}", "step"),
        ("", "docker: a, docker_overrides: {x: step}", "step"),
        ("docker_overrides: {x: waiting}", "docker: a", "waiting"),
        ("docker: {image: a, vars: {x: top}}", "docker: b", "own"),
        ("docker: {image: a, vars: {x: top}}", "docker: null", "own"),
    ] {
        let run = Project::new(&format!("{top}\nsteps: [{{run: x, x: own, {step}}}]"))
            .run("context p.yml 1")
            .code(0);
        assert!(run.out.contains(&format!("x: {expected} ")), "{top} / {step}: {}", run.out);
    }
}

#[test]
fn a_higher_layer_replaces_a_value_whole() {
    Project::new("m: {a: 1, b: 1}\nsteps: [{run: cat $PLAYBOOK_CONTEXT, m: {b: 2}}]")
        .ok()
        .out(r#"{"playbook":"p.yml","m":{"b":2}}"#);
}

#[test]
fn reserved_keys_stay_out_of_the_context_unless_they_are_under_vars() {
    Project::new("env: {A: b}\nsteps: [{name: n, id: i, cwd: ., run: cat $PLAYBOOK_CONTEXT, vars: {env: prod, steps: 9}}]")
        .run("p.yml -s steps=10")
        .code(0)
        .out(r#"{"playbook":"p.yml","name":"n","env":"prod","steps":10}"#);
}

#[test]
fn set_changes_one_nested_value_in_each_steps_context() {
    let project = Project::new(indoc! {"
        m: {a: 1, list: [1, {k: 2}]}
        steps:
        - run: cat $PLAYBOOK_CONTEXT; echo
        - {run: cat $PLAYBOOK_CONTEXT, m: {list: [0, {}], own: 1}}
    "});
    project.run("p.yml -s m.list.1.k=1e-3 -s 'new.deep=[a, 2]' -s 'color=#fff' -s eq=a=b").code(0).out(concat!(
        r##"{"playbook":"p.yml","m":{"a":1,"list":[1,{"k":0.001}]},"new":{"deep":["a",2]},"color":"#fff","eq":"a=b"}"##,
        "\n",
        r##"{"playbook":"p.yml","m":{"list":[0,{"k":0.001}],"own":1},"new":{"deep":["a",2]},"color":"#fff","eq":"a=b"}"##,
    ));
    let origins = project.run("context p.yml 1 -s m.a=2").code(0).out;
    assert!(origins.contains("a: 2  # --set m.a\n  list:  # p.yml:1\n"), "{origins}");
}

#[test]
fn an_invalid_override_stops_the_run_before_any_step() {
    let project = Project::new("n: 1\nlist: [1]\nsteps: [{run: touch ran}]")
        .file("list.yml", "- a")
        .file("twice.yml", "a: 1\na: 2");
    for (arguments, code, message) in [
        ("-s n", 2, "KEY=VALUE"),
        ("-s a..b=1", 2, "KEY=VALUE"),
        ("-s 'n=[1'", 2, "must be a number"),
        ("-s n.deep=1", 2, "`n` is `1`"),
        ("-s list.5=1", 2, "`list` is a list"),
        ("-s docker.image=x", 2, "reserved key"),
        ("--vars absent.yml", 1, "absent.yml"),
        ("--vars list.yml", 3, "list.yml:1"),
        ("--vars twice.yml", 3, "twice.yml:2"),
    ] {
        project.run(&format!("p.yml {arguments}")).code(code).errors(1).err_has(&[message]);
    }
    assert!(!project.has("ran"));
}

#[test]
fn a_step_is_found_by_id_name_or_number() {
    let project =
        Project::new("steps: [{run: a, name: Fit, x: 1}, {run: a, id: last, name: Fit, x: 2}]");
    for step in ["last", "2"] {
        assert!(project.run(&format!("context p.yml {step}")).code(0).out.contains("x: 2"));
    }
    project.run("context p.yml Fit").code(2).err_has(&["both called"]);
    project.run("context p.yml lats").code(2).err_has(&["did you mean `last`?"]);
}

#[test]
fn each_layer_of_context_overrides_all_lower_layers() {
    need!(engine());
    // Each layer sets the key of its own letter, and the keys of all later letters.
    let from = |first: char, layer: &str| {
        (first..='j').map(|key| format!("{key}: {layer}")).collect::<Vec<_>>().join(", ")
    };
    let (top, profile, step) = (from('b', "top"), from('c', "profile"), from('d', "step"));
    let (matrix, docker) = ("e: [matrix], h: [matrix], j: [matrix]", from('g', "docker"));
    let show = ('a'..='j').map(|key| format!("${{{{ {key} }}}}")).collect::<Vec<_>>().join(" ");
    let project = Project::new(&formatdoc! {"
        <<: {{{top}}}
        include: [base.yml]
        profiles: {{p: {{{profile}}}}}
        steps:
        - {{action: sys_vars, states: {{from: state.yml}}}}
        - <<: {{{step}}}
          matrix: {{{matrix}}}
          docker: {{image: {SHELL}, vars: {{{docker}}}}}
          run: echo {show}
    "})
    .file("base.yml", format!("{{{}}}", from('a', "include")))
    .file("state.yml", format!("{{{}}}", from('f', "state")))
    .file("one.yml", format!("{{{}}}", from('h', "one")))
    .file("two.yml", format!("{{{}}}", from('i', "two")));
    project
        .run("p.yml -s j=early -s j=set -p p --vars one.yml --vars two.yml")
        .code(0)
        .out("include top profile step matrix state docker one two set\n");
}

#[test]
fn vars_override_only_the_plain_keys_of_their_own_layer() {
    Project::new(indoc! {"
        include: [base.yml]
        a: top
        vars: {b: top, c: top, d: top}
        profiles: {p: {b: profile}}
        steps: [{run: 'echo ${{ a }} ${{ b }} ${{ c }} ${{ d }} ${{ e }}', vars: {c: step}}]
    "})
    .file("base.yml", "vars: {a: base, e: base}")
    .run("p.yml -p p")
    .code(0)
    .out("top profile step top base\n");
}

#[test]
fn a_forks_values_override_the_steps_values() {
    Project::new(indoc! {"
        steps:
        - {action: sys_fork, grid: [{a: [fork]}, {b: [fork]}, {c: [fork]}]}
        - {run: 'echo ${{ a }} ${{ b }} ${{ c }}', a: step, vars: {b: step}}
    "})
    .run("p.yml -j1 -s c=set")
    .code(0)
    .out("fork fork set\n");
}

#[test]
fn a_steps_context_omits_its_other_reserved_keys() {
    Project::new(indoc! {"
        secrets: {}
        profiles: {}
        hooks: {}
        plugins: {}
        finally: []
        steps:
        - run: cat $PLAYBOOK_CONTEXT
          <<: {needs: [], when: true, tags: a, retry: 1, timeout: 1m, on_failure: stop}
          background: false
          resources: {gpus: 0}
          matrix: {n: [1]}
          shell: sh
          sources: p.yml
          generates: p.yml
          artifacts: p.yml
    "})
    .ok()
    .out(r#"{"playbook":"p.yml","n":1}"#);
}
