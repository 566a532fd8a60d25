//! Which secrets, results and statuses the expressions of a step may refer to.

use playbook_format::diagnostic::{Diagnostic, Span, did_you_mean};
use playbook_format::expression::Root;
use playbook_format::spec::Secret;

use super::{Plan, Step};

impl Plan {
    /// Looks up a secret that the playbook of `step` declares. The error for an unknown `name` points at `span`.
    pub fn secret(&self, step: &Step, name: &str, span: &Span) -> Result<&Secret, Diagnostic> {
        self.secret_within(step.within(), name, span)
    }

    /// Like `secret`, for the playbook that the step with the index `within` includes.
    pub(super) fn secret_within(
        &self,
        within: Option<usize>,
        name: &str,
        span: &Span,
    ) -> Result<&Secret, Diagnostic> {
        let own = || self.secrets.iter().filter(|secret| secret.within == within);
        own().find(|secret| secret.name == name).ok_or_else(|| {
            let fix = did_you_mean(name, own().map(|secret| secret.name.as_str()));
            Diagnostic::error(span, format!("there is no secret `{name}`")).label(
                fix.unwrap_or_else(|| {
                    format!("declare it as `secrets: {{{name}: {{env: NAME}}}}`")
                }),
            )
        })
    }

    /// The index of the step `id`, if `step` may read its result or status. `None` stands for
    /// `status.run`.
    pub fn visible_step(
        &self,
        step: &Step,
        root: Root,
        id: &str,
        span: &Span,
    ) -> Result<Option<usize>, Diagnostic> {
        match self.index_seen_from(step, id) {
            _ if root == Root::Status && id == "run" && step.is_final => Ok(None),
            None if root == Root::Status && id == "run" => {
                Err(Diagnostic::error(span, "only a step of `finally` has `status.run`"))
            }
            None => Err(self.unknown_id(step, id, span)),
            Some(other) if self.is_hidden_by_fork(step, &self.steps[other]) => {
                Err(Diagnostic::error(
                    span,
                    format!("`{id}` runs once for each branch of a fork, and `finally` only once"),
                )
                .label("use `matrix` instead of `sys_fork`"))
            }
            Some(other) if self.waits_for(step.number - 1, other) => Ok(Some(other)),
            Some(other) => Err(Diagnostic::error(
                span,
                format!("this step uses `{id}` without waiting for it"),
            )
            .label(if self.steps[other].group() == step.group() {
                format!("add `{id}` to its `needs`, or move it below")
            } else {
                format!("add `{id}` to the `needs` of its group, or move the group below")
            })
            .related(self.steps[other].span(), format!("`{id}`"))),
        }
    }

    /// Whether `other` runs in the branches of a fork, and `step` in the `finally` after them.
    fn is_hidden_by_fork(&self, step: &Step, other: &Step) -> bool {
        let level = self.level(other.group());
        level.finally.contains(&step.index())
            && level.steps.contains(&other.index())
            && self.siblings(level.steps.start..other.index()).any(Step::is_fork)
    }

    pub fn visible_ids(&self, step: &Step) -> Vec<String> {
        let ids = self.named_around(step).into_iter().filter_map(Step::own_id);
        ids.filter(|id| self.visible_step(step, Root::Steps, id, step.span()).is_ok())
            .map(Into::into)
            .collect()
    }
}
