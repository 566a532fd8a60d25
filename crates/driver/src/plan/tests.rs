//! Plans playbooks from YAML text. No test reads a policy file or starts a process.

use std::path::Path;
use std::sync::Arc;

use playbook_format::context::{Layer, Overrides};
use playbook_format::diagnostic::{Diagnostics, Source};
use playbook_format::yaml;
use playbook_format::yaml::Entry;
use playbook_protocol::{Fault, Hop, Job};

use super::{Operation, Placement, Plan, PlanRequest, Role, RunMode, Selection, TaskResolver};
use crate::load;
use crate::load::{BeforeTheRun, Composer, LockFile};
use crate::policy::tests::policy;

const PATH: &str = "test.yml";

/// The command line of a test.
#[derive(Default)]
pub(crate) struct Flags {
    /// The texts of the policy files.
    pub policies: Vec<&'static str>,
    pub set: Vec<String>,
    pub selection: Selection,
    pub placement: Placement,
}

/// Plans the playbook `text`, and returns the plan with all errors and warnings.
pub(crate) async fn try_plan(text: &str, flags: Flags) -> (Plan, Diagnostics) {
    let mut problems = Diagnostics::default();
    let policy = Arc::new(policy(&flags.policies));
    let overrides = Overrides::read(&[], &flags.set, &mut problems);
    let root = yaml::parse(&Source::file(Path::new(PATH), text.into()), &mut problems).unwrap();
    let (root, composition) =
        Composer::new(policy.driver(), &overrides, &mut problems).compose(&root, &[]).await;
    let lock_file = LockFile::beside(Path::new(PATH), &[]);
    let loaded = load::playbook(&root, &overrides, &policy, &lock_file, &mut problems).await;
    let mode = RunMode { placement: flags.placement, ..RunMode::default() };
    let selection = flags.selection;
    let request =
        PlanRequest { path: PATH.into(), overrides, composition, selection, mode, policy };
    let plan = Box::pin(Plan::new(loaded, request, &mut problems)).await;
    (plan, problems)
}

/// The messages of the errors, without the warnings.
pub(crate) fn errors(problems: &Diagnostics) -> Vec<String> {
    let errors = problems.in_file_order().into_iter().filter(|problem| problem.fault.is_some());
    errors.map(|error| error.message.clone()).collect()
}

/// Plans a playbook that must be valid.
pub(crate) async fn valid_plan(text: &str, flags: Flags) -> Plan {
    let (plan, problems) = Box::pin(try_plan(text, flags)).await;
    assert_eq!(errors(&problems), [""; 0]);
    plan
}

/// The job of the first step, which must have no matrix.
pub(crate) async fn first_job(plan: &Plan) -> Job {
    let Ok(Some(resolved)) = resolver(plan, &[]).prepare().await else {
        panic!("the task does not resolve");
    };
    let Some(Operation::Job(action)) = &resolved.operation else { panic!("the task has no job") };
    resolved.job(action, plan, &plan.steps[0]).unwrap()
}

/// A resolver for the task of the first step that has the values `item`.
fn resolver<'a>(plan: &'a Plan, item: &[Entry]) -> TaskResolver<'a, BeforeTheRun> {
    TaskResolver {
        plan,
        step: &plan.steps[0],
        arguments: None,
        outer: Vec::new(),
        layers: vec![Layer::own(item)],
        labels: item.to_vec(),
        history: &BeforeTheRun,
        has_unknown_state: false,
        transforms: true,
        ignores_when: false,
    }
}

async fn errors_of(text: &str) -> Vec<String> {
    errors(&Box::pin(try_plan(text, Flags::default())).await.1)
}

async fn edges(text: &str) -> Vec<Vec<usize>> {
    let plan = valid_plan(text, Flags::default()).await;
    plan.steps.iter().map(|step| step.waits.clone()).collect()
}

#[tokio::test]
async fn a_step_waits_for_its_needs_or_else_for_all_steps_above() {
    let text = "steps:
- {id: a, run: echo}
- {id: b, run: echo}
- {id: c, run: echo, needs: []}
- {id: d, run: echo, needs: [a]}
- {id: e, run: echo}";
    assert_eq!(edges(text).await, [vec![], vec![0], vec![], vec![0], vec![1, 2, 3]]);
    let plan = valid_plan(text, Flags::default()).await;
    assert_eq!(plan.steps[0].followers, [1, 3]);
    assert!(plan.waits_for(4, 0));
    assert!(!plan.waits_for(3, 1));
}

#[tokio::test]
async fn a_step_may_need_a_step_below_it() {
    let text = "steps: [{id: a, run: echo, needs: [b]}, {id: b, run: echo, needs: []}]";
    assert_eq!(edges(text).await, [vec![1], vec![]]);
}

