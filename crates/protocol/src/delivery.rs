//! Work on images and deployed containers. An agent does this work through an engine, and runs no
//! step's code.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BasePins, Container, ImagePin, Pull, Service};

/// A built-in action that works on an engine or a registry.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Delivery {
    Build(Box<Build>),
    Push(Push),
    Deploy(Box<Deploy>),
    Remove(Removal),
    Tag(Tag),
    Save(ContainerCommit),
    Run(Box<OneOff>),
    Login(Login),
}

/// Builds an image.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a key of the format")]
pub struct Build {
    /// The engine's address. `None` selects the default engine.
    pub host: Option<String>,
    pub image: Option<String>,
    /// The folder that relative paths start from. See [`Job::set_folder`](crate::Job::set_folder).
    pub folder: PathBuf,
    pub source: BuildSource,
    /// The folder of the build context. `None` stands for an empty context.
    pub context: Option<String>,
    /// Pairs of a glob and the path in the context that its matches are copied to.
    pub inject: Vec<(String, String)>,
    pub args: Vec<(String, String)>,
    /// The names of the `args` that hold a secret.
    pub secret_args: Vec<String>,
    pub target: Option<String>,
    pub labels: Vec<(String, String)>,
    pub platform: Option<String>,
    pub pull: Pull,
    pub pins: BasePins,
    pub secrets: Vec<(String, String)>,
    pub ssh_agent: bool,
    pub cache_from: Vec<String>,
    pub no_cache: bool,
    pub network: Option<String>,
    /// Extra host entries, each as `NAME:ADDRESS`.
    pub extra_hosts: Vec<String>,
    /// The resource limits of `RUN` instructions, as pairs of the engine's name for a limit and its
    /// value.
    pub limits: Vec<(String, String)>,
    /// Whether the memory in `limits` comes from a policy, so that another policy may lower it.
    pub has_implied_memory: bool,
    pub squash: bool,
    /// Pairs of a path in the image and the local path to extract it to.
    pub extract: Vec<(String, String)>,
    /// Whether the step's `sources` decide when the build context has changed.
    pub has_sources: bool,
    /// The files that hold secrets, which are left out of the context.
    pub withheld: Vec<PathBuf>,
}

/// What an image is built from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum BuildSource {
    /// The context's Dockerfile.
    #[default]
    Usual,
    File(String),
    Inline(String),
    /// A tar file to import as the image's file system.
    Import(String),
}

/// Pushes images to registries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Push {
    pub host: Option<String>,
    pub images: Vec<String>,
    /// Whether the images are published as an index, with one image for each platform.
    pub as_index: bool,
    pub to: Vec<String>,
}

/// Removes images from an engine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Removal {
    pub host: Option<String>,
    /// The names of the images. A tag may contain `*`.
    pub images: Vec<String>,
    /// A label, as `KEY=VALUE`. Unnamed images with this label are removed too.
    pub label: Option<String>,
    /// How many of the newest images stay.
    pub keep: usize,
}

/// Gives an image more names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tag {
    pub host: Option<String>,
    pub image: String,
    pub pin: Option<ImagePin>,
    pub pull: Pull,
    pub to: Vec<String>,
}

/// Saves a container that belongs to no step as an image.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ContainerCommit {
    pub host: Option<String>,
    pub container: String,
    pub image: String,
}

/// Runs a container's own program until it exits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OneOff {
    pub host: Option<String>,
    pub service: Service,
}

/// The credentials for a registry, as `sys_login` gives them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Login {
    pub registry: String,
    pub user: String,
    pub password: String,
}

/// Deploys containers that outlast the run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deploy {
    /// The addresses of the engines. `None` stands for the default engine.
    pub hosts: Vec<Option<String>>,
    /// The containers to deploy. On each engine, either all members are deployed or none is.
    pub members: Vec<DeployMember>,
}

/// One container of a [`Deploy`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeployMember {
    pub name: String,
    pub state: DeployState,
    pub service: Option<Service>,
    pub deploy_options: DeployOptions,
    /// How long the container must keep running once it is ready.
    pub settle: Duration,
    /// Whether the container may also exit, with code 0.
    pub may_exit: bool,
    /// A glob for the names of containers that something else created, which count as this member's
    /// previous version.
    pub replaces: Option<String>,
}

/// The state that a deployed container is to reach.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum DeployState {
    Running,
    /// An existing container is left unchanged.
    Present,
    Absent,
}

/// The options that only a deployed container has, since it outlasts the run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DeployOptions {
    /// Docker's restart policy, and for `on-failure` the optional limit on restarts.
    pub restart: (String, Option<u32>),
    pub stop_timeout: Option<Duration>,
    pub log_driver: Option<String>,
    pub log_options: Vec<(String, String)>,
}

impl Delivery {
    pub fn containers(&mut self) -> Vec<&mut Container> {
        let services: Vec<_> = match self {
            Self::Deploy(deploy) => {
                deploy.members.iter_mut().flat_map(|member| &mut member.service).collect()
            }
            Self::Run(one_off) => vec![&mut one_off.service],
            _ => Vec::new(),
        };
        services.into_iter().map(|service| &mut service.container).collect()
    }

    /// The addresses of the engines that the action works on. `None` is the default engine.
    pub fn hosts(&self) -> Vec<Option<&str>> {
        let host = match self {
            Self::Deploy(deploy) => return deploy.hosts.iter().map(Option::as_deref).collect(),
            Self::Login(_) => return Vec::new(),
            Self::Build(build) => &build.host,
            Self::Push(push) => &push.host,
            Self::Remove(removal) => &removal.host,
            Self::Run(one_off) => &one_off.host,
            Self::Save(commit) => &commit.host,
            Self::Tag(tag) => &tag.host,
        };
        vec![host.as_deref()]
    }
}

impl Deploy {
    pub fn containers(&self) -> impl Iterator<Item = &Container> {
        self.members.iter().flat_map(|member| &member.service).map(|service| &service.container)
    }
}
