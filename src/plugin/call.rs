//! Calls into a plugin. Each gets a fresh instance, so nothing carries over between two.

use std::time::Duration;

use playbook_wire::{Blob, Context, Event, Failure, Grant, Outcome, Plugin, Returned};
use wasmtime::component::InstancePre;
use wasmtime::{Store, Trap};

use super::bindings::exports::playbook::plugin::{action, info};
use super::host::State;
use super::runtime::{Runtime, Ticking};
use crate::channel::Link;
use crate::context::json;
use crate::diagnostic::shorten;

const MAX_RESULT_BYTES: usize = 16 << 20;
const MAX_MESSAGE: usize = 2000;
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run_action(plugin: &Plugin, name: &str, context: &Context, link: &Link) -> Outcome {
    let context = json::context_to_string(context)?;
    let Call { mut store, linked, _ticking } = Call::new(plugin, link)?;
    link.emit(Event::Started);
    let call = async {
        let instance = linked.instantiate_async(&mut store).await?;
        let guest = action::GuestIndices::new(&linked)?.load(&mut store, &instance)?;
        guest.call_run(&mut store, name, &context).await
    };
    let answer = link.unless_signalled(async { Ok(call.await) }).await?;
    let failed = |why: &str| {
        let limit =
            store.data().limiter.hit.as_ref().map(|limit| format!(", after reaching {limit}"));
        Failure::step(format!("the plugin `{}` {why}{}", plugin.name, limit.unwrap_or_default()))
    };
    match answer {
        Ok(Ok(result)) if result.len() > MAX_RESULT_BYTES => {
            Err(failed(&format!("returned more than the limit of {} MiB", MAX_RESULT_BYTES >> 20)))
        }
        Ok(Ok(result)) => json::parse(&result)
            .map(Returned::Data)
            .map_err(|why| failed(&format!("returned something that is not JSON ({why})"))),
        Ok(Err(failure)) => {
            let mut failed = failed(&format!("says: {}", clip(&failure.message)));
            failed.hints.extend(failure.hint.as_deref().map(clip));
            Err(failed.hint("a plugin can reach no file, variable, program or address: `allow` is not built yet"))
        }
        Err(trap) => Err(failed(&crash(&trap))),
    }
}

/// The plugin's description, asked for with no capability.
pub(super) async fn describe(compiled: &Blob) -> Result<String, Failure> {
    let plugin = Plugin {
        name: String::new(),
        compiled: compiled.clone(),
        config: "{}".into(),
        grant: Grant::default(),
    };
    let Call { mut store, linked, _ticking } = Call::new(&plugin, &Link::detached())?;
    let call = async {
        let instance = linked.instantiate_async(&mut store).await?;
        info::GuestIndices::new(&linked)?
            .load(&mut store, &instance)?
            .call_describe(&mut store)
            .await
    };
    match tokio::time::timeout(DESCRIBE_TIMEOUT, call).await {
        Ok(answer) => {
            answer.map_err(|trap| Failure::invalid(format!("its `describe` {}", crash(&trap))))
        }
        Err(_) => {
            Err(Failure::invalid(format!("its `describe` gave no answer in {DESCRIBE_TIMEOUT:?}")))
        }
    }
}

struct Call {
    store: Store<State>,
    linked: InstancePre<State>,
    _ticking: Ticking,
}

impl Call {
    fn new(plugin: &Plugin, link: &Link) -> Result<Self, Failure> {
        let runtime = Runtime::get()?;
        let linked = (runtime.link(&plugin.compiled)).map_err(|error| {
            Failure::system(format!("cannot load the plugin `{}`: {error:#}", plugin.name))
        })?;
        let mut store = Store::new(&runtime.engine, State::new(plugin, link));
        store.limiter(|state| &mut state.limiter);
        store.set_epoch_deadline(1);
        store.epoch_deadline_async_yield_and_update(1);
        Ok(Self { store, linked, _ticking: runtime.ticking() })
    }
}

/// Completes "the plugin ...".
fn crash(error: &wasmtime::Error) -> String {
    match (error.downcast_ref::<wasmtime_wasi::I32Exit>(), error.downcast_ref::<Trap>()) {
        (Some(exit), _) => format!("exited with code {} before it answered", exit.0),
        (_, Some(Trap::UnreachableCodeReached)) => "aborted".into(),
        _ => format!("crashed ({})", clip(&error.root_cause().to_string())),
    }
}

fn clip(text: &str) -> String {
    let lines: Vec<_> = text.lines().take(20).map(|line| shorten(line, MAX_MESSAGE)).collect();
    lines.join("\n")
}
