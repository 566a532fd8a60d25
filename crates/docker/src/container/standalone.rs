//! Creates a container that belongs to no step.

use playbook_protocol::{DeployOptions, Failure, Service};
use playbook_system::channel::JobLink;

use super::create::{ContainerBuilder, ContainerResources};
use super::host::DockerHost;
use super::network::Networking;
use super::ownership::Ownership;
use crate::api::{ContainerHandle, Resources};

/// Creates the container of `service`, and does not start it. With `lasting`, the container
/// outlasts the run and is not among the `resources`.
pub async fn create_standalone(
    host: &DockerHost,
    service: &Service,
    deploy_options: Option<&DeployOptions>,
    resources: &mut Resources,
    ownership: &mut Ownership,
    link: &JobLink,
) -> Result<(ContainerHandle, ContainerResources), Failure> {
    let networking = Networking::alone(&service.container);
    let mut builder = ContainerBuilder::new(host, resources, ownership, &networking, &[], link);
    builder.deploy_options = deploy_options;
    Ok((builder.service(service).await?, builder.finish()))
}
