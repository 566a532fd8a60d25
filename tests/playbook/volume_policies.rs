//! Tests of volume policies, and of the bundled `mount-guard`.

use crate::support::Project;
use crate::support::docker::{SHELL, engine};

fn step(run: &str, volume: &str) -> String {
    format!("{{name: n, run: '{run}', docker: {{image: {SHELL}, volumes: ['{volume}']}}}}")
}

fn probe() -> Result<Project, String> {
    engine()?;
    Ok(Project::with_probe("")?.file("data/a", "data\n").file("safe/a", "safe\n"))
}

#[test]
fn a_volume_policy_sees_every_mount_with_its_links_resolved() {
    let project = need!(probe());
    project.shell("ln -s data link");
    let (root, data) = (project.path(""), project.path("data"));
    project
        .probing("config: {do: context}", &step("true", "./safe/../link:/data:rw"))
        .ok()
        .out("")
        .err_has(&[
            &format!(r#"{{"image":"{SHELL}","name":"n","#),
            r#""user":""#,
            &format!(r#"source: "{}", target: "/data", writable: true"#, data.display()),
            &format!(r#"source: "{}", target: "/home/"#, root.display()),
        ]);
}

#[test]
fn a_volume_policy_that_fails_or_returns_too_few_verdicts_denies_the_mounts() {
    let project = need!(probe());
    for (keys, message) in [
        ("config: {verdict: deny}", "not today"),
        ("config: {verdict: none}", "gave 0 verdicts for 2 mounts"),
        ("config: {do: panic}", "aborted"),
        ("config: {do: fail}", "try the other way"),
        ("config: {do: spin}, allow: {timeout: 200ms}", "time limit"),
    ] {
        project
            .probing(keys, &step("echo ran", "./new:/data:rw"))
            .fails(5)
            .out("")
            .err_has(&["`probe`", message]);
    }
    project
        .probing("config: {do: fail}, allow: {read: [absent]}", &step("true", "./new:/data:rw"))
        .fails(5)
        .err_has(&["it is granted absent, which does not exist"])
        .err_lacks("it wants `read`");
    assert!(!project.has("new"), "a denied source must not be created");
    project.left_nothing();
}

#[test]
fn a_volume_policy_can_make_a_mount_read_only() {
    let project = need!(probe());
    project.probing("config: {verdict: read-only}", &step("touch /data/f", "./data:/data:rw"));
    project.fails(4).err_has(&["WARN Mounting read-only", "Read-only file system"]);
}

#[test]
fn a_volume_policy_can_redirect_a_mount_only_inside_its_own_grant() {
    let project = need!(probe());
    project.shell("ln -s ../data safe/out");
    let redirect = |to: &str, allow: &str, volume: &str| {
        let keys = format!("config: {{verdict: {to}}}, allow: {{{allow}}}");
        project.probing(&keys, &step("cat /data/a", volume)).run("p.yml")
    };
    redirect("safe", "read: [safe]", "./data:/data").code(0).out("safe\n");
    redirect("safe", "write: [safe]", "never-made:/data:rw").code(0).out("safe\n");
    redirect("safe", "read: [safe]", "./data:/data:rw")
        .code(5)
        .err_has(&["`allow: {write: [safe]}`"]);
    for to in ["data", "safe/../data", "safe/out", "safer"] {
        redirect(to, "write: [safe]", "./safe:/data")
            .code(5)
            .out("")
            .err_has(&["outside its own grant"]);
    }
}

#[test]
fn the_operators_volume_policies_run_last_and_see_redirected_mounts() {
    let project = need!(probe());
    let redirector = "config: {verdict: safe}, allow: {read: [safe]}";
    let guard = "{src: 'bundled:mount-guard', config: {deny: [safe/a]}}";
    let steps = step("cat /data/a", "./data:/data").replace("volumes", "workspace: none, volumes");
    project.probing(redirector, &steps);
    project
        .under(&format!("volume_policies: [{guard}]"))
        .code(5)
        .out("")
        .err_has(&["it contains safe/a", "policy.yml:1"]);

    project.write("p.yml", format!("steps: [{steps}]"));
    project.write("guard.yml", format!("volume_policies: [{guard}]"));
    project.write("redirect.yml", format!("volume_policies: [{{src: probe.wasm, {redirector}}}]"));
    project.run("p.yml --policy redirect.yml").code(0).out("safe\n");
    project.run("p.yml --policy guard.yml --policy redirect.yml").code(5);
    project.run("p.yml --policy redirect.yml --policy guard.yml").code(5);
}

#[test]
fn mount_guard_matches_paths_after_resolving_links() {
    let project = need!(probe());
    project.shell("ln -s data alias; mkdir data/inner database");
    let guarded = |config: &str, volume: &str| {
        let steps = step("touch /data/f", volume).replace("volumes", "workspace: none, volumes");
        project.write("p.yml", format!("steps: [{steps}]"));
        project.under(&format!(
            "volume_policies: [{{src: 'bundled:mount-guard', config: {{{config}}}}}]"
        ))
    };
    for volume in ["./data", "./alias/inner", "."] {
        guarded("deny: [alias]", &format!("{volume}:/data")).code(5).err_has(&["alias"]);
    }
    guarded("deny: ['*/inn?r']", "./alias/inner:/data").code(5);
    guarded("", "./safe:/data").code(5).err_has(&["nothing to guard"]);
    guarded("deny: [alias]", "./database:/data:rw").code(0);
    guarded("read_only: [data/inner]", "./data:/data:rw").code(4);
    guarded("only: [data]", "./data/inner:/data:rw").code(0);
    guarded("only: [data]", "./safe:/data").code(5).err_has(&["only these"]);
    guarded("only: [data]", "named:/data").code(5);
    guarded("dney: [data]", "./safe:/data").code(5).err_has(&["did you mean `deny`?"]);
}

#[test]
fn the_cache_of_compiled_code_is_never_mounted_writable() {
    need!(engine());
    let with = |run: &str, volume: &str| Project::new(&format!("steps: [{}]", step(run, volume)));
    with("true", "../cache/playbook/plugins:/c:rw").fails(5).err_has(&["never mounted writable"]);
    let attempts = "touch /c/cache/other; touch /c/cache/playbook/plugins/x || echo no; \
                    mv /c/cache/playbook /c/cache/moved || echo no; mv /c/cache /c/moved || echo no";
    let project = with(attempts, "..:/c:rw");
    project.ok().out("no\nno\nno\n");
    assert!(project.has("../cache/other"));
}
