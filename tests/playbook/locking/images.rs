//! Which images `playbook lock` finds, and what a run does with their pins.

use indoc::{formatdoc, indoc};

use super::{PRINTS_WORD, Shop};
use crate::support::docker::SHELL;
use crate::support::registry::PASSWORD;

#[test]
fn a_moved_tag_changes_neither_the_result_nor_reuse_until_an_update() {
    let shop = need!(Shop::open());
    let step = "{run: echo $WORD, docker: {image: 'APP:1', pull: always}, sources: p.yml}";
    shop.put("p.yml", &format!("steps: [{step}]"));
    let one = shop.publish("1", "one");
    let pinned = format!("APP:1 (sha256:{one}) is pinned in playbook.lock\n");
    shop.run("lock p.yml").code(0).out(&shop.expand(&pinned));
    let lock = shop.read("playbook.lock");

    let two = shop.publish("1", "two");
    shop.sh("docker pull APP:1");
    shop.ok().out("one\n");
    shop.run("p.yml --locked").code(0).out("").err_lacks("Pulling");
    assert!(shop.run("lock p.yml").code(0).out.contains("is unchanged"));
    shop.run("lock p.yml --update=other").code(2).err_has(&[&shop.expand("`APP:1`")]);
    assert_eq!(shop.read("playbook.lock"), lock);

    let updated = format!("APP:1 (sha256:{two}) is updated from sha256:{one}\n");
    shop.run(&shop.expand("lock p.yml --update=APP")).code(0).out(&shop.expand(&updated));
    assert_eq!(shop.read("playbook.lock"), lock.replace(&one, &two));
    shop.ok().out("two\n");
}

