//! Checks playbooks and plugins against policies made from YAML text. No test reads the machine's
//! policy files or starts a process.

use std::path::Path;
use std::time::Duration;

use playbook_format::diagnostic::{Diagnostics, Source};
use playbook_format::spec::Rules;
use playbook_format::yaml;
use playbook_protocol::{Blob, Failure, Fault, Grant, Network, Plugin};
use playbook_system::run_context::RunContext;
use tokio::sync::OnceCell;

use super::Policy;
use crate::DriverContext;
use crate::plan::Placement;
use crate::plan::tests::{Flags, errors, first_job, try_plan, valid_plan};

const ALLOWED: [&str; 0] = [];
const NO_HOST_STEPS: &str = "host_steps: false";

/// A policy of exactly these files, which are named `policy-1.yml`, `policy-2.yml` and so on. The
/// run has no environment variables and no back ends.
pub(crate) fn policy(texts: &[&str]) -> Policy {
    let mut problems = Diagnostics::default();
    let mut files = Vec::new();
    for (index, text) in texts.iter().enumerate() {
        let name = format!("policy-{}.yml", index + 1);
        let source = Source::file(Path::new(&name), (*text).into());
        let root = yaml::parse(&source, &mut problems).unwrap();
        files.push(Rules::read(&root, &mut problems));
    }
    assert_eq!(errors(&problems), [""; 0]);
    let driver = DriverContext::new(RunContext::new([]), Vec::new);
    Policy {
        driver,
        files,
        admission: OnceCell::new(),
        offline: false,
        granted: std::sync::Mutex::default(),
        built_images: std::sync::Mutex::default(),
        volume_policies: OnceCell::new(),
    }
}

