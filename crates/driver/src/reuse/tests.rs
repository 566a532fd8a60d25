//! Tests of what goes into a task key, and of how a change in a key is explained.

use std::env::consts::{ARCH, OS};
use std::fs;
use std::path::Path;
use std::rc::Rc;

use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostics, Source};
use playbook_format::mask::Mask;
use playbook_format::spec::StepOptions;
use playbook_format::yaml;
use playbook_format::yaml::Node;
use playbook_protocol::{Action, Digest, Job, ProbeSubject};
use playbook_system::run_context::RunContext;
use tempfile::TempDir;

use super::values::item;
use super::{Code, PartKind, TaskLocation, ValueDigests, difference, settings};
use crate::store::{DigestCache, Items};

fn parse(text: &str) -> Node {
    yaml::parse(&Source::named("test", text), &mut Diagnostics::default()).unwrap()
}

fn parse_value(text: &str) -> Node {
    parse(&format!("value: {text}")).get("value").unwrap().clone()
}

fn items(pairs: &[(&str, &str)]) -> Items {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

fn digest(text: &str) -> String {
    Digest::of(text.as_bytes()).to_string()
}

fn script(text: &str) -> Action {
    Action::Script { text: text.into(), shell: None }
}

/// The settings of a step that has the YAML `keys`, without the host's platform.
fn settings_of(keys: &str, action: Action, mask: &Mask) -> Items {
    let mut problems = Diagnostics::default();
    let options = StepOptions::read_expanded(&parse(keys), &mut problems);
    assert_eq!(problems.first_error().map(|error| error.message.as_str()), None, "{keys}");
    let job = Job { route: options.route.clone(), ..Job::of(action) };
    let mut found = settings(&options, None, &job, mask);
    let platform = job.route.host().is_none().then(|| format!("={OS}-{ARCH}"));
    assert_eq!(found.remove("platform"), platform, "{keys}");
    found
}

fn script_settings(keys: &str) -> Items {
    settings_of(keys, script("true"), &Mask::default())
}

#[test]
fn settings_that_can_change_a_result_count_by_their_paths() {
    assert_eq!(
        script_settings("{cwd: src, env: {MODE: fast}, resources: {gpus: 2}, on_failure: expect}"),
        items(&[
            ("cwd", r#"="src""#),
            ("env.MODE", r#"="fast""#),
            ("on_failure", "=expect"),
            ("resources.gpus", "=2"),
        ])
    );
}

#[test]
fn a_name_a_timeout_and_retries_do_not_count() {
    let keys = "{name: train, timeout: 10s, retry: 2, on_failure: continue}";
    assert_eq!(script_settings(keys), Items::new());
}

#[test]
fn the_image_of_a_container_counts_and_its_limits_do_not() {
    let expected = items(&[("docker.image", r#"="alpine""#)]);
    assert_eq!(script_settings("docker: alpine"), expected);
    assert_eq!(script_settings("docker: {image: alpine, cpus: 2, pull: never}"), expected);
}

#[test]
fn an_empty_entrypoint_differs_from_none() {
    assert_eq!(
        script_settings("docker: {image: alpine, commit: {image: app, entrypoint: []}}"),
        items(&[
            ("docker.commit.entrypoint", "=[]"),
            ("docker.commit.image", r#"="app""#),
            ("docker.image", r#"="alpine""#)
        ])
    );
}

#[test]
fn the_setup_of_a_slurm_job_counts_and_its_limits_do_not() {
    assert_eq!(
        script_settings("slurm: {setup: module load gcc, partition: a, options: ['--qos=high']}"),
        items(&[("slurm.setup", r#"="module load gcc""#)])
    );
}

#[test]
fn a_remote_host_takes_the_place_of_the_platform() {
    assert_eq!(script_settings("remote: build.example"), items(&[("remote", "=build.example")]));
}

#[test]
fn the_shell_counts_only_for_a_script() {
    assert_eq!(script_settings("shell: bash"), items(&[("shell", r#"="bash""#)]));
    let command = Action::Command(vec!["true".into()]);
    assert_eq!(settings_of("shell: bash", command, &Mask::default()), Items::new());
}

#[test]
fn a_changed_setting_is_named_with_both_values() {
    let old = script_settings("docker: {image: alpine, cpus: 1}");
    let new = script_settings("docker: {image: debian, cpus: 2}");
    assert_eq!(
        difference(PartKind::Values, &old, &new).as_deref(),
        Some(r#"`docker.image` has changed from "alpine" to "debian""#)
    );
    assert_eq!(difference(PartKind::Values, &old, &old), None);
}

#[test]
fn an_item_that_appears_is_new_and_one_that_disappears_is_gone() {
    let present = items(&[("seed", "=1")]);
    for absent in [Items::new(), items(&[("seed", "none")])] {
        assert_eq!(difference(PartKind::Values, &absent, &present).unwrap(), "`seed` is new");
        assert_eq!(difference(PartKind::Values, &present, &absent).unwrap(), "`seed` is gone");
    }
}

#[test]
fn a_changed_digest_is_named_by_its_part_and_is_not_shown() {
    for (kind, name, expected) in [
        (PartKind::Sources, "data.csv", "its source data.csv has changed"),
        (PartKind::Generated, "model.pt", "its output model.pt has changed"),
        (PartKind::Artifacts, "plot.png", "its artifact plot.png has changed"),
        (PartKind::Code, "script", "its script has changed"),
        (PartKind::Code, "file lib/train.py", "lib/train.py has changed"),
        (PartKind::ProbeSubjects, "package /lib/numpy", "the package numpy has changed"),
        (PartKind::ProbeSubjects, "variable SEED", "the variable SEED has changed"),
    ] {
        let old = items(&[(name, &digest("old"))]);
        let new = items(&[(name, &digest("new"))]);
        assert_eq!(difference(kind, &old, &new).unwrap(), expected);
    }
}

#[test]
fn a_changed_executable_bit_is_told_from_changed_contents() {
    let old = items(&[("run.sh", &digest("same"))]);
    let new = items(&[("run.sh", &format!("{} x", digest("same")))]);
    assert_eq!(
        difference(PartKind::Sources, &old, &new).unwrap(),
        "the executable bit of its source run.sh has changed"
    );
}

#[test]
fn a_changed_interpreter_is_named_before_the_packages_that_change_with_it() {
    let old = items(&[("package /lib/numpy", "1.26"), ("python", "3.11")]);
    let new = items(&[("package /lib/numpy", "2.0"), ("python", "3.12")]);
    assert_eq!(
        difference(PartKind::ProbeSubjects, &old, &new).unwrap(),
        "its Python has changed from 3.11 to 3.12 (and 1 more)"
    );
}

#[test]
fn a_short_value_is_stored_as_itself_with_its_type() {
    for (text, expected) in
        [("1", "=1"), ("'1'", r#"="1""#), ("true", "=true"), ("[1, 2]", "=[1, 2]")]
    {
        assert_eq!(item(&parse_value(text), &Mask::default()), expected);
    }
}

#[test]
fn a_text_of_more_than_40_bytes_is_stored_as_its_digest() {
    let text = "a".repeat(40);
    assert_eq!(item(&parse_value(&text), &Mask::default()), format!("={text:?}"));
    // The hashed bytes are the kind, the length in eight bytes, and the text.
    assert_eq!(
        item(&parse_value(&format!("{text}b")), &Mask::default()),
        digest(&format!("t\x29\0\0\0\0\0\0\0{text}b"))
    );
}

#[test]
fn values_that_differ_only_in_structure_get_different_digests() {
    for (left, right) in [("[ab, c]", "[a, bc]"), ("[a, b]", "{a: b}"), ("{a: 1}", "{a: '1'}")] {
        let mask = Mask::default();
        assert_ne!(item(&parse_value(left), &mask), item(&parse_value(right), &mask), "{left}");
    }
}

#[test]
fn a_secret_counts_but_is_neither_stored_nor_shown() {
    let mask = Mask::default();
    mask.add("hunter2");
    mask.add("hunter3");
    let old = settings_of("env: {TOKEN: hunter2}", script("true"), &mask);
    let new = settings_of("env: {TOKEN: hunter3}", script("true"), &mask);
    assert_eq!(old, items(&[("env.TOKEN", &digest("t\x07\0\0\0\0\0\0\0hunter2"))]));
    assert_eq!(difference(PartKind::Values, &old, &new).unwrap(), "`env.TOKEN` has changed");
}

#[test]
fn a_private_value_is_stored_as_its_digest() {
    let mut value = parse_value("abc");
    value.span.is_private = true;
    assert_eq!(item(&value, &Mask::default()), digest("t\x03\0\0\0\0\0\0\0abc"));
}

#[test]
fn the_position_of_a_step_counts_only_if_the_task_reads_it() {
    let mut context = Context::default();
    context.push_own(parse("{seed: 1, docker-step: 3}").entries());
    let values = ValueDigests::new(&Mask::default());
    assert_eq!(values.of_whole(&context), items(&[("seed", "=1")]));
    let read = ["docker-step", "missing"].map(String::from);
    assert_eq!(
        values.of_keys(&context, read.iter()),
        items(&[("docker-step", "=3"), ("missing", "none")])
    );
}

fn project() -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("sub")).unwrap();
    for (name, text) in [
        ("train.py", "import model\n"),
        ("model.py", "size = 1\n"),
        ("other.py", "size = 2\n"),
        ("sub/job.py", "size = 3\n"),
        ("run.sh", ". ./lib.sh\n"),
        ("lib.sh", "true\n"),
        ("Makefile", "all:\n"),
        ("data.csv", "1,2\n"),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

/// Analyses the script `text` as a step in `folder`, in a run that inherits `SEED` and `UNUSED`.
fn code_of(text: &str, folder: &Path) -> Code {
    let mut job = Job::of(script(text));
    job.process.cwd = Some(folder.display().to_string());
    let run = RunContext::new(["SEED", "UNUSED"].map(|name| (name.into(), "1".into())));
    let location = TaskLocation::of(&job, &run, &Rc::default());
    Code::of(&job, &[], &location, &DigestCache::new(None), 1)
}

fn assert_executes(cases: &[(&str, &str)]) {
    let folder = project();
    let root = folder.path().canonicalize().unwrap();
    for &(text, expected) in cases {
        let code = code_of(text, &root);
        let name = |path: &Path| path.strip_prefix(&root).unwrap().display().to_string();
        let names: Vec<_> = code.files.keys().map(|path| name(path)).collect();
        assert_eq!(names.join(" "), expected, "{text}");
    }
}

#[test]
fn a_command_executes_its_script_and_what_that_imports_or_sources() {
    assert_executes(&[
        ("python -u train.py", "model.py train.py"),
        ("python -m model", "model.py"),
        ("python -c 'import other'", "other.py"),
        ("sh run.sh", "lib.sh run.sh"),
        ("./run.sh", "lib.sh run.sh"),
        ("make", "Makefile"),
    ]);
}

#[test]
fn an_executed_file_is_found_through_variables_folders_and_wrappers() {
    assert_executes(&[
        ("SCRIPT=other.py; python $SCRIPT", "other.py"),
        ("for name in model other; do python $name.py; done", "model.py other.py"),
        ("cd sub && python job.py", "sub/job.py"),
        ("timeout 10 env MODE=fast python other.py", "other.py"),
        ("echo $(python other.py)", "other.py"),
    ]);
}

#[test]
fn arguments_redirections_and_comments_are_not_executed() {
    assert_executes(&[
        ("python other.py data.csv model.py", "other.py"),
        ("cat train.py < run.sh", ""),
        ("true # python train.py", ""),
        ("echo true > lib.sh; sh lib.sh", ""),
    ]);
}

#[test]
fn an_executed_file_counts_by_the_digest_of_its_contents() {
    let folder = project();
    let code = code_of("sh lib.sh", folder.path());
    assert_eq!(code.files.into_values().collect::<Vec<_>>(), [digest("true\n")]);
    assert!(!code.has_missing_files);
    assert!(code_of("sh missing.sh", folder.path()).has_missing_files);
}

#[test]
fn only_the_inherited_variables_that_a_script_names_count() {
    let code = code_of("echo $SEED $UNSET", project().path());
    let names: Vec<_> = code.subjects.iter().map(ProbeSubject::to_string).collect();
    assert_eq!(names, ["variable SEED"]);
}
