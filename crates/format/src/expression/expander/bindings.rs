//! Carries templates from one playbook into another, where their names would mean something else.

use std::collections::HashMap;

use super::{Expander, Expansion};
use crate::expression::world::Unresolved;
use crate::yaml::{Entry, Kind, Node};

/// The values that templates had where they were written. An expander whose world has these
/// bindings takes a template's value from here, and never evaluates the template.
#[derive(Default)]
pub struct Bindings(HashMap<usize, Expansion>);

impl Bindings {
    pub(super) fn get(&self, template: &Node) -> Option<&Expansion> {
        self.0.get(&template.address())
    }

    /// Whether the templates in `node` are bound. One stands for all, since they are bound together.
    pub(super) fn covers(&self, node: &Node) -> bool {
        let mut children =
            node.items().iter().chain(node.entries().iter().map(|entry| &entry.value));
        match children.find(|child| child.has_templates()) {
            Some(child) => self.covers(child),
            None => self.get(node).is_some(),
        }
    }

    /// Binds each template in `node` to its value under `expander`, or to being unknown.
    ///
    /// Returns `node` with the values filled in. A template stays if its value is unknown or
    /// sensitive, so that whatever is computed from that value is sensitive too.
    pub fn bind(&mut self, node: &Node, expander: &mut Expander) -> Result<Node, Unresolved> {
        if !node.has_templates() {
            return Ok(node.clone());
        }
        let kind = match &node.kind {
            Kind::Scalar(_) => {
                expander.used_secret = false;
                let value = expander.expand(node)?;
                let used_secret = expander.used_secret;
                let stays = used_secret || value.span.is_sensitive || value.has_templates();
                let filled = if stays { node } else { &value }.clone();
                self.insert(node, value, used_secret);
                return Ok(filled);
            }
            Kind::List(items) => {
                let items = items.iter().map(|item| self.bind(item, expander));
                Kind::List(items.collect::<Result<_, _>>()?)
            }
            Kind::Map(entries) => {
                let entries = entries.iter().map(|entry| self.bind_entry(entry, expander));
                Kind::Map(entries.collect::<Result<_, _>>()?)
            }
        };
        Ok(Node { span: node.span.clone(), kind })
    }

    pub fn bind_entry(
        &mut self,
        entry: &Entry,
        expander: &mut Expander,
    ) -> Result<Entry, Unresolved> {
        Ok(Entry { key: entry.key.clone(), value: self.bind(&entry.value, expander)? })
    }

    /// Returns an entry for `key` whose value is bound to being unknown.
    pub fn unknown(&mut self, key: &Node) -> Entry {
        let value = Node::new_template(&key.span, "${{ none }}");
        self.insert(&value, value.clone(), false);
        Entry { key: key.clone(), value }
    }

    fn insert(&mut self, template: &Node, value: Node, used_secret: bool) {
        let expansion = Expansion { _template: template.clone(), value, used_secret };
        self.0.insert(template.address(), expansion);
    }
}
