//! Tracks unhandled promise rejections, which fail the step as they do under Node.js.

use std::cell::RefCell;

use boa_engine::builtins::promise::{OperationType, Promise, PromiseState};
use boa_engine::context::HostHooks;
use boa_engine::object::builtins::JsPromise;
use boa_engine::{Context, JsError, JsObject, JsResult};

/// The rejected promises that have no handler so far.
#[derive(Default)]
pub struct Rejections(RefCell<Vec<JsObject<Promise>>>);

impl HostHooks for Rejections {
    fn promise_rejection_tracker(
        &self,
        promise: &JsObject<Promise>,
        operation: OperationType,
        _: &mut Context,
    ) {
        match operation {
            OperationType::Reject => self.0.borrow_mut().push(promise.clone()),
            OperationType::Handle => self.0.borrow_mut().retain(|other| other != promise),
        }
    }
}

impl Rejections {
    /// Fails with the reason of the first unhandled rejection.
    pub fn check(&self) -> JsResult<()> {
        match self.0.borrow().first().map(|promise| JsPromise::from(promise.clone()).state()) {
            Some(PromiseState::Rejected(reason)) => Err(JsError::from_opaque(reason)),
            _ => Ok(()),
        }
    }
}
