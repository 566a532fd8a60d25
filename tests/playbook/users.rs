//! `impersonate`, for a caller who is not root and whom the image does not know.

use crate::support::Project;
use crate::support::docker::{Image, SHELL, engine};

fn running(keys: &str, script: &str) -> Project {
    let docker = format!("docker: {{image: {SHELL}, volumes: ['./out:/out:rw'], {keys}}}");
    Project::new(&format!("{docker}\nsteps:\n- run: {script}")).env("USER", "ada").as_stranger()
}

/// As the host sees the caller: uid, gid and name.
fn caller(project: &Project) -> String {
    project
        .shell("echo $(id -u):$(id -g) $(id -un 2>/dev/null | grep -v '^[0-9]' || echo $USER)")
        .trim()
        .into()
}

const WHO: &str = "touch $HOME/f /out/f; echo $(id -u):$(id -g) $(whoami); test $USER = $(whoami); id -Gn >/dev/null; ls ~/current-ro/p.yml >/dev/null";

#[test]
fn the_caller_has_a_name_a_home_and_their_own_files() {
    need!(engine());
    for keys in ["", "read_only: true", "impersonate: dynamic"] {
        let project = running(
            keys,
            &format!(
                "{WHO}; grep -c 'Cap[EP].*0000000000000000' /proc/self/status; test -s $PLAYBOOK_CONTEXT"
            ),
        );
        // The second run knows the image's users from the cache.
        for _ in 0..2 {
            project.ok().out(&format!("{}\n2\n", caller(&project))).err_lacks("WARN");
        }
        project.shell("test -O out -a -O out/f");
        project.left_nothing();
    }
}

#[test]
fn dynamic_creates_the_user_with_three_capabilities_and_keeps_none() {
    need!(engine());
    let script = "echo ${HOME%/*} $(grep -e CapBnd -e CapEff /proc/self/status)";
    let expected = "/home CapEff: 0000000000000000 CapBnd: 00000000000000c1\n";
    running("impersonate: dynamic", script).ok().out(expected);
    Project::new(&format!(
        "steps:\n- run: {script}\n  docker: {{image: {SHELL}, impersonate: dynamic}}"
    ))
    .ok()
    .out(expected);
}

#[test]
fn root_can_change_the_system_and_leaves_the_caller_their_files() {
    need!(engine());
    let project = running(
        "impersonate: root",
        "whoami; chown 7 /etc/passwd; mkdir -m 700 /out/d; touch /out/d/f; ln -s /etc/passwd /out/l; exit 1",
    );
    project.fails(4).out("root\n");
    project.shell("test -O out/d/f; rm -r out");
}

#[test]
fn any_other_value_is_a_docker_user() {
    need!(engine());
    running("impersonate: '1234:5678'", "touch $HOME/f; id")
        .ok()
        .out("uid=1234(user1234) gid=5678(group5678) groups=5678(group5678)\n");
    running("impersonate: nobody-here", "id").fails(1).err_has(&["nobody-here"]);

    let project = Project::new("");
    project.shell(&format!(
        "'{}' --shell-root root; echo 'app:x:77:77::/:/bin/sh' >>root/etc/passwd",
        crate::support::repository("tests/make-images").display()
    ));
    let image = Image::import(&project, "tar --owner=0 --group=0 -C root -c .", &["USER app"]);
    for user in ["app", "false", "77"] {
        project.write("p.yml", format!("steps: [{{run: touch $HOME/f; whoami, docker: {{image: {}, impersonate: {user}}}}}]", image.0));
        project.ok().out("app\n");
    }
}
