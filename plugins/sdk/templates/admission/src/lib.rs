//! An admission plugin that allows only the images of one registry.

use playbook_sdk::admission::{Decision, Image, Task};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Result, host};

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, admission: admit);

#[derive(serde::Deserialize, JsonSchema)]
struct Config {
    /// The registry that all images must come from.
    registry: String,
}

/// Judges one task. With `partial_tasks` in `plugin.json`, `playbook check` also shows the tasks
/// that it knows only in part. Remove that key if a rule denies a task for what the task lacks.
fn admit(task: &Task) -> Result<Decision> {
    let Config { registry } = host::config()?;
    let prefix = format!("{registry}/");
    let is_foreign = |image: &&Image| image.is_used() && !image.name.starts_with(&prefix);
    Ok(match task.images.iter().find(is_foreign) {
        Some(image) => Decision::Deny(format!("{} is not from {registry}", image.name)),
        None => Decision::Allow,
    })
}

#[test]
fn the_base_of_a_build_counts() {
    playbook_sdk::testing::set_config(playbook_sdk::json!({"registry": "registry.example"}));
    let image = Image {
        name: "ubuntu".into(),
        role: "base".into(),
    };
    let decision = admit(&Task {
        images: vec![image],
        ..Task::default()
    });
    assert_eq!(
        decision,
        Ok(Decision::Deny("ubuntu is not from registry.example".into()))
    );
}
