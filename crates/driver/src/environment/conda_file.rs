//! Reads an `environment.yml`, and completes a list of conda packages.

use std::path::Path;

use playbook_format::diagnostic::Diagnostics;
use playbook_format::expression::Unresolved;
use playbook_format::yaml;

use super::reader::{Reader, spelled};
use super::requirements::Origin;

const KEYS: [&str; 6] = ["name", "prefix", "channels", "dependencies", "variables", "platforms"];

impl Reader<'_> {
    pub(super) fn add_conda_file(&mut self, path: &Path) -> Result<(), Unresolved> {
        let name = path.display();
        if !path.extension().is_some_and(|ending| ending == "yml" || ending == "yaml") {
            let message =
                format!("a text under `conda` names an environment.yml, which `{name}` is not");
            return Err(
                self.error(message, "for packages, write a list, as in `conda: [samtools]`")
            );
        }
        let mut problems = Diagnostics::default();
        let root = yaml::parse(&(self.read)(path)?.source, &mut problems);
        if let Some(error) = problems.first_error() {
            return Err(self.error(error.to_string(), "correct the file"));
        }
        let Some(root) = root.filter(|root| !root.get_items("dependencies").is_empty()) else {
            return Err(
                self.error(format!("{name} has no `dependencies`"), "list its packages there")
            );
        };
        if let Some(entry) = root.entries().iter().find(|entry| !KEYS.contains(&entry.name())) {
            let message = format!("{name} has the unknown key `{}`", entry.name());
            return Err(self.error(message, "use `channels`, `dependencies` and `variables`"));
        }
        let folder = path.parent().unwrap_or(path);
        for channel in root.get("channels").into_iter().flat_map(yaml::Node::texts) {
            let is_relative = channel.starts_with('.');
            self.recipe.channels.push(if is_relative {
                spelled(&folder.join(channel))
            } else {
                channel.into()
            });
        }
        for dependency in root.get_items("dependencies") {
            match (dependency.text(), dependency.entries()) {
                (Some(spec), _) => self.recipe.conda.push(spec.into()),
                (None, [only]) if only.name() == "pip" => {
                    let lines = only.value.texts().collect::<Vec<_>>().join("\n");
                    self.add_requirements(
                        &lines,
                        Origin { folder, start: folder, ..Origin::default() },
                    )?;
                }
                _ if dependency.is_null() => {}
                _ => {
                    let message =
                        format!("line {} of {name} is no package", dependency.span.line());
                    return Err(
                        self.error(message, "write `- NAME=VERSION`, or a list under `- pip:`")
                    );
                }
            }
        }
        let variables = root.get_entries("variables").iter();
        self.recipe
            .variables
            .extend(variables.map(|it| (it.name().into(), it.value.spelled().into())));
        Ok(())
    }

    /// Adds Python to the conda packages if the environment needs it, and checks the packages.
    pub(super) fn complete_conda(&mut self) -> Result<(), Unresolved> {
        if self.recipe.conda.is_empty() && self.spec.conda_file.is_none() {
            return Ok(());
        }
        if let Some(spec) = self.recipe.conda.iter().find(|it| it.is_empty() || it.starts_with('-'))
        {
            let fix = "write it like `samtools=1.21`; channels go under `channels`";
            return Err(self.error(format!("`{spec}` is not a conda package"), fix));
        }
        let recipe = &mut self.recipe;
        let is_python = |spec: &String| {
            let name = spec.rsplit("::").next().unwrap_or(spec);
            name.split(|c: char| "<>=!~[ ".contains(c)).next() == Some("python")
        };
        if let Some(version) = recipe.python.take() {
            let sign = if version.starts_with(|c: char| c.is_ascii_digit()) { "=" } else { "" };
            recipe.conda.push(format!("python{sign}{version}"));
        } else if !recipe.requirements.is_empty() && !recipe.conda.iter().any(is_python) {
            recipe.conda.push("python".into());
        }
        let local = recipe.channels.iter().filter(|channel| channel.starts_with('.'));
        self.needed_paths.extend(local.map(Into::into));
        Ok(())
    }
}
