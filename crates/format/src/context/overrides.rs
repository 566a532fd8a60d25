//! The two highest layers of context: `--vars`, then `--set`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_protocol::{Failure, Fault};

use super::{Context, Layer, Setting, setting};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::{Entry, Node};
use crate::{Getenv, expression, spec, yaml};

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
                    let root = yaml::read_typed(path, problems).map(|root| {
                        check_mapping(&root, problems);
                        expression::mark(&root, problems)
                    });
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

    /// Adds the overrides to `context`. An axis in `labels` that an override has narrowed already
    /// has its value, and keeps that value.
    pub fn apply(
        &self,
        context: &mut Context,
        labels: &[Entry],
        getenv: Getenv,
    ) -> Result<(), Diagnostic> {
        let narrowed: Vec<_> =
            labels.iter().filter(|label| self.replaces(label.name())).cloned().collect();
        self.files.iter().for_each(|layer| context.push(layer));
        context.push_own(&narrowed);
        let mut others = self
            .settings
            .iter()
            .filter(|setting| narrowed.iter().all(|label| label.name() != setting.name()));
        others.try_for_each(|setting| context.set(setting, getenv))
    }

    /// Whether an override replaces the whole value of `name`.
    pub fn replaces(&self, name: &str) -> bool {
        self.value_in_files(name).is_some()
            || self.settings.iter().any(|setting| setting.path == [name])
    }

    /// Returns `axis` with only the values that the overrides select.
    pub fn narrow(&self, axis: &Entry) -> Result<Entry, Diagnostic> {
        let name = axis.name();
        let whole = self.settings.iter().rposition(|setting| setting.path == [name]);
        let chosen = match (whole, self.value_in_files(name)) {
            (Some(index), _) => self.settings[index].narrowing(&axis.value)?,
            (None, Some(value)) => {
                setting::narrowed(value, &axis.value, true).map_err(|wanted| {
                    Diagnostic::error(
                        &value.span,
                        format!("`{name}` must be {wanted}, not {}", value.describe()),
                    )
                    .related(&axis.value.span, "it takes the kind of this axis")
                })?
            }
            (None, None) => return Ok(axis.clone()),
        };
        let later = self.settings[whole.map_or(0, |index| index + 1)..]
            .iter()
            .filter(|setting| setting.name() == name);
        let changed = |value: &Node| {
            let entry = Entry { key: axis.key.clone(), value: value.clone() };
            Ok(later.clone().try_fold(entry, |entry, setting| setting.apply(Some(&entry)))?.value)
        };
        let values = chosen.items().iter().map(changed).collect::<Result<Vec<_>, Diagnostic>>()?;
        Ok(Entry { key: axis.key.clone(), value: Node::new_list(&chosen.span, values) })
    }

    pub fn settings(&self) -> &[Setting] {
        &self.settings
    }

    /// The entries of all the `--vars` files.
    pub fn file_entries(&self) -> impl Iterator<Item = &Entry> {
        self.files.iter().flat_map(|layer| layer.entries())
    }

    fn value_in_files(&self, name: &str) -> Option<&Node> {
        self.files.iter().rev().find_map(|layer| Some(&layer.get(&yaml::Key::text(name))?.value))
    }

    /// Rejects a `--set` of a reserved key. `--set docker.image=x` would otherwise create a
    /// variable, and look as if it had worked.
    pub fn check_names(&self, is_variable: impl Fn(&str) -> bool, problems: &mut Diagnostics) {
        for name in self.settings.iter().map(Setting::name) {
            if spec::is_reserved(name)
                && name != "name"
                && !is_variable(name)
                && self.value_in_files(name).is_none()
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

/// Reads the mapping in a file that a step may have written. Expressions in the file stay plain
/// text.
pub fn data_file(path: &Path, problems: &mut Diagnostics) -> Vec<Entry> {
    let Some(root) = yaml::read(path, problems) else { return Vec::new() };
    check_mapping(&root, problems);
    root.entries().to_vec()
}

fn check_mapping(root: &Node, problems: &mut Diagnostics) {
    if !root.is_map() && !root.is_null() {
        let message = format!("a file of variables is a mapping, not {}", root.describe());
        problems.push(Diagnostic::error(&root.span, message).label("write `name: value` lines"));
    }
}