#[tokio::test]
async fn finally_is_a_graph_of_its_own_after_all_other_steps() {
    let text = "steps: [{run: echo}]\nfinally: [{run: echo}, {run: echo}]";
    assert_eq!(edges(text).await, [vec![], vec![], vec![1]]);
    let plan = valid_plan(text, Flags::default()).await;
    assert_eq!(plan.finally, 1);
    assert!(plan.waits_for(1, 0));
}

#[tokio::test]
async fn needs_cannot_name_an_unknown_step_or_a_step_of_finally() {
    assert_eq!(
        errors_of("steps: [{run: echo, needs: [build]}]").await,
        ["there is no step with the id `build`"]
    );
    assert_eq!(
        errors_of("steps: [{run: echo, needs: [clean]}]\nfinally: [{id: clean, run: echo}]").await,
        ["`clean` is a step of `finally`, which runs after all others"]
    );
}

#[tokio::test]
async fn a_cycle_is_reported_with_only_the_steps_on_it() {
    let text = "steps:
- {id: outside, run: echo, needs: [b]}
- {id: a, run: echo, needs: [b]}
- {id: b, run: echo, needs: [a]}";
    let (_, problems) = try_plan(text, Flags::default()).await;
    assert_eq!(errors(&problems), ["these steps wait for each other in a cycle"]);
    assert_eq!(
        problems.first_error().unwrap().help,
        ["`a` (test.yml:3) waits for `b` (test.yml:4) waits for `a` (test.yml:3)"]
    );
}

#[tokio::test]
async fn a_step_cannot_use_a_result_that_it_does_not_wait_for() {
    let text = "steps:
- {id: a, run: echo}
- needs: []
  run: echo ${{ steps.a }}";
    assert_eq!(errors_of(text).await, ["this step uses `a` without waiting for it"]);
}

#[tokio::test]
async fn a_key_is_the_id_or_else_the_label_with_a_count() {
    let text = "steps: [{id: a, run: ls}, {run: ls}, {name: List, run: ls}, {run: ls}]";
    let plan = valid_plan(text, Flags::default()).await;
    let keys: Vec<_> = plan.steps.iter().map(|step| step.key.as_str()).collect();
    assert_eq!(keys, ["a", "ls#1", "List#1", "ls#2"]);
}

const TAGGED: &str = "steps:
- {id: build, run: echo, tags: [fast]}
- {name: Train, run: echo, tags: [slow]}
- {run: echo}
finally:
- {run: echo}";

/// For each step of `TAGGED`: "runs", "unselected", or the flag that skips the step.
async fn roles(selection: Selection) -> Vec<&'static str> {
    let plan = valid_plan(TAGGED, Flags { selection, ..Flags::default() }).await;
    let roles = plan.steps.iter().map(|step| match step.role {
        Role::Runs => "runs",
        Role::Unselected => "unselected",
        Role::Omitted => "omitted",
        Role::Skipped(flag) => flag,
    });
    roles.collect()
}

#[tokio::test]
async fn a_step_is_selected_by_id_name_or_number_and_finally_still_runs() {
    let step = |wanted: &str| Selection { steps: vec![wanted.into()], ..Selection::default() };
    assert_eq!(roles(step("build")).await, ["runs", "unselected", "unselected", "runs"]);
    assert_eq!(roles(step("Train")).await, ["unselected", "runs", "unselected", "runs"]);
    assert_eq!(roles(step("3")).await, ["unselected", "unselected", "runs", "runs"]);
    assert_eq!(
        roles(Selection { skips_finally: true, ..step("build") }).await,
        ["runs", "unselected", "unselected", "unselected"]
    );
}

#[tokio::test]
async fn tags_select_steps_and_skip_tags_yield_only_to_a_step_chosen_by_name() {
    let tags = Selection { tags: vec!["fast".into()], ..Selection::default() };
    assert_eq!(roles(tags).await, ["runs", "--tags", "--tags", "runs"]);
    let skip = || Selection { skip_tags: vec!["slow".into()], ..Selection::default() };
    assert_eq!(roles(skip()).await, ["runs", "--skip-tags", "runs", "runs"]);
    assert_eq!(
        roles(Selection { steps: vec!["Train".into()], ..skip() }).await,
        ["unselected", "runs", "unselected", "runs"]
    );
}

