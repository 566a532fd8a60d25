//! Derives the JSON Schemas of a plugin's description from its types. `export!` calls these items.

use std::marker::PhantomData;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;

use crate::{Result, Value};

/// The `config` of a plugin that has no settings. Declaring it makes any setting an error.
#[derive(JsonSchema)]
pub struct NoConfig {}

/// Returns the schema of `T`, with no references unless `T` is recursive.
pub fn of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| {
        settings.inline_subschemas = true;
        settings.meta_schema = None;
    });
    let mut schema = settings.into_generator().into_root_schema_for::<T>().to_value();
    if let Value::Object(keywords) = &mut schema {
        // The name and the comment of the Rust type mean nothing to the plugin's users.
        keywords.shift_remove("title");
        keywords.shift_remove("description");
    }
    schema
}

/// Stands for the type of an action's context.
pub struct Context<C>(PhantomData<C>);

pub fn context_of<C, R>(_action: impl FnOnce(C) -> Result<R>) -> Context<C> {
    Context(PhantomData)
}

impl<C: JsonSchema> Context<C> {
    /// Returns the schema of a type that derives one. A type such as `Map` declares nothing.
    pub fn schema(&self) -> Option<Value> {
        (!C::inline_schema()).then(of::<C>)
    }
}

/// The method that the compiler falls back to for a context that does not implement `JsonSchema`.
pub trait Undeclared {
    fn schema(&self) -> Option<Value> {
        None
    }
}

impl<C> Undeclared for Context<C> {}
