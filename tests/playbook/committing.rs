//! `docker.commit`.

use indoc::indoc;

use crate::support::yard::Yard;

#[test]
fn nothing_of_playbooks_own_stays_in_the_image() {
    for (user, as_stranger) in [("true", false), ("true", true), ("dynamic", true), ("root", true)]
    {
        let yard = need!(Yard::new())
            .with(|project| project.env("TOKEN", "never-in-a-layer").file("../code/f.sh", ""));
        yard.put(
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
        let yard = yard.with(|project| if as_stranger { project.as_stranger() } else { project });
        yard.ok();
        assert_eq!(
            yard.files_of("NAME").replace("tmp/made\n", ""),
            yard.files_of("BASE"),
            "{user}"
        );
        let config = |image| {
            yard.sh(&format!("docker inspect -f '{{{{json .Config}}}}' {image} | python3 -c 'import json, sys; print({{k: v for k, v in json.load(sys.stdin).items() if v}})'"))
        };
        assert_eq!(config("NAME"), config("BASE"));
        assert_eq!(
            yard.sh("docker run --rm --network none NAME cat /tmp/made /etc/passwd"),
            "made\nroot:x:0:0:root:/root:/bin/sh\n"
        );
        assert_eq!(yard.sh("docker save NAME | grep -ac 'never-in-a\\|[.]playbook\\|playbook[.]\\|current-ro\\|docker-init' || true"), "0\n");
        assert_eq!(yard.sh("docker images -aq --filter label=playbook.dir=$PWD"), "");
        yard.left_nothing();
    }
}

#[test]
fn it_keeps_deletions_and_users_and_takes_new_settings() {
    let yard = need!(Yard::new());
    yard.steps(indoc! {"
        - run: rm /bin/yes; echo ada:x:7:7::/:sh >>/etc/passwd; mkdir -p /srv /home/ada
          docker:
            image: BASE
            impersonate: root
            commit: {image: NAME, entrypoint: env -u B, cmd: echo $A $(whoami) $PWD, env: {A: a b}, labels: [l=1], expose: [80], user: ada, workdir: /srv}
        - {run: touch /second, docker: {image: NAME, impersonate: root, commit: 'NAME:2'}}
    "}).ok();
    assert_eq!(yard.sh("docker run --rm --network none NAME:2"), "a b ada /srv\n");
    assert_eq!(yard.sh("docker inspect -f '{{.Config.Labels.l}} {{.Config.ExposedPorts}} {{len .RootFS.Layers}}' NAME:2"), "1 map[80/tcp:{}] 3\n");
    let files = yard.files_of("NAME:2");
    assert!(
        files.contains("home/ada/\n")
            && files.contains("second\n")
            && !files.contains("bin/yes\n")
            && !files.contains("home/root"),
        "{files}"
    );
}

#[test]
fn only_a_success_is_saved_and_again_if_its_image_is_gone() {
    let yard = need!(Yard::new());
    yard.step("run: 'false', docker: {image: BASE, commit: NAME}", 4);
    assert_eq!(yard.sh("docker images -q NAME"), "");
    yard.steps(indoc! {"
        - {run: echo 1 >/tmp/f, docker: {image: BASE, reuse: true}}
        - {run: echo ran, sources: p.yml, docker: {image: BASE, reuse: true, commit: NAME}}
    "})
        .ok()
        .out("ran\n");
    assert_eq!(yard.sh("docker run --rm --network none NAME cat /tmp/f"), "1\n");
    yard.ok().out("");
    yard.sh("docker rmi NAME");
    yard.ok().out("ran\n");
    yard.run("p.yml --no-docker --step 2").code(1).out("").err_has(&["no container to save"]);
}

#[test]
fn a_mount_point_behind_a_link_goes_too() {
    let yard = need!(Yard::new());
    yard.steps(indoc! {"
        - {run: mkdir /run /var; ln -s /run /var/run, docker: {image: BASE, commit: NAME}}
        - {run: ls /run, docker: {image: NAME, volumes: [./p.yml:/var/run/x.sock], commit: 'NAME:2'}}
    "}).ok().out("x.sock\n");
    assert_eq!(yard.files_of("NAME:2"), yard.files_of("NAME:latest"));
}

#[test]
fn a_change_to_a_folder_above_a_mount_point_stays() {
    let yard = need!(Yard::new());
    yard.steps(indoc! {"
        - {run: chown 7:8 /app/data; chmod 775 /etc, docker: {image: BASE, impersonate: root, caches: {/app/data/cache: k}, commit: NAME}}
        - {action: sys_build, image: NAME, inline: FROM NAME, squash: true}
    "}).ok();
    assert_eq!(
        yard.sh("docker run --rm --network none NAME stat -c '%u:%g %a' /app/data"),
        "7:8 755\n"
    );
    assert_eq!(
        yard.sh("docker run --rm --network none NAME find /app /etc -perm 775 -o -name cache"),
        "/etc\n"
    );
}
