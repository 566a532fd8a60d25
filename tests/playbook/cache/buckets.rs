//! A cache in a bucket.

use nix::sys::signal::Signal;

use super::minio::{Minio, with_keys};
use super::{COPY, Team, warnings};
use crate::support::mock_server::MockServer;

/// A step that makes a file of five blobs, and small ones.
const LARGE: &str = "steps: [{sources: data, generates: out, run: 'echo >>$RAN; mkdir -p out; \
    seq 2600000 >out/large; for i in $(seq 99); do echo $i >out/$i; done'}]";
const CHECK: &str = "seq 2600000 | cmp - out/large; ls -A . out | wc -l";

#[test]
fn a_bucket_stores_restores_and_is_pruned() {
    let minio = need!(Minio::start());
    let team = Team::new(LARGE).with(|project| with_keys(project, &minio.url()));
    assert_eq!(warnings(&team.runs(1, "ann", "")), 0);
    assert_eq!(warnings(&team.runs(0, "bob", "")), 0);
    assert_eq!(team.shell("bob", CHECK), team.shell("ann", CHECK));
    team.runs(1, "eve", "--cache 's3://team/ci 2/é+%'");
    team.0.run("cache").code(0).out("s3://team/ci: 1 entry (18.79 MiB)\n");
    assert!(team.0.run("cache prune --max-size 1m").code(0).out.ends_with("0 entries (0 B)\n"));
    team.runs(0, "fay", "--cache 's3://team/ci 2/é+%'");
    assert_eq!(
        warnings(&team.runs(1, "gus", "--cache s3://missing").err_has(&["NoSuchBucket"])),
        1
    );
    team.runs(1, "hal", "--offline");
    assert_eq!(team.entries(), 0);
    let team = team.with(|project| project.env("AWS_SECRET_ACCESS_KEY", "wrong"));
    assert_eq!(warnings(&team.runs(1, "ivy", "").err_has(&["SignatureDoesNotMatch"])), 1);
}

#[test]
fn a_transfer_that_is_killed_interrupted_or_cut_off_leaves_nothing_half_done() {
    let minio = need!(Minio::start());
    let relay = minio.relay();
    let team = Team::new(LARGE).with(|project| with_keys(project, &relay.url));
    let held = |who: &str| {
        relay.allow(9_000_000);
        let running = team.start(who, "p.yml");
        relay.wait_until_held();
        running
    };
    for (who, signal) in [("killed", Signal::SIGKILL), ("stopped", Signal::SIGINT)] {
        let running = held(who);
        running.signal(signal);
        assert_ne!(running.wait().status, Some(0));
        relay.allow(usize::MAX);
        assert_eq!(team.entries(), 0);
        team.runs(0, who, "").err_has(&["up to date"]);
    }
    team.runs(1, "ann", "");
    let whole = team.shell("ann", CHECK);

    for (who, signal) in [("bob", Signal::SIGKILL), ("eve", Signal::SIGINT)] {
        team.shell(who, "mkdir out; echo old >out/large");
        let running = held(who);
        running.signal(signal);
        assert_ne!(running.wait().status, Some(0));
        assert_eq!(team.shell(who, "ls out; cat out/large"), "large\nold\n");
        relay.allow(usize::MAX);
        team.runs(0, who, "");
        assert_eq!(team.shell(who, CHECK), whole);
    }

    let team = team.with(|project| project.env("PLAYBOOK_HTTP_TIMEOUT", "2s"));
    relay.allow(9_000_000);
    assert_eq!(warnings(&team.runs(1, "fay", "")), 1);
    assert_eq!(team.shell("fay", CHECK), whole);
}

#[test]
fn a_large_file_moves_in_bounded_memory() {
    let team = Team::new(&COPY.replace(
        "cp data model",
        "for i in $(seq 75); do echo $i | dd of=model bs=4M seek=$i status=none; done",
    ));
    for who in ["ann", "bob"] {
        let peak = team.shell(who, "/usr/bin/time -f %M $PLAYBOOK -q p.yml 2>&1");
        assert!(peak.trim().parse::<u64>().unwrap() < 200_000, "{who}: {peak} KiB");
    }
    assert_eq!(team.0.shell("cmp ../{ann,bob}/model; cat $RAN"), "\n");
}

#[test]
fn google_and_azure_are_asked_with_the_settings_in_their_variables() {
    let server = MockServer::start(|_| (403, serde_json::Value::Null));
    let account = format!(
        r#"{{"gcs_base_url": "{}", "disable_oauth": true, "client_email": "", "private_key": "", "private_key_id": ""}}"#,
        server.url
    );
    let team = Team::new(COPY).with(|project| {
        project
            .env("GOOGLE_SERVICE_ACCOUNT_KEY", account)
            .env("AZURE_STORAGE_ACCOUNT_NAME", "lab")
            .env("AZURE_STORAGE_ACCOUNT_KEY", "c2VjcmV0")
            .env("AZURE_STORAGE_ENDPOINT", &server.url)
            .env("PLAYBOOK_HTTP_TIMEOUT", "2m")
    });
    for scheme in ["gs", "az"] {
        assert_eq!(warnings(&team.runs(1, scheme, &format!("--cache {scheme}://team/ci"))), 1);
        let path = &server.take()[0].path;
        assert!(path.starts_with("/team?") && path.contains("ci%2Fv1%2Fshapes"), "{path}");
    }
}
