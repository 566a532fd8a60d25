//! Checks the work on an engine, such as a build or a deployment, against the policy's `docker`
//! keys.

use playbook_format::spec::Rules;
use playbook_net::dockerfile::Dockerfile;
use playbook_protocol::{BuildSource, ContainerEngine, Delivery, Network};

use super::containers::DockerChecker;
use super::{Violation, containers, engines};

/// Applies `containers::limit_pin` to the pins of a build or a `sys_tag`.
pub fn limit_pins(rules: &Rules, delivery: &mut Delivery) {
    match delivery {
        Delivery::Build(build) => {
            for (name, pin) in &mut build.pins.by_name {
                containers::limit_pin(rules, name, pin);
            }
        }
        Delivery::Tag(tag) => {
            tag.pin.iter_mut().for_each(|pin| containers::limit_pin(rules, &tag.image, pin));
        }
        _ => {}
    }
}

pub fn violations(rules: &Rules, delivery: &Delivery) -> Vec<Violation> {
    let mut checker = DockerChecker::new(rules);
    if !matches!(delivery, Delivery::Login(_)) {
        checker.violations.extend(engines::unlisted(rules, ContainerEngine::Docker));
    }
    match delivery {
        Delivery::Build(build) => {
            checker.host(build.host.as_deref());
            build.image.iter().for_each(|name| checker.new_name("image", name));
            if let BuildSource::Import(archive) = &build.source {
                checker.import(archive);
            }
            checker.network(&build.network.clone().map_or(Network::Usual, Network::Named));
            if rules.images.is_some() {
                // The agent has the images checked again, for the exact text that it builds.
                for base in Dockerfile::bases(build) {
                    checker.pinned_image(&base, Dockerfile::pin(build, &base));
                }
                build.cache_from.iter().for_each(|image| checker.image(image));
            }
        }
        // A push also renames the image, which must not turn a forbidden image into an allowed one.
        Delivery::Push(push) => {
            checker.host(push.host.as_deref());
            push.to.iter().for_each(|name| checker.new_name("to", name));
            push.images.iter().for_each(|image| checker.image(image));
        }
        Delivery::Remove(removal) => {
            checker.host(removal.host.as_deref());
            let labelled = removal.label.as_ref().map(|_| "scratch");
            removal
                .images
                .iter()
                .map(String::as_str)
                .chain(labelled)
                .for_each(|image| checker.image(image));
        }
        Delivery::Deploy(deploy) => {
            let services = deploy.members.iter().flat_map(|member| &member.service);
            let names: Vec<_> = services
                .map(|service| service.container.name.as_deref().unwrap_or(&service.name))
                .collect();
            deploy.hosts.iter().for_each(|host| checker.host(host.as_deref()));
            checker.violations.extend(
                deploy
                    .containers()
                    .flat_map(|container| containers::violations(rules, container, &names)),
            );
        }
        Delivery::Run(one_off) => {
            checker.host(one_off.host.as_deref());
            checker.violations.extend(containers::violations(
                rules,
                &one_off.service.container,
                &[],
            ));
        }
        Delivery::Tag(tag) => {
            checker.host(tag.host.as_deref());
            checker.pinned_image(&tag.image, tag.pin);
            tag.to.iter().for_each(|name| checker.new_name("to", name));
        }
        // A saved container may hold anything, so it counts as `scratch`.
        Delivery::Save(saving) => {
            checker.host(saving.host.as_deref());
            checker.image("scratch");
            checker.new_name("image", &saving.image);
        }
        Delivery::Login(_) => {}
    }
    checker.violations
}
