//! The items of a step's `matrix`, and the labels that tell their tasks apart.

use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::expression::{Expander, Unresolved};
use playbook_format::spec;
use playbook_format::spec::Grid;
use playbook_format::yaml::{Entry, Node};

use super::TaskResolver;
use super::resolver::expand_public;
use crate::load::RunHistory;

impl<H: RunHistory> TaskResolver<'_, H> {
    /// Expands the step's `matrix`. An axis whose values cannot be known yet has a single value,
    /// which is its template.
    pub async fn matrix(&self) -> Result<Grid, Unresolved> {
        let Some(written) = &self.step.loaded.spec.matrix else { return Ok(Grid::default()) };
        let context = self.before_matrix(written)?;
        if let Some(settings) = &self.step.loaded.spec.sampler {
            return Box::pin(self.search(written, settings, &context)).await;
        }
        let matrix =
            self.scope(&context).resolve(|expander| expand_public(expander, written)).await?;
        if matrix.is_template() {
            return Err(Unresolved::Unknown);
        }
        if !matrix.is_map() {
            return Err(Diagnostic::error(
                &written.span,
                format!("`matrix` must be a mapping, not {}", matrix.describe()),
            )
            .into());
        }
        if matrix.entry(spec::SAMPLER_KEY).is_some() {
            let message =
                "a sampler is loaded before the run, so it cannot come from an expression";
            return Err(Diagnostic::error(&written.span, message)
                .label("write `sys_sampler` in the step's own `matrix`")
                .into());
        }
        let rules = spec::exclusions(&matrix)?;
        if let Some(empty) = written
            .entries()
            .iter()
            .filter(|axis| rules.is_none() || axis.name() != "exclude")
            .find(|axis| axis.value.is_list() && axis.value.items().is_empty())
        {
            return Err(Diagnostic::error(
                &empty.value.span,
                "with an empty axis, the step would never run",
            )
            .label("add a value, or use `when`")
            .into());
        }
        let axes = if rules.is_some() { matrix.without(&["exclude"]) } else { matrix.clone() };
        let span = written.span.clone().with_secrecy_of(&matrix.span);
        let grid = self
            .scope(&context)
            .resolve(|expander| self.grid(axes.entries(), &span, expander))
            .await?;
        let is_narrowed = !grid.is_empty()
            && axes.entries().iter().any(|axis| self.overrides().replaces(axis.name()));
        let grid = grid.excluding(rules.unwrap_or_default());
        if is_narrowed && grid.is_empty() {
            let message = "`exclude` leaves out every run that --set or --vars asks for";
            return Err(Diagnostic::error(&written.span, message)
                .label("choose other values")
                .into());
        }
        Ok(grid)
    }

    /// The grid of `axes`, narrowed as the command line asks.
    pub(super) fn grid(
        &self,
        axes: &[Entry],
        span: &Span,
        expander: &mut Expander,
    ) -> Result<Grid, Unresolved> {
        let narrow = |axis| {
            let narrowed = self.overrides().narrow(axis)?;
            Ok(Entry { value: expand_public(expander, &narrowed.value)?, ..narrowed })
        };
        Ok(Grid::new(&axes.iter().map(narrow).collect::<Result<Vec<_>, Unresolved>>()?, span)?)
    }

    /// Fails if a higher layer overrides an axis. The result would otherwise be labelled with a
    /// value that the task never saw.
    pub(super) fn check_labels(&self, context: &Context) -> Result<(), Diagnostic> {
        let outside = self.arguments.as_ref().map_or(0, |arguments| arguments.labels);
        for label in self.labels.iter().skip(outside).filter(|label| !label.value.has_templates()) {
            let used = context.get(&label.identity());
            if used.is_none_or(|used| used.value.spelled() != label.value.spelled()) {
                let name = label.name();
                let message = format!(
                    "`{name}` is an axis of a sweep, and this replaces it, so the labels of the runs would be wrong"
                );
                let span = used
                    .and_then(|used| differing_span(&label.value, &used.value))
                    .unwrap_or(self.step.span());
                let error = Diagnostic::error(span, message).related(&label.key.span, "the axis");
                return Err(error.help(format!(
                    "rename one of the two; `--set {name}=VALUE` narrows an axis to a whole value"
                )));
            }
        }
        Ok(())
    }

    /// The context in which `matrix` is evaluated. An override that narrows an axis is left out,
    /// since `lr: ${{ lr }}` makes an axis from a list of the same name.
    pub(super) fn before_matrix(&self, matrix: &Node) -> Result<Context, Diagnostic> {
        let mut context = self.below_overrides();
        let lists = matrix
            .entries()
            .iter()
            .filter_map(|axis| context.get(&axis.identity()).filter(|entry| entry.value.is_list()));
        let kept: Vec<_> = lists.chain(&self.labels).cloned().collect();
        self.overrides().apply(&mut context, &kept, &|name| self.plan.run().var(name))?;
        Ok(context)
    }
}

/// The location of the first part of `new` that differs from `old`.
fn differing_span<'a>(old: &Node, new: &'a Node) -> Option<&'a Span> {
    let inner = new.entries().iter().find_map(|entry| match old.child(entry.name()) {
        Some(before) => differing_span(before, &entry.value),
        None => Some(&entry.value.span),
    });
    inner.or_else(|| (old.spelled() != new.spelled()).then_some(&new.span))
}
