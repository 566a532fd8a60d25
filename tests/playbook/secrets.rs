//! Tests of `secrets`: their sources, which steps get them, and masking.

use indoc::{formatdoc, indoc};

use crate::support::Project;
use crate::support::docker::{SHELL, engine};

const SECRET: &str = "hunter2/é \"q\"+Zk9";

fn with_secret(steps: &str) -> Project {
    Project::new(&format!("secrets: {{s: {{env: SOURCE}}}}\nsteps:\n{steps}")).env("SOURCE", SECRET)
}

#[test]
fn each_secret_is_read_once_and_only_if_it_is_used() {
    let project = Project::new(indoc! {"
        secrets:
          a: {env: A}
          b: {file: b.txt}
          c: {run: echo asked >>asked; echo third-secret}
          unused: {run: touch never}
        steps:
        - matrix: {n: [1, 2, 3]}
          run: echo ${{ secrets.a }} ${{ secrets.b }} ${{ secrets.c }} >got
    "})
    .file("b.txt", "second-secret\r\n")
    .env("A", "first-secret");
    for command in ["check", "plan"] {
        project.run(&format!("{command} p.yml")).code(0);
    }
    project.ok().out("");
    assert_eq!(project.read("got"), "first-secret second-secret third-secret\n");
    assert!(project.read("asked") == "asked\n" && !project.has("never"));
}

#[test]
fn an_unreadable_secret_is_reported_with_the_cause() {
    for (source, code, message) in [
        ("env: UNSET", 1, "UNSET is not set"),
        ("file: absent", 1, "absent"),
        ("run: exit 3", 4, "3"),
    ] {
        Project::new(&format!(
            "secrets: {{s: {{{source}}}}}\nsteps: [{{run: 'echo ${{{{ secrets.s }}}}'}}]"
        ))
        .fails(code)
        .errors(1)
        .err_has(&["the secret `s` cannot be read", "p.yml:1", message]);
    }
}

#[test]
fn a_step_gets_only_the_secrets_that_it_names() {
    with_secret("- {run: 'test -n \"$T\" -a -z \"$SOURCE\"', env: {T: '${{ secrets.s }}'}}\n- run: env | cat - $PLAYBOOK_CONTEXT | grep -c hunter || true")
        .ok()
        .out("0\n");
    for (playbook, message) in [
        ("- run: x\ntop: ${{ secrets.s }}", "top"),
        ("- run: echo ${{ secrets }}", "only the secrets that it names"),
        ("- run: echo ${{ secrets['s' ~ ''] }}", "only the secrets that it names"),
        ("- run: echo ${{ env.SOURCE }}", "SOURCE"),
    ] {
        let finished = with_secret(playbook).run("p.yml").err_has(&[message]).out("");
        assert_ne!(finished.status, Some(0));
    }
}

#[test]
fn a_secret_is_refused_where_it_would_be_on_a_command_line() {
    for keys in [
        "run: [echo, '${{ secrets.s }}']",
        "run: 'echo ${{ secrets.s | raw }}'",
        "run: x, name: '${{ secrets.s }}'",
        "run: x, matrix: {a: ['${{ secrets.s }}']}",
        "run: x, docker: {image: a, labels: {a: '${{ own }}'}}, own: '${{ secrets.s }}'",
    ] {
        let project = with_secret(&format!("- run: touch ran\n- {{{keys}}}"));
        project.fails(3).errors(1).err_has(&["a secret cannot"]).err_lacks("hunter");
        assert!(!project.has("ran"), "{keys}");
    }
}

#[test]
fn a_secret_is_masked_however_it_is_split_or_encoded() {
    let code = indoc! {r#"
        import base64, json, os, time, urllib.parse
        #[playbook(f)]
        def f(ctx):
            raw = ctx.s.encode()
            for byte in raw + b"\n":
                os.write(1, bytes([byte]))
                time.sleep(0.005)
            print(ctx.s[:9], flush=True)
            time.sleep(0.05)
            print(ctx.s[9:])
            print(base64.b64encode(raw).decode(), urllib.parse.quote(ctx.s), urllib.parse.quote_plus(ctx.s))
            print(json.dumps(ctx.s), json.dumps(ctx.s, ensure_ascii=False))
            print(base64.b64encode(b"user:" + raw).decode()[7:-3])
            raise ValueError(ctx.s)
    "#};
    let project =
        with_secret("- {action: f, s: '${{ secrets.s }}', whitelist: [f.py]}").file("f.py", code);
    let finished =
        project.run("p.yml -v").code(4).err_has(&["ValueError: ***"]).err_lacks("hunter");
    assert!(
        finished.out.starts_with("***\n***\n***\n*** *** ***\n\"***\" \"***\"\n"),
        "{}",
        finished.out
    );
}

#[test]
fn each_line_of_a_multi_line_secret_is_masked_even_behind_a_prefix() {
    let project = Project::new(indoc! {"
        secrets: {key: {file: key.pem}}
        steps: [{id: a, matrix: {n: [1, 2]}, run: 'printf %s ${{ secrets.key }} | sed s/^/-/'}]
    "})
    .file("key.pem", "MIIEvQIBADANBgkq\nhkiG9w0BAQEFAASC\n");
    let out = project.run("p.yml -j2").code(0).out;
    assert_eq!(out.matches("] -***\n").count(), 4, "{out}");
}

#[test]
fn a_secret_is_never_written_to_disk_and_a_result_that_holds_it_is_not_journaled() {
    let project = with_secret(indoc! {r"
        - id: login
          run: echo ${{ secrets.s }}; echo token=${{ secrets.s }} >$PLAYBOOK_OUTPUT
        - {action: sys_ctxdump, ctxdump: dumps, copy: '${{ steps.login.token }}'}
        - run: >
            test -n ${{ secrets.s }};
            ! cat /proc/[0-9]*/cmdline 2>/dev/null | grep -a 'hunter[2]/'
          sources: [p.yml]
    "});
    project
        .run("p.yml -vv --json events --report page.html")
        .code(0)
        .out("***\n")
        .err_lacks("hunter2");
    assert!(project.shell("cat dumps/*").contains("copy: '***'"));
    assert_eq!(project.shell("grep -rla hunter2 .. || true"), "");
    project.run("p.yml --resume").code(0).out("***\n");
}

#[test]
fn a_transformer_sees_a_secret_masked_and_the_step_gets_its_value() {
    let project = need!(Project::with_probe(indoc! {"
        secrets: {s: {env: SOURCE}}
        plugins: {probe: {src: probe.wasm, config: {do: context}}}
        steps: [{run: 'echo ${{ own }} >got', own: '${{ secrets.s }}', transform: probe}]
    "}));
    let project = project.env("SOURCE", SECRET);
    project.ok();
    assert_eq!(project.read("got"), format!("{SECRET}\n"));
    let require = "{src: 'bundled:require', config: {keys: {own: {choices: ['***']}}}}";
    project.write(
        "p.yml",
        project.read("p.yml").replace("{src: probe.wasm, config: {do: context}}", require),
    );
    project.ok();
    let by_result = "steps: [{id: a, run: 'echo s=${{ secrets.s }} >$PLAYBOOK_OUTPUT'}, {";
    let playbook = project.read("p.yml").replace("own: '${{ secrets.s", "own: '${{ steps.a.s");
    project.write("p.yml", playbook.replace("steps: [{", by_result));
    project.ok();
}

#[test]
fn the_engine_never_sees_a_secret() {
    need!(engine());
    let project = with_secret(&formatdoc! {"
        - run: echo $A $B ${{{{ secrets.s }}}}; until test -e go; do sleep 0.05; done
          env: {{A: '${{{{ secrets.s }}}}'}}
          docker: {{image: {SHELL}, environment: {{B: '${{{{ secrets.s }}}}'}}}}
    "});
    let mut running = project.start("p.yml");
    running.wait_for("*** *** ***\n");
    let id = project.containers("-q").remove(0);
    assert_eq!(
        project.shell(&format!(
            "(docker inspect {id}; docker logs {id}) 2>&1 | grep -c hunter || true"
        )),
        "0\n"
    );
    project.write("go", "");
    running.wait().code(0);
}

#[test]
fn a_secret_that_is_truncated_or_escaped_is_still_masked() {
    let project = with_secret(indoc! {r#"
        - {action: sys_replace, path: p.yml, from: '${{ "x" * 190 }}${{ secrets.s }}', to: '', on_failure: continue}
        - run: echo ${{ secrets.s | tojson }}
        - run: python3 -c 'import os; print([os.environ["S"]])'
          env: {S: '${{ secrets.s }}'}
    "#})
    .env("SOURCE", "hunter2<&>'\"\\ and more");
    project.ok().out("***\n['***']\n").err_has(&["xx***…"]).err_lacks("hunter");
    Project::new(
        "secrets: {s: {run: set -x; echo hunter$((2))}}\nsteps: [{run: ': ${{ secrets.s }}'}]",
    )
    .ok()
    .err_has(&["+ echo ***"])
    .err_lacks("hunter2");
}

#[test]
fn a_result_cannot_carry_a_secret_to_a_command_line() {
    let first = "- {id: a, run: 'printf \"s=%s\\nuser=me\" ${{ secrets.s }} >$PLAYBOOK_OUTPUT'}";
    for keys in [
        "run: [echo, '${{ steps.a.s }}']",
        "run: 'echo ${{ steps.a.s | raw }}'",
        "run: a, docker: {image: a, labels: {a: '${{ steps.a.s }}'}}",
    ] {
        with_secret(&format!("{first}\n- {{{keys}}}"))
            .fails(4)
            .out("")
            .err_has(&["a secret cannot be"]);
    }
    with_secret(&format!("{first}\n- run: [echo, '${{{{ steps.a.user }}}}']")).ok().out("me\n");
}

#[test]
fn a_secret_can_come_from_a_key_of_a_yaml_file_or_from_a_docker_login() {
    let project = Project::new(
        "secrets: {a: {file: v.yml, key: [list, 1, pin]}, b: {login: r.test}, c: {login: other.test}}
steps: [{run: 'echo ${{ secrets.a }} ${{ secrets.b }} [${{ secrets.c }}] | tee got'}]",
    );
    let home = project.path("..");
    let project = project
        .file("v.yml", "base: &b {pin: 00112233}\nlist: [x, {<<: *b}]")
        .file("../.dockercfg", r#"{"https://r.test/v1/": {"auth": "bWU6aHVzaC1odXNo"}}"#)
        .env("HOME", home);
    project.ok().out("*** *** []\n");
    assert_eq!(project.read("got"), "00112233 me:hush-hush []\n");
    project
        .file("v.yml", "list: [near-secret]")
        .fails(1)
        .err_has(&["no text at `list.1.pin`"])
        .err_lacks("near-secret");
}

#[test]
fn a_fork_cannot_pass_a_secret_to_later_steps() {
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
fn an_override_cannot_pass_a_secret_to_every_step() {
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
fn the_bare_name_of_a_secrets_variable_is_refused_in_a_containers_environment() {
    for keys in [
        "run: x, docker: {image: a, environment: [OTHER, SOURCE]}",
        "run: x, docker: {image: a, services: {db: {image: a, environment: [SOURCE]}}}",
        "action: sys_run, container: {image: a, environment: [SOURCE]}",
    ] {
        with_secret(&format!("- run: echo ran\n- {{{keys}}}"))
            .fails(3)
            .out("")
            .err_has(&["passes nothing", "SOURCE: ${{ secrets.s }}"]);
    }
}
