//! Resolves the expressions of a task, a matrix or a group with the results of the run so far.

use std::rc::Rc;
use std::sync::Arc;

use playbook_format::context::Layer;
use playbook_format::expression::Unresolved;
use playbook_format::spec::{Grid, MAX_STEPS};
use playbook_format::yaml::Entry;
use playbook_protocol::{Failure, Plugin};

use super::Scheduler;
use super::branch::{Branch, StepView};
use super::task::{Completion, Ending, NEVER, Task};
use crate::load::Arguments;
use crate::plan::{ResolvedTask, Role, Step, TaskResolver};

impl<'s> Scheduler<'s> {
    pub(super) async fn resolve(
        &self,
        task: &Task<'_>,
        resources: &[Entry],
    ) -> Result<ResolvedTask, Ending> {
        let describe = || self.describe(task, None);
        let history =
            StepView { scheduler: self, branch: task.branch, step: task.step, describe: &describe };
        let task_resolver = self.resolver(task, resources, &history);
        let resolved = self
            .jobs
            .unless_stopped(task_resolver.prepare())
            .await
            .ok_or_else(|| Failure::step("it was stopped"))?;
        let resolved = resolved.map_err(|why| self.unresolved(task.step, why))?;
        resolved.ok_or_else(|| Ending::Skipped("its `when` does not hold".into()))
    }

    /// How a task of `step` ends if its expressions have no value.
    fn unresolved(&self, step: &Step, why: Unresolved) -> Ending {
        if let Unresolved::Skipped(id) = &why
            && let Some(error) = self.plan.missed_result(step, id)
        {
            return Ending::Failed(error, None);
        }
        why.into()
    }

    fn resolver<'o>(
        &'o self,
        task: &'o Task,
        resources: &[Entry],
        history: &'o StepView<'o, 's>,
    ) -> TaskResolver<'o, StepView<'o, 's>> {
        let layers = [Layer::own(&task.matrix_values)]
            .into_iter()
            .chain(task.branch.state_for(task.step))
            .chain([Layer::own(resources)]);
        TaskResolver {
            plan: self.plan,
            step: task.step,
            arguments: task.branch.arguments.clone(),
            outer: task.branch.outer.clone(),
            layers: layers.collect(),
            labels: [&task.branch.parameters[..], &task.matrix_values].concat(),
            history,
            has_unknown_state: task.branch.has_unknown_state.get(),
            transforms: true,
            ignores_when: false,
        }
    }

    /// Resolves a step's matrix. `Err` is how the step has ended without any task.
    pub(super) async fn matrix(
        &self,
        branch: &Rc<Branch>,
        step: &Step,
    ) -> Result<Grid, Completion> {
        let task = Task::new(branch, step, &Grid::default(), 0);
        let describe = || self.describe(&task, None);
        let history = StepView { scheduler: self, branch, step, describe: &describe };
        let end = |ending| {
            if step.is_group() {
                self.end_group(&task, ending)
            } else {
                self.end(&task, &describe(), None, ending)
            }
        };
        if step.role == Role::Omitted {
            let is_shown = self.options.dry;
            return Err(if is_shown {
                end(Ending::Skipped(NEVER.into()))
            } else {
                Completion::omitted()
            });
        }
        let ending =
            match (step.role, self.resolver(&task, &branch.resources, &history).matrix().await) {
                (Role::Skipped(flag), _) => Ending::Skipped(format!("{flag} leaves it out")),
                (_, Ok(grid)) if grid.axes().iter().any(|axis| axis.value.has_templates()) => {
                    Unresolved::Unknown.into()
                }
                (Role::Runs, Ok(grid)) if grid.is_empty() => {
                    end(Ending::Skipped("its matrix is empty".into()));
                    return Ok(grid);
                }
                (_, Ok(grid)) => {
                    match self.count_tasks(grid.planned() * self.plan.inside(step).len().max(1)) {
                        Ok(()) => return Ok(grid),
                        Err(ending) => ending,
                    }
                }
                (_, Err(why)) => self.unresolved(step, why),
            };
        Err(if step.role == Role::Unselected { Completion::absent() } else { end(ending) })
    }

    /// Evaluates a group's `when` for one item. `Err` is how the item has ended without any task.
    pub(super) async fn check_condition(&self, task: &Task<'_>) -> Result<(), Ending> {
        let Task { branch, step, .. } = *task;
        let describe = || self.describe(task, None);
        let history = StepView { scheduler: self, branch, step, describe: &describe };
        let resolver = self.resolver(task, &branch.resources, &history);
        let holds = self.jobs.unless_stopped(resolver.condition()).await;
        let holds = holds.ok_or_else(|| Failure::step("it was stopped"))?;
        match holds.map_err(|why| self.unresolved(step, why))? {
            Some(true) => Ok(()),
            Some(false) => Err(Ending::Skipped("its `when` does not hold".into())),
            None => Err(Unresolved::Unknown.into()),
        }
    }

    /// Evaluates what one item of a group passes, if the group has `include`.
    pub(super) async fn arguments(
        &self,
        task: &Task<'_>,
    ) -> Result<Option<Arc<Arguments>>, Ending> {
        let Task { branch, step, .. } = *task;
        if step.included().is_none() {
            return Ok(None);
        }
        let describe = || self.describe(task, None);
        let history = StepView { scheduler: self, branch, step, describe: &describe };
        let resolver = self.resolver(task, &branch.resources, &history);
        let passed = self.jobs.unless_stopped(resolver.pass(&task.matrix_values)).await;
        passed
            .ok_or_else(|| Failure::step("it was stopped"))?
            .map_err(|why| self.unresolved(step, why))
    }

    /// Returns the sampler of a search, with its `config` expanded.
    pub(super) async fn sampler_of(&self, task: &Task<'_>) -> Result<Plugin, Ending> {
        let Task { branch, step, .. } = *task;
        let describe = || self.describe(task, None);
        let history = StepView { scheduler: self, branch, step, describe: &describe };
        let resolver = self.resolver(task, &branch.resources, &history);
        let plugin = self.jobs.unless_stopped(resolver.sampler()).await;
        Ok(plugin.ok_or_else(|| Failure::step("it was stopped"))??)
    }

    /// Resolves a step's matrix before the step is due. `None` if that is not possible yet.
    pub(super) async fn grid_in_advance(&self, branch: &Rc<Branch>, step: &Step) -> Option<Grid> {
        let task = Task::new(branch, step, &Grid::default(), 0);
        let describe = || self.describe(&task, None);
        let history = StepView { scheduler: self, branch, step, describe: &describe };
        let grid = self.resolver(&task, &[], &history).matrix().await.ok();
        let grid = grid.filter(|grid| grid.search().is_none());
        grid.filter(|grid| !grid.axes().iter().any(|axis| axis.value.has_templates()))
    }

    pub(super) fn count_tasks(&self, tasks: usize) -> Result<(), Ending> {
        self.tasks_planned.set(self.tasks_planned.get() + tasks);
        // A task in a fork or a group is counted for that, and again for its own matrix.
        if self.tasks_planned.get() > 2 * MAX_STEPS {
            return Err(Failure::invalid(format!(
                "with its sweeps, the run is past the limit of {MAX_STEPS} steps"
            ))
            .into());
        }
        Ok(())
    }
}
