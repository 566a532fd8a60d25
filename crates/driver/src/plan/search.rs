//! The space and the sampler of a `matrix` that has `sys_sampler`.

use playbook_format::context::Context;
use playbook_format::diagnostic::Diagnostic;
use playbook_format::expression::{Expander, Unresolved};
use playbook_format::spec::{Grid, SAMPLER_KEY, Search};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::Plugin;

use super::TaskResolver;
use super::resolver::expand_public;
use crate::load::RunHistory;

impl<H: RunHistory> TaskResolver<'_, H> {
    /// Expands the `axes` and the `settings` of a search, as they are written.
    pub(super) async fn search(
        &self,
        axes: &Node,
        settings: &Node,
        context: &Context,
    ) -> Result<Grid, Unresolved> {
        let scope = self.scope(context);
        let matrix = scope.resolve(|expander| {
            let expanded = expand_public(expander, axes)?;
            let mut entries = Vec::new();
            for axis in expanded.entries() {
                entries.push(self.narrowed(axis, expander)?);
            }
            entries.push(Entry::named(SAMPLER_KEY, expand_public(expander, settings)?));
            Ok(Node::new_map(&axes.span, entries))
        });
        let matrix = matrix.await?;
        if self.plan.run().mask().holds_secret(&matrix) {
            let message = "this search holds a secret, which would reach its sampler and a disk";
            return Err(Diagnostic::error(&axes.span, message).into());
        }
        Search::read(&matrix)?.map(Grid::of_search).ok_or(Unresolved::Unknown)
    }

    /// Returns the step's sampler, with the expressions in its `config` expanded.
    pub async fn sampler(&self) -> Result<Plugin, Unresolved> {
        let declared = self.step.loaded.sampler.as_ref().ok_or(Unresolved::Unknown)?;
        let context = match &self.step.loaded.spec.matrix {
            Some(axes) => self.before_matrix(axes)?,
            None => self.layered(None)?,
        };
        self.scope(&context).resolve(|expander| declared.configured(expander)).await
    }

    /// Returns `axis` as the command line asks. Values that it gives replace a range.
    fn narrowed(&self, axis: &Entry, expander: &mut Expander) -> Result<Entry, Unresolved> {
        if !self.overrides().replaces(axis.name()) {
            return Ok(axis.clone());
        }
        let mut listed = axis.clone();
        if axis.value.is_map() {
            let ends = ["from", "to"].into_iter().filter_map(|key| axis.value.get(key).cloned());
            listed.value = Node::new_list(&axis.value.span, ends);
        }
        let narrowed = self.overrides().narrow(&listed)?;
        Ok(Entry { value: expand_public(expander, &narrowed.value)?, ..narrowed })
    }
}
