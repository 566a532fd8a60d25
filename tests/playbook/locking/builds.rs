//! The pins of base images, and the images that a playbook makes itself.

use indoc::indoc;

use super::Shop;

const BUILDS: &str = indoc! {r#"
    version: 1
    steps:
    - {action: sys_build, image: "APP:own-${{ version }}", sources: Dockerfile}
    - {id: use, run: cat /word, docker: "APP:own-${{ version }}"}
"#};
const DOCKERFILE: &str = "ARG BASE=APP:1\r\nFROM \\\r\n  $BASE\r\nRUN echo $WORD >/word\r\n";

#[test]
fn both_builders_build_on_the_pinned_base_and_an_update_builds_again() {
    let mut shop = need!(Shop::open());
    shop.put("Dockerfile", DOCKERFILE).put("p.yml", BUILDS).run("lock p.yml").code(0);
    assert_eq!(shop.pinned_tags(), ["1"]);
    shop.publish("1", "two");
    shop.sh("docker pull APP:1");
    shop.run("p.yml --locked").code(0).out("one\n").err_has(&["Built"]);
    shop.run("p.yml --locked").code(0).out("one\n").err_lacks("Built");
    assert_eq!(shop.sh("DOCKER_BUILDKIT=0 $PLAYBOOK p.yml --force"), "one\n");
    shop.run("lock p.yml --update").code(0);
    shop.run("p.yml --locked").code(0).out("two\n");

    shop.registry.stop();
    shop.run("p.yml --locked --offline --force").code(0).out("two\n");
    shop.run("p.yml --locked --step use").code(0).out("two\n");
    let unbuilt = shop.run("p.yml --locked --step use --set version=2").code(1);
    unbuilt.err_has(&["run the step that makes it"]).err_lacks("Pulling");
    shop.forget();
    shop.run("p.yml --offline").code(1).err_has(&["--offline is given"]);
}

#[test]
fn an_image_is_pinned_for_the_steps_before_the_one_that_makes_it() {
    let shop = need!(Shop::open());
    let playbook = indoc! {r#"
        steps:
        - {run: echo $WORD, docker: "APP:1"}
        - {action: sys_build, image: "APP:1", inline: "FROM APP:1\nENV WORD=$WORD-more"}
        - {run: echo $WORD, docker: "APP:1"}
    "#};
    shop.put("p.yml", playbook).run("lock p.yml").code(0);
    for _ in 0..2 {
        shop.run("p.yml --locked").code(0).out("one\none-more\n");
    }
}

#[test]
fn locked_refuses_the_base_of_a_dockerfile_that_a_step_writes() {
    let shop = need!(Shop::open());
    let playbook = indoc! {r#"
        steps:
        - run: echo FROM APP:1 >Dockerfile
        - {action: sys_build, image: "APP:own"}
    "#};
    shop.put("p.yml", playbook).run("lock p.yml").code(0).err_has(&["known only in the run"]);
    let fix = shop.expand("lock p.yml --image APP:1");
    shop.run("p.yml --locked").code(3).err_has(&[&format!("`playbook {fix}`")]);
    shop.run(&fix).code(0);
    shop.run("p.yml --locked").code(0);

    shop.put("Dockerfile", "FROM APP:$TARGETARCH\n");
    shop.put("p.yml", "steps: [{action: sys_build}]");
    for flag in ["--locked", "--offline"] {
        shop.run(&format!("p.yml {flag}")).code(3).err_has(&["only the builder knows", flag]);
    }
}
