//! The policy's `docker` keys, for builds, pushes and deploys.

use playbook_wire::{Delivery, Network};

use super::Breach;
use super::containers::{self, Asked};
use crate::docker::Dockerfile;
use crate::spec::Rules;

pub fn breaches(rules: &Rules, delivery: &Delivery) -> Vec<Breach> {
    let mut asked = Asked::new(rules);
    match delivery {
        Delivery::Build(build) => {
            asked.host(build.host.as_deref());
            asked.network(&build.network.clone().map_or(Network::Usual, Network::Named));
            if rules.images.is_some() {
                // The agent asks again, about the very text that it builds.
                Dockerfile::bases(build)
                    .iter()
                    .chain(&build.cache_from)
                    .for_each(|image| asked.image(image));
            }
        }
        // It also gives the image another name, which must not make it an allowed one.
        Delivery::Push(push) => {
            asked.host(push.host.as_deref());
            push.images.iter().for_each(|image| asked.image(image));
        }
        Delivery::Deploy(deploy) => {
            deploy.hosts.iter().for_each(|host| asked.host(host.as_deref()));
            asked.breaches.extend(
                deploy
                    .service
                    .iter()
                    .flat_map(|service| containers::breaches(rules, &service.container)),
            );
        }
    }
    asked.breaches
}
