//! A cache that is damaged, down or shared between accounts.

use std::net::TcpListener;

use super::{COPY, Team, warnings};
use crate::support::free_port;

const SWEEP: &str = "steps: [{matrix: {n: [1, 2, 3]}, run: 'echo >>$RAN; cp data ${{ n }}', \
    sources: data, generates: '${{ n }}'}]";

#[test]
fn a_damaged_partial_or_deleted_object_is_a_miss_and_is_mended() {
    let team = Team::new(COPY);
    team.runs(1, "ann", "");
    let flip = "printf X | dd of=$file conv=notrunc status=none";
    let damages = [flip, "truncate -s -1 $file", "echo >>$file", "rm $file"];
    for (kind, glob) in [("blob", "blobs/*/*"), ("entry", "entries/*/*"), ("shape", "shapes/*/*/*")]
    {
        for (number, damage) in damages.iter().enumerate() {
            team.0.shell(&format!("for file in ../shared/v1/{glob}; do {damage}; done"));
            let who = format!("{kind}{number}");
            team.runs(1, &who, "");
            team.shell(&who, "rm model");
            team.runs(0, &who, "");
            assert_eq!(team.shell(&who, "ls -A; cat model"), "data\nmodel\np.yml\nrows\n");
        }
    }
}

#[test]
fn a_failed_restore_leaves_the_old_outputs_to_the_step() {
    let team = Team::new(
        "steps: [{run: 'echo >>$RAN; cat a || true; cp data a; echo 22 >b', sources: data, generates: [a, b]}]",
    );
    team.runs(1, "ann", "");
    team.0.shell("find ../shared/v1/blobs -type f -size 3c -delete");
    team.shell("bob", "echo old >data; $PLAYBOOK -q p.yml --cache off; echo rows >data");
    team.runs(1, "bob", "").out("old\n").err_has(&["damaged or incomplete"]);
}

#[test]
fn a_cache_that_is_down_costs_one_warning() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for port in [free_port(), silent.local_addr().unwrap().port()] {
        let team = Team::new(SWEEP).with(|project| {
            super::minio::with_keys(project, &format!("http://127.0.0.1:{port}"))
                .env("PLAYBOOK_HTTP_TIMEOUT", "300ms")
        });
        let finished = team.runs(3, "ann", "-j2").err_has(&["without the cache s3://team/ci"]);
        assert_eq!(warnings(&finished), 1, "{}", finished.err);
        team.0.run("cache").code(1).err_has(&["cannot use the cache"]);
    }
    let team = Team::new(SWEEP);
    assert_eq!(warnings(&team.runs(3, "ann", "--cache data")), 1);
}

#[test]
fn all_who_may_write_to_a_folder_share_it_and_the_others_only_read() {
    let team = Team::new(SWEEP);
    team.0.shell("mkdir -m 1777 ../shared");
    team.shell("ann", "umask 077; $PLAYBOOK -q p.yml");
    assert_eq!(team.0.shell("find ../shared ! -perm -666"), "");

    let team = Team::new(SWEEP).with(|project| project.file("../ran", "").as_stranger());
    team.runs(3, "ann", "");
    team.0.shell("chmod -R a-w ../shared");
    assert_eq!(warnings(&team.runs(0, "bob", "")), 0);
    team.shell("bob", "echo other >data");
    assert_eq!(warnings(&team.runs(3, "bob", "").err_has(&["Storing nothing more"])), 1);
    team.0.shell("chmod -R u+w ../shared");
}

#[test]
fn runs_beside_each_other_and_beside_pruning_all_get_the_right_files() {
    let team = Team::new(&COPY.replace("cp data", "seq 900000 >"));
    let people = ["ann", "bob", "eve"];
    let script =
        "for i in 1 2 3; do rm -f model; $PLAYBOOK -q p.yml; seq 900000 | cmp - model; done";
    let team = &team;
    std::thread::scope(|threads| {
        let jobs = people.map(|who| threads.spawn(move || team.shell(who, script)));
        while !jobs.iter().all(std::thread::ScopedJoinHandle::is_finished) {
            team.0.run("cache prune --max-size 0").code(0);
        }
    });
    team.run("last", "p.yml");
    team.runs(0, "next", "");
}
