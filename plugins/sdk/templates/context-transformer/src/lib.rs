//! A context transformer that adds the key `run_name`.

use playbook_sdk::{Changes, Result};

playbook_sdk::export!(include_str!("../plugin.json"), transformer: transform);

/// The keys that the transformer reads from the step's context.
#[derive(serde::Deserialize)]
struct Context {
    model: String,
    #[serde(default)]
    seed: u64,
}

fn transform(Context { model, seed }: Context) -> Result<Changes> {
    let mut changes = Changes::default();
    let name = format!("{model}-{seed}");
    changes.set.insert("run_name".into(), name.into());
    Ok(changes)
}

#[test]
fn the_name_holds_the_seed() {
    let model = "small".into();
    let changes = transform(Context { model, seed: 7 }).unwrap();
    assert_eq!(changes.set["run_name"], "small-7");
}
