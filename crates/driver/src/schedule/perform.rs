//! One run of a step, from its turn to its record.

use std::cell::Cell;
use std::time::Instant;

use playbook_format::context::Layer;
use playbook_format::diagnostic::Diagnostic;
use playbook_format::expression::Unresolved;
use playbook_format::spec::{Grid, MAX_STEPS};
use playbook_format::yaml::Entry;
use playbook_protocol::{Cause, Failure, Fault, Value};
use tokio::sync::SemaphorePermit;

use super::Schedule;
use super::branch::{Branch, Finished, View};
use super::reuse::Passing;
use crate::plan::{Fork, Operation, ResolvedTask, Role, Step, TaskResolver};
use crate::store;
use crate::store::short_name;

pub struct Performed {
    pub finished: Finished,
    /// Whether those who wait for it may go on.
    pub passed: bool,
    pub fork: Option<Fork>,
    pub passing: Passing,
}

/// A run while it is being performed.
pub struct Task<'a> {
    pub branch: &'a Branch,
    pub step: &'a Step,
    /// Its matrix values.
    pub own: Vec<Entry>,
    /// For each of them, how often its axis has had that value before.
    pub repeats: Vec<usize>,
    pub has_company: bool,
    pub began: Instant,
    /// What it passes on, once it has a key.
    pub passing: Cell<Option<Passing>>,
}

/// How a run ended.
pub enum Ending {
    /// With `Reused`, and why.
    Returned(Value, Option<&'static str>),
    /// It is ready, and its record comes when it ends.
    InBackground,
    Skipped(String),
    /// In a dry run: why it would run.
    Planned(String),
    /// In a dry run: why it may run.
    Unsure(String),
    Failed(Diagnostic, Option<Cause>),
}

impl From<Failure> for Ending {
    fn from(failure: Failure) -> Self {
        let cause = failure.cause.clone();
        Self::Failed(failure.into(), cause)
    }
}

impl From<Unresolved> for Ending {
    fn from(halt: Unresolved) -> Self {
        match halt {
            // Now that steps have run, it is the step that fails, and not the playbook that is invalid.
            Unresolved::Error(error) if error.fault == Some(Fault::Invalid) => {
                Self::Failed(error.fault(Fault::Step), None)
            }
            Unresolved::Error(error) => Self::Failed(*error, None),
            Unresolved::Skipped(id) => {
                Self::Skipped(format!("it uses the result of `{id}`, which was skipped"))
            }
            Unresolved::Unknown | Unresolved::Need(_) => {
                Self::Unsure("it depends on what is known only in the run".into())
            }
        }
    }
}

impl<'a> Task<'a> {
    /// For the combination of `grid` with that index.
    pub fn new(branch: &'a Branch, step: &'a Step, grid: &Grid, index: usize) -> Self {
        let (own, repeats) = (grid.combination(index), grid.repeats(index));
        Self {
            branch,
            step,
            own,
            repeats,
            has_company: grid.len() > 1,
            began: Instant::now(),
            passing: Cell::new(None),
        }
    }

    /// What it is known by from one run of the playbook to the next.
    pub fn key(&self) -> String {
        self.name_with(&self.step.key)
    }

    /// Stands for its values alone.
    pub fn item(&self) -> String {
        if self.own.is_empty() && self.branch.parameters.is_empty() {
            String::new()
        } else {
            self.name_with("")
        }
    }

    pub fn task(&self) -> store::TaskIdentity {
        store::TaskIdentity {
            id: self.key(),
            step: self.step.key.clone(),
            number: self.step.number,
            item: self.item(),
        }
    }

    fn name_with(&self, step: &str) -> String {
        let values = self.branch.parameters.iter().chain(&self.own);
        let parameters: Vec<_> =
            values.map(|entry| (entry.name(), entry.value.spelled())).collect();
        let repeats = [&self.branch.repeats[..], &self.repeats].concat();
        if repeats.iter().any(|count| *count > 0) {
            return short_name(&(step, parameters, repeats));
        }
        short_name(&(step, parameters))
    }
}

impl<'s> Schedule<'s> {
    pub(super) async fn perform(
        &self,
        branch: &Branch,
        step: &Step,
        grid: &Grid,
        index: usize,
    ) -> Performed {
        let details = step.details();
        // One that has the terminal runs alone.
        let alone = details.interactive || step.action() == Some("sys_shell");
        let (pool, width) = self.slots_for(step);
        let slots = if details.background.is_some() {
            0
        } else if alone {
            width
        } else {
            1
        };
        let slot = pool.acquire_many(slots.try_into().unwrap_or(u32::MAX)).await.ok();
        if !self.goes_on() {
            return Performed {
                finished: Finished::Skipped,
                passed: false,
                fork: None,
                passing: Passing::default(),
            };
        }
        Box::pin(self.take_turn(Task::new(branch, step, grid, index), slot)).await
    }

