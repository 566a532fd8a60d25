use std::cell::RefCell;

use boa_engine::builtins::promise::{OperationType, Promise, PromiseState};
use boa_engine::context::HostHooks;
use boa_engine::object::builtins::JsPromise;
use boa_engine::{Context, JsError, JsObject, JsResult};

/// The promises that were rejected with no one to handle that.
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
    pub fn check(&self) -> JsResult<()> {
        match self.0.borrow().first().map(|promise| JsPromise::from(promise.clone()).state()) {
            Some(PromiseState::Rejected(reason)) => Err(JsError::from_opaque(reason)),
            _ => Ok(()),
        }
    }
}
