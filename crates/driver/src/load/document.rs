//! Reads a file into a playbook's tree, directly or through an importer.

use std::collections::HashMap;
use std::path::Path;

use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec::foreign;
use playbook_format::yaml;
use playbook_format::yaml::Node;
use playbook_protocol::{Failure, Fault};

use super::detect::Detectors;
use super::import::import;
use crate::policy::Policy;

/// The file to read, and the command line's choice of importer for it.
pub struct InputFile<'a> {
    pub path: &'a Path,
    /// The value of `--from`: a bundled importer's name, or the path of another importer.
    pub from: Option<&'a str>,
    pub importer_args: &'a [String],
}

/// The outcome of reading a file.
pub enum ReadOutcome {
    Playbook(Document),
    /// Text that an importer returned in place of a playbook, to be printed.
    Text(String),
}

/// A playbook's tree, before its includes and profiles are merged in.
pub struct Document {
    pub root: Node,
    pub imported: bool,
    pub step_exit: StepExit,
    /// Variables that an importer provides, for the secrets that name them.
    pub variables: HashMap<String, String>,
}

/// What playbook's exit code is after a step has failed.
#[derive(Clone, Copy, Default)]
pub enum StepExit {
    #[default]
    Usual,
    /// The exit code of the failed step.
    Own,
    Fixed(u8),
}

impl InputFile<'_> {
    pub async fn read(&self, policy: &Policy, problems: &mut Diagnostics) -> Option<ReadOutcome> {
        let source = problems.ok(yaml::read_source(self.path))?;
        let detectors = Detectors::bundled();
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let named = match self.from {
            Some(from) => Some(from),
            None => problems.ok(detectors.by_name(&name))?,
        };
        if let Some(importer) = named {
            return import(importer, &source, self.importer_args, policy, problems).await;
        }
        let mut file_problems = Diagnostics::default();
        let root = yaml::parse_typed(&source, &mut file_problems);
        if let Some(error) = root.as_ref().and_then(foreign::file) {
            problems.push(error);
            return None;
        }
        let detected = match &root {
            Some(root) if file_problems.fault().is_none() => detectors.by_keys(root),
            _ => detectors.by_lines(&source.text).and_then(|found| match (found, &root) {
                (None, Some(root)) => detectors.by_keys(root),
                _ => Ok(found),
            }),
        };
        if let Some(importer) = problems.ok(detected)? {
            return import(importer, &source, self.importer_args, policy, problems).await;
        }
        problems.append(&file_problems);
        if !self.importer_args.is_empty() {
            let failure = Failure::new(Fault::Usage, "the words after `--` are for an importer");
            problems.push(failure.hint(
                "a playbook takes `--set KEY=VALUE`, and `args` from `playbook run -f FILE`; \
                    for another tool's file, add --from",
            ));
        }
        Some(ReadOutcome::Playbook(Document {
            root: root?,
            imported: false,
            step_exit: StepExit::Usual,
            variables: HashMap::new(),
        }))
    }
}
