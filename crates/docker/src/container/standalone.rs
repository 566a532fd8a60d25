//! A container that is beside no step.

use playbook_protocol::{Failure, Lasting, Service};
use playbook_system::channel::Link;

use super::create::{Belongings, Drafter};
use super::host::Machine;
use super::network::Networking;
use super::ownership::Ownership;
use crate::api::{Created, Resources};

/// It is not started yet. With `lasting` it outlasts the run, and is not among the `resources`.
pub async fn create_alone(
    machine: &Machine,
    service: &Service,
    lasting: Option<&Lasting>,
    resources: &mut Resources,
    ownership: &mut Ownership,
    link: &Link,
) -> Result<(Created, Belongings), Failure> {
    let networking = Networking::alone(&service.container);
    let mut drafter = Drafter::new(machine, resources, ownership, &networking, &[], link);
    drafter.lasting = lasting;
    Ok((drafter.service(service).await?, drafter.finish()))
}
