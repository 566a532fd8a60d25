//! Which images a task uses and makes, and which pin each of them gets.

use std::collections::{BTreeSet, HashMap};

use indexmap::IndexSet;
use playbook_agent::backends::apptainer::only_on_docker;
use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::yaml::Node;
use playbook_format::{expression, spec};
use playbook_net::dockerfile::Dockerfile;
use playbook_net::image_name::ImageName;
use playbook_protocol::{Action, BasePins, Container, Delivery, ImageFile, ImagePin, Job, Pull};

use super::Needs;
use crate::load::{LockMode, LockedImage, StepKind};
use crate::plan::walk::Walk;
use crate::plan::{Operation, Plan, ResolvedTask, Step};
use crate::policy::kubernetes;

/// An image that the playbook takes from elsewhere, and names without a digest.
pub struct NeededImage {
    /// The name as it is written.
    pub name: String,
    pub platform: Option<String>,
    pub pull: Pull,
    /// Whether the step's `when` does not hold here, so that the image need not exist.
    pub is_optional: bool,
    pub span: Span,
}

/// What the tasks so far do with images.
#[derive(Default)]
pub(super) struct ImageUses {
    /// For each full name, the steps that give an image that name.
    makers: HashMap<String, BTreeSet<Maker>>,
    /// For `playbook lock`: each use, with its step's index and whether only the survey has seen it.
    found: IndexSet<(ImageUse, usize, bool)>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Maker {
    step: usize,
    pushes: bool,
}

#[derive(PartialEq, Eq, Hash)]
struct ImageUse {
    /// `None` if the name is known only in the run.
    name: Option<String>,
    platform: Option<String>,
    pull: Pull,
}

impl ImageUse {
    fn new(name: &str, pull: Pull, platform: Option<&str>) -> Self {
        let is_known = |text: &&str| !text.is_empty() && !text.contains('$');
        Self {
            name: Some(name).filter(is_known).map(Into::into),
            platform: platform.filter(is_known).map(Into::into),
            pull,
        }
    }

    fn of(container: &Container) -> Self {
        Self::new(&container.image, container.pull, container.platform.as_deref())
    }

    /// The images that `work` runs, builds on or renames.
    fn of_delivery(work: &Delivery) -> Vec<Self> {
        match work {
            Delivery::Build(build) => {
                let base = |name: &str| Self::new(name, build.pull, None);
                let Some(dockerfile) = Dockerfile::foreseen(build) else { return vec![base("")] };
                let is_late = |line: &str| {
                    line.contains("${{") && line.trim_start().to_uppercase().starts_with("FROM ")
                };
                let late = dockerfile.text.lines().any(is_late).then(String::new);
                dockerfile.used_images(build).iter().chain(&late).map(|name| base(name)).collect()
            }
            Delivery::Tag(tag) => vec![Self::new(&tag.image, tag.pull, None)],
            Delivery::Run(one_off) => vec![Self::of(&one_off.service.container)],
            Delivery::Deploy(deploy) => deploy.containers().map(Self::of).collect(),
            Delivery::Push(_) | Delivery::Remove(_) | Delivery::Save(_) | Delivery::Login(_) => {
                Vec::new()
            }
        }
    }
}

/// The names that `work` gives to images.
fn new_names(work: &Delivery) -> &[String] {
    match work {
        Delivery::Build(build) => build.image.as_slice(),
        Delivery::Tag(tag) => &tag.to,
        Delivery::Push(push) => &push.to,
        Delivery::Save(saving) => std::slice::from_ref(&saving.image),
        Delivery::Run(_) | Delivery::Deploy(_) | Delivery::Remove(_) | Delivery::Login(_) => &[],
    }
}

/// Collects the scalars below `node` that name an image.
fn image_nodes<'n>(node: &'n Node, found: &mut Vec<&'n Node>) {
    if node.text().is_some() {
        return found.push(node);
    }
    for entry in node.entries() {
        match entry.name() {
            "image" | "container" => image_nodes(&entry.value, found),
            "services" => {
                let named = entry.value.entries().iter().map(|service| &service.value);
                named.chain(entry.value.items()).for_each(|service| image_nodes(service, found));
            }
            _ => {}
        }
    }
}

