//! From what the playbook asks for to a container that exists, and is ready to start.

mod gpus;
mod storage;
mod user;

use std::collections::HashMap;
use std::path::PathBuf;

use playbook_agent::AGENT_COMMAND;
use playbook_protocol::{
    ChownRequest, Container, DeployOptions, Device, Failure, Mount, MountReview, Service, User,
};
use playbook_system::channel::JobLink;
use playbook_system::gpu::Gpu;
use tempfile::TempPath;

use self::user::NewVolumes;
use super::accounts::FILES;
use super::caches::Caches;
use super::create_request::{CreateRequest, Unstarted};
use super::host::DockerHost;
use super::identity::Identity;
use super::job_adapter::JobAdapter;
use super::key_agent::KeyAgent;
use super::links::Links;
use super::mounts::{Mounts, Places};
use super::network::Networking;
use super::ownership::{Helper, Ownership};
use super::precreated::{PrecreatedContainer, Succession};
use super::sockets::{Sockets, ssh_agent_mount};
use super::uploads::Uploads;
use super::{AgentStartup, OWN_FOLDER, SPARE_HOME, engine_socket, links};
use crate::api::{Capabilities, Created, Image, Program, Resources, Spec, Traces};

/// Libraries built for the image's libc must not be loaded into the agent, which brings its own.
const LOADER_VARIABLES: [&str; 2] = ["LD_PRELOAD", "LD_AUDIT"];

/// The capabilities that creating a user takes, with their numbers.
const TO_CREATE_USER: [(&str, u32); 3] = [("CHOWN", 0), ("SETGID", 6), ("SETUID", 7)];

/// Makes the containers of one step.
pub struct ContainerBuilder<'a> {
    machine: &'a DockerHost,
    resources: &'a mut Resources,
    ownership: &'a mut Ownership,
    networking: &'a Networking,
    /// The lent ones that no container has got yet.
    cards: &'a [Gpu],
    link: &'a JobLink,
    /// The ids of the services so far.
    services: HashMap<String, String>,
    belongings: ContainerResources,
    /// The step's, whose user owns a copy of the workspace.
    pub principal: Option<&'a Container>,
    workspace_copy: Option<Mount>,
    /// Where the mounts of the last container would show the files of secrets.
    withheld: Vec<PathBuf>,
    /// The ids of the images so far.
    images: String,
    /// Set for a container that outlasts the run.
    pub lasting: Option<&'a DeployOptions>,
}

/// What the containers need beside themselves.
#[derive(Default)]
pub struct ContainerResources {
    pub uploads: Uploads,
    pub caches: Caches,
    /// They must stay until the containers have started.
    pub temporary_files: Vec<TempPath>,
    pub key_agents: Vec<KeyAgent>,
    /// The `remove` of each `engine_socket`.
    pub offspring: Vec<String>,
}

/// What a step's container and a service have in common.
struct PreparedContainer {
    spec: Spec,
    image: Image,
    identity: Identity,
    places: Places,
    cookie: Option<Vec<u8>>,
    /// Files for it alone: their targets and contents.
    files: Vec<(String, Vec<u8>)>,
    new_volumes: Option<NewVolumes>,
    links: Links,
}

impl<'a> ContainerBuilder<'a> {
    pub fn new(
        machine: &'a DockerHost,
        resources: &'a mut Resources,
        ownership: &'a mut Ownership,
        networking: &'a Networking,
        cards: &'a [Gpu],
        link: &'a JobLink,
    ) -> Self {
        let (services, belongings, principal, workspace_copy, images, lasting) = Default::default();
        Self {
            machine,
            resources,
            ownership,
            networking,
            cards,
            link,
            services,
            belongings,
            principal,
            workspace_copy,
            withheld: Vec::new(),
            images,
            lasting,
        }
    }

    pub fn finish(self) -> ContainerResources {
        self.belongings
    }

