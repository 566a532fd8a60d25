//! What playbook's driver, agents and Python workers say to each other.
//!
//! Both ends of a channel are always the same version, so nothing here is a stored format.

#![forbid(unsafe_code)]

mod blob;
mod container;
mod context;
mod delivery;
mod event;
mod failure;
mod far;
mod file;
pub mod frame;
mod hop;
mod job;
mod keep;
mod message;
mod mount;
mod plugin;
mod probe;
mod query;
mod route;
mod site;
mod tree;
mod value;
pub mod worker;

pub use blob::{Blob, Digest, KnownBlobs, SentBlobs};
pub use container::{
    Cache, Container, Device, EngineSocket, Gpus, KeySource, Network, Options, Port, Pull, Ready,
    Service, SshKey, User, Volume, VolumeSource, Workspace,
};
pub use context::{Context, Layer};
pub use delivery::{
    Build, Delivery, Deploy, Lasting, Login, Member, OneOff, Push, Recipe, Removal, Saving, State,
    Tag,
};
pub use event::{Event, Level, Module, Outcome, Progress, Stream, Usage};
pub use failure::{Cause, Failure, Fault};
pub use far::{Mirror, MirrorAnswer, MirrorWork, Stamp, Update};
pub use file::{Change, Contents, FileEdit, Which};
pub use hop::{Hop, HopKind, Slurm, Ssh, TaskNeeds};
pub use job::{Action, Background, Environment, Function, HandOver, Job, Stdin, TerminalSize};
pub use keep::{Artifacts, Commit, Keep};
pub use message::{Input, JobId, Report, Request, Signal};
pub use mount::{Mount, MountKind, Review};
pub use plugin::{Grant, Plugin, Tls};
pub use probe::Subject;
pub use query::Query;
pub use route::Route;
pub use site::Site;
pub use tree::{Entry, EntryKind, FileStat, Piece, Timestamp};
pub use value::{Entries, MAX_DEPTH, MAX_NODES, Value};