impl Step {
    pub(super) fn may_make_images(&self) -> bool {
        let docker = self.options().node.get("docker");
        matches!(self.action(), Some("sys_build" | "sys_tag" | "sys_push" | "sys_commit"))
            || docker.is_some_and(|docker| docker.is_template() || docker.get("commit").is_some())
    }

    /// The scalars that name the images which the step uses, as they are written.
    fn image_nodes(&self) -> Vec<&Node> {
        let mut found = Vec::new();
        match &self.loaded.kind {
            StepKind::BuiltIn(name, keys) if name == "sys_build" => {
                found.extend(keys.get("inline"));
            }
            StepKind::BuiltIn(_, keys) if self.loaded.is_delivery() => {
                image_nodes(keys, &mut found);
            }
            _ => self
                .options()
                .node
                .get("docker")
                .into_iter()
                .for_each(|docker| image_nodes(docker, &mut found)),
        }
        found
    }

    /// Where the step names the image `name`, or with `None` an image that is not known yet.
    fn span_of_image(&self, name: Option<&str>) -> &Span {
        let nodes = self.image_nodes();
        let exact = nodes.iter().find(|node| name.is_some() && node.text() == name);
        exact
            .or(nodes.iter().find(|node| node.is_template()))
            .map_or(self.span(), |node| &node.span)
    }
}

impl Plan {
    /// Notes the images of `task`, and returns the errors of `--locked` for those without a pin.
    /// `walk` is `None` for a task that is about to start.
    pub(super) fn check_images(
        &self,
        step: &Step,
        task: &ResolvedTask,
        walk: Option<Walk>,
    ) -> Vec<Diagnostic> {
        let is_starting = walk.is_none();
        let work = match (&task.operation, step.action().zip(task.parameters.as_ref())) {
            (Some(Operation::Job(Action::Deliver(work))), _) => Some(work.clone()),
            (None, Some((action, keys))) if step.loaded.is_delivery() => {
                Some(spec::foresee_delivery(action, keys, &|name| self.run().var(name)))
            }
            _ => None,
        };
        let container = self.container(step, &task.options);
        let mut uses: Vec<_> =
            container.into_iter().flat_map(Container::with_services).map(ImageUse::of).collect();
        let is_undecided = task.options.node.get("docker").is_some_and(Node::is_template);
        if is_undecided && !step.loaded.runs_in_driver() {
            uses.push(ImageUse::new("", Pull::Missing, None));
        }
        let commit = task.options.keep.commit.as_ref().filter(|_| container.is_some());
        self.note_maker(step, commit.map(|commit| &commit.image), false);
        if let Some(mut work) = work {
            self.note_maker(step, new_names(&work), matches!(work, Delivery::Push(_)));
            if let Delivery::Build(build) = &mut work {
                build.folder = step.folder().into();
            }
            // The agent checks the Dockerfile that it really builds.
            if !is_starting || !matches!(work, Delivery::Build(_)) {
                uses.extend(ImageUse::of_delivery(&work));
            }
        }
        let mut problems = self.check_pod_images(step, task);
        let pinning = &self.pinning;
        let under_apptainer = container.filter(|container| self.uses_apptainer(container));
        if let Some(Container { image, .. }) = under_apptainer
            && pinning.lock.mode != LockMode::Locking
            && matches!(self.image_pin(step, image, None), Some(ImagePin::Local { .. }))
        {
            return vec![
                Diagnostic::from(only_on_docker(image)).at(step.span_of_image(Some(image))),
            ];
        }
        problems.extend(match pinning.lock.mode {
            LockMode::Locking => {
                let is_optional = walk.is_some_and(Walk::is_survey);
                let found = uses.into_iter().map(|it| (it, step.index(), is_optional));
                pinning.images.borrow_mut().found.extend(found);
                Vec::new()
            }
            LockMode::Locked => {
                let names = uses.iter().filter_map(|image| image.name.as_deref());
                names.filter_map(|name| self.refuse_unpinned(step, name, is_starting)).collect()
            }
            LockMode::Usual => Vec::new(),
        });
        problems
    }

