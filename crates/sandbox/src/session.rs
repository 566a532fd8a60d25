//! An instance that lasts over many calls, for the kinds of plugin that keep state.

use playbook_protocol::{Failure, Level, Plugin};
use wasmtime::Store;
use wasmtime::component::{Instance, InstancePre};

use crate::call::Call;
use crate::explain;
use crate::explain::{AnswerError, CallError, Grants};
use crate::limits::hostcall_bytes;
use crate::runtime::{CallGuard, Runtime};
use crate::sandbox::{Answer, interruption, judge, load_failure, new_store};
use crate::state::State;

/// One instance of a plugin. The grant's `timeout` applies to each call.
pub struct Session {
    plugin: Plugin,
    runtime: &'static Runtime,
    pub(crate) store: Store<State>,
    pub(crate) linked: InstancePre<State>,
    instance: Option<Instance>,
    is_usable: bool,
    /// How many of the instance's denials have been shown.
    shown_denials: usize,
}

/// Calls one function of one interface in a session, as `invoke!` does in a fresh sandbox.
macro_rules! invoke_in {
    (
        $session:expr, $input:expr, $interface:ident.$function:ident($($argument:expr),*),
        $check:expr
    ) => {{
        let session: &mut $crate::session::Session = $session;
        let _guard = session.begin_call($input)?;
        let interruption = session.interruption();
        let work = async {
            let instance = session.instance().await?;
            let indices = $interface::GuestIndices::new(&session.linked)?;
            let guest = indices.load(&mut session.store, &instance)?;
            guest.$function(&mut session.store $(, $argument)*).await
        };
        let answer: Result<$crate::sandbox::Answer<_>, _> = tokio::select! {
            biased;
            error = interruption => Err(error),
            answer = work => Ok(answer),
        };
        session.conclude(answer, $check)
    }};
}

pub(crate) use invoke_in;

impl Session {
    /// Prepares the instance, which the first call creates. It never uses the pooling engine, whose
    /// one instance it would hold for too long.
    pub fn new(call: Call<'_>) -> Result<Self, Failure> {
        let Call { plugin, plugin_host, link } = call;
        let runtime = Runtime::of(&plugin.source)?;
        let linked =
            runtime.link(&plugin.compiled).map_err(|error| load_failure(plugin, &error))?;
        Ok(Self {
            plugin: plugin.clone(),
            runtime,
            store: new_store(plugin, plugin_host, link, &linked)?,
            linked,
            instance: None,
            is_usable: true,
            shown_denials: 0,
        })
    }

    /// Whether the instance can take another call. It cannot after a trap or an unfinished call,
    /// but it can after a failure that it has answered with.
    pub fn is_usable(&self) -> bool {
        self.is_usable
    }

    /// Starts a call that passes in `input` bytes. The guard must outlive the call.
    pub(crate) fn begin_call(&mut self, input: usize) -> Result<CallGuard, Failure> {
        if !std::mem::replace(&mut self.is_usable, false) {
            let name = &self.plugin.name;
            return Err(Failure::step(format!("the plugin `{name}` has ended in an earlier call")));
        }
        self.store.set_hostcall_fuel(hostcall_bytes(input));
        self.store.set_epoch_deadline(1);
        Ok(self.runtime.begin_call(false))
    }

    pub(crate) async fn instance(&mut self) -> wasmtime::Result<Instance> {
        if let Some(instance) = self.instance {
            return Ok(instance);
        }
        let instance = self.linked.instantiate_async(&mut self.store).await?;
        Ok(*self.instance.insert(instance))
    }

    pub(crate) fn interruption(&self) -> impl Future<Output = CallError> + use<> {
        interruption(self.store.data(), self.plugin.grant.timeout)
    }

    /// Turns the end of a call into its result. `check` validates the answer.
    pub(crate) fn conclude<T, U>(
        &mut self,
        answer: Result<Answer<T>, CallError>,
        check: impl FnOnce(T) -> Result<U, AnswerError>,
    ) -> Result<U, Failure> {
        self.is_usable = matches!(answer, Ok(Ok(_)));
        let (plugin, state) = (&self.plugin, self.store.data());
        let denials = explain::denials(plugin, state, Grants::Adjustable);
        let shown = std::mem::replace(&mut self.shown_denials, denials.len());
        let value = judge(answer, check)
            .map_err(|error| explain::failure(plugin, state, error, Grants::Adjustable))?;
        for denial in denials.iter().skip(shown) {
            state.link.log(Level::Warn, format!("{}: {denial}", plugin.name));
        }
        Ok(value)
    }
}
