//! Runs jobs in containers: creates a container with an agent in it, and passes the job on.

mod binary;
mod built_images;
mod cache_store;
mod caches;
mod create;
mod create_request;
mod engine_socket;
mod environment_volumes;
mod host;
mod identity;
mod image_accounts;
mod mounts;
mod network;
mod ownership;
mod ownership_record;
mod precreated;
mod runner;
mod services;
mod session;
mod standalone;
mod transfer;
mod uploads;

pub use cache_store::CacheStore;
pub use environment_volumes::remove_environment_volumes;
pub use host::DockerHost;
pub use network::lacks_host_network;
pub use ownership::Ownership;
pub use ownership_record::AbandonedFolders;
pub use runner::Containers;
pub use services::{await_checks, describe_log};
pub use session::ContainerSession;
pub use standalone::create_standalone;