    /// The slot is held until the outcome is recorded, which may halt the run.
    async fn take_turn(&self, turn: Task<'_>, _slot: Option<SemaphorePermit<'_>>) -> Performed {
        let prepared = match turn.step.role {
            Role::Recalled => return Box::pin(self.recall(&turn)).await,
            Role::Skipped(flag) => {
                turn.passing.set(Some(Box::pin(self.left_behind(&turn)).await));
                Err(Ending::Skipped(format!("{flag} leaves it out")))
            }
            Role::Runs => self.prepare(&turn, &turn.branch.resources).await,
        };
        let mut prepared = match prepared {
            Ok(prepared) => prepared,
            Err(ending) => return self.end(&turn, &self.describe(&turn, None), None, ending),
        };
        let (run, mut fork) = (self.describe(&turn, Some(&prepared)), None);
        let ending = match &prepared.task {
            _ if !prepared.is_known => Unresolved::Unknown.into(),
            Some(Operation::Job(action)) => self.run_job(&turn, &run, &prepared, action).await,
            _ => {
                self.events.task_start(&run);
                let done = match prepared.task.take() {
                    Some(Operation::Fork(own)) => self
                        .count(own.grid.len() * (self.plan.finally - turn.step.number))
                        .map(|()| fork = Some(own)),
                    Some(Operation::Vars(path)) => self.load_state(&turn, &path),
                    Some(Operation::Log(logging)) if !self.options.dry => {
                        Box::pin(self.change_log(&logging, &run)).await.map_err(Ending::from)
                    }
                    Some(Operation::Exit(code)) => {
                        self.exit(code);
                        Ok(())
                    }
                    _ => Ok(()),
                };
                done.err().unwrap_or(Ending::Returned(Value::Null, None))
            }
        };
        Performed { fork, ..self.end(&turn, &run, Some(&prepared), ending) }
    }

    pub(super) async fn prepare(
        &self,
        turn: &Task<'_>,
        resources: &[Entry],
    ) -> Result<ResolvedTask, Ending> {
        let errand = || self.describe(turn, None);
        let history =
            View { schedule: self, branch: turn.branch, step: turn.step, errand: &errand };
        let occasion = self.occasion(turn, resources, &history);
        let prepared = self
            .jobs
            .unless_stopped(occasion.prepare())
            .await
            .ok_or_else(|| Failure::step("it was stopped"))?;
        prepared?.ok_or_else(|| Ending::Skipped("its `when` does not hold".into()))
    }

    fn occasion<'o>(
        &'o self,
        turn: &'o Task,
        resources: &[Entry],
        history: &'o View<'o, 's>,
    ) -> TaskResolver<'o, View<'o, 's>> {
        let layers = [Layer::own(&turn.own)]
            .into_iter()
            .chain(turn.branch.state_for(turn.step))
            .chain([Layer::own(resources)]);
        TaskResolver {
            plan: self.plan,
            step: turn.step,
            layers: layers.collect(),
            labels: [&turn.branch.parameters[..], &turn.own].concat(),
            history,
            unsettled: turn.branch.unsettled.get(),
            transforms: true,
        }
    }

    /// The runs of a step that has a matrix, or else how the step has ended without any.
    pub(super) async fn matrix(&self, branch: &Branch, step: &Step) -> Result<Grid, Performed> {
        let turn = Task::new(branch, step, &Grid::default(), 0);
        let errand = || self.describe(&turn, None);
        let history = View { schedule: self, branch, step, errand: &errand };
        let ending =
            match (step.role, self.occasion(&turn, &branch.resources, &history).matrix().await) {
                (Role::Skipped(flag), _) => Ending::Skipped(format!("{flag} leaves it out")),
                (_, Ok(grid)) if grid.axes().iter().any(|axis| axis.value.has_templates()) => {
                    Unresolved::Unknown.into()
                }
                (Role::Runs, Ok(grid)) if grid.len() == 0 => {
                    self.end(&turn, &errand(), None, Ending::Skipped("its matrix is empty".into()));
                    return Ok(grid);
                }
                (_, Ok(grid)) => match self.count(grid.len()) {
                    Ok(()) => return Ok(grid),
                    Err(ending) => ending,
                },
                (_, Err(halt)) => halt.into(),
            };
        Err(match step.role {
            Role::Recalled => Performed {
                finished: Finished::Absent,
                passed: true,
                fork: None,
                passing: Passing::word("absent"),
            },
            _ => self.end(&turn, &errand(), None, ending),
        })
    }

    /// The runs of a step that has a matrix, if they can be told before its turn.
    pub(super) async fn foreseen_grid(&self, branch: &Branch, step: &Step) -> Option<Grid> {
        let turn = Task::new(branch, step, &Grid::default(), 0);
        let errand = || self.describe(&turn, None);
        let history = View { schedule: self, branch, step, errand: &errand };
        let grid = self.occasion(&turn, &[], &history).matrix().await.ok();
        grid.filter(|grid| !grid.axes().iter().any(|axis| axis.value.has_templates()))
    }

    fn count(&self, runs: usize) -> Result<(), Ending> {
        self.planned.set(self.planned.get() + runs);
        // A run in a fork is counted for the fork, and again for its own matrix.
        if self.planned.get() > 2 * MAX_STEPS {
            return Err(Failure::invalid(format!(
                "with its sweeps, the run is past the limit of {MAX_STEPS} steps"
            ))
            .into());
        }
        Ok(())
    }
}
