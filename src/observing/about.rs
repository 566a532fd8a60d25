//! Who runs what: the argument of an observer's `start`.

use std::path::Path;

use indexmap::IndexMap;
use playbook_driver::plan::Plan;
use playbook_format::context::json;
use playbook_format::mask;
use playbook_protocol::Digest;
use playbook_system::run_context::RunContext;
use playbook_system::{accounts, machine};
use serde::Serialize;
use serde_json::value::RawValue;

const MAX_CONTEXT_BYTES: usize = 1 << 20;
/// A variable with more values, or with more text, is data and no setting.
const MAX_VARIABLE_NODES: u32 = 5000;
const MAX_VARIABLE_BYTES: u32 = 64 << 10;

/// Every text is masked.
#[derive(Serialize)]
pub struct About {
    run_id: String,
    playbook: String,
    sha256: Option<String>,
    folder: String,
    command: Vec<String>,
    user: String,
    uid: u32,
    host: String,
    version: &'static str,
    context: IndexMap<String, Box<RawValue>>,
    refused: bool,
}

impl About {
    /// Describes a run that has no plan. `folder` is where it was started.
    pub fn new(run: &RunContext, playbook: &str, folder: &Path, command: &[String]) -> Self {
        let masked = |text: &str| run.mask().text(text).into_owned();
        let uid = nix::unistd::geteuid();
        // USER is the caller's to choose, so it must not name the caller in an audit.
        let account = accounts::own_name();
        Self {
            run_id: run.id().into(),
            playbook: masked(playbook),
            sha256: None,
            folder: masked(&folder.to_string_lossy()),
            command: command.iter().map(|word| masked(word)).collect(),
            user: account.unwrap_or_else(|| uid.to_string()),
            uid: uid.as_raw(),
            host: machine::host_name(),
            version: env!("CARGO_PKG_VERSION"),
            context: IndexMap::new(),
            refused: false,
        }
    }

    pub fn plan(plan: &Plan, command: &[String]) -> Self {
        let source = plan.mode.source.as_ref();
        Self {
            sha256: source.map(|source| Digest::of(source.text.as_bytes()).to_string()),
            context: variables(plan),
            ..Self::new(plan.run(), &plan.path, &plan.mode.started_in, command)
        }
    }

    pub(super) fn refused(self) -> Self {
        Self { refused: true, ..self }
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

/// The top-level variables. One with an expression is left out, since it has a value only in a task.
fn variables(plan: &Plan) -> IndexMap<String, Box<RawValue>> {
    let context = plan.top_level();
    let mut variables = IndexMap::new();
    let mut bytes = 0;
    for entry in context.entries() {
        let size = entry.value.summary();
        let is_large = size.nodes > MAX_VARIABLE_NODES || size.text_bytes > MAX_VARIABLE_BYTES;
        if entry.name() == "playbook" || entry.value.has_templates() || is_large {
            continue;
        }
        let entry = plan.run().mask().entry(&mask::without_private(entry));
        let Ok(value) = json::to_string(&entry.value.to_value()) else { continue };
        bytes += entry.name().len() + value.len();
        if bytes > MAX_CONTEXT_BYTES {
            break;
        }
        variables.extend(RawValue::from_string(value).map(|value| (entry.name().into(), value)));
    }
    variables
}
