//! Work on images and deployed containers. An agent does it on an engine, and runs no code for it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Container, Pull, Service};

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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a key of the format")]
pub struct Build {
    /// An engine's address.
    pub host: Option<String>,
    pub image: Option<String>,
    pub recipe: BuildSource,
    /// `None` for an empty one.
    pub context: Option<String>,
    /// Globs, each with its place in the context.
    pub inject: Vec<(String, String)>,
    pub args: Vec<(String, String)>,
    /// The names of those that hold a secret.
    pub secret_args: Vec<String>,
    pub target: Option<String>,
    pub labels: Vec<(String, String)>,
    pub platform: Option<String>,
    pub pull: Pull,
    pub secrets: Vec<(String, String)>,
    pub ssh_agent: bool,
    pub cache_from: Vec<String>,
    pub no_cache: bool,
    pub network: Option<String>,
    /// As `NAME:ADDRESS`.
    pub extra_hosts: Vec<String>,
    /// Limits of its `RUN` lines, by the names that the engine has for them.
    pub limits: Vec<(String, String)>,
    pub squash: bool,
    /// Paths in the image, each with where it goes here.
    pub extract: Vec<(String, String)>,
    /// Whether the step's `sources` tell when its context has changed.
    pub has_sources: bool,
    /// The files of secrets, which are left out of the context.
    pub withheld: Vec<std::path::PathBuf>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum BuildSource {
    /// The context's Dockerfile.
    #[default]
    Usual,
    File(String),
    Inline(String),
    /// A tar file.
    Import(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Push {
    pub host: Option<String>,
    pub images: Vec<String>,
    /// Whether they are published as an index, with one image for each platform.
    pub as_index: bool,
    pub to: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Removal {
    pub host: Option<String>,
    /// A `*` may stand in a tag.
    pub images: Vec<String>,
    /// As `K=V`: images with no name that have it go too.
    pub label: Option<String>,
    /// How many of the newest images stay.
    pub keep: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tag {
    pub host: Option<String>,
    pub image: String,
    pub pull: Pull,
    pub to: Vec<String>,
}

/// Makes an image of a container that is no step's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ContainerCommit {
    pub host: Option<String>,
    pub container: String,
    pub image: String,
}

/// Someone else's program, run to its end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OneOff {
    pub host: Option<String>,
    pub service: Service,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Login {
    pub registry: String,
    pub user: String,
    pub password: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deploy {
    /// `None` stands for the usual engine.
    pub hosts: Vec<Option<String>>,
    /// On each engine, all of them are deployed or none is.
    pub members: Vec<DeployMember>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeployMember {
    pub name: String,
    pub state: DeployState,
    pub service: Option<Service>,
    pub lasting: DeployOptions,
    /// How long it must keep running once it is ready.
    pub settle: Duration,
    /// Whether it may also end, with exit code 0.
    pub may_exit: bool,
    /// A glob for the names of containers from elsewhere, which count as its previous version.
    pub replaces: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum DeployState {
    Running,
    /// A container that is there is left as it is.
    Present,
    Absent,
}

/// What only a container that outlasts the run has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DeployOptions {
    /// As Docker takes it: a policy, and for `on-failure` perhaps a number of tries.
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

    /// The addresses of the engines that it works on. `None` is the usual one.
    pub fn hosts(&self) -> Vec<Option<&str>> {
        let host = match self {
            Self::Deploy(deploy) => return deploy.hosts.iter().map(Option::as_deref).collect(),
            Self::Login(_) => return Vec::new(),
            Self::Build(build) => &build.host,
            Self::Push(push) => &push.host,
            Self::Remove(removal) => &removal.host,
            Self::Run(one_off) => &one_off.host,
            Self::Save(saving) => &saving.host,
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
