//! The policy's `docker` keys, for the work on an engine.

use playbook_format::spec::Rules;
use playbook_net::dockerfile::Dockerfile;
use playbook_protocol::{Delivery, Network};

use super::containers::Asked;
use super::{Violation, containers};

pub fn breaches(rules: &Rules, delivery: &Delivery) -> Vec<Violation> {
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
        Delivery::Remove(removal) => {
            asked.host(removal.host.as_deref());
            let labelled = removal.label.as_ref().map(|_| "scratch");
            removal
                .images
                .iter()
                .map(String::as_str)
                .chain(labelled)
                .for_each(|image| asked.image(image));
        }
        Delivery::Deploy(deploy) => {
            let services = deploy.members.iter().flat_map(|member| &member.service);
            let names: Vec<_> = services
                .map(|service| service.container.name.as_deref().unwrap_or(&service.name))
                .collect();
            deploy.hosts.iter().for_each(|host| asked.host(host.as_deref()));
            asked.breaches.extend(
                deploy
                    .containers()
                    .flat_map(|container| containers::breaches(rules, container, &names)),
            );
        }
        Delivery::Run(one_off) => {
            asked.host(one_off.host.as_deref());
            asked.breaches.extend(containers::breaches(rules, &one_off.service.container, &[]));
        }
        Delivery::Tag(tag) => {
            asked.host(tag.host.as_deref());
            asked.image(&tag.image);
        }
        // Like an import, it may hold anything.
        Delivery::Save(saving) => {
            asked.host(saving.host.as_deref());
            asked.image("scratch");
        }
        Delivery::Login(_) => {}
    }
    asked.breaches
}
