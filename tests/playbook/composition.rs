//! Tests of `include`, `profiles` and `hooks`.

use indoc::indoc;

use crate::support::Project;

#[test]
fn an_included_file_is_overridden_by_the_including_file_and_keeps_its_own_paths() {
    let project = Project::new(indoc! {"
        include: [lib/base.yml, lib/other.yml]
        a: main
        env: {B: main}
        steps: [{action: f}, {run: echo $A $B}]
        finally: [{run: echo main-end}]
    "})
    .file("lib/base.yml", "include: [common.yml]\nwhitelist: [f.py]\na: base\nenv: {A: base, B: base}\nsteps: [{action: f}]")
    .file("lib/other.yml", "include: [./common.yml]\nb: other\nfinally: [{run: echo other-end}]")
    .file("lib/common.yml", "steps: [{run: echo once}]")
    .file("lib/f.py", "#[playbook(f)]\ndef f(ctx): print(ctx.a, ctx.b)");
    project.ok().out("once\nmain other\nmain other\nbase main\nother-end\nmain-end\n");
    assert!(project.run("context p.yml 2").code(0).out.contains("b: other  # lib/other.yml:2"));
}

#[test]
fn an_invalid_include_is_reported_with_its_line() {
    let project = Project::new("include: [a.yml]\nsteps: [{run: touch ran}]")
        .file("b.yml", "\n\ninclude: [a.yml]");
    project.fails(3).errors(1).err_has(&["p.yml:1", "a.yml"]);
    for (contents, message) in [
        ("\ninclude: [b.yml]", &["loop", "a.yml:2", "b.yml:3"][..]),
        ("[1]", &["a.yml:1", "is a mapping"]),
        ("\nsteps: [{run: x, retry: often}]", &["a.yml:2", "`retry`"]),
        ("a: [", &["a.yml:"]),
    ] {
        project.write("a.yml", contents);
        project.fails(3).errors(1).err_has(message);
    }
    assert!(!project.has("ran"));
}

#[test]
fn profiles_apply_in_order_and_merge_into_reserved_mappings() {
    let project = Project::new(indoc! {"
        n: 1
        m: {a: 1, b: 1}
        env: {A: top, B: top}
        docker: {image: one, vars: {inside: 1}}
        profiles:
          big: {n: 2, m: {a: 2}, env: {B: big}, docker: {image: two}}
          huge: {n: 3}
          here: {docker: null}
        steps: [{run: 'echo ${{ n }} ${{ m }} $A $B'}]
    "});
    project.run("p.yml -p here -p huge").code(0).out("3 {\"a\":1,\"b\":1} top top\n");
    project.run("p.yml -p huge -p big -p here").code(0).out("2 {\"a\":2} top big\n");
    assert!(project.run("plan p.yml -p big").code(0).out.contains(" two "));
    assert!(project.run("context p.yml 1 -p big").code(0).out.contains("inside: 1"));
    project.run("p.yml -p hgue").code(2).err_has(&["did you mean `huge`?"]);
    Project::new("profiles: {unused: {docker: {imgae: a}}}\nsteps: []")
        .fails(3)
        .err_has(&["`imgae`"]);
}

#[test]
fn hooks_run_around_their_step_and_before_its_dependents() {
    let project = Project::new(indoc! {"
        include: [base.yml]
        hooks:
          before_build: [{id: fetch, run: echo fetch}]
          after_build: [{run: sleep 0.2; echo strip}, {run: echo sign}]
          after_fetch: [{run: echo unpack}]
    "})
    .file(
        "base.yml",
        indoc! {"
        steps:
        - {id: test, needs: [build], run: echo test}
        - {id: build, needs: [], tags: [b], run: echo build}
    "},
    );
    project.run("p.yml -j4").code(0).out("fetch\nunpack\nbuild\nstrip\nsign\ntest\n");
    project.run("p.yml --skip-tags b").code(0).out("test\n");
    project.shell("sed -i s/after_build/after_biuld/ p.yml");
    project.fails(3).errors(1).err_has(&["p.yml:4", "did you mean `build`?"]);
}

#[test]
fn a_profile_that_names_only_an_image_keeps_the_other_keys() {
    let project = Project::new(indoc! {"
        docker: {image: small, vars: {kept: 1}}
        profiles: {big: {docker: large}}
        steps: [{run: x}]
    "});
    assert!(project.run("plan p.yml -p big").code(0).out.contains(" large "));
    let context = project.run("context p.yml 1 -p big").code(0).out;
    assert!(context.contains("kept: 1"), "{context}");
}

#[test]
fn an_included_file_brings_its_profiles_hooks_and_secrets() {
    Project::new(indoc! {"
        include: [base.yml]
        secrets: {b: {env: B}}
        profiles: {p: {y: main}}
        hooks: {before_a: [{run: echo main}]}
        steps: [{id: a, run: 'echo ${{ x }} ${{ y }} ${{ secrets.a }} ${{ secrets.b }}'}]
    "})
    .file(
        "base.yml",
        "secrets: {a: {env: A}}\nprofiles: {q: {x: base}}\nhooks: {after_a: [{run: echo base}]}",
    )
    .env("A", "first-secret")
    .env("B", "second-secret")
    .run("p.yml -p p -p q")
    .code(0)
    .out("main\nbase main *** ***\nbase\n");
}
