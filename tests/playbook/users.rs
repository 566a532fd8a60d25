//! Tests of `docker.impersonate`, for a caller who is not root and has no account in the image.

use crate::support::Project;
use crate::support::docker::{Image, SHELL, engine};

fn with_docker_keys(keys: &str, script: &str) -> Project {
    let docker = format!("docker: {{image: {SHELL}, volumes: ['./out:/out:rw'], {keys}}}");
    Project::new(&format!("{docker}\nsteps:\n- run: {script}")).env("USER", "ada").as_stranger()
}

/// Returns the caller's uid, gid and name on the host.
fn caller(project: &Project) -> String {
    project
        .shell("echo $(id -u):$(id -g) $(id -un 2>/dev/null | grep -v '^[0-9]' || echo $USER)")
        .trim()
        .into()
}

const WHO: &str = "touch $HOME/f /out/f; echo $(id -u):$(id -g) $(whoami); test $USER = $(whoami); id -Gn >/dev/null; ls ~/current-ro/p.yml >/dev/null";

#[test]
fn the_impersonated_caller_has_a_name_and_a_home_and_owns_new_files() {
    need!(engine());
    for keys in ["", "read_only: true", "impersonate: dynamic"] {
        let project = with_docker_keys(
            keys,
            &format!(
                "{WHO}; grep -c 'Cap[EP].*0000000000000000' /proc/self/status; test -s $PLAYBOOK_CONTEXT"
            ),
        );
        // The second run takes the image's users from the cache.
        for _ in 0..2 {
            project.ok().out(&format!("{}\n2\n", caller(&project))).err_lacks("WARN");
        }
        project.shell("test -O out -a -O out/f");
        project.left_nothing();
    }
}

#[test]
fn impersonate_dynamic_creates_the_user_with_three_capabilities_and_then_drops_them() {
    need!(engine());
    let script = "echo ${HOME%/*} $(grep -e CapBnd -e CapEff /proc/self/status)";
    let expected = "/home CapEff: 0000000000000000 CapBnd: 00000000000000c1\n";
    with_docker_keys("impersonate: dynamic", script).ok().out(expected);
    Project::new(&format!(
        "steps:\n- run: {script}\n  docker: {{image: {SHELL}, impersonate: dynamic}}"
    ))
    .ok()
    .out(expected);
}

#[test]
fn impersonate_root_can_change_the_system_and_the_caller_owns_new_files() {
    need!(engine());
    let project = with_docker_keys(
        "impersonate: root",
        "whoami; chown 7 /etc/passwd; mkdir -m 700 /out/d; touch /out/d/f; ln -s /etc/passwd /out/l; exit 1",
    );
    project.fails(4).out("root\n");
    project.shell("test -O out/d/f; rm -r out");
}

#[test]
fn any_other_value_of_impersonate_is_a_docker_user() {
    need!(engine());
    with_docker_keys("impersonate: '1234:5678'", "touch $HOME/f; id")
        .ok()
        .out("uid=1234(user1234) gid=5678(group5678) groups=5678(group5678)\n");
    with_docker_keys("impersonate: nobody-here", "id").fails(1).err_has(&["nobody-here"]);

    let project = Project::new("");
    project.shell(&format!(
        "'{}' --shell-root root; echo 'app:x:77:77::/:/bin/sh' >>root/etc/passwd",
        crate::support::repository("tests/make-images").display()
    ));
    let image = Image::import(&project, "tar --owner=0 --group=0 -C root -c .", &["USER app"]);
    for user in ["app", "false", "77"] {
        project.write("p.yml", format!("steps: [{{run: touch $HOME/f; whoami, docker: {{image: {}, impersonate: {user}}}}}]", image.name));
        project.ok().out("app\n");
    }
}
