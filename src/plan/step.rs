use std::io;
use std::sync::Arc;

use playbook_wire::{Container, Environment, Job, Route};

use crate::context::Context;
use crate::diagnostic::{Span, shorten};
use crate::load;
use crate::spec::Work;

const MAX_LABEL: usize = 60;

/// A step as it will run.
pub struct Step {
    /// From 1, in the playbook's order.
    pub number: usize,
    pub context: Context,
    container: Option<Arc<Container>>,
    pub(super) loaded: load::Step,
}

impl Step {
    pub(super) fn new(
        number: usize,
        loaded: load::Step,
        context: Context,
        container: Option<Arc<Container>>,
    ) -> Self {
        Self { number, context, container, loaded }
    }

    pub fn id(&self) -> Option<&str> {
        self.loaded.spec.id.as_ref().map(|(id, _)| id.as_str())
    }

    pub fn name(&self) -> Option<&str> {
        self.loaded.spec.name.as_deref()
    }

    /// One line to know it by: its name, else its id, else what it does.
    pub fn label(&self) -> String {
        match (self.name().or(self.id()), &self.loaded.spec.work) {
            (Some(name), _) => shorten(name, 4 * MAX_LABEL).into(),
            (None, Work::Action(text, _) | Work::Script(text)) => {
                shorten(text.trim(), MAX_LABEL).into()
            }
            (None, Work::Command(words)) => shorten(&words.join(" "), MAX_LABEL).into(),
        }
    }

    pub fn span(&self) -> &Span {
        &self.loaded.spec.span
    }

    /// What a function or plugin step calls, as `function@file`.
    pub fn callee(&self) -> Option<&str> {
        self.loaded.callee.as_deref()
    }

    /// `None` on the host.
    pub fn image(&self) -> Option<&str> {
        self.container.as_ref().map(|container| container.image.as_str())
    }

    pub(super) fn route(&self) -> Route {
        let with_code = |container: &Container| Container {
            code: self.loaded.code.clone(),
            ..container.clone()
        };
        Route { container: self.container.as_deref().map(with_code) }
    }

    pub fn job(&self, context: &Context, merge_output: bool) -> io::Result<Job> {
        let load::Step { spec, action, .. } = &self.loaded;
        Ok(Job {
            action: action.clone(),
            context: context.to_wire()?,
            environment: Environment {
                variables: spec.settings.env.to_vec(),
                cwd: spec.cwd.clone(),
                python: spec.settings.python.as_deref().map(Into::into),
                merge_output,
            },
            route: self.route(),
        })
    }
}
