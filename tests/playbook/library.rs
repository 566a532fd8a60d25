//! The Rust API: runs inside the test's own process.

use std::thread;

use indoc::indoc;
use playbook::{EventKind, Fault, Options, RunEvent, RunHandle, Signal, Status, Stop, Stream};

use crate::support::{Project, is_alive};

/// Options that keep all of a run's files inside `project`.
fn options(project: &Project, variables: &[(&str, &str)]) -> Options {
    let mut options = Options { folder: Some(project.path("")), ..Options::default() };
    for name in ["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME"] {
        options.variables.insert(name.into(), project.path(&format!("../{name}")).into());
    }
    options.variables.extend(variables.iter().map(|(name, value)| (name.into(), value.into())));
    options
}

fn start(options: &Options) -> RunHandle {
    playbook::start(playbook::plan("p.yml", options).unwrap())
}

fn stdout(events: &[RunEvent]) -> String {
    let pieces = events.iter().filter_map(|event| match &event.kind {
        EventKind::Output { stream: Stream::Stdout, bytes, .. } => Some(&bytes[..]),
        _ => None,
    });
    String::from_utf8(pieces.collect::<Vec<_>>().concat()).unwrap()
}

fn has_log(events: &[RunEvent], part: &str) -> bool {
    events.iter().any(
        |event| matches!(&event.kind, EventKind::Log { message, .. } if message.contains(part)),
    )
}

/// Checks that `events` are a whole stream of a run that has succeeded, and returns the run's id.
#[track_caller]
fn id_of_successful_run(events: &[RunEvent]) -> &str {
    assert!(events.iter().map(|event| event.sequence).eq(0..events.len() as u64), "{events:#?}");
    match (&events[0].kind, &events[events.len() - 1].kind) {
        (EventKind::RunStart(run), EventKind::RunEnd(summary)) if summary.outcome.is_ok() => {
            &run.id
        }
        _ => panic!("{events:#?}"),
    }
}

#[test]
fn the_options_name_a_shared_cache_and_a_record_says_what_was_restored() {
    let project = Project::new("steps: [{run: cp p.yml out, sources: p.yml, generates: out}]");
    let is_restored = |cache_read_only| {
        project.shell("rm -f out");
        let cache = Some("../shared".into());
        let summary = start(&Options { cache, cache_read_only, ..options(&project, &[]) }).wait();
        assert!(project.has("out"));
        summary.records[0].restored.is_some()
    };
    assert_eq!([true, false, true].map(is_restored), [false, false, true]);
}

