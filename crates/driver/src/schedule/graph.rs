//! Walks the graph of steps in dependency order, and expands matrices and forks.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use futures_util::stream;
use futures_util::stream::{FuturesUnordered, StreamExt};
use playbook_format::context::Layer;
use playbook_format::spec::Grid;
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::Value;

use super::Scheduler;
use super::branch::{Branch, Finished};
use super::reuse::Fingerprint;
use super::task::{Completion, Task};
use crate::plan::{Fork, Step};

impl Scheduler<'_> {
    /// Runs `steps` up to the first fork. The fork's branches run the remaining steps.
    pub(super) fn run_steps<'s>(
        &'s self,
        branch: &'s Rc<Branch>,
        steps: Range<usize>,
    ) -> LocalBoxFuture<'s, ()> {
        Box::pin(async move {
            let all = &self.plan.steps;
            let own = steps.start
                ..steps
                    .clone()
                    .find(|index| all[*index].is_fork())
                    .map_or(steps.end, |fork| fork + 1);
            let mut waiting: Vec<_> = own
                .clone()
                .map(|index| all[index].waits.iter().filter(|other| own.contains(other)).count())
                .collect();
            let start =
                |index: usize| async move { (index, self.run_step(branch, &all[index]).await) };
            let mut running: FuturesUnordered<_> =
                own.clone().filter(|index| waiting[index - own.start] == 0).map(start).collect();
            while let Some((index, passed)) = running.next().await {
                let unblocks = passed || index >= self.plan.finally;
                for follower in all[index]
                    .followers
                    .iter()
                    .filter(|follower| unblocks && own.contains(follower))
                {
                    waiting[follower - own.start] -= 1;
                    if waiting[follower - own.start] == 0 && self.may_start() {
                        running.push(start(*follower));
                    }
                }
            }
        })
    }

    /// Runs all tasks of `step`, and returns whether its dependents may start.
    async fn run_step(&self, branch: &Rc<Branch>, step: &Step) -> bool {
        let Completion { finished, passed, fork, fingerprint } = if step.has_matrix() {
            Box::pin(self.run_matrix(branch, step)).await
        } else {
            self.run_task(branch, step, &Grid::default(), 0).await
        };
        branch.record_lineage(step, fingerprint);
        if step.id().is_some() {
            branch.finished.borrow_mut().insert(step.number - 1, finished);
        }
        if step.is_fork() && passed {
            // A skipped fork has a single branch.
            Box::pin(self.run_fork(
                branch,
                step,
                fork.unwrap_or(Fork { grid: Grid::default(), resources: Vec::new() }),
            ))
            .await;
        }
        passed
    }

    async fn run_matrix(&self, branch: &Rc<Branch>, step: &Step) -> Completion {
        let grid = match self.matrix(branch, step).await {
            Ok(grid) => grid,
            Err(completion) => return completion,
        };
        let span = step.span();
        let start = |index| {
            let running = self.run_task(branch, step, &grid, index);
            async move { (index, running.await) }
        };
        let mut tasks: Vec<_> = stream::iter(0..grid.len())
            .map(start)
            .buffer_unordered(self.slots_for(step).1)
            .collect()
            .await;
        tasks.sort_by_key(|(index, _)| *index);

        let each = || tasks.iter().map(|(_, task)| &task.finished);
        let item = |(index, task): &(usize, Completion)| {
            let result = if let Finished::Ok(result) = &task.finished {
                result.clone()
            } else {
                Node::from_value(span, &Value::Null)
            };
            let status = Node::new_text(span, task.finished.status().unwrap_or_default());
            let fields = [
                ("matrix", Node::new_map(span, grid.combination(*index))),
                ("status", status),
                ("result", result),
            ];
            Node::new_map(span, fields.map(|(name, value)| Entry::named(name, value)))
        };
        let list = || Node::new_list(span, tasks.iter().filter(|_| step.id().is_some()).map(item));
        let finished = match each().find(|task| matches!(task, Finished::Unknown)) {
            Some(unusable) => unusable.clone(),
            None if each().any(|task| matches!(task, Finished::Failed(_))) => {
                Finished::Failed(list())
            }
            None if tasks.is_empty() || each().any(|task| matches!(task, Finished::Ok(_))) => {
                Finished::Ok(list())
            }
            None => tasks[0].1.finished.clone(),
        };
        let by_item: Vec<_> = tasks
            .iter()
            .map(|(index, task)| (Task::new(branch, step, &grid, *index).item(), &task.fingerprint))
            .collect();
        Completion {
            finished,
            passed: tasks.iter().all(|(_, task)| task.passed),
            fork: None,
            fingerprint: Fingerprint::of_all(&by_item),
        }
    }

    async fn run_fork(&self, parent: &Rc<Branch>, step: &Step, Fork { grid, resources }: Fork) {
        let width = resources
            .iter()
            .map(|pool| pool.value.items().len())
            .fold(self.options.jobs.max(self.options.queued.unwrap_or(0)), usize::min);
        let free = RefCell::new((0..width.min(grid.len())).rev().collect::<Vec<_>>());
        let reserve = |slot: usize| {
            resources.iter().map(move |pool| Entry {
                key: pool.key.clone(),
                value: pool.value.items()[slot].clone(),
            })
        };
        let run_branch = async |index| {
            // A slot is always free, since at most `width` branches run at once.
            let slot = free.borrow_mut().pop().unwrap_or(0);
            let own = grid.combination(index);
            let parameters = [&parent.parameters[..], &own].concat();
            let uuid = (!own.is_empty()).then(|| {
                Entry::named("fork_uuid", Node::new_text(step.span(), &Fork::uuid(&parameters)))
            });
            let state: Vec<_> = own.into_iter().chain(uuid).collect();
            let branch = Branch {
                parent: Some(Rc::clone(parent)),
                parameters,
                is_concurrent: parent.is_concurrent || width.min(grid.len()) > 1,
                repeats: [&parent.repeats[..], &grid.repeats(index)].concat(),
                state: vec![(step.number, Layer::own(&state))].into(),
                resources: parent.resources.iter().cloned().chain(reserve(slot)).collect(),
                first_resources: parent.first_resources.iter().cloned().chain(reserve(0)).collect(),
                has_unknown_state: parent.has_unknown_state.clone(),
                ..Branch::default()
            };
            self.run_steps(&Rc::new(branch), step.number..self.plan.finally).await;
            free.borrow_mut().push(slot);
        };
        let indices = stream::iter((0..grid.len()).take_while(|_| self.may_start()));
        indices.for_each_concurrent(width, run_branch).await;
    }
}
