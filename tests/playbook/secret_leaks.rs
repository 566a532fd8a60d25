//! Tests that secrets stay out of images, containers, artifacts and logs, and away from other
//! users.

use indoc::indoc;

use crate::support::docker_project::DockerProject;
use crate::support::engines::OtherEngine;
use crate::support::{Project, free_port};

const SECRET: &str = "hunter2hunter2";
const DECLARED: &str = "secrets: {token: {file: keys/token}}";

fn with_token(steps: &str) -> Result<DockerProject, String> {
    let project = DockerProject::new()?;
    project.put("keys/token", SECRET).put("keys/other", "public\n");
    project.put("p.yml", &format!("{DECLARED}\nsteps:\n{steps}"));
    Ok(project)
}

#[test]
fn a_container_sees_the_file_of_a_secret_only_through_a_volume_that_names_it() {
    for (docker, folder) in [
        ("workspace: ro", "keys"),
        ("workspace: rw", "keys"),
        ("workspace: copy", "keys"),
        ("workspace: {writable: [keys]}", "keys"),
        ("volumes: ['.:/src']", "/src/keys"),
    ] {
        let project = need!(with_token(&format!(
            "- {{run: cat {folder}/*, artifacts: {folder}, docker: {{image: BASE, {docker}}}}}"
        )));
        project.ok().out("public\n");
        assert_eq!(project.sh("find artifacts -type f -printf '%f\\n'"), "other\n", "{docker}");
        assert_eq!(project.read("keys/token"), SECRET);
    }
    let project = need!(with_token(
        "- {run: cat /keys/token, docker: {image: BASE, volumes: ['./keys:/keys']}}"
    ));
    project.ok().out(SECRET);
}

#[test]
fn the_file_of_a_secret_is_not_uploaded_to_another_engine() {
    let other = need!(OtherEngine::start("apart", &[]));
    let docker = format!("{{image: BASE, workspace: rw, host: '{}'}}", other.address());
    let project = need!(with_token(&format!("- {{run: ls keys, docker: {docker}}}")));
    project.ok().out("other\n").err_has(&["uploaded"]);
    assert_eq!(project.read("keys/token"), SECRET);
}

#[test]
fn a_step_that_generates_the_file_of_a_secret_can_write_it() {
    let project = need!(with_token(
        "- {run: echo renewed >keys/token, generates: keys/token, docker: {image: BASE, workspace: rw}}
- run: test ${{ secrets.token }} = renewed"
    ));
    project.ok();
}

#[test]
fn the_file_of_a_secret_stays_out_of_an_image_and_of_artifacts() {
    let project = need!(with_token(
        "- {action: sys_build, image: NAME, context: ., inline: \"FROM scratch\\nCOPY . /\", inject: {'keys/*': more/}}
- {run: ln -s keys/token alias, artifacts: ['*', keys]}"
    ));
    project.ok();
    let files = project.files_of("NAME") + &project.sh("find artifacts");
    assert!(files.contains("more/other") && files.contains("2/keys/other"), "{files}");
    assert!(!files.contains("token") && !files.contains("alias"), "{files}");
}

#[test]
fn the_file_of_a_secret_is_not_saved_as_an_artifact_from_a_volume() {
    let project = need!(with_token(
        "- {id: a, run: test -s /keys/token, artifacts: /keys, docker: {image: BASE, volumes: ['./keys:/keys']}}"
    ));
    project.ok();
    assert_eq!(project.shell("ls artifacts/a/keys"), "other\n");
}

