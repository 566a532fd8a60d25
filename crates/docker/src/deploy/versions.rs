//! Recognizes the containers of a deployed service. The labels and the suffixes of names are a
//! stored format.

use globset::Glob;
use playbook_protocol::{DeployMember, Failure};

use super::readiness::Readiness;
use crate::api::{Engine, FoundContainer};

pub const SERVICE_LABEL: &str = "playbook.service";
pub const NAME_LABEL: &str = "playbook.name";
pub const READINESS_LABEL: &str = "playbook.readiness";
pub const NEW_SUFFIX: &str = ".playbook-new";
pub const READY_SUFFIX: &str = ".playbook-ready";

/// Lists the containers of a service, including the foreign containers that the service `replaces`.
pub async fn versions(
    member: &DeployMember,
    engine: &Engine,
) -> Result<Vec<FoundContainer>, Failure> {
    let mut found =
        engine.containers_with("label", &format!("{SERVICE_LABEL}={}", member.name)).await?;
    found.retain(is_deployed);
    if let Some(names) = member.replaces.as_deref().and_then(|glob| Glob::new(glob).ok()) {
        let names = names.compile_matcher();
        let all = engine.containers().await?;
        let is_replaced = |other: &FoundContainer| {
            !is_deployed(other)
                && !other.belongs_to_a_run()
                && !other.name.contains(".playbook-")
                && names.is_match(&other.name)
        };
        found.extend(all.into_iter().filter(is_replaced));
    }
    Ok(found)
}

/// Whether playbook deployed the container. The name must match the label, since labels pass from a
/// container to its image, and on to that image's containers.
pub fn is_deployed(found: &FoundContainer) -> bool {
    let rest = found.labels.get(NAME_LABEL).and_then(|name| found.name.strip_prefix(name));
    rest.is_some_and(|rest| ["", NEW_SUFFIX, READY_SUFFIX].contains(&rest))
}

pub fn readiness_of(found: &FoundContainer) -> Readiness {
    Readiness::from_label(found.labels.get(READINESS_LABEL).map_or("", String::as_str))
}
