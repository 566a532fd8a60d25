//! The action `inject`, which installs the files that an injector has made. The action runs in the
//! service's image, with the injector's volumes mounted.

use playbook_sdk::process::Command;
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Explain, Result, Value, bail, info, serde_json, warn};
use serde::Deserialize;

/// The programs that `inject` starts, for its `exec` grant.
pub const PROGRAMS: [&str; 4] = ["mkdir", "cp", "chown", "chmod"];

#[derive(Deserialize, JsonSchema)]
pub struct Injection {
    /// The injector's output, a JSON list of files.
    response: String,
}

/// A file to install: `config_path` is copied to `name` in the folder `path`.
#[derive(Deserialize)]
struct Item {
    name: String,
    path: String,
    config_path: String,
    user: Word,
    group: Word,
    chmod: Word,
    #[serde(rename = "checksum")]
    _checksum: Value,
}

/// A user, group or mode, which an injector may write as text or as a number.
#[derive(Deserialize)]
#[serde(untagged)]
enum Word {
    Text(String),
    Number(u64),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Notifications {
    info: Vec<Value>,
    warnings: Vec<Value>,
    errors: Vec<Value>,
}

pub fn inject(Injection { response }: Injection) -> Result<()> {
    let malformed = |error| {
        Error::new(format!("the injector's response is not valid: {error}"))
            .hint("it must print a JSON list of files, and nothing else")
    };
    let items: Vec<Value> = serde_json::from_str(&response).map_err(malformed)?;
    // Notifications are read first, since an item that reports an error may lack the other keys.
    for notifications in items.iter().filter_map(|item| item.get("notifications")) {
        Option::<Notifications>::deserialize(notifications)
            .map_err(malformed)?
            .unwrap_or_default()
            .report()?;
    }
    for item in Vec::<Item>::deserialize(Value::from(items)).map_err(malformed)? {
        item.install().explain(format!("cannot inject {}", item.name))?;
    }
    Ok(())
}

impl Notifications {
    /// Logs the notifications, and fails if any is an error.
    fn report(&self) -> Result<()> {
        let text = |message: &Value| match (message["type"].as_str(), message["details"].as_str()) {
            (Some(kind), Some(details)) => format!("{kind}: {details}"),
            _ => message.to_string(),
        };
        for message in &self.info {
            info!("{}", text(message));
        }
        for message in &self.warnings {
            warn!("{}", text(message));
        }
        if !self.errors.is_empty() {
            let errors: Vec<_> = self.errors.iter().map(text).collect();
            bail!("the injector reports: {}", errors.join("; "));
        }
        Ok(())
    }
}

impl Item {
    fn install(&self) -> Result<()> {
        let target = std::path::Path::new(&self.path).join(&self.name).display().to_string();
        let owner = format!("{}:{}", self.user.text(), self.group.text());
        run("mkdir", &["-p", "--", &self.path])?;
        run("cp", &["-f", "--", &self.config_path, &target])?;
        run("chown", &["--", &owner, &target])?;
        run("chmod", &["--", &self.chmod.text(), &target])?;
        info!("Injected {target}");
        Ok(())
    }
}

impl Word {
    fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
        }
    }
}

fn run(program: &str, args: &[&str]) -> Result<()> {
    match Command::new(program, args).run()?.exit_code {
        0 => Ok(()),
        code => bail!("`{program}` ended with exit code {code}"),
    }
}
