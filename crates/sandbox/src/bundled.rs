//! The plugins that are built into this binary.

use playbook_protocol::Plugin;
use serde::Deserialize;

use crate::{Description, Detects, Tool};

/// A plugin that is built into the binary.
pub struct Bundled {
    pub name: &'static str,
    pub(super) wasm: &'static [u8],
    description: &'static str,
}

macro_rules! bundle {
    ($($name:literal),*) => {
        pub static ALL: &[Bundled] = &[$(Bundled {
            name: $name,
            wasm: include_bytes!(concat!("../../../plugins/dist/", $name, ".wasm")),
            description: include_str!(concat!("../../../plugins/dist/", $name, ".json")),
        }),*];

        /// A JSON list of the descriptions, and a null. Every run reads them all, and those of `ALL`
        /// lie far apart in the binary, so that each would cost a page fault.
        const DESCRIPTIONS: &str = concat!(
            "[",
            $(include_str!(concat!("../../../plugins/dist/", $name, ".json")), ",",)*
            "null]"
        );
    };
}

bundle!(
    "audit",
    "buildrunner",
    "checksum",
    "dotenv",
    "freight-forwarder",
    "grid-engine",
    "habitus",
    "http",
    "interpreters",
    "mlflow",
    "mount-guard",
    "otlp",
    "pinned-images",
    "pups",
    "pyats",
    "require",
    "search",
    "vault",
    "webhook"
);

/// The bundled plugin that is active without being declared.
pub const INTERPRETERS: &str = "interpreters";

pub fn find(name: &str) -> Option<&'static Bundled> {
    ALL.iter().find(|bundled| bundled.name == name)
}

/// The name of each bundled importer, with how its files are recognised.
pub fn importers() -> Vec<(&'static str, Detects)> {
    #[derive(Deserialize)]
    struct Importer<'a> {
        name: &'a str,
        detects: Option<Detects>,
    }
    let all: Vec<Option<Importer>> = serde_json::from_str(DESCRIPTIONS).unwrap_or_default();
    all.into_iter().flatten().filter_map(|plugin| Some((plugin.name, plugin.detects?))).collect()
}

impl Bundled {
    /// The plugin's `plugin.json`, which is available without starting the sandbox. The actions and
    /// schemas are not in it: the component derives them from its types.
    pub fn description(&self) -> Description {
        Description::parse(self.description).unwrap_or_default()
    }

    pub fn tool(&self) -> Tool {
        serde_json::from_str(self.description).unwrap_or_default()
    }
}

/// The program that `interpreters` starts for a file. The plugin is granted no other program.
pub fn interpreter_for(extension: &str) -> Option<&'static str> {
    match extension {
        "sh" | "bash" => Some("bash"),
        "js" | "mjs" | "cjs" => Some("node"),
        "rb" => Some("ruby"),
        "r" => Some("Rscript"),
        _ => None,
    }
}

/// The keys of the context that a bundled transformer is known to look up. If the plugin looks up
/// any other key and misses it, it sets that key or fails. `None` if any key may matter to `plugin`.
pub fn keys_looked_up(plugin: &Plugin) -> Option<Vec<String>> {
    match plugin.source.strip_prefix(Plugin::BUNDLED)? {
        "dotenv" => Some(Vec::new()),
        "require" => {
            let config: serde_json::Value = serde_json::from_str(&plugin.config).ok()?;
            let names = config.get("keys")?.as_object()?.keys();
            let with_outermost =
                names.flat_map(|name| [name.as_str(), name.split('.').next().unwrap_or(name)]);
            Some(with_outermost.map(Into::into).collect())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bundled_descriptions_parse_and_have_known_names_and_extensions() {
        for bundled in ALL {
            let description = bundled.description();
            assert_eq!(description.name, bundled.name);
            serde_json::from_str::<Tool>(bundled.description).unwrap();
            for extension in description.extensions {
                assert!(interpreter_for(&extension).is_some(), "{extension}");
            }
        }
    }
}
