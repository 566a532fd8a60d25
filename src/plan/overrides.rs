//! The two highest layers of context: `--vars`, then `--set`.

use std::path::PathBuf;
use std::sync::Arc;

use playbook_wire::{Failure, Fault};

use super::Step;
use crate::context::{Layer, Setting};
use crate::diagnostic::Diagnostics;
use crate::yaml::Key;
use crate::{load, spec};

pub struct Overrides {
    files: Vec<Arc<Layer>>,
    settings: Vec<Setting>,
}

impl Overrides {
    pub fn read(files: &[PathBuf], settings: &[String], problems: &mut Diagnostics) -> Self {
        Self {
            files: files
                .iter()
                .map(|path| Layer::shared(&load::variables(path, problems)))
                .collect(),
            settings: settings
                .iter()
                .filter_map(|setting| Setting::parse(setting, problems))
                .collect(),
        }
    }

    pub(super) fn apply(&self, steps: &mut [Step], problems: &mut Diagnostics) {
        for step in steps.iter_mut() {
            self.files.iter().for_each(|layer| step.context.push(layer));
        }
        for setting in &self.settings {
            // `--set docker.image=x` would otherwise make a variable, and look as if it had worked.
            let name = setting.name();
            let is_variable =
                || steps.iter().any(|step| step.context.get(&Key::text(name)).is_some());
            if spec::is_reserved(name)
                && name != "name"
                && !is_variable()
                && problems.fault().is_none()
            {
                let failure = Failure::new(
                    Fault::Usage,
                    format!("--set changes context, and `{name}` is a reserved key"),
                );
                problems.push(failure.hint(format!("change it in the playbook; for a variable called `{name}`, declare it under `vars:`")));
            }
            for step in steps.iter_mut() {
                problems.ok(step.context.set(setting));
            }
        }
    }
}
