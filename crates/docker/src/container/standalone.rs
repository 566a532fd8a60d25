//! A container that is beside no step.

use playbook_protocol::{DeployOptions, Failure, Service};
use playbook_system::channel::JobLink;

use super::create::{ContainerBuilder, ContainerResources};
use super::host::DockerHost;
use super::network::Networking;
use super::ownership::Ownership;
use crate::api::{Created, Resources};

/// It is not started yet. With `lasting` it outlasts the run, and is not among the `resources`.
pub async fn create_alone(
    machine: &DockerHost,
    service: &Service,
    lasting: Option<&DeployOptions>,
    resources: &mut Resources,
    ownership: &mut Ownership,
    link: &JobLink,
) -> Result<(Created, ContainerResources), Failure> {
    let networking = Networking::alone(&service.container);
    let mut drafter = ContainerBuilder::new(machine, resources, ownership, &networking, &[], link);
    drafter.lasting = lasting;
    Ok((drafter.service(service).await?, drafter.finish()))
}