    pub async fn service(&mut self, service: &Service) -> Result<Created, Failure> {
        let mut draft = self.draft(&service.container, Some(&service.name)).await?;
        draft.spec.program = service.command.clone().map_or(Program::OfImage, Program::Command);
        draft.spec.capabilities = Capabilities::Usual;
        draft.spec.lasting = self.lasting.cloned();
        let variables = self.variables(&service.container).into_iter();
        draft.spec.env.extend(variables.map(|(name, value)| format!("{name}={value}")));
        if let Some(cookie) = draft.cookie.take() {
            draft.spec.env.push(format!("XAUTHORITY={OWN_FOLDER}/Xauthority"));
            draft.files.push((format!("{OWN_FOLDER}/Xauthority"), cookie));
        }
        let created = self.create(self.order(draft.spec, draft.files)).await?;
        if let Some(new) = draft.new_volumes {
            Box::pin(self.give_volumes(new, &created)).await?;
        }
        if let Some(network) = self.networking.other(service) {
            created.join(network, &service.name).await?;
        }
        self.services.insert(service.name.clone(), created.id.clone());
        Ok(created)
    }

    pub async fn step(
        &mut self,
        container: &Container,
        succession: Option<Succession<'_>>,
    ) -> Result<(Created, JobAdapter), Failure> {
        let PreparedContainer {
            mut spec,
            image,
            identity,
            places,
            cookie,
            files,
            new_volumes,
            links,
        } = self.draft(container, None).await?;
        let other = crate::container::binary::for_image(
            &image,
            container.agent_binary.as_deref(),
            &self.machine.binary,
        )?;
        let binary = other.as_ref().unwrap_or(&self.machine.binary);
        spec.mounts.extend(
            self.link
                .unless_signalled(crate::container::binary::mounts(
                    &binary,
                    self.machine,
                    &image,
                    self.link,
                ))
                .await?,
        );

        let kept = |name: &str| {
            container.options.privileged
                || container.is_lenient
                || container.options.cap_add.iter().any(|added| added == name || added == "ALL")
        };
        let arrival = AgentStartup {
            home: self.machine.caller.home.clone().into(),
            workspace: places.workspace.clone().map(Into::into),
            init: container.init.clone(),
            create: identity.ids.clone().filter(|_| identity.create),
            surrender: TO_CREATE_USER
                .iter()
                .filter(|(name, _)| !kept(name))
                .map(|(_, number)| 1 << number)
                .sum(),
        };
        let command = [&binary.command[..], &[AGENT_COMMAND.into(), arrival.to_word()?]].concat();
        spec.program = Program::Agent { command, after_entrypoint: container.keep_entrypoint };
        spec.working_dir.clone_from(&places.workspace);
        (spec.is_lenient, spec.has_own_init) = (container.is_lenient, !container.init.is_empty());
        if container.is_lenient {
            spec.capabilities = Capabilities::Usual;
        }
        // Podman takes no owner for a tmpfs.
        let owner = identity
            .ids
            .as_ref()
            .filter(|_| self.machine.engine.podman.is_none())
            .map(|ids| format!("mode=700,uid={},gid={}", ids.uid, ids.gid()));
        spec.options
            .tmpfs
            .push((SPARE_HOME.into(), format!("exec,{}", owner.as_deref().unwrap_or("mode=777"))));

        let mut own = Vec::new();
        for name in LOADER_VARIABLES {
            if let Some(value) = image.variable(name) {
                spec.env.push(format!("{name}="));
                own.push((name.to_owned(), value.to_owned()));
            }
        }
        let mounted = spec
            .mounts
            .iter()
            .map(|mount| &mount.target)
            .chain(spec.options.tmpfs.iter().map(|(target, _)| target));
        let created =
            identity.ids.as_ref().filter(|ids| identity.create && ids.uid != 0).map(|_| FILES);
        let ours = mounted
            .chain(files.iter().map(|(target, _)| target))
            .map(String::as_str)
            .chain(created.into_iter().flatten())
            .chain([OWN_FOLDER]);
        let mut ours: Vec<_> = ours.map(Into::into).collect();
        ours.extend(self.belongings.uploads.file_targets());
        let fitting = JobAdapter {
            traces: Traces { paths: ours, home: identity.create.then_some(arrival.home) },
            places,
            variables: own
                .into_iter()
                .chain(self.variables(container))
                .map(|(name, value)| (name, Some(value)))
                .collect(),
            cookie,
            hand_over: self
                .ownership
                .order(&spec.mounts, self.machine)
                .filter(|_| container.user == User::Root)
                .map(|order| ChownRequest {
                    only_roots: container.reuse || !container.services.is_empty(),
                    ..order
                }),
            withheld: self.withheld.clone(),
            links,
            memory: container.options.memory,
            foreign: other.is_some(),
            keeps_entrypoint: container.keep_entrypoint,
            images: self.images.clone(),
            image,
        };
        let order = self.order(spec, files);
        let created = self.create_for_step(container, order, &fitting.image, succession).await?;
        if let Some(new) = new_volumes {
            Box::pin(self.give_volumes(new, &created)).await?;
        }
        Ok((created, fitting))
    }

