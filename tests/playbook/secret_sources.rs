//! Tests of secrets that come from a plugin.

use indoc::indoc;

use crate::support::Project;

const USES: &str = "{run: touch ran}, {run: 'echo ${{ secrets.db }}'}";

/// Creates a project whose secret `db` comes from the probe, which is declared with `keys`.
fn with_source(keys: &str, reference: &str, steps: &str) -> Result<Project, String> {
    Project::with_probe(&format!(
        "plugins: {{probe: {{src: probe.wasm, {keys}}}}}\n\
         secrets: {{db: {{plugin: probe, ref: {reference}}}}}\nsteps: [{steps}]"
    ))
}

#[test]
fn a_secret_is_fetched_once_and_masked_from_the_start() {
    // The probe prints its `ref`, which holds the secret.
    let reference = "{do: context, secret: hunter2hunter2}";
    let steps = "{run: cat known}, \
                 {matrix: {n: [1, 2, 3]}, run: 'echo ${{ secrets.db }} | tee got'}";
    let project = need!(with_source("", reference, steps)).file("known", "hunter2hunter2\n");
    let run = project.run("p.yml -j1 --json events").code(0).out(&"***\n".repeat(4));
    assert_eq!(run.err_lacks("hunter2").err.matches(r#""secret":"***""#).count(), 1);
    assert_eq!(project.read("got"), "hunter2hunter2\n");
    assert_eq!(project.shell("grep -rl hunter2 events ../state || true"), "");
}

#[test]
fn nothing_is_fetched_by_check_or_plan_or_for_a_step_that_does_not_run() {
    let failing = "{do: fail, text: fetched}";
    let project = need!(with_source("", failing, USES));
    for command in ["check p.yml", "plan p.yml", "p.yml --step 1"] {
        project.run(command).code(0).err_lacks("fetched");
    }
    let steps = "{id: a, run: echo go=no >$PLAYBOOK_OUTPUT}, \
                 {when: steps.a.go, run: 'echo ${{ secrets.db }}'}";
    need!(with_source("", failing, steps)).ok().err_lacks("fetched");
}

#[test]
fn a_source_that_hangs_crashes_floods_or_answers_nonsense_stops_the_run_before_its_first_step() {
    for (reference, why) in [
        ("{do: fail, text: no such key}", "says: no such key"),
        ("{do: spin}", "time limit of 2s"),
        ("{do: sleep}", "time limit of 2s"),
        ("{do: panic, text: oops}", "aborted"),
        ("{do: hog, size: 300}", "memory limit"),
        ("{do: return, text: x, size: 2000000}", "over the limit of 1 MiB"),
        ("{do: return, text: x, size: 30000000}", "more than the limit"),
        ("{do: flood, size: 5}", "printed over 256 KiB"),
        ("{secret: ' '}", "it is empty"),
    ] {
        let limit = if why.starts_with("time limit") { "2s" } else { "1m" };
        let project = need!(with_source(&format!("allow: {{timeout: {limit}}}"), reference, USES));
        let run = project.fails(1).err_has(&["the secret `db` cannot be read", "p.yml:2", why]);
        assert!(!project.has("ran") && run.err.len() < 500_000, "{reference}");
    }
}

#[test]
fn a_wrong_declaration_is_found_by_check() {
    let project = need!(Project::with_probe(""));
    for (secret, error) in [
        ("{plugin: probe}", "needs both `plugin` and `ref`"),
        ("{env: A, ref: x}", "needs both `plugin` and `ref`"),
        ("{env: A, plugin: probe, ref: x}", "needs one source"),
        ("{plugin: prboe, ref: x}", "did you mean `probe`"),
        ("{plugin: sum, ref: x}", "does not export `secret-source`"),
    ] {
        let plugins = "plugins: {probe: probe.wasm, sum: 'bundled:checksum'}";
        project.write("p.yml", format!("{plugins}\nsecrets: {{db: {secret}}}\nsteps: []"));
        project.run("check p.yml").code(3).errors(1).err_has(&["p.yml:2", error]);
    }
}

#[test]
fn the_config_may_use_other_secrets_but_not_its_own() {
    let playbook = indoc! {"
        stage: test
        plugins:
          probe: {src: probe.wasm, config: {prefix: '${{ secrets.token }}'}}
        secrets:
          token: {run: cat token}
          db: {plugin: probe, ref: {secret: '-${{ stage }}'}}
        steps:
        - run: echo first-token >token
        - run: echo ${{ secrets.db }} >got
    "};
    let project = need!(Project::with_probe(playbook));
    project.run("p.yml --set stage=live").code(0);
    assert_eq!(project.read("got"), "first-token-live\n");

    project.write("p.yml", playbook.replace("secrets.token", "secrets.db"));
    project.run("check p.yml").code(3).err_has(&["`db` is needed to fetch itself"]);
    project.write("p.yml", playbook.replace("{run: cat token}", "{plugin: probe, ref: x}"));
    project.run("check p.yml").code(3).err_has(&["`token` is needed to fetch itself"]);
}

#[test]
fn a_source_waits_for_a_server_that_a_step_starts() {
    let steps = "{run: 'touch up; sleep 100', background: {ready: {run: test -e up}}}, \
                 {id: a, run: 'echo ${{ secrets.db }}'}";
    let reference = "{do: read, text: up, secret: hunter2hunter2}";
    need!(with_source("allow: {read: [.]}", reference, steps)).ok().out("[a] ***\n");
}

#[test]
fn a_sub_workflow_has_sources_of_its_own() {
    let project = need!(with_source("config: {prefix: outer-}", "{secret: value}", ""));
    let own = project.read("p.yml");
    let write = |file: &str| format!("{{run: 'echo ${{{{ secrets.db }}}} >{file}'}}");
    let inner =
        own.replace("outer-", "'${{ team }}-'").replace("[]", &format!("[{}]", write("in")));
    project.write("inner.yml", format!("team: default\n{inner}"));
    let steps = format!("[{{include: inner.yml, team: given}}, {}]", write("out"));
    project.write("p.yml", own.replace("[]", &steps));
    project.ok();
    assert_eq!(project.shell("cat in out"), "given-value\nouter-value\n");
}

#[test]
fn the_policy_limits_a_sources_grant() {
    let project = need!(with_source("allow: {exec: [touch]}", "{secret: value}", ""));
    project.under("host_steps: false").code(5).err_has(&["would start `touch` on the host"]);
}
