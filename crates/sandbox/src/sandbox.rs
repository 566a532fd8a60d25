//! One call's instance, and what stops it. Nothing carries over between two calls.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use playbook_protocol::{Failure, Level, Plugin};
use playbook_system::channel::JobLink;
use wasmtime::Store;
use wasmtime::component::{Instance, InstancePre};

use crate::bindings::playbook::plugin::types;
use crate::capability::PluginHost;
use crate::explain;
use crate::explain::{AnswerError, CallError, Grants};
use crate::limits::{MAX_HANDLES, hostcall_bytes};
use crate::runtime::{CallGuard, Runtime};
use crate::state::State;

/// What an export of the contract returns, unless it traps.
pub type Answer<T> = wasmtime::Result<Result<T, types::Failure>>;

/// The store and the linked component of one call.
pub struct Sandbox<'a> {
    plugin: &'a Plugin,
    pub store: Store<State>,
    pub linked: InstancePre<State>,
    /// The guard is the last field, so that it is dropped after the store.
    _guard: CallGuard,
}

impl<'a> Sandbox<'a> {
    /// Creates the sandbox of a call that passes in `input` bytes.
    pub fn new(
        plugin: &'a Plugin,
        plugin_host: Option<Arc<dyn PluginHost>>,
        link: &JobLink,
        input: usize,
    ) -> Result<Self, Failure> {
        let (linked, guard) = Runtime::of(&plugin.source)?
            .for_call(plugin)
            .map_err(|error| load_failure(plugin, &error))?;
        let mut store = new_store(plugin, plugin_host, link, &linked)?;
        store.set_hostcall_fuel(hostcall_bytes(input));
        Ok(Self { plugin, store, linked, _guard: guard })
    }

    pub async fn instantiate(&mut self) -> wasmtime::Result<Instance> {
        self.linked.instantiate_async(&mut self.store).await
    }

    pub fn interruption(&self) -> impl Future<Output = CallError> + use<> {
        interruption(self.store.data(), self.plugin.grant.timeout)
    }

    /// Turns the end of a call into its result. `check` validates the answer, which is untrusted
    /// input.
    pub fn conclude<T, U>(
        self,
        answer: Result<Answer<T>, CallError>,
        check: impl FnOnce(T) -> Result<U, AnswerError>,
        grants: Grants,
    ) -> Result<U, Failure> {
        let state = self.store.data();
        let checked = judge(answer, check);
        let value = checked.map_err(|error| explain::failure(self.plugin, state, error, grants))?;
        for denial in explain::denials(self.plugin, state, Grants::Adjustable) {
            state.link.log(Level::Warn, format!("{}: {denial}", self.plugin.name));
        }
        Ok(value)
    }
}

pub fn load_failure(plugin: &Plugin, error: &anyhow::Error) -> Failure {
    Failure::system(format!("cannot load the plugin `{}`: {error:#}", plugin.name))
}

/// Creates the store of one instance, with the limits of the plugin's grant.
pub fn new_store(
    plugin: &Plugin,
    plugin_host: Option<Arc<dyn PluginHost>>,
    link: &JobLink,
    linked: &InstancePre<State>,
) -> Result<Store<State>, Failure> {
    let state = State::new(plugin, plugin_host, link).map_err(|mut failure| {
        failure.message = format!("the plugin `{}` {}", plugin.name, failure.message);
        failure
    })?;
    let mut store = Store::new(linked.engine(), state);
    store.limiter(|state| &mut state.limiter);
    store.set_max_component_handles(MAX_HANDLES);
    store.set_epoch_deadline(1);
    store.epoch_deadline_async_yield_and_update(1);
    Ok(store)
}

/// Resolves when a call has to end, whether the guest computes, sleeps or waits.
pub fn interruption(
    state: &State,
    timeout: Option<Duration>,
) -> impl Future<Output = CallError> + use<> {
    let State { link, exec, .. } = state;
    let link = link.clone();
    let idle = exec.idle();
    async move {
        let timed_out = async {
            let Some(timeout) = timeout else { return pending().await };
            tokio::time::sleep(timeout).await;
            CallError::TimedOut(timeout)
        };
        let stopped = async {
            link.signal_after(None).await;
            // A program that the plugin started has received the signal, and gets time to end.
            idle.await;
            CallError::Stopped
        };
        tokio::select! {
            error = timed_out => error,
            error = stopped => error,
        }
    }
}

/// Sorts the end of a call into the checked answer, or the reason that there is none.
pub fn judge<T, U>(
    answer: Result<Answer<T>, CallError>,
    check: impl FnOnce(T) -> Result<U, AnswerError>,
) -> Result<U, CallError> {
    match answer? {
        Ok(Ok(value)) => check(value).map_err(CallError::Malformed),
        Ok(Err(failure)) => Err(CallError::Failed(failure)),
        Err(trap) => Err(CallError::Trapped(trap)),
    }
}
