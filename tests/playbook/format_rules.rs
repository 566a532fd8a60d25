//! Rules of the playbook file and the command line that hold across features.

use std::collections::BTreeSet;

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::docker::{PYTHON, SHELL, engine};
use crate::support::engines::OtherEngine;
use crate::support::yard::Yard;

const CALLS_F: &str = "#[playbook(f)]\ndef f(ctx): print('called')";

/// With nothing on its PATH but Python, under `name`.
fn with_only_python(project: Project, name: &str) -> Project {
    project.shell(&format!("mkdir bin; ln -s /usr/bin/python3 bin/{name}"));
    let bin = project.path("bin");
    project.env("PATH", bin)
}

#[test]
fn a_later_step_picks_the_best_result_of_a_matrix() {
    let code = "#[playbook(train)]\ndef train(ctx): return {'accuracy': ctx.epochs * ctx.lr}";
    let playbook = indoc! {r#"
        epochs: 3
        docker: {image: unused, vars: {storage: /data}}
        steps:
        - {id: fit, action: train, matrix: {lr: [5e-1, 25e-2]}}
        - docker: null
          run: echo ${{ steps.fit | map(attribute="result.accuracy") | max }}
    "#};
    Project::python(code, playbook).run("p.yml --no-docker").code(0).out("1.5\n");
}

#[test]
fn yes_and_on_turn_a_reserved_key_on_and_stay_text_in_the_context() {
    for (word, out) in [("yes", ""), ("on", ""), ("no", "no\n"), ("off", "off\n")] {
        // Only in the background does a step that sleeps let the run end.
        let script = if out.is_empty() { "sleep 600" } else { "echo ${{ word }}" };
        Project::new(&formatdoc! {"
            steps:
            - {{run: '{script}', background: {word}, word: {word}, timeout: 1m}}
            - run: 'true'
        "})
        .ok()
        .out(out);
    }
}

#[test]
fn a_number_keeps_its_spelling_as_a_tag_an_id_a_matrix_value_and_an_override() {
    let project = Project::new(indoc! {"
        steps:
        - {tags: [3.1], run: echo short}
        - {id: 1.10, tags: [3.10], matrix: {v: [3.10]}, run: 'echo ${{ v }} ${{ w }}'}
        - {run: x, docker: 'python:${{ w }}'}
    "});
    project.run("p.yml --tags 3.10 -s w=2.70").code(0).out("3.10 2.70\n");
    project.run("p.yml --step 1.10 -s w=2.70").code(0).out("3.10 2.70\n");
    let plan = project.run("plan p.yml -s w=2.70").code(0).out;
    assert!(plan.contains(" python:2.70 "), "{plan}");
}

#[test]
fn an_unknown_key_in_any_reserved_mapping_gets_a_suggestion() {
    Project::new(indoc! {"
        plugins: {p: {src: 'bundled:http', confg: {}}}
        secrets: {s: {env: S, fiel: a}}
        whitelist: [{src: f.py, sys_pth: a}]
        steps:
        - {run: x, resources: {gpu: 1}}
        - {run: x, retry: {times: 1, dealy: 1s}}
        - {run: x, background: {stop_singal: INT}}
        - {run: x, remote: {host: a, ssh_option: []}}
        - {run: x, slurm: {partiton: a}}
        - {run: x, docker: {image: a, workspace: {writeable: []}}}
        - {run: x, docker: {image: a, commit: {image: b, lables: {}}}}
        - {action: sys_build, image: a, tagret: b}
        - {action: sys_push, image: a, too: b}
        - {action: sys_deploy, service: a, container: a, stat: absent}
    "})
    .file("f.py", CALLS_F)
    .run("check p.yml")
    .code(3)
    .err_has(&[
        "mean `config`?",
        "mean `file`?",
        "mean `sys_path`?",
        "mean `gpus`?",
        "mean `delay`?",
        "mean `stop_signal`?",
        "mean `ssh_options`?",
        "mean `partition`?",
        "mean `writable`?",
        "mean `labels`?",
        "mean `target`?",
        "mean `to`?",
        "mean `state`?",
    ]);
}

#[test]
fn keys_of_the_top_are_errors_in_a_step() {
    let keys = ["steps", "finally", "include", "profiles", "hooks", "plugins", "secrets", "sys_x"];
    for key in keys {
        Project::new(&format!("steps: [{{run: echo ran, {key}: []}}]"))
            .fails(3)
            .out("")
            .errors(1)
            .err_has(&[&format!("`{key}`"), "p.yml:1:25"]);
    }
}

#[test]
fn paths_of_secrets_sources_artifacts_and_built_ins_start_from_the_working_directory() {
    let playbook = indoc! {"
        secrets: {s: {file: key}}
        steps:
        - {run: 'echo ${{ secrets.s }} >got', artifacts: in}
        - {run: echo made; touch made, sources: in, generates: made}
        - {action: sys_file, from: in, path: copy}
        - {action: sys_ctxdump, ctxdump: dumps}
    "};
    let project = Project::new("")
        .file("flow/p.yml", playbook)
        .file("flow/key", "the-wrong-key")
        .file("flow/in", "wrong")
        .file("key", "the-right-key")
        .file("in", "right");
    project.run("flow/p.yml").code(0).out("made\n");
    assert_eq!(
        ["got", "artifacts/1/in", "copy"].map(|name| project.read(name)),
        ["the-right-key\n", "right", "right"]
    );
    assert!(project.has("dumps"));
    project.write("flow/in", "changed");
    project.run("flow/p.yml").code(0).out("");
}

#[test]
fn each_layer_of_context_beats_all_those_below_it() {
    need!(engine());
    // A layer sets its own letter and all later ones.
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
fn vars_beat_only_the_loose_keys_beside_them() {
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
fn a_forks_values_beat_the_step() {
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
fn a_step_sees_none_of_its_other_reserved_keys() {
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

#[test]
fn facts_tell_whether_an_engine_answers_and_how_many_cards_there_are() {
    need!(engine());
    let project = Project::new("steps: [{run: 'echo ${{ facts.docker }} ${{ facts.gpus }}'}]")
        .executable("bin/nvidia-smi", "#!/bin/sh\necho 0, GPU-a; echo 1, GPU-b");
    assert_eq!(project.shell("PATH=$PWD/bin:$PATH $PLAYBOOK p.yml"), "true 2\n");
}

#[test]
fn null_in_a_step_turns_each_default_off() {
    let playbook = indoc! {"
        remote: localhost
        slurm: {partition: absent}
        python: ./absent
        resources: {gpus: 99}
        steps: [{action: f, remote: null, slurm: null, python: null, resources: null}]
    "};
    let project = Project::python(CALLS_F, playbook);
    // With no `ssh` and no `srun` at hand, a default that held could reach nothing.
    with_only_python(project, "python3").ok().out("called\n");
}

#[test]
fn a_steps_docker_replaces_the_default_whole() {
    need!(engine());
    Project::new(&formatdoc! {"
        docker: {{image: {SHELL}, environment: {{A: default}}}}
        steps: [{{run: echo $A}}, {{run: 'echo ${{A-unset}}', docker: {{image: {SHELL}}}}}]
    "})
    .ok()
    .out("default\nunset\n");
}

#[test]
fn a_profile_that_names_only_an_image_keeps_the_other_keys() {
    let project = Project::new(indoc! {"
        docker: {image: small, vars: {kept: 1}}
        profiles: {big: {docker: large}}
        steps: [{run: x}]
    "});
    assert!(project.run("plan p.yml -p big").code(0).out.contains(" large "));
    let context = project.run("context p.yml 1 -p big").code(0).out;
    assert!(context.contains("kept: 1"), "{context}");
}

#[test]
fn without_bash_a_script_runs_under_sh_and_stops_at_a_failure() {
    let yard = need!(Yard::new());
    yard.step("run: echo piped | cat; false; echo never, docker: BASE", 4).out("piped\n");
}

#[test]
fn python_is_used_where_there_is_no_python3() {
    let project = Project::python(CALLS_F, "steps: [{action: f}]");
    with_only_python(project, "python").ok().out("called\n");
}

#[test]
fn markers_follow_the_same_rules_in_another_language() {
    let code = indoc! {"
        # [playbook(alias)]
        own() { echo own; }
        #[playbook(meant)]
        below() { echo below; }
        meant() { echo meant; }
    "};
    Project::new("whitelist: [f.sh]\nsteps: [{action: alias}, {action: own}, {action: meant}]")
        .file("f.sh", code)
        .ok()
        .out("own\nown\nmeant\n");
}

#[test]
fn sys_file_gives_a_new_file_its_owner() {
    let yard = need!(Yard::new());
    yard.put(
        "p.yml",
        indoc! {"
        docker: {image: BASE, reuse: true, impersonate: root}
        steps: [{action: sys_file, path: /f, contents: a, owner: '5:6'}, {run: 'stat -c %u:%g /f'}]
    "},
    )
    .ok()
    .out("5:6\n");
}

#[test]
fn a_result_is_at_hand_through_a_chain_of_needs() {
    Project::new(indoc! {"
        steps:
        - {id: a, run: echo 7 >$PLAYBOOK_OUTPUT}
        - {id: b, needs: a, run: 'true'}
        - {needs: b, run: 'echo ${{ steps.a }}'}
    "})
    .ok()
    .out("7\n");
}

#[test]
fn a_step_left_out_by_its_tag_skips_those_that_use_its_result() {
    Project::new(indoc! {"
        steps:
        - {id: a, tags: slow, run: echo 7 >$PLAYBOOK_OUTPUT}
        - run: echo got ${{ steps.a }}
        - run: echo ${{ status.a }}
    "})
    .run("p.yml --skip-tags slow")
    .code(0)
    .out("skipped\n");
}

#[test]
fn a_step_with_sources_is_out_of_date_once_its_imports_context_or_env_change() {
    let code = "import helper\n#[playbook(f)]\ndef f(ctx): print('ran' if ctx.n else '')";
    let project = Project::python(code, "n: 1\nsteps: [{action: f, sources: in, env: {A: a}}]")
        .file("helper.py", "")
        .file("in", "");
    project.ok().out("ran\n");
    for change in ["echo >>helper.py", "sed -i 's/n: 1/n: 2/' p.yml", "sed -i 's/A: a/A: b/' p.yml"]
    {
        project.ok().out("");
        project.shell(change);
        assert_eq!(project.ok().out, "ran\n", "{change}");
    }
}

#[test]
fn a_step_with_sources_is_out_of_date_once_its_image_is_another() {
    let yard = need!(Yard::new());
    yard.sh("docker tag BASE NAME");
    yard.step("run: echo ran, sources: p.yml, docker: NAME", 0).out("ran\n");
    yard.ok().out("");
    yard.sh(&format!("docker tag {PYTHON} NAME"));
    yard.ok().out("ran\n");
}

#[test]
fn a_default_key_can_name_a_secret_and_an_unused_source_is_hidden_too() {
    let code = "import os\n#[playbook(f)]\ndef f(ctx): print(*map(os.getenv, ['T', 'A', 'B']))";
    let playbook = indoc! {"
        secrets: {a: {env: A}, unused: {env: B}}
        env: {T: '${{ secrets.a }}'}
        steps: [{run: 'echo $T ${A-None} ${B-None}'}, {action: f}]
    "};
    Project::python(code, playbook)
        .env("A", "first-secret")
        .env("B", "second-secret")
        .ok()
        .out("*** None None\n*** None None\n");
}

#[test]
fn a_fork_cannot_hand_a_secret_to_the_steps_after_it() {
    let list = "['${{ secrets.s }}']";
    for keys in
        [format!("grid: [{{a: {list}}}]"), format!("grid: [{{n: [1]}}], resource: {{a: {list}}}")]
    {
        Project::new(&formatdoc! {"
            secrets: {{s: {{env: S}}}}
            steps: [{{action: sys_fork, {keys}}}, {{run: [echo, '${{{{ a }}}}']}}]
        "})
        .env("S", "hush-hush")
        .fails(3)
        .out("")
        .err_has(&["a secret cannot"]);
    }
}

#[test]
fn an_override_cannot_hand_a_secret_to_every_step() {
    let project = Project::new("secrets: {s: {env: S}}\nsteps: [{run: cat $PLAYBOOK_CONTEXT}]")
        .file("more.yml", "a: ${{ secrets.s }}")
        .env("S", "hush-hush");
    for flags in ["--vars more.yml", "-s 'a=${{ secrets.s }}'"] {
        let refused = project.run(&format!("p.yml {flags}")).out("");
        assert!(matches!(refused.status, Some(2 | 3)), "{}", refused.err);
        refused.err_has(&["cannot hold a secret"]);
    }
}

#[test]
fn no_subcommand_shows_a_secret() {
    let project = Project::new(indoc! {"
        secrets: {s: {env: S}}
        steps: [{run: 'echo ${{ own }}', own: 'is ${{ secrets.s }}'}]
    "})
    .env("S", "hush-hush");
    project.ok().out("is ***\n");
    for command in ["context p.yml 1", "plan p.yml -v", "plan p.yml --graph"] {
        let out = project.run(command).code(0).err_lacks("hush").out;
        assert!(!out.is_empty() && !out.contains("hush"), "{out}");
    }
}

#[test]
fn an_included_file_brings_its_profiles_hooks_and_secrets() {
    Project::new(indoc! {"
        include: [base.yml]
        secrets: {b: {env: B}}
        profiles: {p: {y: main}}
        hooks: {before_a: [{run: echo main}]}
        steps: [{id: a, run: 'echo ${{ x }} ${{ y }} ${{ secrets.a }} ${{ secrets.b }}'}]
    "})
    .file(
        "base.yml",
        "secrets: {a: {env: A}}\nprofiles: {q: {x: base}}\nhooks: {after_a: [{run: echo base}]}",
    )
    .env("A", "first-secret")
    .env("B", "second-secret")
    .run("p.yml -p p -p q")
    .code(0)
    .out("main\nbase main *** ***\nbase\n");
}

#[test]
fn the_built_ins_that_read_the_context_take_their_parameters_from_the_top_too() {
    let project = Project::new(indoc! {"
        states: {from: state.yml}
        grid: [{rate: [1]}]
        bash: [echo, shell]
        ctxdump: dumps
        exit_code: 9
        steps:
        - action: sys_vars
        - action: sys_fork
        - action: sys_shell
        - action: sys_ctxdump
        - action: sys_exit
    "})
    .file("state.yml", "loaded: 5");
    project.run("p.yml -j1").code(9).out("shell\n");
    assert_eq!(project.shell("grep -he ^loaded: -e ^rate: dumps/*"), "loaded: 5\nrate: 1\n");
}

/// Prints how many runs of it are going.
const COUNTS: &str = "mkdir -p in; touch in/$$; sleep 0.1; ls in | wc -l; rm in/$$";

#[test]
fn a_branch_of_a_fork_ends_before_more_than_j_have_started() {
    Project::new(indoc! {"
        steps:
        - {action: sys_fork, grid: [{n: [1, 2]}]}
        - run: echo start ${{ n }}
        - run: echo end ${{ n }}
    "})
    .run("p.yml -j1")
    .code(0)
    .out("start 1\nend 1\nstart 2\nend 2\n");
}

#[test]
fn a_fork_with_one_branch_leaves_its_output_as_it_is() {
    Project::new("steps: [{action: sys_fork, grid: [{n: [1, 2]}]}, {run: 'printf ${{ n }}'}]")
        .run("p.yml -j2 -s n=2")
        .code(0)
        .out("2");
}

#[test]
fn j_defaults_to_the_number_of_cores() {
    let cores = std::thread::available_parallelism().unwrap().get();
    let meet = format!("touch at$$; until [ $(ls at* | wc -l) -ge {cores} ]; do sleep 0.02; done");
    let out = Project::new(&formatdoc! {"
        steps:
        - run: {meet}; {COUNTS}
          matrix: {{n: '${{{{ range({cores} + 2) | list }}}}'}}
          timeout: 1m
    "})
    .ok()
    .out;
    let counts = out.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap());
    assert!(counts.max().unwrap() <= cores, "{out}");
}

#[test]
fn interactive_runs_one_step_at_a_time_with_no_prefix() {
    Project::new(&format!("steps: [{{run: '{COUNTS}', matrix: {{n: [1, 2, 3]}}}}]"))
        .run("p.yml --interactive")
        .code(0)
        .out("1\n1\n1\n");
}

#[test]
fn what_parallel_steps_write_to_stderr_stays_there_with_their_prefix() {
    Project::new("steps: [{id: s, run: 'echo aside >&2', matrix: {n: [1, 2]}}]")
        .run("p.yml -j2")
        .code(0)
        .out("")
        .err_has(&["[s n=1] aside\n", "[s n=2] aside\n"]);
}

#[test]
fn step_can_be_given_several_times_and_keeps_the_files_order() {
    Project::new("steps: [{id: a, run: echo a}, {id: b, run: echo b}, {id: c, run: echo c}]")
        .run("p.yml --step c --step a")
        .code(0)
        .out("a\nc\n");
}

#[test]
fn resume_does_not_take_the_run_of_another_file() {
    let playbook = "steps: [{run: echo ran}]";
    let project = Project::new(playbook).file("twin.yml", playbook);
    project.ok();
    project.run("twin.yml --resume").code(0).out("ran\n");
    project.run("p.yml --resume").code(0).out("");
}

#[test]
fn without_xdg_variables_state_and_configuration_are_under_the_home_folder() {
    let project = Project::new("steps: [{run: 'true'}]");
    let run = "unset ${!XDG_*}; HOME=$PWD/home $PLAYBOOK p.yml || echo $?";
    assert_eq!(project.shell(&format!("mkdir home; {run}; ls home/.local/state")), "playbook\n");
    project.write("home/.config/playbook/policy.yml", "host_steps: false");
    assert_eq!(project.shell(run), "5\n");
}

#[test]
fn the_workspace_is_under_the_callers_name_and_their_groups_come_along() {
    need!(engine());
    let project = Project::new(&format!("steps: [{{run: pwd; id -G, docker: {SHELL}}}]"))
        .env("USER", "ada")
        .as_stranger();
    let name = project.shell("id -un 2>/dev/null | grep -v '^[0-9]' || echo $USER");
    let words = |text: &str| text.split_whitespace().map(String::from).collect();
    let expected: BTreeSet<_> =
        words(&format!("/home/{}/current-ro {}", name.trim(), project.shell("id -G")));
    assert_eq!(words(&project.ok().out), expected);
}

#[test]
fn a_relative_volume_starts_from_the_working_directory() {
    let yard = need!(Yard::new());
    yard.put("flow/p.yml", "steps: [{run: cat /d/f, docker: {image: BASE, volumes: ['./d:/d']}}]")
        .put("flow/d/f", "wrong")
        .put("d/f", "right")
        .run("flow/p.yml")
        .code(0)
        .out("right");
}

#[test]
fn with_services_the_host_has_a_name_and_all_that_the_run_makes_has_its_label() {
    let yard = need!(Yard::new());
    yard.steps(indoc! {"
        - run: grep -c host.docker.internal /etc/hosts; until test -e /gate/go; do sleep 0.05; done
          docker:
            image: BASE
            container_name: NAME
            workspace: copy
            volumes: ['.:/gate']
            services: {db: {image: BASE, command: sleep 600}}
    "});
    let mut running = yard.start("p.yml");
    running.sees("1\n");
    let count = |kind: &str| {
        yard.sh(&format!("docker {kind} ls -q --filter label=playbook.dir=$PWD")).lines().count()
    };
    assert_eq!(["container", "network"].map(count), [2, 1]);
    let volumes = yard.sh("docker inspect -f '{{range .Mounts}}{{.Name}} {{end}}' NAME");
    assert_eq!(count("volume"), volumes.split_whitespace().count(), "{volumes}");
    yard.write("go", "");
    running.wait().code(0);
    assert_eq!(["container", "network", "volume"].map(count), [0; 3]);
}

#[test]
fn no_cache_builds_every_layer_anew() {
    let yard = need!(Yard::new());
    yard.put("Dockerfile", "FROM BASE\nRUN cat /proc/sys/kernel/random/uuid >/NAME");
    yard.steps(indoc! {"
        - {id: a, action: sys_build, image: 'NAME:a', network: none}
        - {id: b, action: sys_build, image: 'NAME:b', network: none}
        - {id: c, action: sys_build, image: 'NAME:c', network: none, no_cache: true}
        - run: echo ${{ steps.a.id == steps.b.id }} ${{ steps.a.id == steps.c.id }}
    "})
        .ok()
        .out("true false\n");
}

#[test]
fn a_built_image_has_no_label_of_the_run_and_is_deployed_as_it_is() {
    let yard = need!(Yard::new());
    yard.put("Dockerfile", "FROM BASE\nUSER 77\nENTRYPOINT [\"sleep\"]\nCMD [\"600\"]");
    yard.steps(indoc! {"
        - {action: sys_build, image: NAME, network: none}
        - action: sys_deploy
          service: NAME
          container: {image: NAME, restart: always, network: none}
          settle: 0s
    "})
        .ok();
    assert_eq!(yard.sh("docker images -q --filter label=playbook.dir=$PWD"), "");
    let seen = "{{.HostConfig.RestartPolicy.Name}} {{.Path}} {{.Args}} {{len .Mounts}}";
    assert_eq!(
        yard.sh(&format!("docker container inspect -f '{seen}' NAME")),
        "always sleep [600] 0\n"
    );
    let status = "grep -e CapBnd -e NoNewPrivs /proc/self/status";
    assert_eq!(
        yard.sh(&format!("docker exec NAME sh -c 'id -u; {status}'")),
        yard.sh(&format!("echo 77; docker run --rm --network none BASE {status}"))
    );
}

#[test]
fn clean_leaves_a_named_volume_that_a_run_made() {
    let other = need!(OtherEngine::start("docker", &[]));
    let project = Project::new(&formatdoc! {"
        docker: {{image: {SHELL}, volumes: ['kept:/v:rw']}}
        steps: [{{run: echo x >>/v/f; cat /v/f}}]
    "})
    .env("DOCKER_HOST", other.address());
    project.ok().out("x\n");
    project.run("clean").code(0).out("Nothing to remove\n");
    project.ok().out("x\nx\n");
}
