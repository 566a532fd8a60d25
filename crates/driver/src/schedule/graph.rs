//! Walks the graph, with its matrices and forks.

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

use super::Schedule;
use super::branch::{Branch, Finished};
use super::perform::{Performed, Task};
use super::reuse::Passing;
use crate::plan::{Fork, Step};

impl Schedule<'_> {
    /// Runs `steps` up to the first fork, and that runs the rest.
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
                let frees = passed || index >= self.plan.finally;
                for follower in
                    all[index].followers.iter().filter(|follower| frees && own.contains(follower))
                {
                    waiting[follower - own.start] -= 1;
                    if waiting[follower - own.start] == 0 && self.goes_on() {
                        running.push(start(*follower));
                    }
                }
            }
        })
    }

    /// Returns whether those who wait for it may go on.
    async fn run_step(&self, branch: &Rc<Branch>, step: &Step) -> bool {
        let Performed { finished, passed, fork, passing } = if step.has_matrix() {
            Box::pin(self.run_matrix(branch, step)).await
        } else {
            self.perform(branch, step, &Grid::default(), 0).await
        };
        branch.pass_on(step, passing);
        if step.id().is_some() {
            branch.finished.borrow_mut().insert(step.number - 1, finished);
        }
        if step.is_fork() && passed {
            // One that is skipped leaves one branch.
            Box::pin(self.run_fork(
                branch,
                step,
                fork.unwrap_or(Fork { grid: Grid::default(), resources: Vec::new() }),
            ))
            .await;
        }
        passed
    }

    async fn run_matrix(&self, branch: &Rc<Branch>, step: &Step) -> Performed {
        let grid = match self.matrix(branch, step).await {
            Ok(grid) => grid,
            Err(performed) => return performed,
        };
        let span = step.span();
        let run = |index| {
            let performing = self.perform(branch, step, &grid, index);
            async move { (index, performing.await) }
        };
        let mut runs: Vec<_> = stream::iter(0..grid.len())
            .map(run)
            .buffer_unordered(self.slots_for(step).1)
            .collect()
            .await;
        runs.sort_by_key(|(index, _)| *index);

        let each = || runs.iter().map(|(_, run)| &run.finished);
        let item = |(index, run): &(usize, Performed)| {
            let result = if let Finished::Ok(result) = &run.finished {
                result.clone()
            } else {
                Node::from_value(span, &Value::Null)
            };
            let status = Node::new_text(span, run.finished.status().unwrap_or_default());
            let fields = [
                ("matrix", Node::new_map(span, grid.combination(*index))),
                ("status", status),
                ("result", result),
            ];
            Node::new_map(span, fields.map(|(name, value)| Entry::named(name, value)))
        };
        let list = || Node::new_list(span, runs.iter().filter(|_| step.id().is_some()).map(item));
        let finished = match each().find(|run| matches!(run, Finished::Unknown)) {
            Some(unusable) => unusable.clone(),
            None if each().any(|run| matches!(run, Finished::Failed(_))) => {
                Finished::Failed(list())
            }
            None if runs.is_empty() || each().any(|run| matches!(run, Finished::Ok(_))) => {
                Finished::Ok(list())
            }
            None => runs[0].1.finished.clone(),
        };
        let passing: Vec<_> = runs
            .iter()
            .map(|(index, run)| (Task::new(branch, step, &grid, *index).item(), &run.passing))
            .collect();
        Performed {
            finished,
            passed: runs.iter().all(|(_, run)| run.passed),
            fork: None,
            passing: Passing::of_all(&passing),
        }
    }

    async fn run_fork(&self, parent: &Rc<Branch>, step: &Step, Fork { grid, resources }: Fork) {
        let width = resources
            .iter()
            .map(|pool| pool.value.items().len())
            .fold(self.options.jobs.max(self.options.queued.unwrap_or(0)), usize::min);
        let free = RefCell::new((0..width.min(grid.len())).rev().collect::<Vec<_>>());
        let lend = |place: usize| {
            resources.iter().map(move |pool| Entry {
                key: pool.key.clone(),
                value: pool.value.items()[place].clone(),
            })
        };
        let run = async |index| {
            // As many branches run as there are places.
            let place = free.borrow_mut().pop().unwrap_or(0);
            let own = grid.combination(index);
            let parameters = [&parent.parameters[..], &own].concat();
            let uuid = (!own.is_empty()).then(|| {
                Entry::named("fork_uuid", Node::new_text(step.span(), &Fork::uuid(&parameters)))
            });
            let state: Vec<_> = own.into_iter().chain(uuid).collect();
            let branch = Branch {
                parent: Some(Rc::clone(parent)),
                parameters,
                has_company: parent.has_company || width.min(grid.len()) > 1,
                repeats: [&parent.repeats[..], &grid.repeats(index)].concat(),
                state: vec![(step.number, Layer::own(&state))].into(),
                resources: parent.resources.iter().cloned().chain(lend(place)).collect(),
                first_resources: parent.first_resources.iter().cloned().chain(lend(0)).collect(),
                unsettled: parent.unsettled.clone(),
                ..Branch::default()
            };
            self.run_steps(&Rc::new(branch), step.number..self.plan.finally).await;
            free.borrow_mut().push(place);
        };
        let indices = stream::iter((0..grid.len()).take_while(|_| self.goes_on()));
        indices.for_each_concurrent(width, run).await;
    }
}
