//! Tests of `sys_build`, with BuildKit and with the classic builder, and of `sys_rmi`.

use indoc::indoc;
use nix::sys::signal::Signal;

use crate::support::docker::Image;
use crate::support::docker_project::DockerProject;
use crate::support::registry::Registry;
use crate::support::{Running, eventually, installed};

const BUILD: &str = "action: sys_build, image: NAME, network: none";

fn with_each_builder(test: impl Fn(&DockerProject)) {
    for buildkit in ["1", "0"] {
        test(&need!(DockerProject::new()).with(|project| project.env("DOCKER_BUILDKIT", buildkit)));
    }
}

#[test]
fn build_parameters_reach_the_builder_and_the_result_names_the_image() {
    with_each_builder(|project| {
        project.put("other/Buildfile", "\u{FEFF}FROM BASE AS one\r\nARG V\r\nARG HOME\r\nCOPY . /c\r\nRUN echo $V $HOME $(grep -c 192.0.2.1 /etc/hosts) >/v\r\nFROM one\r\nRUN false\r\n");
        project
            .put("app/a", "old")
            .put("app/kept", "")
            .put("x/a", "new")
            .put("x/1.h", "")
            .put("x/2.h", "")
            .put("x/tree/deep/f", "");
        project.steps(indoc! {"
            - id: b
              action: sys_build
              image: NAME:1
              context: app
              dockerfile: other/Buildfile
              target: one
              args: [V=3.10, HOME]
              labels: {a: b & c}
              extra_hosts: {far: 192.0.2.1}
              inject: {x/a: ., x/*.h: include, x/tree: renamed}
            - run: cat /v /c/a; cd /c; find . -type f | sort
              docker: ${{ steps.b.image }}
            - run: echo ${{ steps.b.id }}
        "});
        let out = project.ok().err_has(&["RUN echo"]).out;
        let (home, id) =
            (std::env::var("HOME").unwrap(), project.sh("docker inspect -f '{{.Id}}' NAME:1"));
        assert_eq!(
            out,
            format!(
                "3.10 {home} 1\nnew./a\n./include/1.h\n./include/2.h\n./kept\n./renamed/deep/f\n{id}"
            )
        );
        assert_eq!(project.sh("docker inspect -f '{{.Config.Labels.a}}' NAME:1"), "b & c\n");
        assert!(project.run("p.yml -q").code(0).err.is_empty());
        assert_eq!(project.sh("docker inspect -f '{{.Id}}' NAME:1"), id);
        project.put("x/a", "NEW");
        assert!(project.ok().out.contains("NEW./a"));
    });
}

#[test]
fn the_build_context_has_the_files_that_docker_build_would_send() {
    with_each_builder(|project| {
        project.sh("mkdir -p c/{a/b/c,d,keep/in,empty,x.log,'s p'}; cd c
            touch {.,a,a/b,a/b/c,d,keep,keep/in,'s p'}/{f.md,g.log,README.md,t1,tmp,'#x','a+b'} x.log/in
            ln -s a/b link; ln -s /etc/passwd out; chmod 750 d d/t1; chmod 755 t1");
        project.put("Dockerfile", "FROM BASE\nCOPY . /c\n");
        for rules in [
            "*.md\n!README.md\n#x\n/d/\nt?",
            "**/*.log\n a/** \n!a/b/c/f.md\n*/tmp\n./s p/../keep/in",
            "\u{FEFF}*\r\n!keep\r\nkeep/**/t[0-9m]*\r\n!a+b\r\n!.dockerignore\r\n",
            "a\n!a/b\na/b/c\n\\#x\n**/[^f]*.md\n.dockerignore",
        ] {
            project.write("c/.dockerignore", rules);
            project.step(&format!("{BUILD}, context: c, dockerfile: Dockerfile"), 0);
            project.sh("cp Dockerfile c/Dockerfile; DOCKER_BUILDKIT=0 docker build --no-cache -qt NAME:peer c; rm c/Dockerfile");
            let list = |image| {
                project.sh(&format!("docker run --rm --network none {image} find /c -exec stat -c '%A %u %N' {{}} + | grep -v 'Dockerfile\\|dockerignore' | sort"))
            };
            assert_eq!(list("NAME"), list("NAME:peer"), "{rules}");
        }
        project.put("Dockerfile.dockerignore", "*\n!t1");
        project.step(&format!("{BUILD}, context: c, dockerfile: Dockerfile"), 0);
        assert_eq!(project.sh("docker run --rm --network none NAME ls -A /c"), "t1\n");
        project.put("Dockerfile.dockerignore", "ok\n[a");
        project
            .step(&format!("{BUILD}, context: c, dockerfile: Dockerfile"), 3)
            .err_has(&["Dockerfile.dockerignore:2"]);
    });
}

#[test]
fn classic_builds_succeed_while_images_of_the_same_parent_are_removed() {
    let project = need!(DockerProject::new()).with(|project| project.env("DOCKER_BUILDKIT", "0"));
    project.steps(indoc! {r#"
        - matrix: {n: '${{ range(24) | list }}'}
          steps:
          - action: sys_build
            image: NAME:${{ n }}
            network: none
            inline: "FROM BASE\nLABEL n=NAME-${{ n }}"
          - {action: sys_rmi, image: 'NAME:${{ n }}'}
    "#});
    project.run("p.yml -j 4").code(0).err_has(&["48 ok"]);
}

#[test]
fn a_build_copies_a_file_through_a_link_and_by_a_glob() {
    with_each_builder(|project| {
        project
            .sh("mkdir -p real/in other; echo 1 >real/in/f; echo 2 >other/g.txt; ln -s real link");
        for (source, text) in [("link/in/f", "1\n"), ("oth*/*.txt", "2\n"), ("./real/in/f", "1\n")]
        {
            project.step(
                &format!(
                    "{BUILD}, inline: \"FROM scratch\\nCOPY {source} /got\", extract: {{/got: got}}"
                ),
                0,
            );
            assert_eq!(project.read("got"), text);
        }
    });
}

#[test]
fn the_build_log_is_live_and_an_interrupt_or_a_timeout_stops_the_build() {
    with_each_builder(|project| {
        project
            .step(
                &format!("{BUILD}, inline: \"FROM BASE\\nRUN echo the-$((1))st reason; exit 7\""),
                4,
            )
            .errors(1)
            .err_has(&["the-1st reason", "its log ends", "7"]);
        project.step(&format!("{BUILD}, inline: FORM BASE"), 4).err_has(&["FORM"]);
        let slow =
            format!("{BUILD}, inline: \"FROM BASE\\nRUN echo up-$((2)); yes NAME | sleep 600\"");
        let running = project.steps(&format!("- {{{slow}}}")).start("p.yml");
        eventually("a live log", || running.so_far().err.contains("up-2"));
        running.signal(Signal::SIGINT);
        running.wait().code(130).out("");
        project.step(&format!("{slow}, timeout: 2s"), 4).err_has(&["timed out"]);
        eventually("the end of the build", || {
            project.sh("pgrep -f '^yes NAME' || true").is_empty()
        });
        assert_eq!(project.sh("docker images -q NAME"), "");
    });
}

#[test]
fn build_secrets_and_the_ssh_agent_leave_no_trace_in_the_image() {
    need!(installed("ssh-agent"));
    let project = need!(DockerProject::new());
    let (base, socket) = (Image::with_programs(&project, "ssh-add"), project.path("../agent"));
    let mut command = project.command("ssh-agent");
    command.arg("-D").arg("-a").arg(&socket);
    let _agent = Running::start(command);
    eventually("an agent", || socket.exists());
    let project = project
        .with(|project| project.env("SSH_AUTH_SOCK", &socket).env("TOKEN", "never-in-a-layer"));
    project.sh("ssh-keygen -qt ed25519 -N '' -C the-key -f ../key; ssh-add ../key");
    project.put("Dockerfile", &format!("FROM {}\nRUN --mount=type=secret,id=t --mount=type=ssh echo got $(cat /run/secrets/t) $(ssh-add -l)", base.name));
    let playbook = |keys: &str| {
        project.put(
            "p.yml",
            &format!(
                "secrets: {{t: {{env: TOKEN}}}}\nsteps: [{{{BUILD}, no_cache: true, {keys}}}]"
            ),
        )
    };
    playbook("ssh_agent: true, build_secrets: {t: '${{ secrets.t }}'}")
        .ok()
        .err_has(&["got ***", "the-key"])
        .err_lacks("never-in");
    assert_eq!(project.sh("(docker save NAME; docker history --no-trunc NAME; cat ../state/*/*/*/*) | grep -ac 'never-in-a\\|ssh_agent[.]0' || true"), "0\n");
    assert!(project.sh("! DOCKER_BUILDKIT=0 $PLAYBOOK p.yml 2>&1").contains("need BuildKit"));
    playbook("args: {A: '${{ secrets.t }}'}").fails(3).err_has(&["a secret cannot be used here"]);
}

#[test]
fn extract_needs_no_shell_keeps_modes_and_stays_inside() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", indoc! {"
        FROM BASE AS made
        RUN mkdir -p /o/d/sub; cd /o/d; echo x >run; chmod 4751 run; ln run hard; chmod 750 sub; ln -s ../run sub/in; ln -s /etc/passwd out; ln -s d/sub ../via; ln -s via/in ../link
        FROM scratch
        COPY --from=made /o /
    "});
    project.sh("mkdir -p tree outside; touch tree/mine; ln -s ../outside tree/sub");
    for _ in 0..2 {
        project.step(
            "action: sys_build, network: none, extract: {/d: tree, /link: new/file, /d/run: into/, /via/in: new/far}",
            0,
        )
        .err_has(&["Leaving out the link", "tree/out"]);
    }
    assert_eq!(
        project.sh("find tree new into outside -mindepth 1 -printf '%p %y %m\\n' | grep -v mine | sort; cat tree/mine tree/sub/in"),
        "into/run f 751\nnew/far f 751\nnew/file f 751\ntree/hard f 751\ntree/run f 751\ntree/sub d 750\ntree/sub/in l 777\nx\n"
    );
    project
        .step(&format!("{BUILD}, extract: {{/absent: x}}"), 4)
        .err_has(&["/absent", "no such file"]);
    project.left_nothing();
}

#[test]
fn extract_replaces_its_own_files_and_keeps_the_user_s() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", "FROM scratch\nCOPY in /d/a\nCOPY in /d/b\n");
    let extract = |version: &str, before: &str| {
        project.sh(&format!("echo {version} >in; {before}"));
        project.step("action: sys_build, extract: {/d: out, /d/a: one}", 0);
        project.sh("grep -r . out one* | LC_ALL=C sort | xargs")
    };
    assert_eq!(
        extract("1", "mkdir out; echo mine >out/a; echo 1 >out/b; echo mine >one"),
        "one.~1~:mine one:1 out/a.~1~:mine out/a:1 out/b:1\n"
    );
    assert_eq!(extract("2", "rm one.~1~"), "one:2 out/a.~1~:mine out/a:2 out/b:2\n");
    assert_eq!(
        extract("3", "echo edited >out/a"),
        "one:3 out/a.~1~:mine out/a.~2~:edited out/a:3 out/b:3\n"
    );
}

#[test]
fn squash_drops_deleted_files_and_keeps_the_configuration() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", indoc! {r#"
        FROM BASE
        RUN echo deleted-$((1))-later >/gone; mkdir /data; echo kept >/data/f; chown 7:8 /data/f; chmod 4750 /data/f
        RUN rm /gone
        ENV A="b c"
        LABEL l=1
        USER 7
        WORKDIR /data
        EXPOSE 80 53/udp
        VOLUME /data
        STOPSIGNAL SIGINT
        HEALTHCHECK --interval=7s CMD true
        SHELL ["/bin/ash", "-c"]
        ONBUILD RUN true
        ENTRYPOINT ["stat", "-c"]
        CMD ["%u:%g %a", "f"]
    "#});
    project
        .steps(&format!(
            "- {{{BUILD}, squash: true}}\n- {{action: sys_build, image: 'NAME:whole'}}"
        ))
        .ok();
    let traces = |image| project.count_matches_in(image, "deleted-1-later");
    assert_eq!([traces("NAME:latest"), traces("NAME:whole")], ["0\n", "1\n"]);
    let inspect =
        |image, format| project.sh(&format!("docker inspect -f '{{{{{format}}}}}' {image}"));
    assert_eq!(inspect("NAME", "json .Config"), inspect("NAME:whole", "json .Config"));
    assert_eq!(inspect("NAME", "len .RootFS.Layers"), "1\n");
    assert_eq!(project.files_of("NAME"), project.files_of("NAME:whole"));
    assert_eq!(project.sh("docker run --rm --network none NAME"), "7:8 4750\n");
    let id = inspect("NAME", ".Id");
    project.ok();
    project.left_nothing();
    assert_eq!(inspect("NAME", ".Id"), id);
}

#[test]
fn sys_build_imports_a_saved_image_or_a_file_system_archive() {
    let project = need!(DockerProject::new());
    project.sh("docker save BASE >saved.tar; gzip -k saved.tar; id=$(docker create BASE x); docker export $id >root.tar; docker rm $id; gzip -k root.tar");
    for (file, label) in
        [("saved.tar", "1"), ("root.tar", "0"), ("saved.tar.gz", "1"), ("root.tar.gz", "0")]
    {
        project.steps(&format!("- {{action: sys_build, image: NAME, import: {file}}}\n- {{run: echo ran, docker: NAME}}")).ok().out("ran\n");
        assert_eq!(
            project
                .sh("docker inspect -f '{{len .Config.Labels}}' NAME; docker rmi NAME >/dev/null")
                .trim(),
            label
        );
    }
    project.step("action: sys_build, image: NAME, import: p.yml", 1).err_has(&["cannot import"]);
}

#[test]
fn a_build_pulls_a_private_base_image_and_its_cache_from_a_registry() {
    let registry = need!(Registry::start());
    with_each_builder(|project| {
        let base = format!("{}/NAME", registry.address);
        project.write(
            "../docker/config.json",
            crate::support::registry::stored_login(
                &registry.address,
                crate::support::registry::PASSWORD,
            ),
        );
        project.steps(&format!(
            "- {{action: sys_build, image: '{base}', inline: \"FROM BASE\\nRUN echo NAME >/f\", args: {{BUILDKIT_INLINE_CACHE: 1}}}}\n- {{action: sys_push, image: '{base}'}}"
        ));
        project.sh(&format!("DOCKER_CONFIG=../docker $PLAYBOOK p.yml; docker rmi {base}"));
        let build =
            format!("{BUILD}, inline: \"FROM {base}\\nRUN cat /f\", cache_from: ['{base}']");
        project.step(&format!("{build}, pull: never"), 1).err_has(&["`pull` is `never`"]);
        project.step(&format!("{build}, pull: always"), 4);
        let log = project.sh("DOCKER_CONFIG=../docker $PLAYBOOK p.yml 2>&1 && echo succeeded || :");
        assert!(log.contains(&format!(" {}\n", project.name)), "{log}");
        assert!(log.ends_with("succeeded\n"), "{log}");
    });
}

#[test]
fn resource_limits_select_the_classic_builder_and_apply_to_the_build() {
    let project = need!(DockerProject::new());
    project.put("Dockerfile", "FROM BASE\nRUN cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes; nproc");
    project.step(&format!("{BUILD}, no_cache: true, memory: 3GiB, cpuset: '0'"), 0).err_has(&[
        "classic builder",
        "3221225472",
        "INFO 1\n",
    ]);
}

#[test]
fn a_step_that_uses_a_rebuilt_image_runs_again() {
    let project = need!(DockerProject::new());
    project.put("app/Dockerfile", "FROM BASE\nCOPY f /").put("app/f", "1\n").put("in", "");
    project.steps(&format!(
        "- {{{BUILD}, context: app}}
- {{action: sys_build, image: 'NAME:2', inline: FROM NAME, sources: in}}
- {{run: cat /f, docker: 'NAME:2', sources: in}}"
    ));
    project.ok().out("1\n");
    project.run("p.yml --resume").code(0).out("").err_lacks("Built");
    project.put("app/f", "2\n");
    assert_eq!(
        project
            .run("plan p.yml --resume")
            .code(0)
            .out
            .matches("an earlier step may change")
            .count(),
        2
    );
    project.run("p.yml --resume").code(0).out("2\n");
    project.sh("docker rmi NAME:2");
    project.ok().out("");
    assert_ne!(project.sh("docker images -q NAME:2"), "");
}

#[test]
fn an_invalid_image_or_deploy_parameter_is_refused_before_any_step() {
    let project = need!(DockerProject::new());
    for (keys, message) in [
        ("action: sys_build, image: A", "lower case"),
        ("action: sys_build, image: a@sha256:12", "no image can be given"),
        ("action: sys_build, inline: a, dockerfile: b", "not both"),
        ("action: sys_build, import: a, args: {a: b}", "no effect"),
        ("action: sys_build, inject: {a: ../b}", "not inside the context"),
        ("action: sys_build, extract: {a: b}", "/PATH/IN/IMAGE"),
        ("action: sys_build, contxt: a", "did you mean `context`"),
        ("action: sys_build, cwd: a", "would do nothing"),
        ("action: sys_push, image: [a, b]", "`to`"),
        ("action: sys_deploy, service: a", "needs a `container`"),
        ("action: sys_deploy, service: a/b, container: a", "container's name"),
        ("action: sys_deploy, service: a, container: {image: a, restart: often}", "unless-stopped"),
        ("action: sys_deploy, service: a, container: {image: a, gui: true}", "only for a step"),
        ("run: a, docker: {image: a, commit: {image: b, expose: [http]}}", "not a port"),
        ("run: a, docker: {image: a, caches: {/a: k, /b: k}}", "two caches"),
        ("run: a, docker: {image: a, workspace: {ignore: [a]}}", "mode: copy"),
    ] {
        project
            .steps(&format!("- run: echo ran\n- {{{keys}}}"))
            .fails(3)
            .out("")
            .errors(1)
            .err_has(&["p.yml:3", message]);
    }
    for (keys, message) in [
        ("context: absent", "is no folder"),
        ("context: .", "no Dockerfile"),
        ("inline: FROM a, inject: {'*.no': .}", "matches nothing"),
    ] {
        project.step(&format!("{BUILD}, {keys}"), 3).err_has(&[message]);
    }
}

#[test]
fn sys_rmi_removes_images_by_name_and_can_keep_the_newest() {
    let project = need!(DockerProject::new());
    project
        .steps(
            "- {action: sys_build, image: 'NAME:v1', inline: \"FROM BASE\\nLABEL n=NAME1\"}\n\
         - {action: sys_build, image: 'NAME:v2', inline: \"FROM BASE\\nRUN echo NAME 2\"}\n\
         - {action: sys_build, image: 'NAME:v3', inline: \"FROM BASE\\nRUN echo NAME 3\"}",
        )
        .ok();
    project.sh("docker tag NAME:v3 NAME:v4; docker tag NAME:v3 NAME:other; docker tag NAME:v3 NAME-near:v0");
    let tags = || project.sh("docker images --format '{{.Tag}}' NAME | sort | xargs");
    project.step("action: sys_rmi, image: 'NAME:v*', keep: 2", 0);
    assert_eq!(tags(), "other v2 v3 v4\n");
    let user = project.sh("docker create NAME:v2 true");
    let run = project.steps("- {id: r, action: sys_rmi, image: ['NAME:v*', NAME-absent]}\n- run: echo ${{ steps.r.removed | length }}").run("p.yml");
    project.sh(&format!("docker rm {user}"));
    run.code(0).out("2\n").err_has(&[":v2 stays"]);
    assert_eq!(tags(), "other v2\n");
    assert_eq!(project.sh("docker images -q NAME-near | wc -l"), "1\n");
    project.step("action: sys_rmi, image: '*'", 3).err_has(&["not an image name"]);
}

#[test]
fn only_a_proxy_build_argument_may_hold_a_secret() {
    let project = need!(DockerProject::new()).with(|project| project.env("S", "hush-hush"));
    let with = |name: &str| {
        let step = format!(
            "action: sys_build, image: NAME, args: {{{name}: '${{{{ secrets.s }}}}'}}, inline: \"FROM BASE\\nRUN : NAME; echo ${{#https_proxy}} >/n\""
        );
        project.put("p.yml", &format!("secrets: {{s: {{env: S}}}}\nsteps: [{{{step}}}]"))
    };
    with("other").fails(3).err_has(&["a secret cannot be used here"]);
    let declared =
        with("https_proxy").read("p.yml").replace("\\nRUN", "\\narg a \\\\\\n https_proxy\\nRUN");
    project.put("p.yml", &declared).fails(3).err_has(&["the image's history"]);
    with("https_proxy").ok();
    assert_eq!(
        project.sh("docker run --rm NAME cat /n; docker save NAME | grep -c hush-hush || true"),
        "9\n0\n"
    );
    let folder = project.path("docker");
    let project = project.with(|project| project.env("DOCKER_CONFIG", folder));
    project.put("docker/config.json", r#"{"proxies": {"default": {"noProxy": "a.test"}}}"#);
    project.step("action: sys_build, inline: \"FROM BASE\\nRUN : NAME; test $NO_PROXY$no_proxy = a.testa.test\", image: NAME", 0);
}
