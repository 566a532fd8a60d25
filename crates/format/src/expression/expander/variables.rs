//! Loads the variables that an expression reads, and expands only the parts that it reads.

use indexmap::IndexMap;

use super::Expander;
use crate::diagnostic::{Diagnostic, Span};
use crate::expression::world::{ROOTS, Root, Unresolved};
use crate::yaml::{Entry, Kind, Node};

impl Expander<'_> {
    /// Adds the variable that `path` starts with to `variables`. Only the value at `path` is
    /// expanded, so that one key of a mapping can refer to another.
    pub(super) fn load_variable<'p>(
        &mut self,
        path: &'p [String],
        variables: &mut IndexMap<&'p str, Node>,
        span: &Span,
    ) -> Result<(), Unresolved> {
        let name = path[0].as_str();
        let root = ROOTS.iter().find(|(root, _)| *root == name).map(|(_, root)| *root);
        // A user's variable shadows a root, unless the variable cannot have the requested key.
        let variable = match (self.world.variable(name), root) {
            (Ok(Some(variable)), Some(_)) if path.len() > 1 && variable.scalar_type().is_some() => {
                None
            }
            (Err(Unresolved::Unknown), Some(_)) if path.len() > 1 => None,
            (variable, _) => variable?,
        };
        let value = match (variable, root) {
            (Some(variable), _) => {
                self.expand_at(variables.get(name).unwrap_or(&variable), &path[1..])?
            }
            (None, Some(Root::Secrets)) if path.len() == 1 => {
                return Err(Diagnostic::error(span, "a step gets only the secrets that it names")
                    .label("write `secrets.NAME`")
                    .into());
            }
            (None, Some(root)) => {
                self.used_secret |= root == Root::Secrets;
                self.used_variable |= root == Root::Env;
                let mut entries =
                    variables.get(name).map_or(Vec::new(), |so_far| so_far.entries().to_vec());
                for key in path
                    .get(1)
                    .map_or_else(|| self.world.provided_names(root), |key| vec![key.clone()])
                {
                    let provided = self.world.provided(root, &key, span)?;
                    entries.retain(|entry| entry.name() != key);
                    entries.extend(provided.map(|value| Entry::named(&key, value)));
                }
                Node::new_map(span, entries)
            }
            (None, None) => return Ok(()),
        };
        variables.insert(name, value);
        Ok(())
    }

    /// Returns `node` with only the value at `path` expanded.
    fn expand_at(&mut self, node: &Node, path: &[String]) -> Result<Node, Unresolved> {
        let kind = match (path.split_first(), &node.kind) {
            (Some((key, _)), Kind::Map(_) | Kind::List(_))
                if !node.has_templates() || !node.child(key).is_some_and(Node::has_templates) =>
            {
                return Ok(node.clone());
            }
            (Some((key, rest)), Kind::Map(entries)) => {
                let mut entries = entries.to_vec();
                if let Some(entry) = entries.iter_mut().find(|entry| entry.name() == key) {
                    entry.value = self.expand_at(&entry.value, rest)?;
                }
                Kind::Map(entries.into())
            }
            (Some((key, rest)), Kind::List(items)) => {
                let mut items = items.to_vec();
                if let Some(item) = key.parse().ok().and_then(|index: usize| items.get_mut(index)) {
                    *item = self.expand_at(item, rest)?;
                }
                Kind::List(items.into())
            }
            _ => {
                return Some(self.expand_variable(node)?)
                    .filter(|value| !value.has_templates())
                    .ok_or(Unresolved::Unknown);
            }
        };
        Ok(Node { span: node.span.clone(), kind })
    }
}

/// Merges `value` into `variables` at `path`, and creates the mappings that lead there.
pub(super) fn insert_at<'p>(
    path: &'p [String],
    value: Node,
    variables: &mut IndexMap<&'p str, Node>,
) {
    let empty = Node::new_map(&value.span, []);
    let nested = path[1..].iter().rfold(value, |inner, key| empty.with(key, inner));
    let root = variables.entry(&path[0]).or_insert(empty);
    *root = root.merged(&nested);
}
