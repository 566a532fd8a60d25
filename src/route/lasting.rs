//! A container that outlasts the run, and so can have nothing that ends with it.

use playbook_wire::{Failure, Lasting, Service};

use super::draft::Drafter;
use super::machine::Machine;
use super::network::Networking;
use crate::channel::Link;
use crate::docker::{Created, Resources};

/// It is not started yet.
pub async fn create_lasting(
    machine: &Machine,
    service: &Service,
    lasting: &Lasting,
    link: &Link,
) -> Result<Created, Failure> {
    let (mut resources, networking) =
        (Resources::new(&machine.engine)?, Networking::lasting(&service.container));
    let mut drafter = Drafter::new(machine, &mut resources, &networking, &[], link);
    drafter.lasting = Some(lasting);
    let created = drafter.service(service).await;
    resources.remove(link).await;
    created
}
