//! The smallest useful plugin: one action, written against the contract alone.

wit_bindgen::generate!({
    path: "../../wit",
    inline: "
        package example:greet;

        world greet {
            include playbook:plugin/base@1.0.0;
            export playbook:plugin/action@1.0.0;
        }
    ",
    world: "example:greet/greet",
    generate_all,
});

use exports::playbook::plugin::action::{self, Failure};
use exports::playbook::plugin::info;
use serde_json::{Value, json};

struct Greet;

impl info::Guest for Greet {
    fn describe() -> String {
        json!({"name": "greet", "version": env!("CARGO_PKG_VERSION"), "actions": ["hello"]})
            .to_string()
    }
}

impl action::Guest for Greet {
    fn run(_name: String, context: String) -> Result<String, Failure> {
        let context: Value = serde_json::from_str(&context).unwrap_or_default();
        let Some(who) = context["who"].as_str() else {
            return Err(Failure {
                message: "there is no one to greet".into(),
                hint: Some("add `who: NAME`".into()),
            });
        };
        println!("Hello from the sandbox, {who}!");
        Ok(json!({"greeted": who}).to_string())
    }
}

export!(Greet);