#[test]
fn a_hard_link_to_the_file_of_a_secret_is_withheld_too() {
    let project = need!(with_token(
        "- {run: cat deep/*, docker: BASE}
- {run: cat deep/*, docker: {image: BASE, workspace: copy}}
- {action: sys_build, image: NAME, context: ../outside, inline: \"FROM scratch\\nCOPY . /\"}
- {run: ln keys/token deep/new, artifacts: [deep, 'deep/n*']}"
    ));
    project.sh("mkdir deep; ln keys/* deep; cp -rl deep ../outside");
    project.ok().out("public\npublic\n");
    let files = project.files_of("NAME") + &project.sh("find artifacts");
    assert_eq!(files.matches("other").count(), 2, "{files}");
    assert!(!files.contains("token") && !files.contains("new"), "{files}");
}

#[test]
fn an_env_file_that_sets_the_variable_of_a_secret_is_withheld() {
    let project = Project::new(indoc! {"
        secrets: {token: {env: TOKEN}}
        env_file: [conf/private, conf/public]
        steps: [{run: 'test -n ${{ secrets.token }}', artifacts: conf}]
    "});
    let project = project.file("conf/private", "TOKEN=hunter22").file("conf/public", "A=1");
    project.ok();
    assert_eq!(project.shell("ls artifacts/1/conf"), "public\n");
}

#[test]
fn the_password_and_the_token_of_a_secret_url_are_masked_on_their_own() {
    let project = Project::new(indoc! {r#"
        secrets: {url: {env: URL}}
        steps:
        - run: echo "POST /${U#*//*/}"; echo "${U%@*}" | cut -d':' -f3
          env: {U: "${{ secrets.url }}"}
    "#});
    let url = "https://me:hunter22@chat.example/services/aB3dEf6hIj9kLm2n?wait=true";
    project.env("URL", url).ok().out("POST /services/***?wait=true\n***\n");
}

#[test]
fn short_parts_of_a_secret_are_masked_where_they_are_printed_together() {
    let steps = "- run: echo ${{ secrets.s | split('-') }}\n- run: echo ${{ secrets.s | list }}";
    Project::new(&format!("secrets: {{s: {{env: S}}}}\nsteps:\n{steps}"))
        .env("S", "ab1-cd2-ef3")
        .ok()
        .out("***\n***\n");
}

#[test]
fn a_value_that_is_computed_from_a_secret_is_a_secret() {
    let project = Project::python(
        "#[playbook(f)]\ndef f(ctx): print(ctx.upper, ctx.part, ctx.kind, ctx.host)",
        indoc! {r#"
            secrets: {login: {env: LOGIN}}
            steps:
            - {id: got, run: 'echo login=${{ secrets.login }} >$PLAYBOOK_OUTPUT'}
            - action: f
              upper: ${{ steps.got.login | upper }}
              part: ${{ (secrets.login | split(":"))[1] }}
              short: x${{ secrets.login[4:7] }}
              kind: ${{ "private" if secrets.login else "open" }}
              name: shown
              server: db.example
              host: ${{ [secrets.login, server] | last }}
        "#},
    )
    .env("LOGIN", format!("ada:{SECRET}"));
    project
        .run("p.yml -v --report page.html")
        .code(0)
        .out("*** *** private db.example\n")
        .err_lacks("HUNTER")
        .err_lacks("hun");
    assert!(!project.read("page.html").to_lowercase().contains("hunter"));
    project.write(
        "p.yml",
        "secrets: {login: {env: LOGIN}}\nsteps: [{run: 'echo ${{ secrets.login | upper > 1 }}'}]",
    );
    project.fails(4).err_has(&["no order"]).err_lacks("HUNTER");
}

#[test]
fn values_of_a_dotenv_file_are_hidden_in_logged_contexts_but_not_in_output() {
    let project = Project::python(
        "#[playbook(f)]\ndef f(ctx): print(ctx.get('show') and ctx.url)",
        "plugins: {dotenv: {src: 'bundled:dotenv', allow: {read: [.]}}}
transform: dotenv
steps: [{action: f, url: 'db://${{ KEY }}@host', copy: {of: '${{ KEY | upper }}'}, epochs: 37}]",
    )
    .file(".env", "KEY=wombat");
    let finished = project.run("p.yml -v --report page.html --json events").code(0);
    let shown = finished.err + &project.read("page.html") + &project.read("events");
    assert!(
        shown.contains("epochs: 37") && !shown.to_lowercase().contains("wombat"),
        "{shown:.3000}"
    );
    let context = project.run("context p.yml 1").code(0).out;
    assert!(context.contains("KEY: ") && !context.to_lowercase().contains("wombat"), "{context}");
    assert!(project.run("context p.yml 1 --show-private").code(0).out.contains("KEY: wombat"));
    project.run("p.yml --set show=yes").code(0).out("db://wombat@host\n");
}

#[test]
fn a_new_file_that_holds_a_secret_is_private() {
    let project = Project::new(&format!(
        "{DECLARED}
steps:
- {{action: sys_file, path: text, contents: 'a ${{{{ secrets.token | length }}}}'}}
- {{action: sys_file, path: copy, from: keys/token}}
- {{action: sys_merge, path: merged, data: {{a: '${{{{ secrets.token }}}}'}}}}
- {{action: sys_file, path: chosen, contents: '${{{{ secrets.token }}}}', mode: 640}}
- {{action: sys_file, path: plain, contents: a}}"
    ))
    .file("keys/token", SECRET);
    assert_eq!(
        project.shell(
            "umask 22; $PLAYBOOK -q p.yml; stat -c %a text copy merged chosen plain | xargs"
        ),
        "600 600 600 640 644\n"
    );
}

#[test]
fn a_secret_is_served_only_to_the_same_user() {
    need!(
        nix::unistd::geteuid().is_root().then_some(()).ok_or("only root can ask as another user")
    );
    for (keys, statuses) in [
        ("routes: {/: '${{ secrets.token }}'}", "200 403 "),
        ("routes: {/: '${{ secrets.token }}'}, public: true", "200 200 "),
        ("routes: {/: open}", "200 200 "),
    ] {
        let port = free_port();
        let ask =
            format!("curl -s --noproxy '*' -o /dev/null -w '%{{http_code}} ' 127.0.0.1:{port}");
        let project = Project::new(&format!(
            "{DECLARED}
steps:
- {{action: sys_serve, port: {port}, background: true, {keys}}}
- run: ({ask}; setpriv --reuid 4321 {ask}) >statuses"
        ))
        .file("keys/token", SECRET);
        project.ok();
        assert_eq!(project.read("statuses"), statuses);
    }
}

#[test]
fn a_secret_that_is_missing_or_empty_stops_the_run_before_its_first_step() {
    let using = |source: &str, first: &str, keys: &str| {
        let second = format!("{{run: 'echo ${{{{ secrets.s | length }}}}', {keys}}}");
        Project::new(&format!(
            "secrets: {{s: {{{source}}}}}\nsteps: [{{id: a, run: {first}}}, {second}]"
        ))
        .env("EMPTY", "")
        .file("empty", "\n")
        .file("renew", "printf new >s; printf renewed >empty")
    };
    for source in ["env: UNSET", "env: EMPTY", "file: s", "file: empty"] {
        using(source, "echo first", "")
            .fails(1)
            .out("")
            .err_has(&["the secret `s` cannot be read"]);
        using(source, "echo first", "when: false").ok().err_lacks("the secret");
        using(source, "echo first", "when: status.a == 'failed'")
            .ok()
            .err_has(&["may need the secret"]);
    }
    using("env: EMPTY, allow_empty: true", "echo first", "").ok().out("first\n0\n");
    using("file: s", "sh renew", "").ok().out("3\n");
    using("file: empty", "sh renew", "").file("empty", "stale").ok().out("7\n");
}

#[test]
fn ports_without_an_address_are_published_on_loopback() {
    let project = need!(DockerProject::new());
    let service = "image: BASE, command: sleep 600";
    let finished = project.step(
        &format!("run: 'true', docker: {{image: BASE, ports: ['81', '0.0.0.0::82'], services: {{a: {{{service}, ports: ['83']}}, b: {{{service}, expose: 84, publish_all: true}}}}}}"),
        0,
    );
    let published = finished.err.lines().filter_map(|line| line.split_once("Publishing "));
    let open: Vec<_> = published
        .flat_map(|(_, list)| list.split(", "))
        .map(|port| port.contains("127.0.0.1"))
        .collect();
    assert_eq!(
        (open.len(), open.iter().filter(|is_local| **is_local).count()),
        (4, 3),
        "{}",
        finished.err
    );
}

#[test]
fn a_steps_docker_key_cannot_implicitly_undo_a_default_of_network_none() {
    let under = |network: &str, docker: &str| {
        let top = format!("docker: {{image: a, network: {network}}}\nother: b\nnet: none");
        Project::new(&format!("{top}\nsteps: [{{run: 'true', docker: {docker}}}]"))
            .run("check p.yml")
    };
    let with = |docker: &str| under("none", docker);
    under("'${{ net }}'", "b").code(3).err_has(&["would get a network"]);
    under("'${{ other }}'", "b").code(0);
    for docker in ["b", "{image: b}", "{image: b, network: null}", "'${{ other }}'"] {
        with(docker).code(3).err_has(&["would get a network", "`network: none`", "p.yml:1"]);
    }
    for docker in ["{image: b, network: none}", "{image: b, network: host}", "null"] {
        with(docker).code(0);
    }
}

#[test]
fn git_does_not_inherit_the_variable_of_a_secret() {
    let shim = "#!/bin/sh\necho \"[$API_TOKEN]\" >>calls\nexit 1\n";
    for uses_git in [
        "steps: [{run: 'echo ${{ facts.git }}'}]",
        "include: [\"${{ 'other' if facts.git is defined else 'other' }}.yml\"]\nsteps: []",
    ] {
        let project = Project::new(&format!("secrets: {{token: {{env: API_TOKEN}}}}\n{uses_git}"))
            .file("other.yml", "a: 1")
            .file("bin/git", shim)
            .env("API_TOKEN", SECRET);
        let calls = project
            .shell("chmod +x bin/git; PATH=$PWD/bin:$PATH $PLAYBOOK p.yml >&2; sort -u calls");
        assert_eq!(calls, "[]\n", "{uses_git}");
    }
}

#[test]
fn a_secret_in_a_steps_id_is_masked_in_the_events_and_the_report() {
    let project = Project::new(
        "secrets: {token: {env: API_TOKEN}}\nsteps: [{id: '${{ env.API_TOKEN }}', run: 'true'}]",
    )
    .env("API_TOKEN", SECRET);
    project.run("p.yml --json events --report page.html").code(0);
    for file in ["events", "page.html"] {
        let text = project.read(file);
        assert!(text.contains("\"***\"") && !text.contains(SECRET), "{file}");
    }
}

#[test]
fn an_error_before_the_run_shows_no_part_of_a_secrets_variable() {
    for keys in [
        "action: '${{ env.API_TOKEN }}'",
        "action: '${{ env.API_TOKEN | upper }}'",
        "run: x, needs: ['${{ env.API_TOKEN }}']",
        "run: x, tags: '${{ env.API_TOKEN | int }}'",
        "run: x, whitelist: ['${{ env.API_TOKEN }}']",
        "run: x, timeout: '${{ env.API_TOKEN }}'",
        "run: 'echo ${{ env.API_TOKEN + 1 }}'",
    ] {
        let project =
            Project::new(&format!("secrets: {{token: {{env: API_TOKEN}}}}\nsteps: [{{{keys}}}]"))
                .env("API_TOKEN", format!("{SECRET}{}", "x".repeat(60)));
        for command in ["p.yml", "check p.yml"] {
            project.run(command).code(3).err_lacks("hunter").err_lacks("HUNTER");
        }
    }
}
