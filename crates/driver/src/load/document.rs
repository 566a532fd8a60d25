//! A file as a playbook's tree: read as it is, or translated by an importer.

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

/// A file, and how the user says to read it.
pub struct Origin<'a> {
    pub path: &'a Path,
    /// A bundled importer's name, or the path of another.
    pub from: Option<&'a str>,
    pub importer_args: &'a [String],
}

pub enum Read {
    Playbook(Document),
    /// What an importer has to say instead.
    Text(String),
}

pub struct Document {
    pub root: Node,
    pub imported: bool,
    pub step_exit: StepExit,
    /// From an importer, for the secrets that name them.
    pub variables: HashMap<String, String>,
}

/// What playbook's exit code is after a step has failed.
#[derive(Clone, Copy, Default)]
pub enum StepExit {
    #[default]
    Usual,
    /// The step's.
    Own,
    Fixed(u8),
}

impl Origin<'_> {
    pub async fn read(&self, policy: &Policy, problems: &mut Diagnostics) -> Option<Read> {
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
        let mut own = Diagnostics::default();
        let root = yaml::parse(&source, &mut own);
        if let Some(error) = root.as_ref().and_then(foreign::file) {
            problems.push(error);
            return None;
        }
        let detected = match &root {
            Some(root) if own.fault().is_none() => detectors.by_keys(root),
            _ => detectors.by_lines(&source.text).and_then(|found| match (found, &root) {
                (None, Some(root)) => detectors.by_keys(root),
                _ => Ok(found),
            }),
        };
        if let Some(importer) = problems.ok(detected)? {
            return import(importer, &source, self.importer_args, policy, problems).await;
        }
        problems.append(&own);
        if !self.importer_args.is_empty() {
            let failure = Failure::new(Fault::Usage, "the words after `--` are for an importer");
            problems.push(
                failure.hint(
                    "a playbook takes `--set KEY=VALUE`; for another tool's file, add --from",
                ),
            );
        }
        Some(Read::Playbook(Document {
            root: root?,
            imported: false,
            step_exit: StepExit::Usual,
            variables: HashMap::new(),
        }))
    }
}
