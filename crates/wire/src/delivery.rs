//! Work on images and deployed containers. An agent does it on an engine, and runs no code for it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Container, Pull, Service};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Delivery {
    Build(Box<Build>),
    Push(Push),
    Deploy(Box<Deploy>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(clippy::struct_excessive_bools, reason = "each is a key of the format")]
pub struct Build {
    /// An engine's address.
    pub host: Option<String>,
    pub image: Option<String>,
    pub recipe: Recipe,
    /// `None` for an empty one.
    pub context: Option<String>,
    /// Globs, each with its place in the context.
    pub inject: Vec<(String, String)>,
    pub args: Vec<(String, String)>,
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
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Recipe {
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
pub struct Deploy {
    pub name: String,
    /// `None` stands for the usual engine.
    pub hosts: Vec<Option<String>>,
    /// `None` removes it.
    pub service: Option<Service>,
    pub lasting: Lasting,
    /// How long it must keep running once it is ready.
    pub settle: Duration,
}

/// What only a container that outlasts the run has.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lasting {
    /// As Docker takes it: a policy, and for `on-failure` perhaps a number of tries.
    pub restart: (String, Option<u32>),
    pub stop_timeout: Option<Duration>,
    pub log_driver: Option<String>,
    pub log_options: Vec<(String, String)>,
}

impl Delivery {
    /// The one that it deploys.
    pub fn container(&mut self) -> Option<&mut Container> {
        let Self::Deploy(deploy) = self else { return None };
        Some(&mut deploy.service.as_mut()?.container)
    }
}
