//! The messages between playbook's driver, agents and Python workers.
//!
//! Both ends of a channel are always the same version, so the messages are not a stored format.

#![forbid(unsafe_code)]

mod blob;
mod container;
mod context;
mod delivery;
mod engine;
mod environment;
mod event;
mod failure;
mod file;
pub mod frame;
mod hop;
mod http_server;
mod image_pin;
mod job;
mod keep;
mod message;
mod mirror;
mod mount;
mod plugin;
mod probe;
mod query;
mod resources;
mod route;
mod tree;
mod value;
pub mod worker;

pub use blob::{Blob, Digest, KnownBlobs, SentBlobs};
pub use container::{
    Cache, Container, Device, DockerOptions, EngineSocket, Gpus, KeySource, Network, Port, Pull,
    Ready, Service, SshKey, User, Volume, VolumeSource, Workspace,
};
pub use context::{Context, Layer};
pub use delivery::{
    Build, BuildSource, ContainerCommit, Delivery, Deploy, DeployMember, DeployOptions,
    DeployState, Login, OneOff, Push, Removal, Tag,
};
pub use engine::{ContainerEngine, ImageFile};
pub use environment::{
    Activation, CondaFile, EnvironmentAccess, EnvironmentRequest, Goal, LocalPackage,
    MadeEnvironment, Pin, Project, Recipe, Tool,
};
pub use event::{JobEvent, Level, Module, Outcome, Progress, Stream, Usage};
pub use failure::{Cause, Failure, Fault};
pub use file::{Change, Contents, FileEdit, Occurrences};
pub use hop::{Claim, Hop, HopKind, Kubernetes, Launch, Slurm, Ssh, TaskNeeds, TimeLimitSignal};
pub use http_server::HttpServer;
pub use image_pin::{BasePins, ImagePin};
pub use job::{
    Action, Background, ChownRequest, Function, Job, ProcessOptions, Stdin, TerminalSize,
};
pub use keep::{Artifacts, Commit, Keep};
pub use message::{AgentMessage, AgentRequest, Input, JobId, Signal};
pub use mirror::{Collected, Mirror, MirrorAnswer, MirrorWork, Stamp, Update};
pub use mount::{Mount, MountKind, MountReview};
pub use plugin::{Grant, Plugin, Tls};
pub use probe::ProbeSubject;
pub use query::Query;
pub use resources::{Cpus, Resources};
pub use route::Route;
pub use tree::{Entry, EntryKind, FileStat, Piece, Timestamp};
pub use value::{Entries, MAX_DEPTH, MAX_NODES, Value};
