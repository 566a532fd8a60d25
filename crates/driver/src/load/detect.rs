//! Detects which bundled importer a file is meant for.

use std::path::Path;

use playbook_format::diagnostic::{Diagnostics, one_of};
use playbook_format::pattern::glob_matches;
use playbook_format::yaml;
use playbook_format::yaml::Node;
use playbook_protocol::Failure;
use playbook_sandbox::{Detects, bundled};

/// The bundled importers by name, each with the file names and keys that identify its files.
pub struct Detectors(Vec<(&'static str, Detects)>);

type Detected = Result<Option<&'static str>, Failure>;

impl Detectors {
    pub fn bundled() -> Self {
        Self(bundled::importers())
    }

    pub fn by_name(&self, file: &str) -> Detected {
        self.single_match(|detects| detects.names.iter().any(|glob| glob_matches(glob, file)))
    }

    /// Detects by top-level keys. A file that has a list of `steps`, or may `include` some, is a
    /// playbook whatever else it holds.
    pub fn by_keys(&self, root: &Node) -> Detected {
        if root.entry("steps").is_some_and(|steps| are_playbook_steps(&steps.value))
            || root.get("include").is_some()
        {
            return Ok(None);
        }
        self.single_match(|detects| detects.keys.iter().any(|key| root.entry(key).is_some()))
    }

    /// Detects by the starts of lines, for a template that is YAML only once its tool has rendered
    /// it.
    pub fn by_lines(&self, text: &str) -> Detected {
        if !text.contains("{%") && !text.replace("${{", "").contains("{{") {
            return Ok(None);
        }
        let lines: Vec<_> = text
            .lines()
            .filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with(['#', '{']))
            .collect();
        let line_of = |key: &str| {
            lines
                .iter()
                .position(|line| line.strip_prefix(key).is_some_and(|rest| rest.starts_with(':')))
        };
        let is_list = |at: usize| {
            lines[at].contains('[')
                || lines.get(at + 1).is_some_and(|next| next.trim_start().starts_with('-'))
        };
        if line_of("steps").is_some_and(is_list) || line_of("include").is_some() {
            return Ok(None);
        }
        self.single_match(|detects| detects.keys.iter().any(|key| line_of(key).is_some()))
    }

    fn single_match(&self, matches: impl Fn(&Detects) -> bool) -> Detected {
        let found = self.0.iter().filter(|(_, detects)| matches(detects));
        match found.map(|(name, _)| *name).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [name] => Ok(Some(name)),
            ref names => {
                let names = one_of(names.iter().copied());
                Err(Failure::invalid(format!("this file could be meant for {names}"))
                    .hint("choose one with --from NAME"))
            }
        }
    }
}

/// Whether the file at `path` is meant as a playbook or as an importer's file, even if it has
/// mistakes. A script or a file of data is neither.
pub fn is_playbook(path: &Path) -> bool {
    let Ok(source) = yaml::read_source(path) else { return false };
    let detectors = Detectors::bundled();
    let root = yaml::parse(&source, &mut Diagnostics::default());
    let has_key = |key: &str| match &root {
        Some(root) => root.entry(key).is_some(),
        None => source.text.lines().any(|line| line.split(':').next() == Some(key)),
    };
    let is_found = |detected: Detected| !matches!(detected, Ok(None));
    ["steps", "finally", "include", "profiles"].into_iter().any(has_key)
        || root.as_ref().is_some_and(|root| is_found(detectors.by_keys(root)))
        || is_found(detectors.by_lines(&source.text))
}

/// Whether `steps` belongs to a playbook. A mapping of steps is Buildrunner's only if a step has a
/// Buildrunner key in Buildrunner's form. Any other mapping is a mistake in a playbook, and is
/// reported as such.
fn are_playbook_steps(steps: &Node) -> bool {
    let is_buildrunners = |step: &Node| {
        ["run", "remote"].iter().any(|key| step.get(key).is_some_and(Node::is_map))
            || ["build", "push", "commit", "pypi-push", "depends"]
                .iter()
                .any(|key| step.entry(key).is_some())
    };
    !steps.entries().iter().any(|step| is_buildrunners(&step.value))
}

#[cfg(test)]
mod tests {
    use playbook_format::diagnostic::{Diagnostics, Source};
    use playbook_protocol::Fault;

    use super::*;

    fn detectors() -> Detectors {
        let words = |text: &str| text.split(' ').map(Into::into).collect();
        let detects = |names, keys| Detects { names: words(names), keys: words(keys) };
        Detectors(vec![
            ("a", detects("a.y*ml *.both", "run params")),
            ("b", detects("*.both", "build steps")),
        ])
    }

    fn by_keys(text: &str) -> Result<Option<&'static str>, Fault> {
        let root =
            playbook_format::yaml::parse(&Source::named("", text), &mut Diagnostics::default());
        detectors().by_keys(&root.unwrap()).map_err(|failure| failure.fault)
    }

    #[test]
    fn names_and_keys_pick_one_importer() {
        assert_eq!(detectors().by_name("a.yaml").unwrap(), Some("a"));
        assert_eq!(detectors().by_name("ba.yml").unwrap(), None);
        assert_eq!(by_keys("{params: , x: 1}"), Ok(Some("a")));
        assert_eq!(by_keys("steps: {one: {run: {image: a}}}"), Ok(Some("b")));
        assert_eq!(by_keys("steps: {one: {run: a}}"), Ok(None));
        assert_eq!(by_keys("{steps: [], build: 1}"), Ok(None));
        assert_eq!(by_keys("steps: {name: a, run: b}"), Ok(None));
    }

    #[test]
    fn a_template_is_detected_by_the_starts_of_its_lines() {
        let by_lines = |text| detectors().by_lines(text).unwrap();
        assert_eq!(by_lines("{% set a = 1 %}\nsteps:\n  {% if a %}\n  one: {{ a }}/b"), Some("b"));
        assert_eq!(by_lines("steps:\n# one\n- run: {{ a }}/b"), None);
        assert_eq!(by_lines("steps:\n  one: ${{ a }} ["), None);
    }

    #[test]
    fn a_file_that_matches_two_importers_is_invalid() {
        assert!(detectors().by_name("x.both").unwrap_err().message.contains("`a` or `b`"));
        assert_eq!(by_keys("{run: 1, build: 1}"), Err(Fault::Invalid));
    }
}
