//! Imports the build files of Habitus. `docs/migrating/habitus.md` lists the differences from
//! Habitus.

mod flags;
mod manifest;
mod naming;
mod secrets;
mod steps;

use playbook_sdk::{Error, Imported, Options, Result, json};

use self::flags::Flags;
use self::manifest::Manifest;
use self::steps::LocatedStep;

playbook_sdk::export!(include_str!("../plugin.json"), config: playbook_sdk::NoConfig, importer: convert);

const VERSION: &str = concat!("playbook's importer for Habitus ", env!("CARGO_PKG_VERSION"));

fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let mut warnings = Vec::new();
    let flags = Flags::parse(&options.args, path, &mut warnings)?;
    if flags.is_on("help") || flags.is_on("version") {
        let text = if flags.is_on("help") { flags::help() } else { format!("{VERSION}\n") };
        return Ok(Imported { print: Some(text), ..Imported::default() });
    }
    if path == importer_common::NO_FILE {
        return Err(Error::new("there is no build.yml").hint("name the build file with -f"));
    }
    let manifest = Manifest::read(path, text, &flags, &mut warnings)?;
    let server = secrets::server(&manifest, &flags, &mut warnings)?;
    let mut steps = steps::translate(&manifest, &flags, server.as_ref(), &mut warnings)?;
    let mut playbook = json!({});
    if let Some(server) = server {
        playbook["secrets"] = server.secrets;
        steps.insert(0, LocatedStep { step: server.step, line: 1 });
    }
    let lines = steps.iter().map(|located| located.line).collect();
    playbook["steps"] = steps.into_iter().map(|located| located.step).collect();
    Ok(Imported { playbook: Some(playbook), warnings, lines, ..Imported::default() })
}
