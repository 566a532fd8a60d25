//! Imports the build files of the pyATS image builder. docs/pyats.md says where it differs from that.
//!
//! [`file`] reads a build file, and [`steps`] makes the playbook. That calls the actions in
//! [`context`] for what can only be done once the files are fetched.

mod context;
mod file;
mod flags;
mod image;
mod jobs;
mod steps;
mod text;
mod url;

use importer_common::yaml::Place;
use playbook_sdk::{Imported, Options, Result, Wants};

use self::context::{add, clone, discover};
use self::file::BuildFile;
use self::flags::{Flags, HELP};

playbook_sdk::export!(
    include_str!("../plugin.json"),
    actions: [add, clone, discover],
    importer: convert,
);

/// Where the context lands in the image, over the virtual environment.
const WORKSPACE: &str = "/pyats";

/// The context's folder for what describes the build.
const INSTALLATION: &str = "installation";

fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let flags = Flags::parse(&options.args)?;
    if flags.help {
        return Ok(Imported { print: Some(HELP.into()), ..Imported::default() });
    }
    let root = file::parse(text, &Place { file: path.into(), line: 1, named_at: None })?;
    if let Some(snapshot) = file::snapshot::out_of_reach(&root, options) {
        let wants = Wants { read: vec![snapshot], ..Wants::default() };
        return Ok(Imported { wants: Some(wants), ..Imported::default() });
    }
    let file = BuildFile::read(root, &flags, &options.directory)?;
    steps::playbook(&file, &flags, &options.directory)
}
