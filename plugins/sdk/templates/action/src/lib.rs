//! An action that greets someone.

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Result, Value, bail, json};

playbook_sdk::export!(include_str!("../plugin.json"), actions: [greet]);

/// The keys that the action gets from the step's context. `JsonSchema` lets `playbook check` find a
/// wrong key before the run, and makes the comments below the help of `playbook plugin inspect`.
#[derive(serde::Deserialize, JsonSchema)]
struct Context {
    /// The person to greet.
    who: String,
}

fn greet(Context { who }: Context) -> Result<Value> {
    if who.is_empty() {
        bail!("there is nobody to greet");
    }
    println!("Hello, {who}!");
    Ok(json!({"greeted": who}))
}

#[test]
fn it_says_whom_it_greeted() {
    let result = greet(Context { who: "Ada".into() });
    assert_eq!(result, Ok(json!({"greeted": "Ada"})));
}
