//! Makes environments from lists of packages, by calling uv, micromamba or pixi. Finding an
//! environment that is ready only reads files.

mod activation;
mod causes;
mod conda;
pub mod credentials;
mod hashes;
mod installed;
mod maker;
mod path_tokens;
mod pixi;
mod queries;
pub mod settings;
mod store;
mod tool;
mod uv;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use playbook_protocol::{
    EnvironmentRequest, Failure, Goal, Level, MadeEnvironment, Outcome, ProcessOptions, Tool, Value,
};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::maker::Maker;
use self::settings::RequestKeys;
pub use self::store::Store;
use super::process_env::ProcessEnv;

/// The files of a local package that say what it depends on.
pub const MANIFESTS: [&str; 3] = ["pyproject.toml", "setup.cfg", "setup.py"];

/// The environments that an agent has handed out.
#[derive(Default)]
pub struct Environments {
    /// The locks that keep `playbook clean` from removing the environments while the agent lives.
    in_use: Mutex<Vec<File>>,
}

impl Environments {
    pub(super) async fn answer(
        &self,
        request: &EnvironmentRequest,
        env: &ProcessEnv,
        link: &JobLink,
    ) -> Outcome {
        let store = Store::of(request, link.run())?;
        let keys = RequestKeys::of(request, env);
        // A policy's time limit counts from here. For a container, the back end has told the start.
        if request.root.is_none() {
            link.emit(playbook_protocol::JobEvent::Started);
        }
        match &request.goal {
            Goal::Make => encode(&self.make(request, env, link).await?),
            Goal::Pin { platforms } => {
                let _turn = store.take_turn(&keys.exact, link).await?;
                encode(&Maker::new(request, env, &store, &keys, link)?.pin(platforms).await?)
            }
            Goal::Find | Goal::Check => match self.find(&store, &keys, request) {
                Some(made) => encode(&made),
                None if request.goal == Goal::Find => Ok(Value::Null),
                None => tool::check(request, env).map(|()| Value::Null),
            },
        }
    }

    /// Returns the environment, which is made first unless it is ready.
    pub(super) async fn make(
        &self,
        request: &EnvironmentRequest,
        env: &ProcessEnv,
        link: &JobLink,
    ) -> Result<MadeEnvironment, Failure> {
        let store = Store::of(request, link.run())?;
        let keys = RequestKeys::of(request, env);
        if let Some(made) = self.find(&store, &keys, request) {
            return Ok(made);
        }
        tool::check(request, env)?;
        let turn = store.take_turn(&keys.exact, link).await?;
        if let Some(made) = self.find(&store, &keys, request) {
            return Ok(made);
        }
        link.log(Level::Info, format!("Making the environment: {}", request.name));
        let maker = Maker::new(request, env, &store, &keys, link)?;
        let resolution = maker.resolve().await?;
        let id = maker.id_of(&resolution);
        // Different requests may resolve to the same packages.
        let _turn = store.take_turn(&id, link).await?;
        let in_use = store.start_using(&id, link).await?;
        let made = match store.read(&id) {
            Some(made) => made,
            None => store.publish(&id, maker.install(resolution, &store.clear(&id)?).await?)?,
        };
        store.remember([&keys.exact, &keys.under_any_settings], &id)?;
        lock(&self.in_use).push(in_use);
        // What a killed attempt at this request has left can go once no one has the turn.
        drop((maker, turn));
        store.remove_old();
        Ok(made)
    }

    fn find(
        &self,
        store: &Store,
        keys: &RequestKeys,
        request: &EnvironmentRequest,
    ) -> Option<MadeEnvironment> {
        let any_settings = request.is_offline.then_some(&keys.under_any_settings);
        let (made, in_use) =
            [&keys.exact].into_iter().chain(any_settings).find_map(|key| store.recall(key))?;
        lock(&self.in_use).extend(in_use);
        Some(made)
    }
}

/// Fails if the environment is not ready on this machine, and a tool to make it is missing.
pub fn check_tools(
    request: &EnvironmentRequest,
    options: &ProcessOptions,
    run: &RunContext,
) -> Result<(), Failure> {
    let env = ProcessEnv::resolve(options, run)?;
    tool::check(request, &env).or_else(|missing| {
        let keys = RequestKeys::of(request, &env);
        let found = Environments::default().find(&Store::of(request, run)?, &keys, request);
        found.map(drop).ok_or(missing)
    })
}

/// The program of `tool` on this machine.
pub fn find_tool(tool: Tool, run: &RunContext) -> Option<PathBuf> {
    tool::find(tool, &ProcessEnv::resolve(&ProcessOptions::default(), run).ok()?)
}

fn encode(answer: &impl Serialize) -> Outcome {
    Ok(Value::Text(serde_json::to_string(answer).map_err(io::Error::from)?))
}

/// Reads the answer to a `Query::Environment`. Null is `None`.
pub fn decode<T: DeserializeOwned>(answer: &Value) -> Option<T> {
    if let Value::Text(json) = answer { serde_json::from_str(json).ok() } else { None }
}
