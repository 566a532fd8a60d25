//! Follow a run. One value of a type that implements [`Observer`] gets all of the run's events.
//!
//! ```
//! use playbook_sdk::observer::{Event, Kind, Observer, Run};
//! use playbook_sdk::{Result, info};
//!
//! struct Counter(usize);
//!
//! impl Observer for Counter {
//!     fn start(_run: Run) -> Result<Self> {
//!         Ok(Self(0))
//!     }
//!
//!     fn observe(&mut self, events: Vec<Event>) -> Result<()> {
//!         self.0 += events.iter().filter(|event| matches!(event.kind, Kind::StepEnd(_))).count();
//!         Ok(())
//!     }
//!
//!     fn finish(self, _lost: u64) -> Result<()> {
//!         info!("{} tasks have ended", self.0);
//!         Ok(())
//!     }
//! }
//!
//! playbook_sdk::export!(r#"{"name": "count", "version": "1.0.0"}"#, observer: Counter);
//!
//! let mut counter = Counter::start(Run::default()).unwrap();
//! counter.observe(vec![Event::parse(r#"{"type": "step_end"}"#).unwrap()]).unwrap();
//! assert_eq!(counter.0, 1);
//! ```

mod event;

use std::cell::RefCell;

use serde::{Deserialize, Serialize};

pub use self::event::{
    Event, Kind, Log, Metric, Output, Refusal, RunEnd, RunStart, StepEnd, StepRetry, StepStart,
};
use crate::glue::{Answer, parse};
use crate::{Error, Explain, Map, Result};

/// The functions of an observer, which playbook calls one after the other.
pub trait Observer: Sized {
    /// Called once, before any event. After an error, the observer gets no further call.
    fn start(run: Run) -> Result<Self>;

    /// Takes the next events, in order. After an error, playbook warns and passes the next ones.
    fn observe(&mut self, events: Vec<Event>) -> Result<()>;

    /// Called once, after the last event. `lost` counts the events that the observer was too slow
    /// to get.
    fn finish(self, _lost: u64) -> Result<()> {
        Ok(())
    }
}

/// Who runs what. Secrets are masked.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Run {
    /// The id that `playbook runs` shows.
    pub run_id: String,
    /// The playbook's path, as it was given.
    pub playbook: String,
    /// The digest of the playbook's own text, unless the run was refused before that was read.
    pub sha256: Option<String>,
    /// The absolute path of the folder that the run was started in.
    pub folder: String,
    /// The words of the command line.
    pub command: Vec<String>,
    /// The name of the account that playbook runs as.
    pub user: String,
    /// The id of that account.
    pub uid: u32,
    /// The name of the machine.
    pub host: String,
    /// The version of playbook.
    pub version: String,
    /// The top-level variables with the command line's overrides, without the large ones.
    #[serde(deserialize_with = "event::or_empty")]
    pub context: Map,
    /// Whether the run has been refused, so that only `refusal` events follow.
    pub refused: bool,
}

/// Holds the observer between two calls. `export!` uses this type.
#[doc(hidden)]
pub struct Slot<O>(RefCell<Option<O>>);

impl<O: Observer> Slot<O> {
    pub const fn empty() -> Self {
        Self(RefCell::new(None))
    }

    pub fn start(&self, run: &str) -> Answer<()> {
        let observer = parse("the run", run).and_then(O::start).map_err(Error::into_host)?;
        self.0.replace(Some(observer));
        Ok(())
    }

    pub fn observe(&self, events: Vec<String>) -> Answer<()> {
        let observe = || {
            let events = events.into_iter().map(Event::parse).collect::<Result<_>>()?;
            self.0.borrow_mut().as_mut().explain("it has not started")?.observe(events)
        };
        observe().map_err(Error::into_host)
    }

    pub fn finish(&self, lost: u64) -> Answer<()> {
        let observer = self.0.take().explain("it has not started");
        observer.and_then(|observer| observer.finish(lost)).map_err(Error::into_host)
    }
}

#[doc(hidden)]
#[macro_export]
macro_rules! __export_observer {
    ($plugin:ident, $observer:path) => {
        thread_local! {
            static __OBSERVER: $crate::observer::Slot<$observer> =
                const { $crate::observer::Slot::empty() };
        }

        impl $crate::bindings::observer::exports::playbook::plugin::observer::Guest for $plugin {
            fn start(run: String) -> $crate::glue::Answer<()> {
                __OBSERVER.with(|slot| slot.start(&run))
            }

            fn observe(events: Vec<String>) -> $crate::glue::Answer<()> {
                __OBSERVER.with(|slot| slot.observe(events))
            }

            fn finish(lost: u64) -> $crate::glue::Answer<()> {
                __OBSERVER.with(|slot| slot.finish(lost))
            }
        }
        $crate::__export!(observer, export_observer);
    };
}