#[test]
fn two_runs_at_once_keep_their_own_folders_secrets_ids_and_logs() {
    // Neither run can pass its first step until the other has reached its own.
    let playbook = indoc! {r#"
        secrets:
          token: {env: LIBRARY_TOKEN}
        steps:
        - run: touch started; until [ -e "$OTHER_FOLDER/started" ]; do sleep 0.02; done
          timeout: 2m
        - run: |
            printf %s "$TOKEN" > token
            echo "$TOKEN $OTHER_TOKEN ${LIBRARY_TOKEN:-unset}"
            pwd -P
            echo "$RUN_ID"
          env: {TOKEN: "${{ secrets.token }}", RUN_ID: "${{ facts.run_id }}"}
    "#};
    let projects = [Project::new(playbook), Project::new(playbook)];
    let tokens = ["amber-4711-secret", "cobalt-0815-hidden"];
    let folders = projects.each_ref().map(|project| project.path("").display().to_string());
    let process_folder = std::env::current_dir().unwrap();

    let runs = [0, 1].map(|own| {
        let variables = [
            ("LIBRARY_TOKEN", tokens[own]),
            ("OTHER_TOKEN", tokens[1 - own]),
            ("OTHER_FOLDER", &folders[1 - own]),
        ];
        start(&Options { resume: own == 0, ..options(&projects[own], &variables) })
    });
    let streams = runs.each_ref().map(|run| run.events().collect::<Vec<_>>());

    for (own, run) in runs.into_iter().enumerate() {
        let events = &streams[own];
        let id = id_of_successful_run(events);
        assert_eq!(run.wait().records.len(), 2);
        assert_eq!(projects[own].read("token"), tokens[own]);
        assert_eq!(
            stdout(events),
            format!("*** {} unset\n{}\n{id}\n", tokens[1 - own], folders[own])
        );
        assert!(!format!("{events:?}").contains(tokens[own]));
        assert_eq!(has_log(events, "to resume from"), own == 0);
        assert!(projects[own].has("../XDG_STATE_HOME/playbook"));
    }
    assert_ne!(id_of_successful_run(&streams[0]), id_of_successful_run(&streams[1]));
    assert_eq!(std::env::current_dir().unwrap(), process_folder);
}

#[test]
fn cancelling_a_run_stops_its_step_and_runs_finally() {
    let project = Project::new(indoc! {"
        steps:
        - run: echo $$ > pid; echo waiting; exec sleep 600
        - run: touch later
        finally:
        - run: touch cleaned
    "});
    let run = start(&options(&project, &[]));
    run.events().find(|event| matches!(event.kind, EventKind::Output { .. })).unwrap();
    thread::scope(|scope| drop(scope.spawn(|| run.cancel())));
    let summary = run.wait();

    assert_eq!(summary.outcome, Err(Stop::Signal(Signal::SIGTERM)));
    let statuses: Vec<_> = summary.records.iter().map(|record| record.status).collect();
    assert_eq!(statuses, [Status::Stopped, Status::Ok]);
    assert!(!is_alive(&project.read("pid")));
    assert!(project.has("cleaned") && !project.has("later"));
}

#[test]
fn waiting_without_reading_events_does_not_hang() {
    let project = Project::new("steps: [{run: head -c 20000000 /dev/zero; exit 7}]");
    let summary = start(&options(&project, &[])).wait();
    assert_eq!(summary.exit_code(), 4);
    assert_eq!(summary.records[0].exit_code(), Some(7));
}

#[test]
fn planning_returns_every_error_with_its_line() {
    let project = Project::new(indoc! {"
        steps:
        - {run: touch ran, timeout: soon}
        - {run: touch ran, retry: often}
    "});
    let problems = playbook::plan("p.yml", &options(&project, &[])).unwrap_err();
    assert_eq!(problems.fault(), Some(Fault::Invalid));
    let places = problems.in_file_order().into_iter().filter_map(|problem| problem.span.as_ref());
    assert_eq!(places.map(ToString::to_string).collect::<Vec<_>>(), ["p.yml:2", "p.yml:3"]);
    assert!(problems.to_string().starts_with("p.yml:2: "), "{problems}");
    assert!(!project.has("ran"));
}

#[test]
fn planning_fails_in_a_missing_folder() {
    let project = Project::new("");
    let options = Options { folder: Some(project.path("missing")), ..options(&project, &[]) };
    let problems = playbook::plan("p.yml", &options).unwrap_err();
    assert!(problems.to_string().starts_with("cannot enter "), "{problems}");
}

#[test]
fn a_process_holds_one_plan_or_run_of_a_playbook_in_a_folder() {
    let project = Project::new("steps: [{run: exec sleep 600}]");
    let options = options(&project, &[]);
    let assert_refused = |path: &str| {
        let problems = playbook::plan(path, &options).unwrap_err();
        assert_eq!(problems.fault(), Some(Fault::Usage));
        assert!(problems.to_string().contains("already has a plan or a run"), "{problems}");
    };

    let plan = playbook::plan("p.yml", &options).unwrap();
    assert_refused("./p.yml");
    std::fs::copy(project.path("p.yml"), project.path("other.yml")).unwrap();
    playbook::plan("other.yml", &options).unwrap();
    drop(plan);

    let run = start(&options);
    assert_refused("p.yml");
    run.cancel();
    run.wait();
    playbook::plan("p.yml", &options).unwrap();
}
