//! Tests of the pups importer, and of playbook when it is called as `pups`.

use crate::support::docker_project::DockerProject;
use crate::support::{Finished, Project, Running, repository};

/// Runs `script` with `pups` on the PATH.
fn as_pups(project: &Project, script: &str) -> Finished {
    let mut command = project.command("bash");
    command.args(["-c", &format!("ln -sf $PLAYBOOK ../pups; PATH=$PWD/..:$PATH; {script}")]);
    Running::start(command).wait()
}

/// Asserts that `p.yml` prints `expected`, both directly and as an imported playbook.
#[track_caller]
fn assert_prints(project: &Project, flags: &str, expected: &str) -> Finished {
    project.write("native.yml", project.run(&format!("import p.yml -- {flags}")).code(0).out);
    project.run("native.yml").code(0).out(expected);
    project.run(&format!("p.yml -- {flags}")).code(0).out(expected)
}

#[test]
fn params_and_variables_are_filled_in_as_text() {
    let project = Project::new(
        r#"
params: {a: '<$late>', ab: never, late: L, flag: yes, octal: 010, none: , list: [1, x, {k: ~}], slash: 'x\\y', given: old}
env: {OWN: '{{where}} {{who}}', OVER: file, N: 1.50}
env_template: {where: here, who: file}
run:
- exec: printf '%s\n' '$ab $flag $octal [$none] $list $slash $given $more' '${a} ${{ 1 }}'
- exec: echo "$OWN $OVER $N $GOT" '$$ENV_OVER $$ENV_OVERALL'
- exec: echo -e direct"#,
    );
    let project = project
        .env("env_template_who", "process")
        .env("OVER", "process")
        .env("OVERALL", "all")
        .env("GOT", "{{where}}");
    assert_prints(
        &project,
        "--params given=a=b,more=2,odd",
        "<L>b true 8 [] [1, \"x\", {\"k\"=>nil}] x\\\\y a=b 2\n${a} ${{ 1 }}\nhere process file 1.5 here file all\ndirect\n",
    )
    .err_has(&["`odd` of --params"]);
}

#[test]
fn exec_supports_cd_stdin_raise_on_fail_and_background() {
    let project = Project::new(
        r#"
params: {dir: sub}
run:
- exec: {cmd: 'trap "echo stopped; exit" USR1; touch up; while :; do sleep 0.05; done 2>&-', background: true, stop_signal: USR1}
- exec: {cmd: exit 3, background: true}
- exec: until rm up 2>&-; do sleep 0.05; done
- exec: {cd: $dir, cmd: [cat, 'ls; cat'], stdin: "it's $dir\n"}
- exec: {cmd: [echo one, 'false', echo never, echo nor], raise_on_fail: no}
- exec: true
- exec: {cmd: echo two, cdd: x}"#,
    )
    .file("sub/file", "");
    let ran = project
        .run("p.yml")
        .code(0)
        .err_has(&["p.yml:9: this `exec` is no text", "p.yml:10: `cdd`"]);
    let lines: Vec<_> = ran.out.lines().map(|line| line.rsplit("] ").next().unwrap()).collect();
    assert_eq!(lines, ["it's sub", "file", "it's sub", "one", "two", "stopped"]);
}