    async fn draft(
        &mut self,
        container: &Container,
        service: Option<&str>,
    ) -> Result<PreparedContainer, Failure> {
        let Self { machine, link, .. } = *self;
        let identity = machine.caller.identity(&container.user);
        let sockets = Sockets::of(container, machine.shares_files, link.run())?;
        let mounts = Mounts::resolve(container, machine, sockets.mounts, &self.services).await?;
        let review = MountReview {
            image: container.image.clone(),
            user: identity
                .ids
                .as_ref()
                .map(|ids| format!("{}:{}", ids.uid, ids.gid()))
                .or(identity.user.clone())
                .unwrap_or_default(),
            mounts: mounts.list.clone(),
            unresolved: mounts.unresolved.clone(),
            images: Vec::new(),
        };
        let allowed = link.unless_signalled(link.review(review)).await?;
        let image = machine.engine.image(
            &container.image,
            container.pull,
            container.platform.as_deref(),
            link,
        );
        let image = link.unless_signalled(image).await?;
        self.images += &image.id;
        let cdi = container
            .devices
            .iter()
            .filter_map(
                |device| {
                    if let Device::Cdi(name) = device { Some(name.clone()) } else { None }
                },
            )
            .collect();
        let cards = self.cards_for(container, service.is_some()).await?;

        let mut spec = Spec {
            name: container.name.clone(),
            env: sockets.env,
            user: identity.user.clone(),
            capabilities: identity.capabilities,
            ports: container.ports.clone(),
            gpus: machine
                .engine
                .gpu_request(cards, container.runtime.as_deref(), cdi, &image)
                .await?,
            options: container.options.clone(),
            ..Spec::idle(&image)
        };
        spec.options.security_opt = container
            .options
            .security_opt
            .iter()
            .map(|option| with_profile(option))
            .collect::<Result<_, _>>()?;
        self.networking.place(&mut spec, service, machine.engine.podman.is_some());
        if self.lasting.is_none() {
            spec.keep_ports_local(&image);
        }
        let helper = Helper {
            image: image.clone(),
            agent_binary: self.principal.unwrap_or(container).agent_binary.clone(),
        };
        let new_volumes = self.new_volumes(&allowed, &identity, &helper).await?;
        let step = service.and(self.principal);
        spec.mounts =
            Box::pin(self.storage(container, step, allowed, &mounts, (&identity, &image))).await?;
        if self.lasting.is_none()
            && machine.shares_files
            && may_be_another_user(container, service.is_some())
        {
            self.ownership.watch(&spec.mounts, helper).await?;
        }
        let links = match &mounts.places.workspace {
            Some(at) => links::mount_for_inner(&machine.base, at, &mut spec.mounts).await?,
            None => Links::default(),
        };
        let files = self.name_user(&identity, &image, &mut spec, service.is_none()).await?;
        self.connect(container, &mut spec).await?;
        Ok(PreparedContainer {
            spec,
            image,
            identity,
            places: mounts.places,
            cookie: sockets.cookie,
            files,
            new_volumes,
            links,
        })
    }

