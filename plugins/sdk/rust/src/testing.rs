//! A fake host, which takes playbook's place in a plain `cargo test`. Each test's thread has a fake
//! host of its own, which starts with an empty `config` and no grants.
//!
//! ```
//! use playbook_sdk::{Result, host, info, json, testing};
//!
//! fn limit() -> Result<u32> {
//!     #[derive(serde::Deserialize)]
//!     struct Config {
//!         limit: u32,
//!     }
//!     let Config { limit } = host::config()?;
//!     info!("the limit is {limit}");
//!     Ok(limit)
//! }
//!
//! assert!(limit().unwrap_err().message.contains("missing field `limit`"));
//! testing::set_config(json!({"limit": 3}));
//! assert_eq!(limit(), Ok(3));
//! assert_eq!(testing::take_log(), ["the limit is 3"]);
//! ```

use std::cell::RefCell;

#[cfg(feature = "http")]
use crate::http::{Request, Response};
use crate::process::{Captured, Command, Outcome};
use crate::{Error, Result, Value};

type Handler<Q, A> = RefCell<Option<Box<dyn FnMut(&Q) -> Result<A>>>>;

thread_local! {
    static CONFIG: RefCell<String> = RefCell::new("{}".into());
    static LOG: RefCell<Vec<String>> = RefCell::default();
    static COMMANDS: Handler<Command, Outcome> = RefCell::default();
    static CAPTURES: Handler<Command, Captured> = RefCell::default();
    #[cfg(feature = "http")]
    static REQUESTS: Handler<Request, Response> = RefCell::default();
}

/// Sets the mapping that [`host::config`](crate::host::config) returns.
pub fn set_config(config: Value) {
    CONFIG.set(config.to_string());
}

/// Returns the messages that were logged since the last call.
pub fn take_log() -> Vec<String> {
    LOG.take()
}

/// Makes the fake host call `answer` instead of starting a program.
pub fn on_command(answer: impl FnMut(&Command) -> Result<Outcome> + 'static) {
    COMMANDS.set(Some(Box::new(answer)));
}

/// Makes the fake host call `answer` instead of starting a program whose output is captured.
pub fn on_capture(answer: impl FnMut(&Command) -> Result<Captured> + 'static) {
    CAPTURES.set(Some(Box::new(answer)));
}

/// Makes the fake host call `answer` instead of sending a request.
#[cfg(feature = "http")]
pub fn on_request(answer: impl FnMut(&Request) -> Result<Response> + 'static) {
    REQUESTS.set(Some(Box::new(answer)));
}

pub(crate) fn run(command: &Command) -> Result<Outcome> {
    COMMANDS.with(|handler| call_handler(handler, command, "on_command"))
}

pub(crate) fn capture(command: &Command) -> Result<Captured> {
    CAPTURES.with(|handler| call_handler(handler, command, "on_capture"))
}

#[cfg(feature = "http")]
pub(crate) fn send(request: &Request) -> Result<Response> {
    REQUESTS.with(|handler| call_handler(handler, request, "on_request"))
}

fn call_handler<Q, A>(handler: &Handler<Q, A>, request: &Q, setter: &str) -> Result<A> {
    match &mut *handler.borrow_mut() {
        Some(answer) => answer(request),
        None => {
            Err(Error::new("it is not allowed").hint(format!("call `testing::{setter}` first")))
        }
    }
}

/// The fake implementation of the contract's `host` interface.
pub(crate) mod host {
    use crate::glue::Failure;
    use crate::host::Level;

    pub fn log(level: Level, message: &str) {
        eprintln!("{level:?}: {message}");
        super::LOG.with_borrow_mut(|log| log.push(message.into()));
    }

    pub fn config() -> String {
        super::CONFIG.with_borrow(Clone::clone)
    }

    pub fn parse_yaml(text: &str, as_text: bool) -> Result<String, Failure> {
        match serde_json::from_str(text) {
            Ok(value) => Ok(if as_text { scalars_as_text(value) } else { value }.to_string()),
            Err(error) => Err(Failure {
                message: format!("outside playbook, YAML must be written as JSON: {error}"),
                hint: Some("test other YAML with `playbook plugin test`".into()),
            }),
        }
    }

    fn scalars_as_text(value: crate::Value) -> crate::Value {
        use crate::Value::{Array, Null, Object, String};
        match value {
            Array(items) => items.into_iter().map(scalars_as_text).collect(),
            Object(map) => {
                map.into_iter().map(|(key, value)| (key, scalars_as_text(value))).collect()
            }
            Null | String(_) => value,
            scalar => scalar.to_string().into(),
        }
    }
}
