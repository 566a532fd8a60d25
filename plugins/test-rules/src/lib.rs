//! A plugin for playbook's tests of admission and of schemas. It is no part of the probe, because
//! an admission plugin judges every step of a playbook that declares it.

wit_bindgen::generate!({
    path: "../../wit",
    inline: "
        package test:rules;

        world rules {
            include playbook:plugin/base@1.1.0;
            export playbook:plugin/action@1.1.0;
            export playbook:plugin/admission@1.1.0;
        }
    ",
    world: "test:rules/rules",
    generate_all,
});

use std::hint::black_box;

use exports::playbook::plugin::admission::Decision;
use exports::playbook::plugin::{action, admission, info};
use playbook::plugin::host;
use playbook::plugin::types::Failure;
use serde_json::{Map, Value};

/// Room for more keys of the description. A test writes a JSON object over these bytes of the
/// component.
static MORE_KEYS: [u8; 2048] = [b'~'; 2048];

struct Rules;

impl info::Guest for Rules {
    fn describe() -> String {
        let mut keys: Map<_, _> = serde_json::from_slice(black_box(&MORE_KEYS)).unwrap_or_default();
        keys.insert("name".into(), "rules".into());
        keys.insert("version".into(), "1.0.0".into());
        Value::Object(keys).to_string()
    }
}

impl action::Guest for Rules {
    fn run(_name: String, context: String) -> Result<String, Failure> {
        println!("{context}");
        Ok("null".into())
    }
}

/// Does what `do` in the `config` names, if the task's JSON contains the text under `if`.
impl admission::Guest for Rules {
    fn admit(task: String) -> Result<Decision, Failure> {
        let config: Value = serde_json::from_str(&host::config()).unwrap_or_default();
        let applies = task.contains(config["if"].as_str().unwrap_or_default());
        match config["do"].as_str().filter(|_| applies) {
            Some("show") => println!("{task}"),
            Some("deny") => return Ok(Decision::Deny("not today".into())),
            Some("mute") => return Ok(Decision::Deny(String::new())),
            Some("babble") => return Ok(Decision::Deny("\u{1b}[2Jnonsense\n".repeat(50_000))),
            Some("fail") => return Err(Failure { message: "no luck".into(), hint: None }),
            Some("panic") => panic!("oh no"),
            Some("exit") => std::process::exit(0),
            Some("hog") => drop(black_box(vec![1_u8; 300 << 20])),
            Some("flood") => (0..64).for_each(|_| println!("{}", "x".repeat(1 << 16))),
            Some("spin") => {
                println!("spinning");
                loop {
                    black_box(());
                }
            }
            _ => {}
        }
        Ok(Decision::Allow)
    }
}

export!(Rules);
