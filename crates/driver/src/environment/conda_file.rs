//! Reads an `environment.yml`, and completes a list of conda packages.

use std::path::Path;

use playbook_format::diagnostic::Diagnostics;
use playbook_format::expression::Unresolved;
use playbook_format::yaml::{self, Node};

use super::reader::{Reader, spelled};
use super::requirements::Origin;

const KEYS: [&str; 6] = ["name", "prefix", "channels", "dependencies", "variables", "platforms"];

/// The first value of the file whose shape is wrong, with the fix. Such a value would be left out.
fn misshapen(root: &Node) -> Option<(&Node, &'static str)> {
    let is_nested = |node: &&Node| node.text().is_none() && !node.is_null();
    let channels = root.get("channels").map_or(&[][..], Node::one_or_many);
    let pips = root.get_items("dependencies").iter().filter_map(|item| item.get("pip"));
    let wrong_variables = root.get("variables").filter(|node| !node.is_map() && !node.is_null());
    let mut values = root.get_entries("variables").iter().map(|entry| &entry.value);
    // The packages after an empty `pip` have most likely lost their indentation.
    let empty_pip = root.get_items("dependencies").iter().rev().skip(1).find_map(|item| {
        item.entry("pip").map(|entry| &entry.value).filter(|value| value.is_null())
    });
    [
        (channels.iter().find(is_nested), "write `- CHANNEL` for each channel"),
        (pips.flat_map(Node::one_or_many).find(is_nested), "write `- NAME==VERSION`"),
        (empty_pip, "indent the packages of `pip` below it, or remove it"),
        (wrong_variables.or(values.find(is_nested)), "write `NAME: VALUE` for each variable"),
    ]
    .into_iter()
    .find_map(|(node, fix)| Some((node?, fix)))
}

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
        let root = yaml::parse_typed(&(self.read)(path)?.source, &mut problems);
        if let Some(error) = problems.first_error() {
            return Err(
                self.error(error.to_string(), error.label.as_deref().unwrap_or("correct the file"))
            );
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
        if let Some((node, fix)) = misshapen(&root) {
            let message = format!("{}: this cannot be {}", node.span, node.describe());
            return Err(self.error(message, fix));
        }
        let folder = path.parent().unwrap_or(path);
        for channel in root.get("channels").into_iter().flat_map(Node::texts) {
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
