//! Creates a step's own container, which runs an agent.

use playbook_agent::AGENT_COMMAND;
use playbook_agent::container::accounts::{FILES, Ids};
use playbook_agent::container::job_adapter::JobAdapter;
use playbook_agent::container::startup::AgentStartup;
use playbook_agent::container::{FALLBACK_HOME, LOADER_VARIABLES, OWN_FOLDER};
use playbook_protocol::{ChownRequest, Container, Failure, User};

use super::{ContainerBuilder, PreparedContainer};
use crate::api::{Capabilities, ContainerHandle, ExcludedPaths, Image, Program};
use crate::container::binary;
use crate::container::create_request::CreateRequest;
use crate::container::precreated::{PrecreatedContainer, Precreation};

/// The capabilities that creating a user takes, with their numbers.
const TO_CREATE_USER: [(&str, u32); 3] = [("CHOWN", 0), ("SETGID", 6), ("SETUID", 7)];

/// A step's container that has been created.
pub struct StepContainer {
    pub handle: ContainerHandle,
    pub adapter: JobAdapter,
    pub origin: Origin,
}

/// What a step's container was made from, as reuse and a commit need it.
pub struct Origin {
    /// The ids of the images of the step and its services, concatenated.
    pub images: String,
    pub image: Image,
    /// The paths that playbook has added to the image.
    pub traces: ExcludedPaths,
}

impl ContainerBuilder<'_> {
    /// Creates the step's container, and returns it with the changes that its jobs need.
    pub async fn step(
        &mut self,
        container: &Container,
        precreation: Option<Precreation<'_>>,
    ) -> Result<StepContainer, Failure> {
        let PreparedContainer {
            mut spec,
            image,
            identity,
            path_map,
            cookie,
            files,
            new_volumes,
            links,
        } = self.prepare(container, None).await?;
        let other =
            binary::for_image(&image, container.agent_binary.as_deref(), &self.host.binary)?;
        let binary = other.as_ref().unwrap_or(&self.host.binary);
        spec.mounts.extend(
            self.link
                .unless_signalled(binary::mounts(binary, self.host, &image, self.link))
                .await?,
        );

        let startup = AgentStartup {
            home: self.host.caller.home.clone().into(),
            workspace: path_map.workspace.clone().map(Into::into),
            init: container.init.clone(),
            create: identity.ids.clone().filter(|_| identity.create),
            capabilities_to_drop: capabilities_to_drop(container),
            ..AgentStartup::default()
        };
        let command = [&binary.command[..], &[AGENT_COMMAND.into(), startup.to_word()?]].concat();
        spec.program = Program::Agent { command, after_entrypoint: container.keep_entrypoint };
        spec.working_dir.clone_from(&path_map.workspace);
        spec.is_unhardened = container.is_unhardened;
        spec.has_own_init = !container.init.is_empty();
        if container.is_unhardened {
            spec.capabilities = Capabilities::Usual;
        }
        spec.options.tmpfs.push((FALLBACK_HOME.into(), self.home_options(identity.ids.as_ref())));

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
        let own_paths = mounted
            .chain(files.iter().map(|(target, _)| target))
            .map(String::as_str)
            .chain(created.into_iter().flatten())
            .chain([OWN_FOLDER]);
        let mut own_paths: Vec<_> = own_paths.map(Into::into).collect();
        own_paths.extend(self.container_resources.uploads.file_targets());
        let traces =
            ExcludedPaths { paths: own_paths, home: identity.create.then_some(startup.home) };
        let adapter = JobAdapter {
            path_map,
            variables: own
                .into_iter()
                .chain(self.variables(container))
                .map(|(name, value)| (name, Some(value)))
                .collect(),
            cookie,
            change_owner: self
                .ownership
                .chown_request(&spec.mounts, self.host)
                .filter(|_| container.user == User::Root)
                .map(|request| ChownRequest {
                    only_root_files: container.reuse || !container.services.is_empty(),
                    ..request
                }),
            withheld: self.withheld.clone(),
            links,
            memory: container.options.memory,
            foreign: other.is_some(),
            image_command: image.command(!container.keep_entrypoint),
        };
        let request = self.create_request(spec, files);
        let created = self.create_for_step(container, request, &image, precreation).await?;
        if let Some(new) = new_volumes {
            Box::pin(self.chown_new_volumes(new, &created)).await?;
        }
        let origin = Origin { images: self.images.clone(), image, traces };
        Ok(StepContainer { handle: created, adapter, origin })
    }

    /// The mount options of the tmpfs that serves as the user's home.
    fn home_options(&self, ids: Option<&Ids>) -> String {
        // Podman takes no owner for a tmpfs.
        match ids.filter(|_| self.host.engine.podman.is_none()) {
            Some(ids) => format!("exec,mode=700,uid={},gid={}", ids.uid, ids.gid()),
            None => "exec,mode=777".into(),
        }
    }

    async fn create_for_step(
        &mut self,
        container: &Container,
        request: CreateRequest,
        image: &Image,
        precreation: Option<Precreation<'_>>,
    ) -> Result<ContainerHandle, Failure> {
        let engine = &self.host.engine;
        let Some(Precreation { precreated, precreate_next }) = precreation else {
            return self.create(request).await;
        };
        let unstarted =
            match precreated.take(engine, (&request, image), self.resources, self.link).await {
                Some(unstarted) => unstarted,
                None => request.clone().create(self.resources, self.link).await?,
            };
        if precreate_next && PrecreatedContainer::can_precreate(container, &request) {
            precreated.prepare(engine, request)?;
        }
        self.upload_files(unstarted).await
    }
}

/// The bits of the capabilities that the agent holds only to create the user.
fn capabilities_to_drop(container: &Container) -> u32 {
    let kept = |name: &str| {
        container.options.privileged
            || container.is_unhardened
            || container.options.cap_add.iter().any(|added| added == name || added == "ALL")
    };
    TO_CREATE_USER.iter().filter(|(name, _)| !kept(name)).map(|(_, number)| 1 << number).sum()
}
