//! Creates the containers that a playbook asks for, ready to be started.

mod gpus;
mod step;
mod storage;
mod user;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use playbook_agent::container::key_agent::KeyAgent;
use playbook_agent::container::links::OutwardLinks;
use playbook_agent::container::mounts::PathMap;
use playbook_agent::container::sockets::{Sockets, ssh_agent_mount};
use playbook_agent::container::{OWN_FOLDER, environment, links};
use playbook_protocol::{
    Container, DeployOptions, Device, Failure, Mount, MountReview, Service, User,
};
use playbook_system::channel::JobLink;
use playbook_system::gpu::Gpu;
use tempfile::TempPath;

pub use self::step::{Origin, StepContainer};
use self::user::NewVolumes;
use super::caches::Caches;
use super::create_request::{CreateRequest, UnstartedContainer};
use super::host::DockerHost;
use super::identity::Identity;
use super::network::Networking;
use super::ownership::{ChownHelper, Ownership};
use super::uploads::Uploads;
use super::{engine_socket, mounts};
use crate::api::{
    Capabilities, ContainerHandle, ContainerSpec, Image, Program, Resources, WantedImage,
};

/// Creates the containers of one step: its services, and then its own.
pub struct ContainerBuilder<'a> {
    host: &'a DockerHost,
    resources: &'a mut Resources,
    ownership: &'a mut Ownership,
    networking: &'a Networking,
    /// The reserved GPUs that no container has got yet.
    gpus: &'a [Gpu],
    link: &'a JobLink,
    /// The ids of the services that have been created, by name.
    services: HashMap<String, String>,
    container_resources: ContainerResources,
    /// The step's own container, whose user owns a copy of the workspace.
    pub step_container: Option<&'a Container>,
    workspace_copy: Option<Mount>,
    /// Where the mounts of the last container would show the files of secrets.
    withheld: Vec<PathBuf>,
    /// The ids of the images that have been used, concatenated.
    images: String,
    /// Set for a container that outlasts the run.
    pub deploy_options: Option<&'a DeployOptions>,
}

/// The uploads, caches, files and processes that a step's containers depend on.
#[derive(Default)]
pub struct ContainerResources {
    pub uploads: Uploads,
    pub caches: Caches,
    /// Mounted files, which must exist until the containers have started.
    pub temporary_files: Vec<TempPath>,
    pub key_agents: Vec<KeyAgent>,
    /// The names and labels under each `engine_socket.remove`.
    pub sibling_containers: Vec<String>,
}

/// The part of the set-up that is the same for a step's container and for a service.
struct PreparedContainer {
    spec: ContainerSpec,
    image: Image,
    identity: Identity,
    path_map: PathMap,
    cookie: Option<Vec<u8>>,
    /// Files that are generated for this container, as targets and contents.
    files: Vec<(String, Vec<u8>)>,
    new_volumes: Option<NewVolumes>,
    links: OutwardLinks,
}

impl<'a> ContainerBuilder<'a> {
    pub fn new(
        host: &'a DockerHost,
        resources: &'a mut Resources,
        ownership: &'a mut Ownership,
        networking: &'a Networking,
        gpus: &'a [Gpu],
        link: &'a JobLink,
    ) -> Self {
        Self {
            host,
            resources,
            ownership,
            networking,
            gpus,
            link,
            services: HashMap::new(),
            container_resources: ContainerResources::default(),
            step_container: None,
            workspace_copy: None,
            withheld: Vec::new(),
            images: String::new(),
            deploy_options: None,
        }
    }

    pub fn finish(self) -> ContainerResources {
        self.container_resources
    }

    pub async fn service(&mut self, service: &Service) -> Result<ContainerHandle, Failure> {
        let mut prepared = self.prepare(&service.container, Some(&service.name)).await?;
        prepared.spec.program = service.command.clone().map_or(Program::OfImage, Program::Command);
        prepared.spec.capabilities = Capabilities::Usual;
        prepared.spec.deploy_options = self.deploy_options.cloned();
        let variables = self.variables(&service.container).into_iter();
        prepared.spec.env.extend(variables.map(|(name, value)| format!("{name}={value}")));
        if let Some(cookie) = prepared.cookie.take() {
            prepared.spec.env.push(format!("XAUTHORITY={OWN_FOLDER}/Xauthority"));
            prepared.files.push((format!("{OWN_FOLDER}/Xauthority"), cookie));
        }
        let created = self.create(self.create_request(prepared.spec, prepared.files)).await?;
        if let Some(new) = prepared.new_volumes {
            Box::pin(self.chown_new_volumes(new, &created)).await?;
        }
        if let Some(network) = self.networking.extra_network(service) {
            created.join(network, &service.name).await?;
        }
        self.services.insert(service.name.clone(), created.id.clone());
        Ok(created)
    }

