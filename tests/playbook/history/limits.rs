//! How much the history keeps, and how it is removed.

use super::{HISTORY, assert_has, column, runs, stdout};
use crate::support::Project;

/// The bytes in the files that `pattern` matches below the history's folder.
fn size(project: &Project, pattern: &str) -> usize {
    let script = format!("find {HISTORY}/{pattern} -type f -exec cat {{}} + | wc -c");
    project.shell(&script).trim().parse().unwrap()
}

#[test]
fn a_task_keeps_the_first_and_the_last_8_mib_of_its_output() {
    const KEPT: usize = 8 << 20;
    let project = Project::new("steps: [{id: flood, run: seq 4000000}, {run: echo after}]");
    let printed = project.ok().bytes;
    let printed = printed.strip_suffix(b"after\n").unwrap();
    let logged = project.run("logs last flood").code(0);
    assert!(logged.bytes.starts_with(&printed[..KEPT]));
    assert!(logged.bytes.len() >= 2 * KEPT && logged.bytes.len() <= 2 * KEPT + KEPT / 16);
    assert!(printed.ends_with(&logged.bytes[KEPT..]));
    let missing = printed.len() - logged.bytes.len();
    logged.err_has(&[&format!("lacks {missing} bytes")]);
    project.run("logs last 2").code(0).out("after\n");
}

#[test]
fn output_within_twice_the_limit_is_whole() {
    let project = Project::new("steps: [{run: seq 4000}]").env("PLAYBOOK_HISTORY_OUTPUT", "10KiB");
    let printed = project.ok().out;
    project.run("logs last").code(0).out(&printed).err_lacks("lacks");
}

#[test]
fn past_its_size_the_history_drops_the_oldest_output_of_any_folder_and_keeps_results() {
    let project = Project::new("steps: [{id: fit, run: 'seq 50000; echo [7] >$PLAYBOOK_OUTPUT'}]")
        .env("PLAYBOOK_HISTORY_SIZE", "1MiB");
    let printed = project.ok().out;
    project.shell("mkdir sub; cd sub; for n in 1 2 3 4 5; do $PLAYBOOK ../p.yml >/dev/null; done");
    assert!(size(&project, "") <= 1 << 20);
    assert_eq!(project.shell("cd sub; $PLAYBOOK logs last"), printed);
    project.run("logs last").code(0).out("").err_has(&[&format!("lacks {} bytes", printed.len())]);
    assert_has(&stdout(&project, "show last"), &["Step 1: fit  [7]"]);
}

#[test]
fn a_run_that_alone_is_past_the_size_keeps_its_newest_output() {
    let project = Project::new("steps: [{run: seq 500000}]").env("PLAYBOOK_HISTORY_SIZE", "1MiB");
    let printed = project.ok().out;
    let logged = project.run("logs last").code(0).err_has(&["lacks"]).out;
    assert!((500_000..1 << 20).contains(&logged.len()), "{}", logged.len());
    assert!(printed.ends_with(&logged[logged.len() - 1000..]));
}

#[test]
fn a_large_value_is_stored_once_for_all_tasks_and_runs_and_goes_with_the_last_of_them() {
    let rows: Vec<_> = (0..20_000).collect();
    let project = Project::new(&format!(
        "config: {{rows: {rows:?}, own: '${{{{ n }}}}'}}\nsteps:\n\
         - {{matrix: {{n: {:?}}}, run: 'true'}}\n- {{id: plain, run: 'true'}}",
        &rows[..30]
    ));
    project.ok();
    let blobs = size(&project, "blobs");
    project.ok();
    assert_eq!(size(&project, "blobs"), blobs);
    assert!(blobs < 3 * project.read("p.yml").len() && size(&project, "runs") < 100_000);

    let between = chrono::Utc::now().to_rfc3339();
    project.ok();
    assert_has(&stdout(&project, &format!("clean --runs {between}")), &["Removed 2 runs"]);
    let contexts = stdout(&project, "show last --context 1");
    assert_eq!(contexts.matches("- 19999\n  own: ").count(), 30);
    project.run("clean --runs 1d").code(0).out("Nothing to remove\n");
    project.run("clean --runs 0s").code(0);
    assert_eq!(size(&project, ""), 0);
}

#[test]
fn clean_leaves_the_runs_of_other_folders_unless_it_is_told() {
    let project = Project::new("steps: []");
    project.shell("$PLAYBOOK p.yml; mkdir sub; cd sub; $PLAYBOOK clean --runs 0s");
    assert_eq!(column(&project, "status"), ["ok"]);
    project.shell("cd sub; $PLAYBOOK clean --runs 0s --all-folders");
    assert!(runs(&project, "").is_empty());
    project.run("clean --runs 30").code(2).err_has(&["give an age"]);
}

#[test]
fn recording_can_be_turned_off_and_a_wrong_setting_runs_nothing() {
    let project = Project::new("steps: [{run: echo ran}]").env("PLAYBOOK_HISTORY", "off");
    project.ok().out("ran\n");
    assert!(!project.has("../state/playbook/history"));
    let project = project.env("PLAYBOOK_HISTORY", "on").env("PLAYBOOK_HISTORY_SIZE", "much");
    project.fails(2).out("").err_has(&["PLAYBOOK_HISTORY_SIZE must be a size"]);
}