    /// Gives it its links, an SSH agent of its own and the engine's socket.
    async fn connect(&mut self, container: &Container, spec: &mut Spec) -> Result<(), Failure> {
        let Self { machine, link, .. } = *self;
        for (other, alias) in &container.links {
            let other = machine.engine.container(self.services.get(other).unwrap_or(other)).await?;
            // A network knows a container only by the short form of its id.
            spec.links.push(format!("{:.12}:{alias}", other.id));
            if spec.network == "bridge" {
                spec.env.extend(other.link_variables(alias).await?);
            }
        }
        if !container.ssh_keys.is_empty() {
            let agent = link.unless_signalled(KeyAgent::start(&container.ssh_keys, link)).await?;
            let (mount, variable) = ssh_agent_mount(&agent.socket())?;
            spec.mounts.push(mount);
            spec.env.push(variable);
            self.belongings.key_agents.push(agent);
        }
        if let Some(socket) = &container.engine_socket
            && engine_socket::grant(socket, spec, machine, link).await?
        {
            self.belongings.offspring.extend_from_slice(&socket.remove);
        }
        Ok(())
    }

    /// Its `environment`, over the proxies that `docker run` would give it.
    fn variables(&self, container: &Container) -> Vec<(String, String)> {
        let own = container.environment.iter().filter_map(|(name, value)| {
            Some((name.clone(), value.clone().or_else(|| self.link.run().var(name))?))
        });
        let mut proxies = self.machine.engine.proxy_variables();
        proxies.retain(|(name, _)| {
            !container.environment.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
        });
        proxies.into_iter().chain(own).collect()
    }

    fn order(&self, spec: Spec, files: Vec<(String, Vec<u8>)>) -> CreateRequest {
        CreateRequest {
            spec,
            files,
            may_mount_files: self.machine.shares_files && self.lasting.is_none(),
        }
    }

    async fn create(&mut self, order: CreateRequest) -> Result<Created, Failure> {
        let unstarted = order.create(self.resources, self.link).await?;
        self.furnish(unstarted).await
    }

    async fn create_for_step(
        &mut self,
        container: &Container,
        order: CreateRequest,
        image: &Image,
        succession: Option<Succession<'_>>,
    ) -> Result<Created, Failure> {
        let engine = &self.machine.engine;
        let Some(Succession { spare, precreate_next }) = succession else {
            return self.create(order).await;
        };
        let unstarted = match spare.take(engine, (&order, image), self.resources, self.link).await {
            Some(unstarted) => unstarted,
            None => order.clone().create(self.resources, self.link).await?,
        };
        if precreate_next && PrecreatedContainer::suits(container, &order) {
            spare.prepare(engine, order)?;
        }
        self.furnish(unstarted).await
    }

    async fn furnish(&mut self, unstarted: Unstarted) -> Result<Created, Failure> {
        let Unstarted { created, files_to_upload, temporary_files } = unstarted;
        self.belongings.temporary_files.extend(temporary_files);
        let placed = self.belongings.uploads.place_files(&created, files_to_upload, self.link);
        self.link.unless_signalled(placed).await?;
        Ok(created)
    }
}

/// Whether the container's processes can make files that are not the caller's.
fn may_be_another_user(container: &Container, is_service: bool) -> bool {
    is_service
        || container.can_gain_rights()
        || !matches!(container.user, User::Caller | User::Dynamic)
}

/// The engine takes a seccomp profile's text, where the Docker CLI takes its path.
fn with_profile(option: &str) -> Result<String, Failure> {
    match option.split_once(['=', ':']) {
        Some(("seccomp", path)) if !["unconfined", "builtin"].contains(&path) => {
            Ok(format!("seccomp={}", fs_err::read_to_string(path)?))
        }
        _ => Ok(option.into()),
    }
}
