//! One call's instance, and what stops it. Nothing carries over between two calls.

use std::future::pending;
use std::sync::Arc;

use playbook_protocol::{Failure, Level, Plugin};
use playbook_system::channel::JobLink;
use wasmtime::Store;
use wasmtime::component::{Instance, InstancePre};

use crate::bindings::playbook::plugin::types;
use crate::capability::PluginHost;
use crate::explain;
use crate::explain::{AnswerError, Ending, Grants};
use crate::limits::{MAX_HANDLES, hostcall_bytes};
use crate::runtime::{Runtime, Ticking};
use crate::state::State;

/// What an export of the contract gives back, unless it traps.
pub type Answer<T> = wasmtime::Result<Result<T, types::Failure>>;

pub struct Sandbox<'a> {
    plugin: &'a Plugin,
    pub store: Store<State>,
    pub linked: InstancePre<State>,
    /// Dropped after the store.
    _ticking: Ticking,
}

impl<'a> Sandbox<'a> {
    /// `input` is the size of what the call passes in.
    pub fn new(
        plugin: &'a Plugin,
        place: Option<Arc<dyn PluginHost>>,
        link: &JobLink,
        input: usize,
    ) -> Result<Self, Failure> {
        let (linked, ticking) = Runtime::get()?.for_call(plugin).map_err(|error| {
            Failure::system(format!("cannot load the plugin `{}`: {error:#}", plugin.name))
        })?;
        let state = State::new(plugin, place, link).map_err(|mut failure| {
            failure.message = format!("the plugin `{}` {}", plugin.name, failure.message);
            failure
        })?;
        let mut store = Store::new(linked.engine(), state);
        store.limiter(|state| &mut state.limiter);
        store.set_hostcall_fuel(hostcall_bytes(input));
        store.set_max_component_handles(MAX_HANDLES);
        store.set_epoch_deadline(1);
        store.epoch_deadline_async_yield_and_update(1);
        Ok(Self { plugin, store, linked, _ticking: ticking })
    }

    pub async fn instantiate(&mut self) -> wasmtime::Result<Instance> {
        self.linked.instantiate_async(&mut self.store).await
    }

    /// Resolves when the call has to end, whether the guest computes, sleeps or waits.
    pub fn interruption(&self) -> impl Future<Output = Ending> + use<> {
        let State { link, exec, .. } = self.store.data();
        let (link, idle, timeout) = (link.clone(), exec.idle(), self.plugin.grant.timeout);
        async move {
            let late = async {
                let Some(timeout) = timeout else { return pending().await };
                tokio::time::sleep(timeout).await;
                Ending::Late(timeout)
            };
            let stopped = async {
                link.signal_after(None).await;
                // A program that it started has been passed the signal, and gets its time to end.
                idle.await;
                Ending::Stopped
            };
            tokio::select! {
                ending = late => ending,
                ending = stopped => ending,
            }
        }
    }

    /// `check` takes the answer as the input that it is.
    pub fn conclude<T, U>(
        self,
        answer: Result<Answer<T>, Ending>,
        check: impl FnOnce(T) -> Result<U, AnswerError>,
        grants: Grants,
    ) -> Result<U, Failure> {
        let state = self.store.data();
        let checked = match answer {
            Ok(Ok(Ok(value))) => check(value).map_err(Ending::Malformed),
            Ok(Ok(Err(failure))) => Err(Ending::Failed(failure)),
            Ok(Err(trap)) => Err(Ending::Trapped(trap)),
            Err(ending) => Err(ending),
        };
        let value =
            checked.map_err(|ending| explain::failure(self.plugin, state, ending, grants))?;
        for denial in explain::denials(self.plugin, state, Grants::Adjustable) {
            state.link.log(Level::Warn, format!("{}: {denial}", self.plugin.name));
        }
        Ok(value)
    }
}
