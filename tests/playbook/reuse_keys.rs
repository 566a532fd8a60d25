//! Tests of what a task key holds: each change that can affect a task reruns it, and no other
//! change does.

use indoc::{formatdoc, indoc};

use crate::support::Project;

#[track_caller]
fn resume(project: &Project, flags: &str) -> String {
    project.run(&format!("p.yml --resume -j1 {flags}")).code(0).out
}

#[test]
fn a_pipeline_reruns_only_the_tasks_that_a_change_affects() {
    let project = Project::new(indoc! {"
        samples: [a, b, c, d]
        threshold: 1
        title: x
        steps:
        - matrix: {s: '${{ samples }}'}
          sources: in/${{ s }}
          generates: ${{ s }}.1
          run: echo trim; tr -d ' ' <in/${{ s }} >${{ s }}.1
        - matrix: {s: '${{ samples }}'}
          sources: ${{ s }}.1
          generates: ${{ s }}.2
          run: echo align; rev ${{ s }}.1 >${{ s }}.2
        - matrix: {s: '${{ samples }}'}
          sources: ${{ s }}.2
          generates: ${{ s }}.3
          run: echo call; echo ${{ threshold }} | cat ${{ s }}.2 - >${{ s }}.3
        - {sources: '*.3', generates: all, run: echo merge; cat *.3 >all}
    "});
    project.shell("mkdir in; for s in a b c d; do echo $s$s >in/$s; done");
    assert_eq!(project.ok().out.lines().count(), 13);
    for (change, expected) in [
        ("sed -i 's/threshold: 1/threshold: 2/' p.yml", "call\ncall\ncall\ncall\nmerge\n"),
        ("echo 'b b' >in/b", "trim\n"),
        ("sed -i 's/title: x/title: y/' p.yml", ""),
        ("echo bc >in/b", "trim\nalign\ncall\nmerge\n"),
    ] {
        project.shell(change);
        assert_eq!(project.run("p.yml -j1").code(0).out, expected, "{change}");
    }
    assert_eq!(project.read("all"), "aa\n2\ncb\n2\ncc\n2\ndd\n2\n");
}

#[test]
fn a_step_with_sources_depends_on_the_steps_that_it_names_and_on_no_other() {
    let project = Project::new(indoc! {"
        n: 1
        steps:
        - {id: a, run: 'echo a${{ n }}; echo 7 >$PLAYBOOK_OUTPUT'}
        - {sources: in, run: echo free}
        - {sources: in, run: echo needs, needs: [a]}
        - {sources: in, run: 'echo uses ${{ steps.a }}'}
    "})
    .file("in", "");
    project.ok();
    assert_eq!(resume(&project, "-s n=2"), "a2\nneeds\nuses 7\n");
}

#[test]
fn a_function_depends_on_its_whole_context_once_its_reads_cannot_be_tracked() {
    for (code, reads_other) in [
        ("ctx.used, ctx['used'], ctx.get('used'), bool(ctx)", false),
        ("ctx.get('other')", true),
        ("'other' in ctx", true),
        ("getattr(ctx, 'other', None)", true),
        ("(lambda **all: all)(**ctx)", true),
        ("{**ctx}", true),
        ("dict(ctx)", true),
        ("ctx | {}", true),
        ("{} | ctx", true),
        ("json.dumps(ctx)", true),
        ("json.dumps([ctx], indent=1)", true),
        ("pickle.dumps(ctx)", true),
        ("copy.copy(ctx)", true),
        ("copy.deepcopy(ctx)", true),
        ("str(ctx)", true),
        ("len(ctx)", true),
        ("list(ctx.values())", true),
        ("dict.get(ctx, 'other')", true),
        ("os.wait() if os.fork() else (ctx.get('other'), os._exit(0))", true),
    ] {
        let code = format!(
            "import copy, json, os, pickle\n#[playbook(f)]\ndef f(ctx):\n    {code}\n    print(ctx.used)"
        );
        let project = Project::python(&code, "used: 1\nsteps: [{action: f}]");
        project.ok();
        assert_eq!(resume(&project, ""), "", "{code}");
        assert_eq!(resume(&project, "-s +other=1"), if reads_other { "1\n" } else { "" }, "{code}");
        assert_eq!(resume(&project, "-s used=2"), "2\n", "{code}");
    }
}

#[test]
fn an_inherited_variable_is_tracked_where_it_is_read_and_its_value_is_never_stored_or_shown() {
    let code = "import os\n#[playbook(f)]\ndef f(ctx):\n    os.environ.get('IN_' + 'PYTHON')\n    print('python')";
    let project = Project::python(
        code,
        indoc! {"
        steps:
        - {action: f, generates: []}
        - {run: ': $IN_SCRIPT; echo script', generates: []}
        - {run: sh tool.sh, generates: []}
    "},
    )
    .file("tool.sh", ": ${IN_TOOL:-}; echo tool");
    project.ok();
    for (name, expected) in [
        ("IN_PYTHON", "python\n"),
        ("IN_SCRIPT", "script\n"),
        ("IN_TOOL", "tool\n"),
        ("UNREAD", ""),
    ] {
        let printed = project.shell(&format!(
            "{name}=hunter22 $PLAYBOOK p.yml --resume 2>err; $PLAYBOOK p.yml -q --resume >/dev/null"
        ));
        assert_eq!(printed, expected, "{name}");
        assert_eq!(project.read("err").contains(name), !expected.is_empty(), "{name}");
        project.shell("! grep -r hunter22 err ../state");
    }
}

#[test]
fn a_changed_value_of_a_dotenv_file_is_named_without_being_shown() {
    let project =
        Project::new("plugins: {dotenv: {src: 'bundled:dotenv', allow: {read: [.]}}}\ntransform: [dotenv]\nsteps: [{run: 'test -n ${{ TOKEN }}; echo ran'}]")
            .file(".env", "TOKEN=hunter22");
    project.ok();
    project.write(".env", "TOKEN=hunter33");
    project
        .run("p.yml --resume")
        .code(0)
        .out("ran\n")
        .err_has(&["`TOKEN` has changed"])
        .err_lacks("hunter");
    project.shell("! grep -r hunter ../state");
}

#[test]
fn a_file_counts_as_code_only_where_a_command_executes_it() {
    for (command, file, counts) in [
        ("./tool.sh", "tool.sh", true),
        ("./tool.sh", "lib.sh", true),
        (". ./lib.sh", "lib.sh", true),
        ("bash -eu tool.sh", "tool.sh", true),
        ("x=$(timeout 60 ./tool.sh)", "tool.sh", true),
        ("A=1 python3 -u tools/fit.py --n 1 | cat", "tools/fit.py", true),
        ("python3 tools/fit.py", "tools/model.py", true),
        ("cd tools && python3 fit.py", "tools/model.py", true),
        ("cd tools && python3 -m fit", "tools/model.py", true),
        ("for f in tools/f*.py; do python3 $f; done", "tools/fit.py", true),
        ("bash -c './tool.sh'", "tool.sh", true),
        ("flock lock ./tool.sh", "tool.sh", true),
        ("find lib.sh -exec ./tool.sh {} +", "tool.sh", true),
        ("trap ./tool.sh EXIT", "tool.sh", true),
        ("f() { \"$@\"; }; f ./tool.sh", "tool.sh", true),
        ("env -C tools python3 fit.py", "tools/fit.py", true),
        ("cd tools; python3 -c '__import__(\"un\" + \"used\")'", "tools/unused.py", true),
        ("python3 tools/fit.py", "tools/unused.py", false),
        ("python3 tools/fit.py tool.sh", "tool.sh", false),
        ("wc tool.sh", "tool.sh", false),
        ("wc <tool.sh", "tool.sh", false),
    ] {
        let project =
            Project::new(&format!("steps:\n- run: |\n    {{ {command}; }} >/dev/null; echo ran"))
                .executable("tool.sh", "#!/bin/sh\n. ./lib.sh\n")
                .file("lib.sh", "\n")
                .file("tools/fit.py", "import model\n")
                .file("tools/model.py", "\n")
                .file("tools/unused.py", "\n");
        project.ok();
        assert_eq!(resume(&project, ""), "", "{command}");
        project.shell(&format!("echo '# edited' >>{file}"));
        assert_eq!(resume(&project, ""), if counts { "ran\n" } else { "" }, "{command}: {file}");
    }
}

#[test]
fn a_script_that_python_code_starts_is_tracked() {
    let code = "import subprocess\n#[playbook(f)]\ndef f(ctx):\n    subprocess.run(['sh', 'tool.sh', 'data.txt'])\nif __name__ == '__main__': f(0)";
    for step in ["action: f", "run: python3 f.py"] {
        let project = Project::python(code, &format!("steps: [{{{step}}}]"))
            .file("tool.sh", "echo old")
            .file("data.txt", "");
        project.ok().out("old\n");
        project.write("data.txt", "new");
        assert_eq!(resume(&project, ""), "", "{step}");
        project.write("tool.sh", "echo new");
        assert_eq!(resume(&project, ""), "new\n", "{step}");
    }
}

#[test]
fn a_command_that_a_function_builds_is_tracked_with_its_variables() {
    let code = "import subprocess\n#[playbook(f)]\ndef f(ctx):\n    subprocess.run(f'sh {ctx.script} $WORD', shell=True, cwd='sub')";
    let project =
        Project::python(code, "script: it\nsteps: [{action: f}]").file("sub/it", "echo old $1");
    project.ok().out("old\n");
    assert_eq!(resume(&project, ""), "");
    project.write("sub/it", "echo new $1");
    assert_eq!(resume(&project, ""), "new\n");
    assert_eq!(resume(&project.env("WORD", "word"), ""), "new word\n");
}

#[test]
fn an_editable_package_and_a_failed_import_are_tracked() {
    let code = "#[playbook(f)]\ndef f(ctx):\n    try: import extra\n    except ImportError: print('without')";
    let project = Project::python(
        code,
        "python: venv\nsteps: [{action: f, generates: []}, {run: python -c 'import own'}]",
    )
    .file("src/own.py", "print('old')");
    project.shell("python3 -m venv --without-pip venv; ln -s venv/lib/*/site-packages site; echo $PWD/src >site/own.pth");
    project.ok().out("without\nold\n");
    project.write("src/own.py", "print('newer')");
    assert_eq!(resume(&project, ""), "newer\n");
    project.shell("echo 'print(1)' >site/extra.py; mkdir site/extra-1.dist-info");
    assert_eq!(resume(&project, ""), "1\nnewer\n");
}

#[test]
fn a_step_whose_source_changed_while_it_ran_is_not_reused_once_the_source_is_restored() {
    let project = Project::new("steps: [{run: 'cat next >in; cat in', sources: in}]")
        .file("in", "1")
        .file("next", "2");
    project.ok().out("2");
    project.shell("printf 1 | tee in >next");
    project.ok().out("1");
    project.ok().out("");
}

#[test]
fn only_the_packages_that_a_function_loaded_are_tracked() {
    let code = "import used\n#[playbook(f)]\ndef f(ctx):\n    print('ran')";
    let project = Project::python(code, "python: venv/bin/python\nsteps: [{action: f}]");
    project.shell(indoc! {"
        python3 -m venv --without-pip venv; ln -s venv/lib/*/site-packages site; cd site
        for name in used unused; do
          touch $name.py; mkdir $name-1.0.dist-info; echo $name.py,, >$name-1.0.dist-info/RECORD
        done
    "});
    project.ok();
    project.shell("mv site/unused-1.0.dist-info site/unused-2.0.dist-info");
    assert_eq!(resume(&project, ""), "");
    project.shell("mv site/used-1.0.dist-info site/used-2.0.dist-info");
    let why = "the package used has changed from 1.0 to 2.0";
    assert!(project.run("plan p.yml --resume").code(0).out.contains(why));
    project.run("p.yml --resume").code(0).out("ran\n").err_has(&[why]);
}

#[test]
fn a_steps_limits_label_and_position_are_not_part_of_its_task_key() {
    let project = Project::new("steps:\n- {run: echo a, sources: in}").file("in", "");
    project.ok();
    for keys in ["timeout: 1h", "retry: 2", "name: other", "id: named", "id: renamed"] {
        project.write(
            "p.yml",
            format!("steps:\n- run: 'true'\n- {{run: echo a, sources: in, {keys}}}"),
        );
        assert_eq!(project.ok().out, "", "{keys}");
    }
}

#[test]
fn a_copy_of_the_project_has_the_same_task_keys() {
    let code = "import helper\n#[playbook(f)]\ndef f(ctx):\n    return dict(ctx) and 1";
    let project = Project::python(
        code,
        indoc! {"
        steps:
        - {action: f, cwd: data}
        - {run: sh tool.sh >out, sources: [data], generates: out}
    "},
    )
    .file("helper.py", "")
    .file("tool.sh", "")
    .file("data/a", "");
    project.shell("mkdir ../deep; cp -r . ../deep/copy; $PLAYBOOK p.yml; cd ../deep/copy; $PLAYBOOK $PWD/p.yml");
    let keys = |folder: &str| -> Vec<_> {
        let text = project.shell(&format!("grep -h success {folder}/*.journal | cut -c10-"));
        text.lines()
            .map(|line| {
                serde_json::from_str::<serde_json::Value>(line).unwrap()["success"]["key"].take()
            })
            .collect()
    };
    let found: Vec<_> = project.shell("ls -d ../state/playbook/runs/*").lines().map(keys).collect();
    assert_eq!((found.len(), found[0].len()), (2, 2));
    assert_eq!(found[0], found[1]);
}

#[test]
fn a_sources_glob_omits_git_and_cache_folders_artifacts_and_exclusions() {
    let project = Project::new(indoc! {"
        steps:
        - {sources: ['**', '!**/*.log', '!scratch', '!model'], run: echo ran; date +%N >model, artifacts: model}
    "});
    project.ok().out("ran\n");
    project
        .shell("mkdir .git __pycache__ scratch; touch .git/HEAD __pycache__/a.pyc scratch/a a.log");
    project.ok().out("");
    project.write("a.txt", "");
    project.ok().out("ran\n").err_has(&["its source a.txt is new"]);
}

#[test]
fn plan_names_each_change_and_marks_the_steps_that_may_run() {
    let project = Project::new(indoc! {"
        lr: 0.1
        steps:
        - {id: fit, run: 'echo ${{ lr }} >model', generates: model}
        - {run: cat model, sources: model}
    "});
    project.ok();
    let plan = project.run("plan p.yml -s lr=0.2").code(0).out;
    for part in ["`lr` has changed from 0.1 to 0.2", "may run", "what the step `fit` will make"] {
        assert!(plan.contains(part), "{plan}");
    }
}

#[test]
fn a_run_with_nothing_to_do_prints_a_few_lines() {
    let stage = "- {matrix: {n: '${{ range(100) }}'}, sources: in, run: ': ${{ n }}'}";
    let project = Project::new(&formatdoc! {"
        steps:
        {stage}
        {stage}
        {stage}
    "})
    .file("in", "");
    project.ok();
    let err = project.ok().err_has(&["300 reused"]).err;
    assert!(err.lines().count() <= 10, "{err}");
}

#[test]
fn a_script_that_is_edited_during_a_sweep_fails_the_tasks_that_would_mix_versions() {
    let project = Project::new(
        "steps: [{matrix: {n: [1, 2]}, run: 'sh tool.sh ${{ n }}; sed -i s/old/new/ *.sh'}]",
    )
    .file("tool.sh", "echo old $1");
    project.run("p.yml -j1").code(4).out("old 1\n").err_has(&["tool.sh", "edited"]);
}
