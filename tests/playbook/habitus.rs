//! Tests of the Habitus importer, and of playbook when it is called as `habitus`.

use crate::support::docker::SHELL;
use crate::support::docker_project::DockerProject;
use crate::support::{Project, Running, free_port, repository};

fn build_file(steps: &str) -> String {
    format!("build:\n  version: 2016-03-14\n  steps:\n{steps}")
}

fn images(project: &DockerProject) -> String {
    project
        .sh("docker images --format '{{.Repository}}:{{.Tag}}' | grep NAME | sort")
        .replace(&project.name, "")
}

#[test]
fn the_habitus_example_builds_with_a_secret_and_leaves_one_small_image() {
    let project = need!(DockerProject::new())
        .with(|project| project.env("HABITUS_LICENCE", "hush-hush").env("USER", "you"));
    project.sh(&format!(
        "cp -r '{}' app; sed -i 's|FROM busybox|FROM {SHELL}|; s|example/|NAME-|' app/*",
        repository("examples/habitus").display()
    ));
    let port = free_port();
    let flags = format!("-- -d app --secrets --port {port} --build port={port}");
    let stamp = "built for you with a licence of 9 bytes\n";
    let native = project.run(&format!("import app/build.yml {flags}")).code(0).out;
    assert!(!native.contains("hush-hush"), "{native}");
    project.write("native.yml", native);
    for file in [&format!("app/build.yml {flags}"), "native.yml"] {
        let run = project.run(file).code(0).err_lacks("hush-hush").err_lacks("warning");
        assert!(run.out.ends_with(stamp), "{}", run.out);
        assert_eq!(images(&project), "-stamped:latest\n");
        assert_eq!(project.sh("docker run --rm NAME-stamped"), stamp);
        assert_eq!(project.sh("docker inspect -f '{{len .RootFS.Layers}}' NAME-stamped"), "1\n");
        assert!(!project.files_of("NAME-stamped").contains("scratch") && !project.has("app/stamp"));
    }
    project.left_nothing();
}

#[test]
fn artifacts_keep_their_modes_and_only_new_ones_are_removed() {
    let project = need!(DockerProject::new());
    project
        .put(
            "Dockerfile",
            "FROM BASE\nRUN mkdir -p /o/d && cd /o && touch a 'b ${{ 1 }}' old d/f && chmod 750 a",
        )
        .put("old", "")
        .put(
            "p.yml",
            &build_file(
                "    s: {name: NAME, artifacts: ['/o/a:/new/deep', '/o/b ${{ 1 }}', /o/old, /o/d]}",
            ),
        );
    project.ok();
    assert_eq!(project.sh("ls"), "Dockerfile\nold\np.yml\n");
    project.run("p.yml -- -keep-artifacts").code(0);
    assert_eq!(project.sh("stat -c %a new/deep/a; ls b* d"), "750\nb ${{ 1 }}\n\nd:\nf\n");
}

#[test]
fn a_uid_renames_the_images_and_only_the_lines_that_use_them() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", "FROM BASE AS one\nRUN echo 1 >/f\nFROM one AS two\nRUN echo 2 >/f")
        .put("sub/Other", "FROM BASE AS tool\nRUN echo t >/t\nfrom NAME-a:v1\nCOPY --from=tool /t /t")
        .put(
            "p.yml",
            &build_file(
                "    b: {name: NAME-b, context: sub, dockerfile: Other, depends_on: [a], command: cat /f /t}\n    \
                 a: {name: 'NAME-a:v1', target: one}",
            ),
        );
    project.run("p.yml -- --uid U7").code(0).out("1\nt\n");
    assert_eq!(images(&project), "-b-u7:latest\n");
    project.run("p.yml -- --uid=8 --keep-all").code(0);
    assert_eq!(images(&project), "-a-8:v1\n-b-8:latest\n-b-u7:latest\n");
}

#[test]
fn variables_and_arguments_come_from_the_flags_or_the_environment() {
    let project =
        need!(DockerProject::new()).with(|project| project.env("A", "own").env("B", "own"));
    project.put("Dockerfile", "FROM BASE\nARG x\nARG y\nARG z\nRUN echo $x $y $z >/f").put(
        "p.yml",
        &build_file("    s: {name: NAME, args: {x: '_env(A)-_env(B)', y: 3.10}, command: cat /f, after_build_command: echo after}"),
    );
    project.ok().out("own-own 3.10\n").err_has(&["p.yml:4", "--after-build-commands"]);
    project
        .run("p.yml -- -env A=a=1 --build y=lost --build z=z --after-build-commands=true")
        .code(0)
        .out("a=1- 3.10 z\nafter\n");
}

