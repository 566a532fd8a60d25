//! Chooses the engine of a step's container, and checks that the engine can do what the step asks.

use std::collections::HashMap;

use playbook_agent::backends::apptainer::{HONOURED_KEYS, Unsupported, unsupported};
use playbook_agent::container::site_engine;
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::spec::StepOptions;
use playbook_format::yaml::Node;
use playbook_net::image_name::ImageName;
use playbook_protocol::{Action, Container, ContainerEngine, Delivery, ImageFile, Pull};

use super::{Operation, Plan, ResolvedTask, Step};

impl Plan {
    /// The engine that the container or this machine names. `check_engine` reports a wrong name.
    pub(super) fn engine(&self, container: &Container) -> Option<ContainerEngine> {
        container.engine.or_else(|| site_engine(self.run()).ok().flatten())
    }

    pub(crate) fn uses_apptainer(&self, container: &Container) -> bool {
        self.engine(container) == Some(ContainerEngine::Apptainer)
    }

    /// Fails if the step's container has a key that its engine cannot honour.
    pub(super) fn check_engine(
        &self,
        step: &Step,
        options: &StepOptions,
    ) -> Result<(), Diagnostic> {
        let Some((container, docker)) =
            self.container(step, options).zip(options.node.get("docker"))
        else {
            return Ok(());
        };
        if docker.get("engine").is_some_and(Node::is_template) {
            return Ok(());
        }
        if container.engine.is_none() {
            site_engine(self.run())
                .map_err(|failure| Diagnostic::from(failure).at(&docker.span))?;
        }
        if self.uses_apptainer(container) {
            let is_here = !self.hops(step, options).any(|hop| hop.kind().is_remote());
            let keys = unsupported(container, options.keep.commit.is_some(), is_here);
            return refuse_under_apptainer(keys, container, docker);
        }
        if ImageFile::parse(&container.image).is_none() {
            return Ok(());
        }
        let message =
            format!("`{}` is a path, and only Apptainer runs an image from one", container.image);
        Err(Diagnostic::error(&docker.get("image").unwrap_or(docker).span, message)
            .label("add `engine: apptainer`, or name an image of a registry"))
    }
}

/// Fails at the first of `keys`, or at a key whose value is not known yet and may be unsupported.
fn refuse_under_apptainer(
    mut keys: Vec<Unsupported>,
    container: &Container,
    docker: &Node,
) -> Result<(), Diagnostic> {
    // The two spellings of `name` are one field of the container.
    for unsupported in &mut keys {
        if unsupported.key == "name" && docker.get("name").is_none() {
            unsupported.key = "container_name";
        }
    }
    let unknown = docker
        .entries()
        .iter()
        .filter(|entry| entry.value.has_templates() && !HONOURED_KEYS.contains(&entry.name()));
    let all = keys.iter().map(|Unsupported { key, fix }| (*key, *fix));
    let mut all = all.chain(unknown.map(|entry| (entry.name(), "remove it")));
    let Some((key, fix)) = all.next() else { return Ok(()) };
    let span = docker.entry(key).map_or(&docker.span, |entry| &entry.key.span);
    let mut error = Diagnostic::error(span, Unsupported::message(key)).label(fix);
    let others: Vec<_> =
        all.filter(|(other, _)| *other != key).map(|(key, _)| format!("`{key}`")).collect();
    if !others.is_empty() {
        error = error.help(format!("the same holds for {}", others.join(", ")));
    }
    Err(match docker.get("engine").filter(|_| container.engine.is_some()) {
        Some(engine) => error.related(&engine.span, "the engine"),
        None => error.help(format!(
            "{} has chosen Apptainer; `engine: docker` overrides that",
            ContainerEngine::VARIABLE
        )),
    })
}

/// The images that the steps so far have made on a Docker engine and not pushed, each with its
/// step. Apptainer would take whatever a registry has under such a name.
#[derive(Default)]
pub struct UnpushedImages(HashMap<String, Span>);

impl UnpushedImages {
    /// Records what `task` makes or pushes, and fails if `task` runs such an image under Apptainer
    /// or in a pod.
    pub fn follow(
        &mut self,
        plan: &Plan,
        step: &Step,
        task: &ResolvedTask,
    ) -> Result<(), Diagnostic> {
        let in_full = |name: &String| ImageName::parse(name).to_string();
        let container = plan.container(step, &task.options);
        if let Some(container) = container.filter(|container| plan.uses_apptainer(container))
            && let Some(maker) = self.0.get(&in_full(&container.image))
        {
            let message = format!(
                "Apptainer cannot see {}, which is made on a Docker engine",
                container.image
            );
            return Err(Diagnostic::error(step.span(), message)
                .label("push the image first, or set `engine: docker`")
                .related(maker, "this step makes it"));
        }
        // With `pull: never`, the cluster may well be one that shares this machine's images.
        if let Some(container) = container.filter(|container| container.pull != Pull::Never)
            && plan.is_in_pod(step, &task.options)
            && let Some(maker) = self.0.get(&in_full(&container.image))
        {
            let message = format!("a pod cannot see {}, which is not pushed", container.image);
            return Err(Diagnostic::error(step.span(), message)
                .label("push the image first")
                .related(maker, "this step makes it"));
        }
        let delivery = match &task.operation {
            Some(Operation::Job(Action::Deliver(work))) => Some(work),
            _ => None,
        };
        let made: Vec<_> = match delivery {
            Some(Delivery::Build(build)) => build.image.iter().collect(),
            Some(Delivery::Tag(tag)) => tag.to.iter().collect(),
            Some(Delivery::Save(saving)) => vec![&saving.image],
            Some(Delivery::Push(push)) => {
                for name in if push.to.is_empty() { &push.images } else { &push.to } {
                    self.0.remove(&in_full(name));
                }
                Vec::new()
            }
            _ => task.options.keep.commit.iter().map(|commit| &commit.image).collect(),
        };
        self.0.extend(made.into_iter().map(|name| (in_full(name), step.span().clone())));
        Ok(())
    }
}
