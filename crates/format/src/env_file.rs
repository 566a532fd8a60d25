//! Reads a `.env` file. The syntax is that of the plugin `dotenv`, whose source is compiled in here
//! too, so that the two cannot differ. No error quotes the file, which may hold passwords.

#[path = "../../../plugins/bundled/dotenv/src/expansion.rs"]
mod expansion;
#[path = "../../../plugins/bundled/dotenv/src/syntax.rs"]
mod syntax;

use std::sync::Arc;

use indexmap::IndexMap;
use playbook_protocol::Failure;

use self::syntax::{Assignment, SyntaxError};
use crate::{Getenv, yaml};

/// Linux allows 128 KiB in one variable.
const MAX_VALUE_BYTES: usize = 120 << 10;

/// The limit on a file, both as it is written and with its references expanded. Linux usually
/// allows 2 MiB for all variables and arguments of a program.
const MAX_BYTES: usize = 1 << 20;

const KEEP_DATA_OUT: &str = "keep large data in a file of its own, and put its path in a variable";

/// The assignments of one file, with their references not yet expanded.
#[derive(Clone)]
pub struct Assignments(Arc<[Assignment]>);

impl Assignments {
    /// Errors call the file `name`.
    pub fn parse(name: &str, bytes: Vec<u8>) -> Result<Self, Failure> {
        if bytes.len() > MAX_BYTES {
            let message = format!("{name} is over the limit of {} MiB", MAX_BYTES >> 20);
            return Err(Failure::invalid(message).hint(KEEP_DATA_OUT));
        }
        let source = yaml::decode(name.as_ref(), bytes).map_err(|_| {
            Failure::invalid(format!("{name} is not in UTF-8 or UTF-16")).hint("save it as UTF-8")
        })?;
        let parsed = syntax::parse(&source.text).map_err(|SyntaxError { line, reason }| {
            Failure::invalid(format!("{name}:{line}: {reason}"))
                .hint("write each line as KEY=VALUE")
        })?;
        Ok(Self(parsed.into()))
    }

    pub fn sets(&self, name: &str) -> bool {
        self.0.iter().any(|assignment| assignment.key == name)
    }

    /// Adds the file's variables to `variables`. A variable that `inherited` has keeps that value.
    /// A reference to one of the `secrets`' variables is an error, since each step would get it.
    pub fn apply(
        &self,
        name: &str,
        inherited: Getenv,
        secrets: &[&str],
        variables: &mut IndexMap<String, String>,
    ) -> Result<(), Failure> {
        let mut bytes = 0;
        for Assignment { line, key, value } in self.0.iter() {
            let wrong = |why: &str| Failure::invalid(format!("{name}:{line}: {why}"));
            if let Some(value) = inherited(key) {
                variables.insert(key.clone(), value);
                continue;
            }
            let secret = std::cell::Cell::new(None);
            let lookup = |name: &str| {
                secret.set(secret.get().or(secrets.iter().find(|secret| **secret == name)));
                inherited(name).or_else(|| variables.get(name).cloned())
            };
            let expanded = expansion::expand(value, &lookup);
            if let Some(secret) = secret.get() {
                return Err(wrong(&format!(
                    "`{secret}` holds a secret, which every step would get"
                ))
                .hint("set this variable under the `env` of the steps that need it"));
            }
            let value = expanded.map_err(|why| {
                wrong(&why.replace("a variable that `allow.env` grants", "in the environment"))
                    .hint(
                        "give a default as in ${NAME:-default}; \
                    for a literal `$`, write `$$` or use single quotes",
                    )
            })?;
            if value.len() > MAX_VALUE_BYTES {
                let limit = MAX_VALUE_BYTES >> 10;
                return Err(wrong(&format!("`{key}` is over the limit of {limit} KiB")));
            }
            bytes += key.len() + value.len();
            if bytes > MAX_BYTES {
                let limit = MAX_BYTES >> 20;
                let why = format!("the variables grow past the limit of {limit} MiB here");
                return Err(wrong(&why).hint(KEEP_DATA_OUT));
            }
            variables.insert(key.clone(), value);
        }
        Ok(())
    }
}
