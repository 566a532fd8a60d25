//! Which bundled importer a file is meant for.

use playbook_format::diagnostic::one_of;
use playbook_format::pattern::glob_matches;
use playbook_format::yaml::Node;
use playbook_protocol::Failure;
use playbook_sandbox::{Detects, bundled};

/// Importers by name, with what marks their files.
pub struct Detectors(Vec<(&'static str, Detects)>);

type Detected = Result<Option<&'static str>, Failure>;

impl Detectors {
    pub fn bundled() -> Self {
        Self(
            bundled::ALL.iter().map(|plugin| (plugin.name, plugin.description().detects)).collect(),
        )
    }

    pub fn by_name(&self, file: &str) -> Detected {
        self.only(|detects| detects.names.iter().any(|glob| glob_matches(glob, file)))
    }

    /// A file with a list of `steps`, or one that may `include` them, is a playbook, whatever else it holds.
    pub fn by_keys(&self, root: &Node) -> Detected {
        if root.entry("steps").is_some_and(|steps| are_ours(&steps.value))
            || root.get("include").is_some()
        {
            return Ok(None);
        }
        self.only(|detects| detects.keys.iter().any(|key| root.entry(key).is_some()))
    }

    /// For a template, which becomes YAML only in its tool's hands.
    pub fn by_lines(&self, text: &str) -> Detected {
        if !text.contains("{%") && !text.replace("${{", "").contains("{{") {
            return Ok(None);
        }
        let lines: Vec<_> = text
            .lines()
            .filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with(['#', '{']))
            .collect();
        let place = |key: &str| {
            lines
                .iter()
                .position(|line| line.strip_prefix(key).is_some_and(|rest| rest.starts_with(':')))
        };
        let is_list = |at: usize| {
            lines[at].contains('[')
                || lines.get(at + 1).is_some_and(|next| next.trim_start().starts_with('-'))
        };
        if place("steps").is_some_and(is_list) || place("include").is_some() {
            return Ok(None);
        }
        self.only(|detects| detects.keys.iter().any(|key| place(key).is_some()))
    }

    fn only(&self, matches: impl Fn(&Detects) -> bool) -> Detected {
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

/// A mapping of steps is Buildrunner's only if a step has one of its keys in the form that it takes.
/// Any other is a playbook with a mistake, whose author is told of that.
fn are_ours(steps: &Node) -> bool {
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
    fn a_template_is_known_by_its_lines() {
        let by_lines = |text| detectors().by_lines(text).unwrap();
        assert_eq!(by_lines("{% set a = 1 %}\nsteps:\n  {% if a %}\n  one: {{ a }}/b"), Some("b"));
        assert_eq!(by_lines("steps:\n# one\n- run: {{ a }}/b"), None);
        assert_eq!(by_lines("steps:\n  one: ${{ a }} ["), None);
    }

    #[test]
    fn a_tie_is_an_invalid_file() {
        assert!(detectors().by_name("x.both").unwrap_err().message.contains("`a` or `b`"));
        assert_eq!(by_keys("{run: 1, build: 1}"), Err(Fault::Invalid));
    }
}