    async fn prepare(
        &mut self,
        container: &Container,
        service: Option<&str>,
    ) -> Result<PreparedContainer, Failure> {
        let Self { host, link, .. } = *self;
        let identity = host.caller.identity(&container.user);
        let sockets = Sockets::of(container, host.shares_files, link.run())?;
        let mounts = mounts::resolve(container, host, sockets.mounts, &self.services).await?;
        self.resources.shares_volumes |= !container.volumes_from.is_empty();
        let review = MountReview {
            image: container.reference(),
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
        let mut allowed = link.unless_signalled(link.review(review)).await?;
        let image = host.engine.pinned_image(WantedImage::of(container), link);
        let image = link.unless_signalled(image).await?;
        self.images += &image.id;
        allowed.extend(host.environment_volumes.mounts(container, &image, link.run()));
        let cdi = container
            .devices
            .iter()
            .filter_map(
                |device| {
                    if let Device::Cdi(name) = device { Some(name.clone()) } else { None }
                },
            )
            .collect();
        let gpus = self.select_gpus(container, service.is_some()).await?;

        let mut spec = ContainerSpec {
            name: container.name.clone(),
            env: sockets.env,
            user: identity.user.clone(),
            capabilities: identity.capabilities,
            ports: container.ports.clone(),
            gpus: host.engine.gpu_request(gpus, container.runtime.as_deref(), cdi, &image).await?,
            options: container.options.clone(),
            ..ContainerSpec::idle(&image)
        };
        if let Some(limit) = spec.options.nano_cpus.filter(|_| container.has_reserved_cpus) {
            spec.options.nano_cpus = host.engine.accepted_cpu_limit(limit).await?;
        }
        spec.options.security_opt = container
            .options
            .security_opt
            .iter()
            .map(|option| with_profile(option, &container.folder))
            .collect::<Result<_, _>>()?;
        self.networking.configure(&mut spec, service, host.engine.podman.is_some());
        if self.deploy_options.is_none() {
            spec.keep_ports_local(&image);
        }
        let helper = ChownHelper {
            image: image.clone(),
            agent_binary: self.step_container.unwrap_or(container).agent_binary.clone(),
        };
        let new_volumes = self.new_volumes(&allowed, &identity, &helper).await?;
        let step = service.and(self.step_container);
        spec.mounts =
            Box::pin(self.storage(container, step, allowed, &mounts, (&identity, &image))).await?;
        if self.deploy_options.is_none()
            && host.shares_files
            && may_be_another_user(container, service.is_some())
        {
            self.ownership.watch(&spec.mounts, helper, &host.engine).await?;
        }
        let links = match &mounts.path_map.workspace {
            Some(at) => {
                links::mount_inner_links(&mounts.path_map.base, at, &mut spec.mounts).await?
            }
            None => OutwardLinks::default(),
        };
        let files = self.name_user(&identity, &image, &mut spec, service.is_none()).await?;
        self.connect(container, &mut spec).await?;
        Ok(PreparedContainer {
            spec,
            image,
            identity,
            path_map: mounts.path_map,
            cookie: sockets.cookie,
            files,
            new_volumes,
            links,
        })
    }

    /// Gives the container its links, an SSH agent of its own and the engine's socket.
    async fn connect(
        &mut self,
        container: &Container,
        spec: &mut ContainerSpec,
    ) -> Result<(), Failure> {
        let Self { host, link, .. } = *self;
        for (other, alias) in &container.links {
            let other = host.engine.container(self.services.get(other).unwrap_or(other)).await?;
            // A network knows a container only by the short form of its id.
            spec.links.push(format!("{:.12}:{alias}", other.id));
            if spec.network == "bridge" {
                spec.env.extend(other.link_variables(alias).await?);
            }
        }
        if !container.ssh_keys.is_empty() {
            let agent = link.unless_signalled(KeyAgent::start(container, link)).await?;
            let (mount, variable) = ssh_agent_mount(&agent.socket())?;
            spec.mounts.push(mount);
            spec.env.push(variable);
            self.container_resources.key_agents.push(agent);
        }
        if let Some(socket) = &container.engine_socket
            && engine_socket::grant(socket, spec, host, link).await?
        {
            self.container_resources.sibling_containers.extend_from_slice(&socket.remove);
        }
        Ok(())
    }

    /// Returns the container's `environment`, which overrides the proxy variables that `docker run`
    /// would set.
    fn variables(&self, container: &Container) -> Vec<(String, String)> {
        let own = environment(container, self.link.run());
        let mut proxies = self.host.engine.proxy_variables();
        proxies.retain(|(name, _)| {
            !container.environment.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
        });
        proxies.into_iter().chain(own).collect()
    }

    fn create_request(&self, spec: ContainerSpec, files: Vec<(String, Vec<u8>)>) -> CreateRequest {
        CreateRequest {
            spec,
            files,
            may_mount_files: self.host.shares_files && self.deploy_options.is_none(),
        }
    }

    async fn create(&mut self, request: CreateRequest) -> Result<ContainerHandle, Failure> {
        let unstarted = request.create(self.resources, self.link).await?;
        self.upload_files(unstarted).await
    }

    /// Uploads the single files that a new container needs before it starts.
    async fn upload_files(
        &mut self,
        unstarted: UnstartedContainer,
    ) -> Result<ContainerHandle, Failure> {
        let UnstartedContainer { created, files_to_upload, temporary_files } = unstarted;
        self.container_resources.temporary_files.extend(temporary_files);
        let placed =
            self.container_resources.uploads.place_files(&created, files_to_upload, self.link);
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
fn with_profile(option: &str, folder: &Path) -> Result<String, Failure> {
    match option.split_once(['=', ':']) {
        Some(("seccomp", path)) if !["unconfined", "builtin"].contains(&path) => {
            Ok(format!("seccomp={}", fs_err::read_to_string(folder.join(path))?))
        }
        _ => Ok(option.into()),
    }
}
