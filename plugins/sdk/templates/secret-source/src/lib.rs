//! A secret source that reads a file of `NAME=VALUE` lines.

use std::io::read_to_string;

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Result, fs, host};

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, secret_source: fetch);

#[derive(serde::Deserialize, JsonSchema)]
struct Config {
    /// The file that holds the secrets.
    file: String,
}

/// Returns the secret that `ref` names. An error must not quote any secret.
fn fetch(name: String) -> Result<String> {
    let Config { file } = host::config()?;
    look_up(&read_to_string(fs::open(&file)?)?, &name).explain(format!("{file} has no `{name}`"))
}

fn look_up(text: &str, name: &str) -> Option<String> {
    text.lines()
        .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix('=')?.into()))
}

#[test]
fn a_name_must_match_as_a_whole() {
    assert_eq!(
        look_up("db2=first\ndb=second\n", "db").as_deref(),
        Some("second")
    );
}
