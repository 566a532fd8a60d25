//! The flags and commands around the cache, and how a restore shows.

use indoc::indoc;
use serde_json::Value;

use super::{COPY, Team};
use crate::support::{Project, repository};

const CHAIN: &str = indoc! {r#"
    steps:
    - id: fit
      run: |
        echo >>$RAN; echo fitting; echo slowly >&2; cp data model
        echo '{"loss": 0.25}' >>$PLAYBOOK_METRICS
      sources: data
      generates: model
    - {id: pack, needs: fit, run: 'echo >>$RAN; cat model extra >bundle', sources: ['mod*', extra], generates: bundle}
"#};

fn chain() -> Team {
    Team::new(CHAIN).with(|project| project.file("extra", "1"))
}

fn events(json: &str) -> Vec<Value> {
    json.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn events_logs_and_why_name_the_run_that_did_the_work() {
    let team = chain();
    let maker = events(&team.runs(2, "ann", "--json -").out)[0]["run_id"].clone();
    let restored =
        events(&team.runs(0, "bob", "--json - --report page.html").err_lacks("slowly").out);
    let kinds: Vec<_> = restored.iter().map(|event| event["type"].as_str().unwrap()).collect();
    assert_eq!(kinds, ["run_start", "step_end", "step_end", "run_end"]);
    assert_eq!(restored[1]["status"], "reused");
    assert_eq!(restored[1]["restored"]["run"], maker);
    team.shell("bob", "grep -q fitting page.html; grep -q 0.25 page.html");
    for _ in 0..2 {
        let log = team.run("bob", "logs last fit").err_lacks("no record").out;
        assert!(["fitting\nslowly\n", "slowly\nfitting\n"].contains(&log.as_str()), "{log}");
        let why = team.run("bob", "why bundle").out;
        let origin = format!("restored the work of the run {}", maker.as_str().unwrap());
        assert_eq!(why.matches(&origin).count(), 2, "{why}");
        team.runs(0, "bob", "").err_has(&["up to date"]);
    }
}

#[test]
fn plan_says_what_would_be_restored_and_changes_nothing() {
    let team = chain();
    let verdicts = |flags: &str| {
        let table = team.run("bob", &format!("plan p.yml {flags}")).out;
        let verdict = |row: &str| {
            ["  restore  ", "  may run  ", "  run  "].into_iter().find(|verb| row.contains(verb))
        };
        table.lines().filter_map(verdict).map(str::trim).collect::<Vec<_>>()
    };
    assert_eq!(verdicts("")[0], "run");
    team.runs(2, "ann", "");
    let before = team.0.shell("find ../shared -printf '%p %T@\n'");
    assert_eq!(verdicts(""), ["restore", "restore"]);
    assert_eq!(verdicts("--force"), ["run", "run"]);
    team.shell("bob", "echo 2 >extra");
    assert_eq!(verdicts(""), ["restore", "run"]);
    assert_eq!(team.shell("bob", "ls -A"), "data\nextra\np.yml\n");
    assert_eq!(team.0.shell("find ../shared -printf '%p %T@\n'"), before);
}

#[test]
fn plan_leaves_a_task_open_whose_sources_an_unforeseen_task_makes() {
    let team = Team::new(indoc! {"
        steps:
        - {id: count, run: echo 2 >$PLAYBOOK_OUTPUT}
        - {run: 'seq ${{ steps.count }} >rows', sources: data, generates: rows}
        - {run: cp rows model, sources: rows, generates: model}
    "});
    let table = team.run("ann", "plan p.yml").out;
    assert!(table.lines().last().unwrap().contains("  may run  "), "{table}");
}

#[test]
fn plan_promises_no_restore_for_an_environment_that_is_not_made_yet() {
    let team = Team::of(need!(Project::new(COPY).with_tools("uv")));
    team.0.make_packages("wheel wheels alpha 1.0");
    team.runs(1, "ann", "");
    team.0.write("p.yml", format!("python: {{packages: [alpha]}}\n{COPY}"));
    let table = team.run("bob", "plan p.yml").out;
    assert!(table.contains("  may run  "), "{table}");
    team.runs(1, "bob", "");
    team.runs(0, "eve", "");
}

#[test]
fn a_read_only_run_restores_and_writes_nothing() {
    let team = Team::new(COPY);
    team.runs(1, "bob", "--cache-read-only").err_has(&["there is no such folder"]);
    assert!(!team.0.has("../shared"));
    team.runs(1, "ann", "");
    let before = team.0.shell("find ../shared -printf '%p %T@\n'");
    team.runs(0, "eve", "--cache-read-only").err_lacks("WARN");
    team.shell("eve", "echo other >data; PLAYBOOK_CACHE_READ_ONLY=True $PLAYBOOK -q p.yml");
    assert_eq!(team.0.shell("find ../shared -printf '%p %T@\n'"), before);
    let project = team.0.env("PLAYBOOK_CACHE_READ_ONLY", "maybe");
    project.fails(2).err_has(&["PLAYBOOK_CACHE_READ_ONLY must be"]);
}

#[test]
fn pruning_removes_what_was_used_longest_ago_and_nothing_of_anyone_else() {
    let step = COPY
        .replace("cp data", "yes ${{ n }} | head -c 100000 >")
        .replace("'echo", "'set +o pipefail; echo");
    let team = Team::new(&format!("n: 1\n{step}"));
    for n in 1..=3 {
        team.runs(1, "ann", &format!("--set n={n}"));
        team.0.shell(&format!(
            "find ../shared -type f -mtime -1 -exec touch -d '{} days ago' {{}} +",
            40 - n * 10
        ));
    }
    team.runs(0, "bob", "");
    let orphan = format!("../shared/v1/blobs/aa/{}", "a".repeat(64));
    team.0.write(&orphan, "of an upload");
    team.0.shell("echo mine >../shared/notes; echo mine >../shared/v1/blobs/notes");
    let prune = |flags: &str| team.0.run(&format!("cache prune {flags}")).code(0).out;
    assert!(prune("--max-size 0 --dry-run").starts_with("Would remove 3 entries"));
    assert!(prune("--older-than 15d").starts_with("Removed 1 entry (9"));
    team.runs(0, "eve", "--set n=3 --cache-read-only");
    assert!(prune("--max-size 150k").contains("leaves 1 entry"));
    team.runs(0, "fay", "");
    assert!(team.0.has(&orphan));
    team.0.shell(&format!("touch -d '2 hours ago' {orphan}"));
    assert!(prune("--max-size 0").ends_with("leaves 0 entries (0 B)\n"));
    assert_eq!(team.0.shell("cd ../shared; find . -type f | sort"), "./notes\n./v1/blobs/notes\n");
    for flags in ["", "--max-size 50"] {
        team.0.run(&format!("cache prune {flags}")).code(2);
    }
}

#[test]
fn a_wrong_address_is_an_error_before_any_step() {
    let project = Project::new("steps: [{run: echo ran}]");
    for address in ["ftp://a/b", "s3://", "s3:/a", "s3://key:hunter2@a", "s3://a/../b"] {
        let finished = project.run(&format!("p.yml --cache {address}")).code(2).out("");
        finished.err_has(&["--cache names no cache"]).err_lacks("hunter2");
    }
    project.run("cache").code(2).err_has(&["no cache is named"]);
}

#[test]
fn a_relative_folder_starts_from_where_it_was_typed() {
    let project =
        Project::new("").file("playbook.yml", COPY).file("data", "").env("RAN", "/dev/null");
    project.shell("mkdir sub; cd sub; PLAYBOOK_CACHE=one $PLAYBOOK -q run; $PLAYBOOK -q run --force --cache two");
    assert_eq!(project.shell("echo sub/*/v1"), "sub/one/v1 sub/two/v1\n");
}

#[test]
fn the_policy_lists_the_caches_that_may_be_used() {
    let team = Team::new(COPY);
    team.0.write("../policy.yml", "caches: [shared, 's3://team/*']");
    team.0.shell("ln -s elsewhere ../shared-link");
    team.runs(1, "ann", "--policy ../policy.yml");
    team.runs(0, "ann", "--policy ../policy.yml --cache s3://team --offline")
        .err_has(&["--offline"]);
    for address in ["../shared/../other", "../shared-link", "s3://team-b/ci"] {
        for command in ["p.yml", "plan p.yml", "cache", "cache prune --max-size 0"] {
            let arguments = format!("{command} --policy ../policy.yml --cache {address}");
            team.start("bob", &arguments).wait().code(5).err_has(&["does not allow the cache"]);
        }
    }
    team.runs(0, "bob", "--offline");
}

/// The entry was stored on x86-64 Linux, which is a part of its key.
#[test]
#[cfg(target_arch = "x86_64")]
fn a_cache_of_layout_1_is_restored() {
    let playbook = std::fs::read_to_string(repository("tests/stored/1.cache.yml")).unwrap();
    let project = Project::new(&playbook).file("data", "rows\n");
    let cache = repository("tests/stored/1.cache");
    let arguments = format!("p.yml --cache-read-only --cache '{}'", cache.display());
    project.run(&arguments).code(0).out("7\n");
    assert_eq!(
        project.shell("cat out/{model,link,40}; test -x out/model -a -d out/empty"),
        "rows\nrows\n40\n"
    );
    project.run("logs last fit").code(0).out("fitting\n");
}
