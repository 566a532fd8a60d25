//! Tests of `docker.commit`, which saves a step's container as an image.

use indoc::indoc;

use crate::support::docker_project::DockerProject;

#[test]
fn a_committed_image_holds_none_of_playbooks_own_files_or_settings() {
    for (user, as_stranger) in [("true", false), ("true", true), ("dynamic", true), ("root", true)]
    {
        let project = need!(DockerProject::new())
            .with(|project| project.env("TOKEN", "never-in-a-layer").file("../code/f.sh", ""));
        project.put(
            "p.yml",
            &format!(
                "secrets: {{t: {{env: TOKEN}}}}
whitelist: [../code/f.sh]
steps:
- run: echo made >/tmp/made; test -n ${{{{ secrets.t }}}}
  docker:
    image: BASE
    commit: NAME
    impersonate: {user}
    volumes: [./p.yml:/mnt/deep/file, .:/tmp/inner/folder]
    caches: {{/var/cache/x: key}}
    tmpfs: [/scratch]
    labels: {{own: label}}
    environment: {{A: '${{{{ secrets.t }}}}'}}"
            ),
        );
        let project =
            project.with(|project| if as_stranger { project.as_stranger() } else { project });
        project.ok();
        assert_eq!(
            project.files_of("NAME").replace("tmp/made\n", ""),
            project.files_of("BASE"),
            "{user}"
        );
        let config = |image| {
            project.sh(&format!("docker inspect -f '{{{{json .Config}}}}' {image} | python3 -c 'import json, sys; print({{k: v for k, v in json.load(sys.stdin).items() if v}})'"))
        };
        assert_eq!(config("NAME"), config("BASE"));
        assert_eq!(
            project.sh("docker run --rm --network none NAME cat /tmp/made /etc/passwd"),
            "made\nroot:x:0:0:root:/root:/bin/sh\n"
        );
        assert_eq!(
            project.count_matches_in(
                "NAME",
                "never-in-a\\|[.]playbook\\|playbook[.]\\|current-ro\\|docker-init"
            ),
            "0\n"
        );
        assert_eq!(project.sh("docker images -aq --filter label=playbook.dir=$PWD"), "");
        project.left_nothing();
    }
}

