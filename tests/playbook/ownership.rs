//! What containers write belongs to the caller, who here is not root.

use crate::support::Project;
use crate::support::docker::PYTHON;
use crate::support::yard::Yard;

const STRAYS: &str = "find out ! -user $(id -u)";

fn stranger() -> Result<Yard, String> {
    let yard = Yard::new()?.with(Project::as_stranger);
    yard.sh("mkdir -m 777 out");
    Ok(yard)
}

#[test]
fn files_made_under_any_uid_are_handed_back() {
    let make = "mkdir -m 700 /out/d; touch /out/d/f; ln -s f /out/d/link";
    let out = "image: BASE, volumes: [./out:/out:rw]";
    for step in [
        format!("run: '{make}', docker: {{{out}, impersonate: '77'}}"),
        format!("run: '{make}; chown -R 77 /out', docker: {{{out}, impersonate: root}}"),
        format!(
            "run: '{make}; chown -R 77 /out', docker: {{{out}, impersonate: root, reuse: true}}"
        ),
        format!("action: sys_run, container: {{{out}, command: '{make}'}}"),
        format!(
            "run: 'true', docker: {{image: BASE, services: {{db: {{{out}, command: 'trap exit TERM; {make}; sleep 600 & wait', ready: {{run: ls /out/d/link}}}}}}}}"
        ),
    ] {
        let yard = need!(stranger());
        yard.step(&step, 0);
        assert_eq!(yard.sh(&format!("ls out/d; {STRAYS}")), "f\nlink\n", "{step}");
        yard.left_nothing();
    }
}

#[test]
fn a_file_of_another_user_that_was_there_stays_theirs() {
    let yard = need!(stranger());
    yard.sh("docker run --rm --pull never -v $PWD/out:/out BASE sh -c 'cd /out; mkdir -m 700 private; touch theirs private/theirs; chown 77 theirs'");
    yard.step("run: 'cd /out; echo more | tee -a theirs private/theirs new', docker: {image: BASE, impersonate: root, volumes: [./out:/out:rw]}", 0);
    assert_eq!(
        yard.sh("docker run --rm --pull never -v $PWD/out:/out BASE stat -c %u /out/theirs /out/private /out/private/theirs; test -O out/new"),
        "77\n0\n0\n"
    );
}

#[test]
fn a_daemon_in_a_reused_container_keeps_its_files_until_the_run_ends() {
    let yard = need!(stranger());
    yard.put(
        "p.yml",
        "docker: {image: BASE, impersonate: root, reuse: true, volumes: [./out:/out:rw]}
steps: [{run: touch /out/f; chown 77 /out/f}, {run: stat -c %u /out/f}]",
    );
    yard.ok().out("77\n");
    assert_eq!(yard.sh(STRAYS), "");
}

#[test]
fn a_new_volume_is_writable_also_where_the_image_has_that_folder() {
    let yard = need!(stranger());
    yard.steps(&format!(
        "- run: touch /new/${{{{ n }}}} /usr/local/${{{{ n }}}}
  matrix: {{n: [1, 2]}}
  docker: {{image: {PYTHON}, volumes: [NAME-1:/new:rw, NAME-2:/usr/local:rw]}}"
    ));
    let finished = yard.run("p.yml -j2");
    yard.sh("docker volume rm NAME-1 NAME-2");
    finished.code(0);
}

#[test]
fn a_cache_that_another_user_saved_is_writable_and_whole() {
    let yard = need!(stranger());
    let long = "n".repeat(120);
    let save = format!("cd /c; mkdir d; echo 1 >d/{long}; ln d/{long} hard; ln -s d/{long} soft");
    yard.step(
        &format!("run: '{save}', docker: {{image: BASE, impersonate: root, caches: {{/c: k}}}}"),
        0,
    );
    yard.step("run: 'cd /c; touch d/new; echo 2 >>hard; cat soft', docker: {image: BASE, caches: {/c: k}}", 0).out("1\n2\n");
}