#[test]
fn files_are_written_changed_and_merged() {
    let project = Project::new(
        r"
params: {name: d/a b, word: W, data: {db: {add: on, keep: ~, list: [3]}}}
run:
- file: {path: $name, contents: '$word $HOME', chmod: 0640, chown: no-such-user}
- file: {path: tool, chmod: u=rx}
- file: {path: m.yml, contents: 'db: {keep: 1, list: [1, 2]}'}
- merge: m.yml $data
- exec: cat d/*; echo; stat -c %a d/*; stat -c %A tool | cut -c-4; cat m.yml",
    );
    assert_prints(
        &project,
        "",
        "W $HOME\n640\n-r-x\ndb:\n  keep: 1\n  list:\n  - 3\n  add: true\n",
    );
}

#[test]
fn replace_accepts_rubys_regular_expressions() {
    for (keys, expected) in [
        (r"from: '/^A(\d)$/i', to: '<\1\0\&$1\\$p>'", "<1a1a1$1\\P>\na2 {\n/b }\n"),
        (r"from: '/a2.+{.*}/m', to: /usr", "a1\n/usr\n"),
        (r"from: '/(?m:{.)\/(?<n>\w)/', to: '\k<n>'", "a1\na2 b }\n"),
        (r"from: '/a \d # two/x', to: 7, global: 'true', direction: reverse", "7\n7 {\n/b }\n"),
        (r"from: a, to: '[\0\1]', direction: reverse", "a1\n[a]2 {\n/b }\n"),
        ("from: /b, to: ''", "a1\na2 {\n }\n"),
        ("from: zz, to: x, direction: reverse", "a1\na2 {\n/b }\n"),
    ] {
        let file = format!("params: {{p: P}}\nrun: [replace: {{filename: f, {keys}}}]");
        let project = Project::new(&file).file("f", "a1\na2 {\n/b }\n");
        project.ok();
        assert_eq!(project.read("f"), expected, "{keys}");
    }
}

#[test]
fn hooks_run_with_their_anchor_commands_and_tags_select_the_anchors() {
    let project = Project::new(
        "
run:
- exec: echo plain
- exec: {hook: h, cmd: echo first}
- exec: {hook: h, tag: t, cmd: echo last}
- exec: {hook: g, tag: u, cmd: echo other}
hooks:
  after_h: [exec: {tag: u, hook: inner, cmd: echo after}]
  before_g: [exec: echo before]
  after_inner: [exec: echo never]",
    );
    assert_prints(&project, "", "plain\nfirst\nlast\nafter\nbefore\nother\n")
        .err_has(&["p.yml:10", "`after_inner`"]);
    assert_prints(&project, "--tags t", "last\nafter\n");
    assert_prints(&project, "--skip-tags=t,u", "plain\nfirst\nafter\n");
    assert_prints(&project, "--ignore hooks --tags u", "other\n");
    project.run("p.yml --tags u").code(0).out("before\nother\n");
}

#[test]
fn playbook_called_as_pups_has_the_command_line_of_pups() {
    let project =
        Project::new("templates: [absent]\nparams: {a: 1, b: 2}\nrun: [exec: echo $a $b]");
    let documents = r"(echo '# none'; echo _FILE_SEPERATOR_; cat p.yml; echo ' _FILE_SEPERATOR_ {params: {a: 9, b: ~}, run: [exec: echo two]}')";
    let ran =
        as_pups(&project, &format!("{documents} | pups --quiet --stdin")).code(0).out("9 2\ntwo\n");
    assert_eq!(ran.err, "");
    as_pups(&project, "cp p.yml check; pups check --ignore templates --params b=3")
        .code(0)
        .out("1 3\n");
    assert!(as_pups(&project, "pups").code(0).out.starts_with("Usage: pups"));
    for (script, code) in [
        ("echo 'run: [exec: exit 77]' | pups --stdin", 77),
        ("echo 'run: [exec: no-such-program]' | pups --stdin", 1),
        ("echo 'run: [exec: no-such-program;]' | pups --stdin", 127),
        ("echo 'run: [' | pups --stdin", 1),
        ("pups absent.yml", 1),
        ("pups --odd p.yml", 1),
    ] {
        as_pups(&project, script).code(code).out("");
    }
}

#[test]
fn templates_are_merged_and_docker_run_arguments_are_generated() {
    let project = Project::new("")
        .file(
            "templates/a.yml",
            "env: {A: template, EMPTY: , B: \"é$\\n\"}\nexpose: [90]\nrun: [exec: exit 1]",
        )
        .file(
            "containers/web.yml",
            "templates: [templates/a.yml]
env: {A: x y}
labels: {name: '{{config}}', none: }
expose: ['80:80', 22:22]
links: [link: {name: db, alias: data}]
volumes: [volume: {host: /h, guest: /g}]",
        );
    project
        .run("containers/web.yml -- --gen-docker-run-args")
        .code(0)
        .out("--env LANG=en_US.UTF-8 --env A=x\\ y --env B=\\é\\$'\n' --expose 90 --publish 80:80 --expose 80520 --label name=web --label none='' --link db:data --volume /h:/g")
        .err_has(&["web.yml:4: to Ruby, `22:22` is the number 80520"]);
    project.run("containers/web.yml -- --on-host").code(1).err_has(&["containers/web.yml:1"]);
    project.write("templates/a.yml", "\nrun: [copy: x]");
    project
        .run("containers/web.yml -- --on-host")
        .code(3)
        .err_has(&["templates/a.yml:2: there is no command `copy`"]);
}

#[test]
fn an_invalid_pups_command_is_reported_before_anything_runs() {
    for (item, message) in [
        ("echo", "no command"),
        ("file: {contents: x}", "`path` is missing"),
        ("file: {path: [a]}", "`path` is no text"),
        ("merge: a.yml", "names no file and param"),
        ("merge: a.yml $absent", "`absent` is no mapping"),
        ("replace: {filename: f, from: '/#{1}/', to: x}", "Ruby code"),
        ("replace: {filename: f, from: '/(/', to: x}", "not a regular expression"),
        ("exec: {cmd: x, background: true, stop_signal: ODD}", "ODD"),
        ("exec: *absent", "anchor"),
    ] {
        Project::new(&format!("run:\n- exec: echo ran\n- {item}\n"))
            .fails(3)
            .out("")
            .err_has(&["p.yml:3", message]);
    }
}

#[test]
fn the_policy_applies_to_the_pups_importer_and_its_steps() {
    let project = Project::new("run: [exec: echo ran]");
    project.under("host_steps: false").code(5).out("");
    project.under("plugins: {max: {}}").code(5).out("");
    project
        .under("plugins: {max: {}, max_for: {'bundled:pups': {read: [.], env: ['*']}}}")
        .code(0)
        .out("ran\n");
}

#[test]
fn the_pups_example_is_provisioned_committed_and_migrated_later() {
    let project = need!(DockerProject::new());
    let file = repository("examples/pups/app.yml");
    let stage = |flags: &str| {
        project.sh(&format!("$PLAYBOOK '{}' -- {flags} --commit NAME; docker run --rm NAME /usr/local/bin/show-site", file.display()))
    };
    assert_eq!(stage("--image BASE --skip-tags migrate"), "<h1>Field notes</h1>\n");
    assert_eq!(stage("--image NAME --tags migrate"), "<h1>Field notes</h1>\napp is migrated\n");
    project.left_nothing();
}

#[test]
fn a_file_that_makes_pups_raise_an_error_stops_the_run() {
    let refused = |file: &str, code, message: &str| {
        let project = Project::new(file);
        project.fails(code).err_has(&[message]);
        assert!(!project.has("ran") && !project.has("$home"), "{file}");
    };
    refused("params: {a: {b: 1}}\nrun:\n- merge: $home/db.yml $a", 3, "no param `home`");
    refused(
        "run:\n- exec: {cmd: /no/such/server, background: true}\n- exec: touch ran",
        1,
        "no program /no/such/server",
    );
    refused("run:\n- exec:\u{a0}touch ran", 3, "no-break space");
}

#[test]
fn a_path_with_a_dollar_and_a_replace_with_no_match_work_as_in_pups() {
    let project = Project::new(
        "run:\n- file: {path: $odd, contents: a}\n- replace: {filename: $odd, from: b, to: c}",
    );
    project.ok();
    assert_eq!(project.read("$odd"), "a");
}
