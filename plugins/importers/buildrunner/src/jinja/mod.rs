//! Renders a file as Buildrunner's Jinja2 does, and parses the output as YAML.

mod filters;
mod functions;
mod lines;
mod mutable;
mod patterns;
mod python;
mod rewrite;

use std::sync::{Arc, Mutex, PoisonError};

use importer_common::yaml::{Node, Place};
use minijinja::{AutoEscape, Environment, ErrorKind, Value};
use playbook_sdk::{Error, Map, Result};

use self::lines::Rendered;
pub use self::python::python_text;
use crate::access::Access;
use crate::identity::{self, Clock};

/// The limit on nested calls of `read_yaml_file`.
const MAX_DEPTH: usize = 16;

#[derive(Clone)]
pub struct Jinja {
    access: Access,
    clock: Clock,
    depth: usize,
    generated: Arc<Mutex<String>>,
}

impl Jinja {
    pub fn new(access: &Access, clock: Clock) -> Self {
        Self { access: access.clone(), clock, depth: 0, generated: Arc::default() }
    }

    /// Returns the output of all templates that were rendered since the last call.
    pub fn take_generated(&self) -> String {
        std::mem::take(&mut self.generated.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Renders and parses `template`. The nodes have the line numbers of the template.
    pub fn load(
        &self,
        template: &str,
        start: &Place,
        context: &Map,
        warnings: &mut Vec<String>,
    ) -> Result<Node> {
        let source = rewrite::for_minijinja(template);
        let environment = self.environment(context);
        let mut rendered = Rendered::of(&source);
        (environment.template_from_named_str(&start.file, &source))
            .and_then(|template| {
                template.render_captured_to(Value::from_serialize(context), &mut rendered)
            })
            .map_err(|error| template_error(&error, start))?;
        let shown = format!("# Generated from {}\n{}\n", start.file, rendered.text());
        self.generated.lock().unwrap_or_else(PoisonError::into_inner).push_str(&shown);
        rendered.parse(start, warnings)
    }

    fn environment<'a>(&self, context: &Map) -> Environment<'a> {
        let mut environment = Environment::new();
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        minijinja_contrib::add_to_environment(&mut environment);
        python::add_to(&mut environment);
        filters::add_to(&mut environment);
        functions::add_to(&mut environment, &self.access, self.clock);
        environment.add_filter("re_sub", patterns::substitute);
        environment.add_filter("re_split", patterns::split);
        environment.add_filter(mutable::FILTER, mutable::to_mutable);
        environment.add_function("namespace", |given: Option<Value>| {
            minijinja::functions::namespace(given.map(mutable::to_mutable))
        });
        environment.add_global("env", identity::environment().collect::<Value>());

        let access = self.access.clone();
        environment.set_loader(move |name| {
            let text =
                access.is_file(name).then(|| access.read(name)).transpose().map_err(failure)?;
            Ok(text.as_deref().map(rewrite::for_minijinja))
        });
        let inner = Self { depth: self.depth + 1, ..self.clone() };
        let context = context.clone();
        environment.add_function("read_yaml_file", move |path: &str| {
            inner.read_yaml_file(path, &context).map_err(failure)
        });
        environment
    }

    fn read_yaml_file(&self, path: &str, context: &Map) -> Result<Value> {
        if self.depth > MAX_DEPTH {
            return Err(Error::new(format!("{path} reads itself")));
        }
        let start = Place { file: path.into(), line: 1, named_at: None };
        let root = self.load(&self.access.read(path)?, &start, context, &mut Vec::new())?;
        Ok(python::from_json(&root.value()))
    }
}

fn failure(why: impl std::fmt::Display) -> minijinja::Error {
    minijinja::Error::new(ErrorKind::InvalidOperation, why.to_string())
}

/// Converts a template's error. The innermost source has the reason, and the line in the included
/// file where it occurred.
fn template_error(mut error: &minijinja::Error, start: &Place) -> Error {
    while let Some(inner) =
        std::error::Error::source(error).and_then(|source| source.downcast_ref())
    {
        error = inner;
    }
    let file = error.name().map_or_else(|| start.file.clone(), Into::into);
    let place = Place { file, line: error.line().unwrap_or(1), named_at: None };
    match (error.kind(), error.detail()) {
        (ErrorKind::InvalidOperation, Some(detail)) => Error::new(place.message(detail)),
        (kind, Some(detail)) => place.error(format!("{kind}: {detail}"), "mend the template"),
        (kind, None) => place.error(kind, "mend the template"),
    }
}
