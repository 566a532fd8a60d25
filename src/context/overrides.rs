//! The two highest layers of context: `--vars`, then `--set`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_wire::{Failure, Fault};

use super::{Context, Layer, Setting};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::{self, Entry, Node};
use crate::{expression, spec};

#[derive(Default)]
pub struct Overrides {
    files: Vec<Arc<Layer>>,
    settings: Vec<Setting>,
}

impl Overrides {
    pub fn read(files: &[PathBuf], settings: &[String], problems: &mut Diagnostics) -> Self {
        Self {
            files: files
                .iter()
                .map(|path| {
                    let root =
                        mapping(path, problems).map(|root| expression::mark(&root, problems));
                    if let Some(root) = &root {
                        expression::refuse_secrets(root, "a file of variables", problems);
                    }
                    Layer::shared(root.as_ref().map_or(&[], Node::entries))
                })
                .collect(),
            settings: settings
                .iter()
                .filter_map(|setting| Setting::parse(setting, problems))
                .collect(),
        }
    }

    pub fn apply(&self, context: &mut Context) -> Result<(), Diagnostic> {
        self.files.iter().for_each(|layer| context.push(layer));
        self.settings.iter().try_for_each(|setting| context.set(setting))
    }

    /// The value that they give `name` whole, which narrows an axis of that name.
    pub fn chosen(&self, name: &str) -> Option<Node> {
        let set = self.settings.iter().rev().find_map(|setting| setting.whole(name));
        set.or_else(|| {
            self.files
                .iter()
                .rev()
                .find_map(|layer| Some(&layer.get(&yaml::Key::text(name))?.value))
        })
        .cloned()
    }

    /// `--set docker.image=x` would otherwise make a variable, and look as if it had worked.
    pub fn check_names(&self, is_variable: impl Fn(&str) -> bool, problems: &mut Diagnostics) {
        for name in self.settings.iter().map(Setting::name) {
            if spec::is_reserved(name)
                && name != "name"
                && !is_variable(name)
                && self.files.iter().all(|layer| layer.get(&yaml::Key::text(name)).is_none())
            {
                let failure = Failure::new(
                    Fault::Usage,
                    format!("--set changes context, and `{name}` is a reserved key"),
                );
                problems.push(failure.hint(format!(
                    "change it in the playbook or in a profile; \
                    for a variable called `{name}`, declare it under `vars:`"
                )));
            }
        }
    }
}

/// The mapping in a file that a step may have written. Its text holds no expressions.
pub fn data_file(path: &Path, problems: &mut Diagnostics) -> Vec<Entry> {
    mapping(path, problems).map_or_else(Vec::new, |root| root.entries().to_vec())
}

fn mapping(path: &Path, problems: &mut Diagnostics) -> Option<Node> {
    let root = yaml::read(path, problems)?;
    if !root.is_map() && !root.is_null() {
        let message = format!("a file of variables is a mapping, not {}", root.describe());
        problems.push(Diagnostic::error(&root.span, message).label("write `name: value` lines"));
    }
    Some(root)
}