/// The errors that the planner reports for a `run` step that also has `keys`.
async fn refusals(policies: &[&'static str], keys: &str) -> Vec<String> {
    let flags = Flags { policies: policies.to_vec(), ..Flags::default() };
    let (_, problems) = try_plan(&format!("steps: [{{run: echo, {keys}}}]"), flags).await;
    assert!(
        problems.fault().is_none_or(|fault| fault == Fault::Refused),
        "{:?}",
        errors(&problems)
    );
    errors(&problems)
}

fn not_allowed(setting: &str) -> [String; 1] {
    [format!("the operator's policy does not allow `{setting}`")]
}

#[tokio::test]
async fn host_steps_false_allows_a_script_only_in_a_container() {
    let refusal = ["this step runs code on the host, which the operator's policy forbids"];
    assert_eq!(refusals(&[], "id: a").await, ALLOWED);
    assert_eq!(refusals(&[NO_HOST_STEPS], "id: a").await, refusal);
    assert_eq!(refusals(&[NO_HOST_STEPS], "remote: box.test").await, refusal);
    assert_eq!(refusals(&[NO_HOST_STEPS], "docker: {image: alpine}").await, ALLOWED);
}

#[tokio::test]
async fn host_steps_false_forbids_the_no_docker_flag() {
    let flags =
        Flags { policies: vec![NO_HOST_STEPS], placement: Placement::NoDocker, ..Flags::default() };
    let (_, problems) = try_plan("steps: [{run: echo, docker: {image: alpine}}]", flags).await;
    assert_eq!(
        errors(&problems),
        ["--no-docker runs code on the host, which the operator's policy forbids (policy-1.yml:1)"]
    );
}

#[tokio::test]
async fn a_forbidden_job_is_refused_again_as_it_starts() {
    let plan = valid_plan("steps: [{run: echo}]", Flags::default()).await;
    let failure = policy(&[NO_HOST_STEPS]).admit(first_job(&plan).await).unwrap_err();
    assert_eq!(failure.fault, Fault::Refused);
    assert_eq!(
        failure.message,
        "this step runs code on the host, which the operator's policy forbids (policy-1.yml:1)"
    );
    assert_eq!(failure.hints, ["use a container: give the step `docker`"]);
}

#[tokio::test]
async fn remote_hosts_match_the_machine_or_else_the_whole_login() {
    let files = ["remote_hosts: ['*.lab.test', 'ada@box.test']"];
    for login in ["gpu.lab.test", "bob@GPU.lab.test", "ada@box.test"] {
        assert_eq!(refusals(&files, &format!("remote: {login}")).await, ALLOWED, "{login}");
    }
    for login in ["box.test", "bob@box.test", "gpu.lab.test.other.test"] {
        let keys = format!("remote: {login}");
        assert_eq!(refusals(&files, &keys).await, not_allowed(&keys));
    }
}

#[tokio::test]
async fn each_docker_rule_forbids_its_own_container_setting() {
    let files = ["docker:
  images: [alpine]
  cap_add: [NET_ADMIN]
  privileged: false
  host_network: false"];
    assert_eq!(refusals(&files, "docker: {image: alpine, cap_add: [NET_ADMIN]}").await, ALLOWED);
    for (docker, setting) in [
        ("image: ubuntu", "image: ubuntu"),
        ("image: alpine, cap_add: [SYS_ADMIN]", "cap_add: SYS_ADMIN"),
        ("image: alpine, privileged: true", "privileged"),
        ("image: alpine, network: host", "network: host"),
        ("image: alpine, services: {db: {image: redis}}", "image: redis"),
    ] {
        assert_eq!(refusals(&files, &format!("docker: {{{docker}}}")).await, not_allowed(setting));
    }
}

#[tokio::test]
async fn a_limit_on_capabilities_also_forbids_a_privileged_container() {
    let keys = "docker: {image: alpine, privileged: true}";
    assert_eq!(
        refusals(&["docker: {cap_add: [NET_ADMIN]}"], keys).await,
        not_allowed("privileged: true")
    );
    assert_eq!(refusals(&["docker: {cap_add: [ALL]}"], keys).await, ALLOWED);
}

#[tokio::test]
async fn host_network_false_makes_the_default_network_private() {
    let plan = valid_plan("steps: [{run: echo, docker: {image: alpine}}]", Flags::default()).await;
    let job = first_job(&plan).await;
    assert_eq!(job.route.container().unwrap().network, Network::Usual);
    let job = policy(&["docker: {host_network: false}"]).admit(job).unwrap();
    assert_eq!(job.route.container().unwrap().network, Network::Private);
}

/// The plugin `tool`, from the file `/plugins/tool.wasm`.
fn plugin(grant: Grant) -> Plugin {
    Plugin {
        name: "tool".into(),
        source: "/plugins/tool.wasm".into(),
        compiled: Blob::new(Vec::<u8>::new().into()),
        config: "{}".into(),
        grant,
        wants: Vec::new(),
        signers: Vec::new(),
        roots: None,
        tls: None,
    }
}

/// The messages of the violations of calling `tool` on the host with `grant`.
fn plugin_refusals(policies: &[&str], grant: Grant) -> Vec<String> {
    let violations = policy(policies).host_violations(&plugin(grant));
    violations.into_iter().map(|violation| Failure::from(violation).message).collect()
}

fn above_ceiling(setting: &str) -> [String; 1] {
    [format!(
        "the plugin `tool` is granted `{setting}`, \
         which the operator's policy does not allow (policy-1.yml:1)"
    )]
}

fn env_grant(name: &str) -> Grant {
    Grant { env: vec![name.into()], ..Grant::default() }
}

#[test]
fn a_grant_must_stay_within_the_ceiling() {
    let files = ["plugins: {max: {env: ['CI_*'], write: [/no-such/out], memory: 64MiB}}"];
    let read = |folder: &str| Grant { read: vec![folder.into()], ..Grant::default() };
    let memory = |bytes: u64| Grant { memory: Some(bytes), ..Grant::default() };
    assert_eq!(plugin_refusals(&files, env_grant("CI_JOB")), ALLOWED);
    assert_eq!(plugin_refusals(&files, env_grant("*")), above_ceiling("env: [*]"));
    // Permission to write includes permission to read.
    assert_eq!(plugin_refusals(&files, read("/no-such/out/logs")), ALLOWED);
    assert_eq!(plugin_refusals(&files, read("/no-such")), above_ceiling("read: [/no-such]"));
    assert_eq!(plugin_refusals(&files, memory(64 << 20)), ALLOWED);
    assert_eq!(plugin_refusals(&files, memory(128 << 20)), above_ceiling("memory: 128MiB"));
}

#[test]
fn max_for_replaces_max_only_for_a_matching_plugin() {
    let matching = ["plugins: {max: {env: [A]}, max_for: {'/plugins/*': {env: [B]}}}"];
    assert_eq!(plugin_refusals(&matching, env_grant("B")), ALLOWED);
    assert_eq!(plugin_refusals(&matching, env_grant("A")), above_ceiling("env: [A]"));
    let other = ["plugins: {max: {env: [A]}, max_for: {'/other/*': {env: [B]}}}"];
    assert_eq!(plugin_refusals(&other, env_grant("B")), above_ceiling("env: [B]"));
}

#[test]
fn a_plugin_must_come_from_a_listed_source() {
    assert_eq!(plugin_refusals(&["plugins: {sources: ['/plugins/*']}"], Grant::default()), ALLOWED);
    let refusal = "the plugin `tool` comes from /plugins/tool.wasm, \
                   which the operator's policy does not allow (policy-1.yml:1)";
    assert_eq!(
        plugin_refusals(&["plugins: {sources: ['bundled:*']}"], Grant::default()),
        [refusal]
    );
}

#[test]
fn host_steps_false_lets_a_plugin_start_programs_only_in_a_container() {
    let grant = Grant { exec: vec!["git".into()], ..Grant::default() };
    let refusal = "the plugin `tool` would start `git` on the host, \
                   which the operator's policy forbids (policy-1.yml:1)";
    assert_eq!(plugin_refusals(&[NO_HOST_STEPS], grant.clone()), [refusal]);
    assert!(policy(&[NO_HOST_STEPS]).ceiling().violations(&plugin(grant), false).is_empty());
}

#[test]
fn a_plugins_default_limits_drop_to_the_lowest_of_all_files() {
    let policy = policy(&[
        "plugins: {max: {memory: 16MiB, timeout: 30s}}",
        "plugins: {max: {memory: 32MiB, timeout: 5s}}",
    ]);
    let mut plugin = plugin(Grant::default());
    policy.ceiling().apply_limits(&mut plugin);
    assert_eq!(plugin.grant.memory, Some(16 << 20));
    assert_eq!(plugin.grant.timeout, Some(Duration::from_secs(5)));
}

#[tokio::test]
async fn two_policy_files_allow_only_what_both_allow_in_either_order() {
    let first = "docker: {images: [alpine, ubuntu]}";
    let second = "docker: {images: [alpine, debian]}";
    for files in [[first, second], [second, first]] {
        assert_eq!(refusals(&files, "docker: {image: alpine}").await, ALLOWED);
        for image in ["image: ubuntu", "image: debian"] {
            assert_eq!(refusals(&files, &format!("docker: {{{image}}}")).await, not_allowed(image));
        }
    }
}

#[tokio::test]
async fn a_later_policy_file_cannot_lift_an_earlier_limit() {
    assert_eq!(
        refusals(&[NO_HOST_STEPS, "host_steps: true"], "id: a").await,
        ["this step runs code on the host, which the operator's policy forbids"]
    );
    let files = ["plugins: {max: {env: [A]}}", "plugins: {max_for: {'*': {env: ['*']}}}"];
    assert_eq!(plugin_refusals(&files, env_grant("B")), above_ceiling("env: [B]"));
}
