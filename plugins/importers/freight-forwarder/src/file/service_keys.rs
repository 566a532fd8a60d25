//! Validates the keys of a service, and the types of their values.

use importer_common::yaml::{Kind, Node};
use playbook_sdk::{Result, Value};

use super::names;

/// The type that a key's value must have.
#[derive(Clone, Copy)]
enum Shape {
    Text,
    Boolean,
    Integer,
    Texts,
    TextOrTexts,
    TextsOrMapping,
    Mapping,
    Mappings,
}

const KEYS: [(Shape, &str); 8] = [
    (
        Shape::Text,
        "build cgroup_parent domain_name domainname export_to hostname image network_mode test \
         user working_dir",
    ),
    (
        Shape::Boolean,
        "attach_stderr attach_stdin attach_stdout detach network_disabled open_stdin privileged \
         publish_all_ports readonly_root_fs readonly_rootfs stdin_once tty",
    ),
    (Shape::Integer, "cpu_shares memory memory_swap"),
    (Shape::Texts, "binds devices env env_vars links security_opt tags"),
    (
        Shape::TextOrTexts,
        "cap_add cap_drop cmd command dns dns_search entry_point entrypoint volumes_from",
    ),
    (
        Shape::TextsOrMapping,
        "exposed_ports extra_hosts lxc_conf port_bindings ports ports_bindings volumes",
    ),
    (Shape::Mapping, "labels log_config restart restart_policy"),
    (Shape::Mappings, "ulimits"),
];

/// Validates the keys that one level of the file sets for a service.
pub fn check(service: &str, node: &Node) -> Result<()> {
    let known = || KEYS.iter().flat_map(|(shape, keys)| keys.split(' ').map(|key| (key, *shape)));
    for (key, value) in names::mapping(node, &format!("the service `{service}`"))? {
        let Some((_, shape)) = known().find(|(known, _)| names::same(known, key)) else {
            let hint = names::did_you_mean(key, known().map(|(key, _)| key));
            let message = format!("a service has no key `{key}`");
            return Err(value.place.error(message, hint.as_deref().unwrap_or("remove it")));
        };
        if !shape.fits(value) {
            let kind = shape.description();
            let example = shape.example();
            let message = format!("`{key}` must be {kind}");
            return Err(value.place.error(message, &format!("write it like `{key}: {example}`")));
        }
    }
    Ok(())
}

impl Shape {
    fn fits(self, node: &Node) -> bool {
        let all = |items: &[Node], shape: Self| {
            items.iter().all(|item| !matches!(item.kind, Kind::Null) && shape.fits(item))
        };
        match (self, &node.kind) {
            (_, Kind::Null)
            | (Self::Text | Self::TextOrTexts, Kind::Scalar { .. })
            | (Self::Boolean, Kind::Scalar { value: Value::Bool(_), .. })
            | (Self::Mapping | Self::TextsOrMapping, Kind::Map(_)) => true,
            (Self::Integer, Kind::Scalar { value, .. }) => value.is_i64(),
            (Self::Texts | Self::TextOrTexts | Self::TextsOrMapping, Kind::List(items)) => {
                all(items, Self::Text)
            }
            (Self::Mappings, Kind::List(items)) => all(items, Self::Mapping),
            _ => false,
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Boolean => "true or false",
            Self::Integer => "a whole number",
            Self::Texts => "a list of texts",
            Self::TextOrTexts => "text, or a list of texts",
            Self::TextsOrMapping => "a list of texts, or a mapping",
            Self::Mapping => "a mapping",
            Self::Mappings => "a list of mappings",
        }
    }

    fn example(self) -> &'static str {
        match self {
            Self::Text => "\"...\"",
            Self::Boolean => "true",
            Self::Integer => "1024",
            Self::Texts | Self::TextOrTexts | Self::TextsOrMapping => "[\"...\"]",
            Self::Mapping => "{NAME: VALUE}",
            Self::Mappings => "[{NAME: VALUE}]",
        }
    }
}