#[test]
fn the_lock_covers_all_that_is_known_before_a_run() {
    let shop = need!(Shop::open());
    let tags = "1 base copied deploy inner last never once profile service tagged when";
    shop.sh(&format!(
        "docker pull APP:1; for tag in {tags}; do docker tag APP:1 APP:$tag; done; docker push -a APP"
    ));
    shop.forget();
    shop.put("inner/playbook.yml", "tag: x\nsteps: [{run: x, docker: 'APP:${{ tag }}'}]");
    shop.put("Dockerfile", "ARG TAG\nFROM APP:$TAG AS a\nFROM a\nCOPY --from=APP:copied /bin /b\n");
    let playbook = indoc! {r#"
        tag: 1
        profiles: {other: {tag: profile}}
        steps:
        - {id: first, run: x, docker: {image: "APP:${{ tag }}", services: {db: {image: "APP:service"}}}}
        - {include: inner, tag: inner}
        - {run: x, matrix: {n: "${{ range(600) | list }}"}, docker: "APP:${{ 'last' if n == 599 else 1 }}"}
        - {run: x, tags: [never], docker: "APP:never"}
        - {run: x, when: false, docker: "APP:when"}
        - {run: x, when: false, docker: "APP:absent"}
        - {id: own, action: sys_build, image: "APP:own", args: {TAG: base, V: "${{ steps.first }}"}}
        - {run: x, docker: {image: "APP:own", commit: "APP:saved"}}
        - {run: x, docker: "APP:saved"}
        - {run: x, docker: "${{ steps.own.image }}"}
        - {action: sys_tag, image: "APP:tagged", pull: missing, to: "APP:alias"}
        - {action: sys_run, container: "APP:once"}
        - {action: sys_deploy, service: web, container: {image: "APP:deploy"}}
        - {run: x, docker: "APP:${{ steps.first }}"}
        finally: [{run: x, docker: "APP:alias"}]
    "#};
    shop.put("p.yml", playbook);
    let unpinned = shop.run("check p.yml --locked").code(3).errors(11);
    unpinned.err_has(&[&shop.expand("APP:last is not pinned"), "`playbook lock p.yml`"]);
    let locked = shop.run("lock p.yml").code(0);
    assert_eq!(locked.err.matches("warning:").count(), 2, "{}", locked.err);
    locked.err_has(&["p.yml:9", "cannot pin", "p.yml:17", "known only in the run"]);
    assert_eq!(shop.pinned_tags().join(" "), tags);
    shop.run("check p.yml --locked -p other").code(0);
    shop.run("lock p.yml --locked").code(0);
    assert!(!shop.read("playbook.lock").contains(PASSWORD));
}

#[test]
fn services_and_built_ins_take_the_pinned_image() {
    let shop = need!(Shop::open());
    let playbook = indoc! {r#"
        steps:
        - run: until wget -qO- db:8000/word; do sleep 0.1; done
          timeout: 2m
          docker:
            image: APP:1
            services: {db: {image: "APP:1", command: [sh, -c, "echo $WORD >/tmp/word; httpd -fp 8000 -h /tmp"]}}
        - {action: sys_run, container: {image: "APP:1", command: [sh, -c, "echo $WORD"]}}
        - {action: sys_tag, image: "APP:1", to: "APP:alias"}
        - {run: echo $WORD, docker: "APP:alias"}
    "#};
    shop.put("p.yml", playbook).run("lock p.yml").code(0);
    shop.publish("1", "two");
    shop.sh("docker pull APP:1");
    shop.run("p.yml --locked").code(0).out("one\none\none\n");
}

#[test]
fn a_step_that_names_a_platform_gets_that_platforms_own_digest() {
    let shop = need!(Shop::open());
    let playbook = indoc! {r#"
        steps:
        - id: each
          matrix: {arch: [amd64, arm64]}
          action: sys_build
          image: APP:${{ arch }}
          platform: linux/${{ arch }}
          inline: "FROM scratch\nADD root.tar /"
        - {action: sys_push, image: "${{ steps.each | map(attribute='result.image') }}", to: "APP:both"}
    "#};
    shop.sh(&format!("id=$(docker create --pull never {SHELL} true); docker export -o root.tar $id; docker rm $id"));
    shop.put("both.yml", playbook).run("both.yml").code(0);
    shop.forget();
    let platform = if cfg!(target_arch = "aarch64") { "linux/arm64" } else { "linux/amd64" };
    let playbook = formatdoc! {"
        steps:
        - {{run: echo here, docker: {{image: 'APP:both', platform: {platform}}}}}
        - {{run: x, tags: [never], docker: {{image: 'APP:both', platform: linux/s390x}}}}
    "};
    shop.put("p.yml", &playbook).run("lock p.yml").code(0);
    let lock: serde_yaml::Value = serde_yaml::from_str(&shop.read("playbook.lock")).unwrap();
    let pin = &lock["images"][shop.expand("APP:both")];
    assert_eq!(pin["platforms"]["linux/s390x"], pin["sha256"]);
    assert_ne!(pin["platforms"][platform], pin["sha256"]);
    let own = pin["platforms"][platform].as_str().unwrap();
    shop.run("p.yml --locked").code(0).out("here\n").err_has(&[&format!("both@sha256:{own}")]);
}

#[test]
fn an_image_that_is_in_no_registry_is_recognised_by_its_id() {
    let shop = need!(Shop::open());
    shop.make("local", "old");
    shop.put("p.yml", &PRINTS_WORD.replace(":1", ":local"));
    assert!(shop.run("lock p.yml").code(0).out.contains("(local image sha256:"));
    shop.run("p.yml --locked").code(0).out("old\n");
    shop.sh("docker rmi APP:local");
    shop.make("local", "new");
    for arguments in ["p.yml", "p.yml --resume", "p.yml --locked"] {
        shop.run(arguments).code(5).out("").err_has(&["not the one that was pinned", "--update="]);
    }
    shop.run("lock p.yml --update").code(0);
    shop.run("p.yml --locked").code(0).out("new\n");
}

#[test]
fn an_image_that_cannot_be_pinned_leaves_the_file_as_it_is() {
    let mut shop = need!(Shop::open());
    shop.put("p.yml", "steps: [{run: x, docker: 'APP:1'}, {run: x, docker: 'APP:typo'}]");
    shop.run("lock p.yml").code(3).errors(1).out("").err_has(&[
        "p.yml:1",
        "typo",
        "check the name",
    ]);
    assert!(!shop.has("playbook.lock"));
    shop.put("p.yml", PRINTS_WORD).run("lock p.yml").code(0);
    let lock = shop.read("playbook.lock");
    shop.sh("rm docker/config.json");
    shop.run("lock p.yml --update").code(1).err_has(&["docker login"]);
    shop.registry.stop();
    shop.run("lock p.yml --update").code(1).err_has(&["cannot pin the image"]);
    shop.run("lock p.yml").code(0);
    assert_eq!(shop.read("playbook.lock"), lock);
}