#[test]
fn a_failing_command_fails_the_run_and_a_failing_cleanup_does_not() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", "FROM BASE\nRUN touch /gone").put(
        "build.yml",
        &build_file(
            "    s: {name: NAME, cleanup: {commands: [ls /nowhere, rm /gone]}, command: ls /gone}",
        ),
    );
    project.run("build.yml").code(4).err_has(&["build.yml:4", "/gone: No such file"]);
    project.run("build.yml -- --no-cleanup").code(0).out("/gone\n");
    assert_eq!(project.sh("ln -s $PLAYBOOK habitus; ./habitus 2>/dev/null || echo $?; mkdir e; cd e; ../habitus -d .. -no-cleanup"), "1\n/gone\n");
    project.left_nothing();
}

#[test]
fn secrets_are_served_only_as_the_flags_allow() {
    let project =
        need!(DockerProject::new()).with(|project| project.env("HABITUS_E", "of-the-env"));
    let port = free_port();
    project.put("key", "line one\nline two\n")
        .put(
            "Dockerfile",
            &format!(
                "FROM BASE\nRUN get() {{ wget -qO- http://${{1}}127.0.0.1:{port}/v1/$2 | md5sum >>/f; }}; \
                 get u:p@ secrets/file/k; get u:p@ secrets/env/e; get u:x@ secrets/file/k"
            ),
        )
        .put(
            "p.yml",
            &build_file("    s: {name: NAME, no_cache: true, command: cat /f, secrets: {k: {type: file, value: key}, e: {type: env, value: E}}}"),
        );
    let flags = format!(
        "p.yml -- --secrets --port {port} --authentication-secret-server --user-secret-server u --password-secret-server p"
    );
    project
        .run(&flags)
        .code(0)
        .out(&project.sh(
            "{ md5sum <key; printf of-the-env | md5sum; : | md5sum; } | sed 's/^/[s_command] /'",
        ))
        .err_has(&["401"]);
    project
        .run(&format!("{flags} --sec-providers env"))
        .code(0)
        .out(&project.sh(
            "{ : | md5sum; printf of-the-env | md5sum; : | md5sum; } | sed 's/^/[s_command] /'",
        ))
        .err_has(&["`k` only with its type in --sec-providers"]);
}

#[test]
fn the_flags_choose_the_engine_and_its_certificates() {
    let project =
        Project::new(&build_file("    s: {name: a}")).env("DOCKER_HOST", "tcp://127.0.0.1:1");
    for (flags, host) in [
        ("--use-tls --certs /c", "https://127.0.0.1:1?certs=/c"),
        ("--host tcp://127.0.0.1:2 --use-tls=false", "http://127.0.0.1:2"),
        ("--host unix:///s --use-tls", "unix:///s"),
    ] {
        let printed = project.run(&format!("import p.yml -- {flags}")).code(0).out;
        assert!(printed.contains(host), "{printed}");
    }
}

#[test]
fn errors_in_a_habitus_file_are_reported_at_their_lines() {
    for (steps, words) in [
        ("    a: {name: a}\n    b: {dockerfile: D}", "p.yml:5: the step `b` has no `name`"),
        ("    a: {name: a}\n    b: {name: a}", "p.yml:5: the step `b` has the `name` of another"),
        (
            "    a: {name: a, depends_on: [c]}",
            "p.yml:4: the step `a` depends on `c`, which is no step",
        ),
        ("    a: {name: a, depends_on: [a]}", "wait for each other"),
        ("    a: {name: a, artifacts: /x}", "`artifacts` that is no list"),
        ("    a: {name: a, secrets: {s: {type: vault}}}", "secret `s` that is not valid"),
        ("    a: {name: Upper}", "p.yml:4"),
    ] {
        Project::new(&build_file(steps)).run("check p.yml").code(3).err_has(&[words]);
    }
    Project::new("build:\n  version: 1\n").fails(3).err_has(&["p.yml:2", "2016-03-14"]);
    let project = Project::new(&build_file("    a: {name: a, colour: red}"));
    project.run("check p.yml").code(0).err_has(&["`colour`"]);
    project.run("p.yml -- --fast").code(3).err_has(&["no flag `--fast`"]);
    let mut alone = project.command("bash");
    alone.args(["-c", "ln -s $PLAYBOOK habitus; ./habitus --version && ./habitus"]);
    let run = Running::start(alone).wait().code(1).err_has(&["there is no build.yml"]);
    assert!(run.out.contains("Habitus"), "{}", run.out);
}
