//! The smallest useful plugin: one action.

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Result, Value, json};

playbook_sdk::export!(include_str!("../plugin.json"), actions: [hello]);

#[derive(serde::Deserialize, JsonSchema)]
struct Context {
    /// The person to greet.
    who: String,
}

#[allow(clippy::unnecessary_wraps)]
fn hello(Context { who }: Context) -> Result<Value> {
    println!("Hello from the sandbox, {who}!");
    Ok(json!({"greeted": who}))
}
