//! An action that greets someone.

use playbook_sdk::{Result, Value, bail, json};

playbook_sdk::export!(include_str!("../plugin.json"), actions: [greet]);

/// The keys that the action reads from the step's context.
#[derive(serde::Deserialize)]
struct Context {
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
