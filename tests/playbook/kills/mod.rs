//! Kills playbook at random moments, in a pipeline with groups, a history and a shared cache.

mod checkout;
mod oracle;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::Signal;

use self::checkout::{Checkout, count_files};
use self::oracle::SAMPLES;
use crate::support::{Finished, Project, Running, is_alive};

/// The commands that change the cache or the history, besides a run.
const CHORES: [&str; 4] =
    ["cache prune --max-size 400k", "clean --runs 0s", "runs", "results each.fit --all"];

/// Kills the process once `is_due` holds, unless the process has ended by then.
fn kill_when(running: Running, mut is_due: impl FnMut() -> bool) -> Finished {
    while !is_due() && is_alive(&running.id().to_string()) {
        std::thread::sleep(Duration::from_micros(100));
    }
    running.signal(Signal::SIGKILL);
    running.wait()
}

/// Kills the process at a random time within `span`.
fn kill_within(running: Running, span: Duration, random: &mut Rng) -> Finished {
    let due = Instant::now() + span.mul_f64(random.f64());
    kill_when(running, || Instant::now() >= due)
}

/// Runs the pipeline, and returns the kind of moment at which it was to be killed. Moments that go
/// by the run's progress reach each of its parts on a machine of any speed.
fn kill_pipeline(
    project: &Project,
    checkout: &Checkout,
    start_up: Duration,
    random: &mut Rng,
) -> (&'static str, Finished) {
    let [stores, restores] = checkout.transfer_folders();
    let (moment, folder) = match random.u8(..12) {
        0 | 1 => return ("never", checkout.start_pipeline().wait()),
        2 => return ("start-up", kill_within(checkout.start_pipeline(), start_up, random)),
        3 | 4 => ("store", Some(stores)),
        5 | 6 => ("restore", Some(restores)),
        7 => ("end", None),
        _ => ("step", None),
    };
    let skipped = if moment == "end" { usize::MAX } else { random.usize(..16) };
    let standing = folder.as_deref().map_or(0, count_files);
    let delay = Duration::from_micros(random.u64(..if folder.is_some() { 1000 } else { 8000 }));
    let mut due = None;
    let finished = kill_when(checkout.start_pipeline(), || {
        let events = project.read("events");
        let has_come = match &folder {
            Some(folder) => count_files(folder) > standing,
            None => events.matches(r#""type":"step_"#).count() > skipped,
        };
        if has_come || events.contains("made report") {
            due.get_or_insert(Instant::now() + delay);
        }
        due.is_some_and(|due| Instant::now() >= due)
    });
    (moment, finished)
}

/// Set `KILLS=1000` for a long version of this test, and `KILLS_SEED` for other choices.
#[test]
fn kills_lose_no_result_skip_no_work_and_leave_nothing_behind() {
    let number = |name: &str, usual| std::env::var(name).map_or(usual, |it| it.parse().unwrap());
    let mut random = Rng::with_seed(number("KILLS_SEED", 24));
    let project = Project::new("").file("../cache/playbook/kept", "");
    let mut checkouts = ["ann", "bob"].map(|name| Checkout::new(&project, name));
    project.shell("cd ann; git init -q; git add .; git -c user.name=a -c user.email=a@example.com commit -qm first");
    let [first, second] =
        checkouts.each_mut().map(|checkout| checkout.judge(checkout.start_pipeline().wait()));
    assert!(first.iter().all(|end| end.has_run));
    assert!(second.iter().all(|end| end.is_restored || end.task == "report"));
    let began = Instant::now();
    project.shell("cd ann; $PLAYBOOK check p.yml");
    let start_up = began.elapsed();

    let mut kills = BTreeMap::<_, u64>::new();
    for round in 1.. {
        if kills.values().sum::<u64>() >= number("KILLS", 25) {
            break;
        }
        let index = random.usize(..2);
        let sample = SAMPLES[random.usize(..SAMPLES.len())];
        let of_other = checkouts[1 - index].oracle.versions[sample].clone();
        let checkout = &mut checkouts[index];
        match random.u8(..10) {
            0..3 => checkout.edit(sample, &format!("v{round}")),
            3..5 => checkout.edit(sample, &of_other),
            5 => checkout.edit(sample, "v0"),
            6 => checkout.remove_output(sample),
            7 => {
                let chore = CHORES[random.usize(..CHORES.len())];
                let finished = kill_within(checkout.start(chore), start_up * 2, &mut random);
                *kills.entry(chore).or_default() += u64::from(finished.status.is_none());
                checkout.ask("cache");
            }
            _ => {}
        }
        let (moment, finished) = kill_pipeline(&project, checkout, start_up, &mut random);
        *kills.entry(moment).or_default() += u64::from(finished.status.is_none());
        checkout.judge(finished);
    }
    for checkout in &mut checkouts {
        checkout.judge(checkout.start_pipeline().wait());
    }
    println!("Kills: {kills:?}");
}