    /// The errors of `--locked` for the images of a pod that its node could not be held to.
    fn check_pod_images(&self, step: &Step, task: &ResolvedTask) -> Vec<Diagnostic> {
        let options = &task.options;
        let is_locked = self.pinning.lock.mode == LockMode::Locked;
        let hop = options.route.kubernetes().filter(|_| is_locked && self.is_in_pod(step, options));
        let Some(hop) = hop else { return Vec::new() };
        let mut problems = Vec::new();
        for Container { image, .. } in
            options.container().into_iter().flat_map(Container::with_services)
        {
            if let Some(ImagePin::Local { .. } | ImagePin::Own { may_pull: false }) =
                self.image_pin(step, image, None)
            {
                let message =
                    format!("{image} is in no registry, so --locked cannot hold a pod to it");
                let error = Diagnostic::error(step.span_of_image(Some(image)), message);
                problems.push(error.label("push it, and pin it with `playbook lock --update`"));
            }
        }
        let span = options.node.get("remote").map_or(step.span(), |remote| &remote.span);
        for image in kubernetes::images(hop).iter().filter(|image| ImageName::can_move(image)) {
            let error = Diagnostic::error(span, format!("the image {image} has no pin"));
            problems.push(error.label("under --locked, write it here with its digest"));
        }
        problems
    }

