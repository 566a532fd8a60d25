//! HTTP, buckets, OCI registries, their credentials, and the names of images.

#![forbid(unsafe_code)]

pub mod bucket;
pub mod credentials;
pub mod docker_config;
pub mod dockerfile;
pub mod engine_address;
pub mod http;
pub mod image_name;
pub mod pinned;
pub mod registry;
pub mod signature;
