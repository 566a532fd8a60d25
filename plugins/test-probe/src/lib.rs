//! A plugin for playbook's tests, which behaves or misbehaves on request. The probe is written
//! against the contract alone, since the SDK would keep it from returning malformed results.

wit_bindgen::generate!({
    path: "../../wit",
    inline: "
        package test:probe;

        world probe {
            include playbook:plugin/base@1.1.0;
            export playbook:plugin/action@1.1.0;
            export playbook:plugin/context-transformer@1.1.0;
            export playbook:plugin/volume-policy@1.1.0;
            export playbook:plugin/language-runner@1.1.0;
            export playbook:plugin/importer@1.1.0;
            export playbook:plugin/sampler@1.1.0;
            export playbook:plugin/secret-source@1.1.0;
            export playbook:plugin/launcher@1.1.0;
        }
    ",
    world: "test:probe/probe",
    generate_all,
});

mod launching;
mod operations;
mod sampler;
mod secrets;

use exports::playbook::plugin::volume_policy::{Mount, Verdict};
use exports::playbook::plugin::{
    action, context_transformer, importer, info, language_runner, volume_policy,
};
use playbook::plugin::host;
use playbook::plugin::types::Failure;
use serde_json::{Value, json};

struct Probe;

fn failure(error: impl std::fmt::Display) -> Failure {
    Failure { message: error.to_string(), hint: None }
}

/// Returns the probe's `config`, after performing the operation that its `do` key names.
fn config(input: &str) -> Result<Value, Failure> {
    let config: Value = serde_json::from_str(&host::config()).map_err(failure)?;
    if let Some(operation) = config["do"].as_str() {
        operations::perform(operation, &config, input)?;
    }
    Ok(config)
}

impl info::Guest for Probe {
    fn describe() -> String {
        // A test edits this text in the component, since `describe` takes no input.
        assert!(std::hint::black_box("describe works").ends_with("ks"), "no description today");
        // `describe` must see no variable and no folder, whatever the plugin is granted.
        let seen = std::env::vars().count() + usize::from(std::fs::read_dir(".").is_ok());
        let wants = json!({"read": "to show files", "exec": "to start programs"});
        let summary = format!("sees {seen} things\u{1b}");
        let description = json!({
            "name": "probe", "version": "1.0.0", "summary": summary, "extensions": ["probe"],
            "wants": wants,
        });
        description.to_string()
    }
}

impl action::Guest for Probe {
    fn run(name: String, raw: String) -> Result<String, Failure> {
        let context: Value = serde_json::from_str(&raw).map_err(failure)?;
        Ok(operations::perform(&name, &context, &raw)?.unwrap_or_else(|| "null".into()))
    }
}

impl context_transformer::Guest for Probe {
    fn transform(context: String) -> Result<context_transformer::Changes, Failure> {
        let config = config(&context)?;
        let set = match &config["set"] {
            Value::Null => context,
            set => set.to_string(),
        };
        let remove = serde_json::from_value(config["remove"].clone()).unwrap_or_default();
        Ok(context_transformer::Changes { set, remove })
    }
}

impl volume_policy::Guest for Probe {
    fn review(step: String, mounts: Vec<Mount>) -> Result<Vec<Verdict>, Failure> {
        let config = config(&format!("{step} {mounts:?}"))?;
        let target = config["target"].as_str().unwrap_or("/data");
        let verdict = |mount: &Mount| match config["verdict"].as_str() {
            Some("none") => None,
            Some("deny") if mount.target == target => Some(Verdict::Deny("not today".into())),
            Some("read-only") if mount.target == target => Some(Verdict::ReadOnly),
            Some(to) if mount.target == target => Some(Verdict::Redirect(to.into())),
            _ => Some(Verdict::Allow),
        };
        Ok(mounts.iter().filter_map(verdict).collect())
    }
}

impl language_runner::Guest for Probe {
    fn run(
        source: language_runner::Source,
        function: String,
        context: String,
    ) -> Result<String, Failure> {
        let context: Value = serde_json::from_str(&context).map_err(failure)?;
        println!("{function} {} {:?} {}", source.path, source.text, context["x"]);
        Ok("[1]".into())
    }
}

/// The imported file is the importer's result itself, as YAML. The first argument names an
/// operation to perform beforehand.
impl importer::Guest for Probe {
    fn convert(_path: String, text: String, options: String) -> Result<String, Failure> {
        let parsed: Value = serde_json::from_str(&options).map_err(failure)?;
        if let Some(operation) = parsed["args"][0].as_str() {
            operations::perform(operation, &json!({"text": parsed["args"][1]}), &options)?;
        }
        host::parse_yaml(&text, false)
    }
}

export!(Probe);
