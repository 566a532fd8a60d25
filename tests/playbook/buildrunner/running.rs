//! Tests of Buildrunner's `run`, with its services, files and caches.

use indoc::indoc;

use super::{Build, buildrunner};
use crate::support::docker::Image;

#[test]
fn commands_share_a_container_and_a_fresh_copy_of_the_source() {
    let build = need!(Build::new(indoc! {r#"
        steps:
          first step:
            run:
              image: @base
              hostname: box
              env: {FLAG: yes, VERSION: 3.10, LITERAL: "${{ '{{' }} 1 }}"}
              provisioners: {shell: [sub/set up.sh, "it's"]}
              cmds: [cd /tmp; export GONE=1, 'echo $PWD $GONE $(cat /tmp/made)', "find . -type f -not -path './.git/*' | sort"]
              cmd: echo $BUILDRUNNER_STEP_NAME $(hostname) $FLAG $VERSION "$LITERAL" $ARTIFACTORY_KEY; rm a.txt; chown 9 /tmp/made
          second:
            run: {image: @base, user: '7:8', cwd: /tmp/new, cmd: 'echo $(id -u) $(id -g) $PWD; cat /source/a.txt; ! touch /artifacts/x'}
          tolerated:
            run: {image: @base, xfail: true, cmds: [exit 3, echo never]}
          misconfigured:
            run: {image: @base, xfail: true, files: {..: /up}, cmd: echo never}
          unknown alias:
            run: {image: @base, xfail: true, files: {maven.settings: /m}, cmd: echo never}
          image:
            build: {dockerfile: "FROM @base\nENTRYPOINT [\"echo\", \"own\"]\nCMD [\"command\"]"}
            run: {}
          failing:
            run: {image: @base, cmds: [exit 9, echo never]}
          after:
            run: {image: @base, cmd: echo never}
    "#}));
    let build = build.with(|project| project.env("ARTIFACTORY_KEY", "passed"));
    build
        .add("a.txt", "A\n")
        .add("sub/set up.sh", "echo \"$1\" >/tmp/made")
        .add("sub/deep/x.o", "")
        .add("logs/kept", "");
    build.add(".buildignore", "*.o\n*.y*ml\n.b[!x]ildignore\nlogs/\n");
    let run = build
        .run_local("--cleanup-images")
        .code(1)
        .err_has(&[".buildignore:4: `logs/` matches nothing", "+ exit 9"]);
    let expected = "first step box True 3.10 ${{ 1 }} passed\n/source it's\n./logs/kept\n./sub/set up.sh\n7 8 /tmp/new\nA\nown command\n";
    assert_eq!(run.out, expected, "{}", run.err);
    build.left_nothing();
}

#[test]
fn a_missing_image_exits_with_code_78() {
    let port = crate::support::free_port();
    let build = need!(Build::new(&format!(
        "steps: {{one: {{run: {{image: '127.0.0.1:{port}/none', cmd: a}}}}}}"
    )));
    buildrunner(&build, "").code(78);
}

#[test]
fn services_are_awaited_and_share_names_volumes_and_the_source() {
    let build = need!(Build::new(indoc! {"
        steps:
          test:
            run:
              image: @base
              services:
                store:
                  build: {dockerfile: \"FROM @base\\nVOLUME /data\"}
                  provisioners: {shell: fill.sh}
                web:
                  image: @base
                  hostname: front
                  cwd: /source
                  volumes_from: ['store:ro']
                  env: {WORD: served}
                  cmd: echo $WORD $BUILDRUNNER_STEP_NAME $(cat /data/filled) >page; httpd -p 80; sleep 1; httpd -p 81
                  wait_for: [80, {port: 81, timeout: 60}]
              extra_hosts: {www.example: web, fixed.example: 127.0.0.9}
              volumes_from: [store]
              cmds:
              - for host in web front www.example; do wget -qO- http://$host:81/page; done
              - cat page; touch /data/more; grep -c 127.0.0.9 /etc/hosts
    "}));
    build.add("fill.sh", "sleep 1; echo full >/data/filled");
    build
        .run_local("--cleanup-images")
        .code(0)
        .out(&format!("{}1\n", "served test full\n".repeat(4)));

    build.add("buildrunner.yaml", "steps: {a: {run: {image: @base, cmd: b, services: {db: {image: @base, cmd: echo broken; exit 4, wait_for: [1]}}}}}");
    build.run_local("").code(1).err_has(&["the service `db`", "broken"]);
    build.left_nothing();
}

#[test]
fn mounted_files_come_from_the_source_folder_or_from_an_alias() {
    let build = need!(Build::new(indoc! {"
        steps:
          one:
            run:
              image: @base
              files: {settings: /etc/settings, inline: /etc/inline, out: '/out:rw', a.txt: /a}
              cmd: cat /etc/settings /a; cat /etc/inline >/out/copy; ! echo >>/a
    "}));
    build.add("../home/.buildrunner.yaml", "{temp-dir: ../scratch, local-files: {settings: ~/.m2, inline: \"user=me\\npassword=hush\\n\"}}");
    build.add("../home/.m2", "home\n").add("a.txt", "a\n").add("out/.keep", "");
    build.run_local("").code(0).out("home\na\n");
    assert_eq!(
        (build.read("out/copy"), build.shell("ls ../scratch")),
        ("user=me\npassword=hush\n".into(), String::new())
    );
    assert!(!build.run("import buildrunner.yaml").code(0).out.contains("hush"));

    build.shell("rm a.txt; ln -s ../home/.m2 a.txt");
    build.run_local("").code(78).err_has(&["`a.txt` of `files` leads out"]);
}

#[test]
fn caches_are_found_by_key_prefix_and_saved_after_a_success() {
    let build = need!(Build::new(indoc! {"
        steps:
          one:
            run:
              image: @base
              caches:
                /new: ['deps-{{ BUILDRUNNER_BUILD_NUMBER }}', deps-]
                old: /old
              cmd: for cache in /new /old; do echo $BUILDRUNNER_BUILD_NUMBER >>$cache/seen; xargs <$cache/seen; done; test $BUILDRUNNER_BUILD_NUMBER != 2
    "}));
    build.run_local("-n 1").code(0).out("1\n1\n");
    build.run_local("-n 2").code(1);
    build.run_local("-n 3").code(0).out("1 3\n1 3\n");
    assert_eq!(
        build.shell("cd ~/.buildrunner/caches; ls *.tar"),
        "deps-1.tar\ndeps-3.tar\nproject-old.tar\n"
    );
    build.run_local("-n 4 --clean-cache").code(0).out("4\n4\n");
}

#[test]
fn the_engines_socket_is_mounted_only_if_the_policy_allows() {
    let build = need!(Build::new(""));
    let image = Image::with_programs(&build, "docker");
    let steps = indoc! {"
        steps:
          one:
            run:
              image: IMAGE
              containers: [@own-inner]
              cmds:
              - test -S /dockerdaemon/docker.sock
              - docker create --name @own-inner @base true >/dev/null
              - docker inspect -f {% raw %}'{{.Config.Labels.team}}'{% endraw %} $BUILDRUNNER_BUILD_CONTAINER
    "};
    build.add("buildrunner.yaml", &steps.replace("IMAGE", &image.name)).add(".buildignore", "root");
    build
        .run_local("--container-labels team=red")
        .code(0)
        .out("red\n")
        .err_has(&["WARN The Docker socket"]);
    assert_eq!(build.sh("docker ps -aq --filter name=NAME-inner"), "");

    build.add("../config/playbook/policy.yml", "docker: {privileged: false}");
    build.run_local("").code(1).err_has(&["socket"]).err_lacks("+ docker create");
}

#[test]
fn a_container_whose_commands_do_not_mention_docker_gets_the_socket_only_by_the_flag() {
    let build = need!(Build::new(indoc! {"
        steps:
          one:
            run:
              image: @base
              cmd: ls /*daemon 2>/dev/null || echo none
    "}));
    build.run_local("").code(0).out("none\n").err_lacks("socket");
    build.run_local("--docker-socket").code(0).out("docker.sock\n");
}

#[test]
fn the_ssh_agent_has_only_the_keys_that_the_step_names() {
    let build = need!(Build::new(""));
    let image = Image::with_programs(&build, "ssh-add");
    build.shell("cd; for key in file inline other; do ssh-keygen -qt ed25519 -C $key -N \"$([ $key != file ] || echo sesame)\" -f $key; done");
    let inline = serde_json::to_string(&build.read("../home/inline")).unwrap();
    build.add(
        "../home/.buildrunner.yaml",
        &format!("ssh-keys: [{{file: $HOME/file, password: sesame, aliases: [a]}}, {{key: {inline}, aliases: [b]}}, {{file: ~/other, aliases: [c]}}]"),
    );
    let run = format!(
        "{{image: {}, user: '7', ssh-keys: [a, b], cmd: ssh-add -l | cut -d' ' -f3}}",
        image.name
    );
    build
        .add("buildrunner.yaml", &format!("steps: {{one: {{run: {run}}}}}"))
        .add(".buildignore", "root");
    build.run_local("").code(0).out("file\ninline\n");
    let printed = build.run("import buildrunner.yaml").code(0).out;
    assert!(!printed.contains("sesame") && !printed.contains("PRIVATE"), "{printed}");
}
