//! Imports the files of Freight Forwarder, and implements the actions that the imported playbooks
//! call. `docs/migrating/freight-forwarder.md` lists the differences from Freight Forwarder.

#![recursion_limit = "256"]

mod actions;
mod file;
mod flags;
mod service;
mod steps;

use playbook_sdk::{Error, Imported, Options, Result};

use self::actions::{add_user, delete_user, inject, search, tags};
use self::file::File;
use self::flags::{Command, HELP};

playbook_sdk::export!(
    include_str!("../plugin.json"),
    config: playbook_sdk::NoConfig,
    actions: [add_user, delete_user, inject, search, tags],
    importer: convert,
);

const INFO: &str = concat!(
    "Freight Forwarder: 1.0.3\nImporter: playbook's freight-forwarder ",
    env!("CARGO_PKG_VERSION"),
    "\n"
);

fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let print = |text: &str| Imported { print: Some(text.into()), ..Imported::default() };
    let mut warnings = Vec::new();
    let mut read = || {
        if path == importer_common::NO_FILE {
            let message = "this folder has no freight-forwarder.yml, .yaml or .json";
            return Err(Error::new(message).hint("go to the folder that has it"));
        }
        File::read(path, text, &mut warnings)
    };
    let mut imported = match Command::parse(&options.args)? {
        Some(Command::Help) => print(HELP),
        Some(Command::Info) => print(INFO),
        Some(Command::MarshalingYard(query)) => steps::marshaling_yard(&read()?, &query)?,
        Some(Command::Service(invocation)) => steps::translate(&read()?, &invocation)?,
        None if path == importer_common::NO_FILE => print(HELP),
        None => {
            read()?;
            warnings.push("the file is valid, but no command is given, so nothing is done".into());
            print(HELP)
        }
    };
    imported.warnings.splice(..0, warnings);
    Ok(imported)
}