#[tokio::test]
async fn selecting_an_unknown_step_or_tag_is_a_usage_error() {
    for (selection, message) in [
        (Selection { steps: vec!["9".into()], ..Selection::default() }, "there is no step `9`"),
        (
            Selection { tags: vec!["gpu".into()], ..Selection::default() },
            "no step has the tag `gpu`",
        ),
    ] {
        let (_, problems) = try_plan(TAGGED, Flags { selection, ..Flags::default() }).await;
        assert_eq!(errors(&problems), [message]);
        assert_eq!(problems.fault(), Some(Fault::Usage));
    }
}

/// The labels of each item of `matrix`, such as "lr=1 seed=a".
async fn items(matrix: &str, flags: Flags) -> Vec<String> {
    let plan = valid_plan(&format!("steps: [{{run: echo, matrix: {matrix}}}]"), flags).await;
    let Ok(grid) = resolver(&plan, &[]).matrix().await else {
        panic!("the matrix does not resolve");
    };
    let label = |entry: &Entry| format!("{}={}", entry.name(), entry.value.spelled());
    let labels = |index| grid.combination(index).iter().map(label).collect::<Vec<_>>().join(" ");
    (0..grid.len()).map(labels).collect()
}

#[tokio::test]
async fn a_matrix_has_an_item_for_each_combination_and_the_last_axis_changes_fastest() {
    assert_eq!(
        items("{lr: [1, 2], seed: [7, 8]}", Flags::default()).await,
        ["lr=1 seed=7", "lr=1 seed=8", "lr=2 seed=7", "lr=2 seed=8"]
    );
}

#[tokio::test]
async fn exclude_and_set_remove_items_from_a_matrix() {
    assert_eq!(
        items("{lr: [1, 2], seed: [7, 8], exclude: [{lr: 1, seed: 8}]}", Flags::default()).await,
        ["lr=1 seed=7", "lr=2 seed=7", "lr=2 seed=8"]
    );
    let flags = Flags { set: vec!["lr=2".into()], ..Flags::default() };
    assert_eq!(items("{lr: [1, 2], seed: [7, 8]}", flags).await, ["lr=2 seed=7", "lr=2 seed=8"]);
}

#[tokio::test]
async fn a_matrix_with_an_empty_axis_is_an_error() {
    assert_eq!(
        errors_of("steps: [{run: echo, matrix: {lr: []}}]").await,
        ["with an empty axis, the step would never run"]
    );
}

#[tokio::test]
async fn a_higher_layer_cannot_override_the_label_of_a_task() {
    let text = "steps: [{run: echo, matrix: {lr: [1, 2]}, docker: {image: a, vars: {lr: 3}}}]";
    let message = "`lr` is an axis of a sweep, and this replaces it, so the labels of the runs would be wrong";
    assert_eq!(errors_of(text).await, [message]);
}

#[tokio::test]
async fn two_items_cannot_generate_the_same_file() {
    assert_eq!(
        errors_of("steps: [{run: echo, matrix: {lr: [1, 2]}, generates: [model.pt]}]").await,
        ["two runs of this step generate model.pt: `lr=1` and `lr=2`"]
    );
}

/// The hops of the job of a step that has `keys`, outermost first.
async fn route(keys: &str, placement: Placement) -> Vec<String> {
    let text = format!("steps: [{{id: train, run: echo, {keys}}}]");
    let plan = valid_plan(&text, Flags { placement, ..Flags::default() }).await;
    let job = first_job(&plan).await;
    let hops = job.route.hops().map(|hop| match hop {
        Hop::Ssh(ssh) => format!("ssh {}", ssh.host),
        Hop::Slurm(slurm) => format!("slurm {}", slurm.partition.as_deref().unwrap_or_default()),
        Hop::Launch(launch) => format!("launcher {}", launch.launcher),
        Hop::Kubernetes(_) => "kubernetes".into(),
        Hop::Docker(container) => format!("docker {}", container.image),
    });
    hops.collect()
}

#[tokio::test]
async fn a_route_starts_with_ssh_in_whatever_order_the_keys_are_written() {
    assert_eq!(route("name: Train", Placement::AsWritten).await, [""; 0]);
    assert_eq!(
        route("docker: {image: alpine}, remote: ada@box.test", Placement::AsWritten).await,
        ["ssh ada@box.test", "docker alpine"]
    );
    assert_eq!(
        route("slurm: {partition: gpu}, remote: box.test", Placement::AsWritten).await,
        ["ssh box.test", "slurm gpu"]
    );
}

#[tokio::test]
async fn no_docker_drops_the_container_from_a_route_and_resume_drops_every_hop() {
    let keys = "remote: box.test, docker: {image: alpine}";
    assert_eq!(route(keys, Placement::NoDocker).await, ["ssh box.test"]);
    assert_eq!(route(keys, Placement::Resume(0)).await, [""; 0]);
}