#[test]
fn a_commit_keeps_deletions_and_users_and_applies_new_settings() {
    let project = need!(DockerProject::new());
    project.steps(indoc! {"
        - run: rm /bin/yes; echo ada:x:7:7::/:sh >>/etc/passwd; mkdir -p /srv /home/ada
          docker:
            image: BASE
            impersonate: root
            commit: {image: NAME, entrypoint: env -u B, cmd: echo $A $(whoami) $PWD, env: {A: a b}, labels: [l=1], expose: [80], user: ada, workdir: /srv}
        - {run: touch /second, docker: {image: NAME, impersonate: root, commit: 'NAME:2'}}
    "}).ok();
    assert_eq!(project.sh("docker run --rm --network none NAME:2"), "a b ada /srv\n");
    assert_eq!(project.sh("docker inspect -f '{{.Config.Labels.l}} {{.Config.ExposedPorts}} {{len .RootFS.Layers}}' NAME:2"), "1 map[80/tcp:{}] 3\n");
    let files = project.files_of("NAME:2");
    assert!(
        files.contains("home/ada/\n")
            && files.contains("second\n")
            && !files.contains("bin/yes\n")
            && !files.contains("home/root"),
        "{files}"
    );
}

#[test]
fn only_a_successful_step_is_committed_and_it_runs_again_if_its_image_is_gone() {
    let project = need!(DockerProject::new());
    project.step("run: 'false', docker: {image: BASE, commit: NAME}", 4);
    assert_eq!(project.sh("docker images -q NAME"), "");
    project
        .steps(indoc! {"
        - {run: echo 1 >/tmp/f, docker: {image: BASE, reuse: true}}
        - {run: echo ran, sources: p.yml, docker: {image: BASE, reuse: true, commit: NAME}}
    "})
        .ok()
        .out("ran\n");
    assert_eq!(project.sh("docker run --rm --network none NAME cat /tmp/f"), "1\n");
    project.ok().out("");
    project.sh("docker rmi NAME");
    project.ok().out("ran\n");
    project.run("p.yml --no-docker --step 2").code(1).out("").err_has(&["no container to save"]);
}

#[test]
fn a_commit_omits_a_mount_point_behind_a_link() {
    let project = need!(DockerProject::new());
    project.steps(indoc! {"
        - {run: mkdir /run /var; ln -s /run /var/run, docker: {image: BASE, commit: NAME}}
        - {run: ls /run, docker: {image: NAME, volumes: [./p.yml:/var/run/x.sock], commit: 'NAME:2'}}
    "}).ok().out("x.sock\n");
    assert_eq!(project.files_of("NAME:2"), project.files_of("NAME:latest"));
}

#[test]
fn a_commit_keeps_a_change_to_a_folder_above_a_mount_point() {
    let project = need!(DockerProject::new());
    project.steps(indoc! {"
        - {run: chown 7:8 /app/data; chmod 775 /etc, docker: {image: BASE, impersonate: root, caches: {/app/data/cache: k}, commit: NAME}}
        - {action: sys_build, image: NAME, inline: FROM NAME, squash: true}
    "}).ok();
    assert_eq!(
        project.sh("docker run --rm --network none NAME stat -c '%u:%g %a' /app/data"),
        "7:8 755\n"
    );
    assert_eq!(
        project.sh("docker run --rm --network none NAME find /app /etc -perm 775 -o -name cache"),
        "/etc\n"
    );
}

#[test]
fn a_committed_image_has_exactly_the_files_of_its_container() {
    let project = need!(DockerProject::new());
    let before = "mkdir -p /a/deep/er /b /c /d /e /keep; cd /; for f in a/deep/er/same b/1 b/2 c/1 d/1 e/1 file gone; do echo old >$f; done; touch -t 202001010000 a/deep/er/same";
    let change = "cd /; echo new >a/deep/er/same; touch -t 202001010000 a/deep/er/same; rm -r b gone file e; mkdir b file; echo 3 >b/3; echo e >e
mv c swap; mv d c; mv swap d; chmod 700 keep; mkfifo pipe; ln -s b/3 soft; ln b/3 hard; chmod 4711 hard; echo x >\"b/$(printf %0120d 7) and more\"";
    project.put("before.sh", before).put("change.sh", change);
    project.steps("- {run: sh before.sh, docker: {image: BASE, impersonate: root, commit: 'NAME:1'}}\n- {run: sh change.sh, docker: {image: 'NAME:1', impersonate: root, commit: 'NAME:2'}}");
    project.run("p.yml -v").code(0).err_lacks("The engine must tell");
    let describe = "find a b c d e file keep pipe soft hard | sort | xargs -I@ stat -c '%N %F %a %u' @; grep -r . a b c d e | sort; test hard -ef b/3; ls gone 2>&1 || true";
    project.put("describe.sh", describe);
    let run = "docker run --pull never --rm --network none -v $PWD:/w";
    assert_eq!(
        project.sh(&format!("{run} NAME:2 sh -e /w/describe.sh")),
        project
            .sh(&format!("{run} BASE sh -ec '. /w/before.sh; . /w/change.sh; . /w/describe.sh'"))
    );
}

#[test]
fn a_commit_exports_the_base_image_only_if_the_steps_changes_are_uncertain() {
    let project = need!(DockerProject::new()).with(|project| project.recorded().unwrap());
    for (run, is_exported) in [
        ("true", false),
        ("sleep 600 >/dev/null 2>&1 &", true),
        ("touch /tmp/closed; chmod 0 /tmp/closed", true),
    ] {
        project.write("../proxy/requests", "");
        project.step(&format!("run: 'echo x >/tmp/made; {run}', docker: {{image: BASE, impersonate: '1234', commit: NAME}}"), 0);
        assert_eq!(project.read("../proxy/requests").contains("/get"), is_exported, "{run}");
        assert_eq!(
            project.sh("docker run --pull never --rm --network none NAME cat /tmp/made"),
            "x\n"
        );
    }
}

#[test]
fn a_commit_keeps_every_setting_of_the_base_image_even_with_a_file_dated_before_1970() {
    let project = need!(DockerProject::new());
    project.put(
        "Dockerfile",
        indoc! {r#"
        FROM BASE
        SHELL ["/bin/ash", "-eo", "pipefail", "-c"]
        ONBUILD RUN true
        HEALTHCHECK --interval=7s CMD true
        STOPSIGNAL SIGINT
        ENTRYPOINT ["env"]
    "#},
    );
    for run in ["touch /tmp/f", "touch -d 1960-01-01 /tmp/f"] {
        project.steps(&format!("- {{action: sys_build, image: 'NAME:base'}}\n- {{run: {run}, docker: {{image: 'NAME:base', commit: NAME}}}}")).ok();
        let settings = |image| {
            let fields = ["Shell", "OnBuild", "Healthcheck", "StopSignal", "Entrypoint"];
            fields.map(|field| {
                project.sh(&format!("docker inspect -f '{{{{json .Config.{field}}}}}' {image}"))
            })
        };
        assert_eq!(settings("NAME:latest"), settings("NAME:base"), "{run}");
    }
}
