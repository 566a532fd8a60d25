use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use playbook_wire::{Action, Container, Environment, Gpus, Job, Route, Stdin};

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
    pub(super) container: Option<Arc<Container>>,
    pub agent_binary: Option<PathBuf>,
    pub(super) loaded: load::Step,
}

impl Step {
    pub(super) fn new(
        number: usize,
        loaded: load::Step,
        context: Context,
        container: Option<Arc<Container>>,
    ) -> Self {
        Self { number, context, container, agent_binary: None, loaded }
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
        let lent = Some(self.loaded.spec.settings.gpus).filter(|count| *count > 0).map(Gpus::Count);
        let complete = |container: &Container| Container {
            code: self.loaded.code.clone(),
            agent_binary: self.agent_binary.clone(),
            gpus: container.gpus.clone().or(lent),
            ..container.clone()
        };
        Route { container: self.container.as_deref().map(complete) }
    }

    pub fn is_interactive(&self) -> bool {
        self.loaded.spec.settings.interactive
    }

    /// Makes it a shell for the user, in the same surroundings.
    pub fn open_shell(&mut self) {
        self.loaded.action = Action::Shell;
        (self.loaded.callee, self.loaded.plugin) = (None, None);
        self.attend();
    }

    /// Puts it in the user's hands: it gets their input, and all the time that they need.
    pub fn attend(&mut self) {
        self.loaded.spec.settings.interactive = true;
        self.loaded.spec.timeout = None;
    }

    /// The cards to lend it here, also where --no-docker has taken it out of its container.
    fn gpus_on_host(&self) -> u32 {
        let settings = &self.loaded.spec.settings;
        let of_container = settings.container.as_deref().map_or(0, Container::gpu_count);
        if self.container.is_some() { 0 } else { settings.gpus.max(of_container) }
    }

    pub fn job(&self, context: &Context, merge_output: bool, stdin: Stdin) -> io::Result<Job> {
        let load::Step { spec, action, .. } = &self.loaded;
        let terminal = matches!(stdin, Stdin::Terminal(_))
            .then(|| ("TERM".into(), std::env::var("TERM").ok()));
        Ok(Job {
            timeout: spec.timeout,
            action: action.clone(),
            context: context.to_wire()?,
            environment: Environment {
                variables: terminal.into_iter().chain(spec.settings.env.iter().cloned()).collect(),
                cwd: spec.cwd.clone(),
                python: spec.settings.python.as_deref().map(Into::into),
                merge_output,
                stdin,
                gpus: self.gpus_on_host(),
                ..Environment::default()
            },
            route: self.route(),
        })
    }
}