    fn note_maker<'a>(
        &self,
        step: &Step,
        names: impl IntoIterator<Item = &'a String>,
        pushes: bool,
    ) {
        let makers = &mut self.pinning.images.borrow_mut().makers;
        for name in names {
            let maker = Maker { step: step.index(), pushes };
            makers.entry(ImageName::parse(name).to_string()).or_default().insert(maker);
        }
    }

    fn refuse_unpinned(&self, step: &Step, name: &str, is_late: bool) -> Option<Diagnostic> {
        if ImageFile::parse(name).is_some() {
            let message =
                format!("the image {name} is a path, which has no pin, and --locked is given");
            let error = Diagnostic::error(step.span_of_image(Some(name)), message);
            return Some(error.label("name an image of a registry"));
        }
        if !ImageName::can_move(name) || self.image_pin(step, name, None).is_some() {
            return None;
        }
        let lock = &self.pinning.lock;
        // `playbook lock` knows neither the results of steps nor the words after `--`.
        let command = if is_late || !self.policy.driver().args.is_empty() {
            format!("{} {name}", lock.image_command())
        } else {
            lock.lock_command()
        };
        let span = step.span_of_image(Some(name));
        Some(Diagnostic::from(ImageName::unpinned(name, &command)).at(span))
    }

    /// The pin of an image that the playbook itself makes for `step`. An image that only a later
    /// step makes has to come from elsewhere first.
    fn own_pin(&self, step: &Step, full_name: &str) -> Option<ImagePin> {
        let images = self.pinning.images.borrow();
        let may_be_first = |maker: &&Maker| {
            maker.step != step.index() && !self.waits_for(maker.step, step.index())
        };
        let pushes = images.makers.get(full_name)?.iter().filter(may_be_first).map(|it| it.pushes);
        let may_pull = pushes.max()? || self.pinning.lock.mode != LockMode::Locked;
        Some(ImagePin::Own { may_pull })
    }

    fn image_pin(&self, step: &Step, name: &str, platform: Option<&str>) -> Option<ImagePin> {
        if !ImageName::can_move(name) || ImageFile::parse(name).is_some() {
            return None;
        }
        let full_name = ImageName::parse(name).to_string();
        self.own_pin(step, &full_name).or_else(|| {
            Some(match self.pinning.pins.images.get(&full_name)? {
                LockedImage::Registry { digest, platforms } => ImagePin::Registry {
                    digest: *digest,
                    of_platform: platform.and_then(|platform| platforms.get(platform)).copied(),
                    needs_tag: false,
                },
                LockedImage::Local(id) => ImagePin::Local { id: *id },
            })
        })
    }

    pub(super) fn pin_images(&self, job: &mut Job, step: &Step) {
        let limit = |pull: &mut Pull| {
            if self.policy.is_offline() && *pull != Pull::Never {
                *pull = Pull::Offline;
            }
        };
        let pin = |container: &mut Container| {
            container.pin = self.image_pin(step, &container.image, container.platform.as_deref());
            limit(&mut container.pull);
        };
        for container in job.route.container_mut().into_iter().chain(job.action.containers()) {
            pin(container);
            container.services.iter_mut().for_each(|service| pin(&mut service.container));
        }
        match job.action.delivery_mut() {
            Some(Delivery::Build(build)) => {
                build.pins = self.base_pins(step);
                limit(&mut build.pull);
            }
            Some(Delivery::Tag(tag)) => {
                tag.pin = self.image_pin(step, &tag.image, None);
                limit(&mut tag.pull);
            }
            _ => {}
        }
    }

    fn base_pins(&self, step: &Step) -> BasePins {
        let pinning = &self.pinning;
        let images = pinning.images.borrow();
        let names = pinning.pins.images.keys().chain(images.makers.keys());
        let pins = names.filter_map(|name| Some((name.clone(), self.image_pin(step, name, None)?)));
        let is_locked = pinning.lock.mode == LockMode::Locked;
        BasePins {
            by_name: pins.collect(),
            lock_command: is_locked.then(|| pinning.lock.image_command()),
        }
    }

    pub(super) fn add_needed_images(&self, needs: &mut Needs) {
        for (image, index, is_optional) in &self.pinning.images.borrow().found {
            let step = &self.steps[*index];
            let span = step.span_of_image(image.name.as_deref());
            match &image.name {
                None if self.uses_only_own_results(step) => {}
                None => {
                    let command = self.pinning.lock.image_command();
                    let message = "this image is known only in the run, so it is not pinned";
                    needs.unknown.push(Diagnostic::warning(span, message).help(format!(
                        "unless the playbook makes it, pin it with `{command} NAME`"
                    )));
                }
                Some(name) if ImageFile::parse(name).is_some() => {
                    let warning =
                        Diagnostic::warning(span, "this image is a path, so it is not pinned");
                    needs
                        .unknown
                        .push(warning.help("--locked takes only the images of registries"));
                }
                Some(name) => {
                    let is_own = self.own_pin(step, &ImageName::parse(name).to_string()).is_some();
                    if ImageName::can_move(name) && !is_own {
                        needs.images.push(NeededImage {
                            name: name.clone(),
                            platform: image.platform.clone(),
                            pull: image.pull,
                            is_optional: *is_optional,
                            span: span.clone(),
                        });
                    }
                }
            }
        }
    }

    /// Whether the images of `step` that are not known yet are the results of steps that make them.
    fn uses_only_own_results(&self, step: &Step) -> bool {
        let mut paths = Vec::new();
        step.image_nodes().iter().for_each(|node| expression::paths_in(node, &mut paths));
        let makers = paths.iter().filter_map(|path| match &path[..] {
            [root, id, ..] if root == "steps" => Some(self.index_seen_from(step, id)),
            _ => None,
        });
        let is_maker = |index: usize| {
            matches!(self.steps[index].action(), Some("sys_build" | "sys_tag" | "sys_commit"))
        };
        makers.map(|index| index.is_some_and(is_maker)).min().unwrap_or(false)
    }
}
