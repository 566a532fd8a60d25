//! Tests of launchers that hang, crash, flood or answer nonsense.

use nix::sys::signal::Signal;

use crate::support::{Project, eventually};

const STEP: &str = "{run: x, on_failure: expect, remote: {plugin: probe, address: 127.0.0.1}}";

fn probe_project() -> Result<Project, String> {
    Ok(Project::with_probe("")?.env("PLAYBOOK_PULSE", "10ms"))
}

#[test]
fn a_launcher_that_misbehaves_fails_its_step_with_the_cause() {
    let project = need!(probe_project());
    let unknown = "the state of job 7 is unknown: the plugin `probe`";
    for (keys, messages) in [
        (
            "config: {submit: sleep}, allow: {timeout: 200ms}",
            &["cannot be submitted", "time limit"][..],
        ),
        ("config: {submit: panic}", &["cannot be submitted", "aborted"]),
        ("config: {submit: return, text: ''}", &["a job's id has 1 to 200 bytes"]),
        (r#"config: {submit: return, text: "1\n\e[2J"}"#, &["a job's id has 1 to 200 bytes"]),
        ("config: {submit: return, text: x, size: 40000000}", &["more than the limit"]),
        ("config: {submit: flood, size: 2}", &["printed over 64 KiB", "it never ran"]),
        ("config: {status: sleep}, allow: {timeout: 1s}", &[unknown, "time limit"]),
        ("config: {status: panic}", &[unknown, "aborted", "7 is cancelled"]),
        (r#"config: {status: return, text: "a\n\e[2J", size: 99999}"#, &["its step began: a "]),
        ("config: {cancel: panic}", &["it never ran", "Job 7 cannot be cancelled"]),
        ("config: {cancel: sleep}, allow: {timeout: 3s}", &["Job 7 cannot be cancelled"]),
    ] {
        let failed = project.probing(keys, STEP).fails(1).out("").err_has(messages);
        assert!(failed.err_lacks("\u{1b}").err.len() < 100_000, "{keys}");
    }
    assert_eq!(project.shell("find ../cache/playbook/jobs -name ticket"), "");
}

#[test]
fn an_interrupt_does_not_wait_for_a_hung_question() {
    let project = need!(probe_project());
    let running =
        project.probing("config: {status: sleep}, allow: {timeout: 1h}", STEP).start("p.yml");
    eventually("a job", || running.so_far().err.contains("Job 7 is queued"));
    running.signal(Signal::SIGINT);
    running.wait().code(130).err_has(&["7 is cancelled"]);
}

#[test]
fn a_launcher_gets_the_job_as_json() {
    let project = need!(probe_project());
    let step = "{id: fit, run: x, resources: {cpus: 1.5, memory: 1GiB, gpus: 2}, which: probe,
        remote: {plugin: '${{ which }}', address: 127.0.0.1, time: 90s, options: {a: [1, true]}}}";
    project.probing("config: {submit: context}", step).fails(1).err_has(&[
        r#"{"name":"fit","script":"/"#,
        r#""queue":null,"cpus":2,"memory":1073741824,"gpus":2,"time":90,"options":{"a":[1,true]}}"#,
    ]);
}

#[test]
fn captured_output_goes_to_the_plugin_alone_and_is_limited() {
    let project = need!(probe_project());
    let capture = |script: &str| {
        project.allowing("exec: [sh]", &format!("capture, text: sh, args: [-c, '{script}']"))
    };
    // The child that is left behind holds both streams open.
    let script = "echo out; echo err >&2; while [ -e p.yml ]; do sleep 0.1; done & exit 3";
    capture(script).ok().out("3 \"out\\n\" \"err\\n\"\n");
    capture("yes").fails(4).out("").err_has(&["`sh` wrote more than 16 MiB to stdout"]);
    capture("yes >&2").fails(4).err_has(&["`sh` wrote more than 16 MiB to stderr"]);
    project.allowing("", "capture, text: sh").fails(4).err_has(&["denied the program `sh`"]);
}
