//! Imports the build files of the pyATS image builder. `docs/migrating/pyats.md` lists the
//! differences from that builder.
//!
//! The module `file` reads a build file, and `steps` generates the playbook. The playbook calls the
//! actions in `context` to fetch files, and for the work that needs the fetched files.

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
    config: playbook_sdk::NoConfig,
    actions: [add, clone, discover],
    importer: convert,
);

/// The folder of the image that holds the virtual environment, and receives the build context.
const WORKSPACE: &str = "/pyats";

/// The folder of the build context for the files that describe the build.
const INSTALLATION: &str = "installation";

fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let flags = Flags::parse(&options.args)?;
    if flags.help {
        return Ok(Imported { print: Some(HELP.into()), ..Imported::default() });
    }
    let root = file::parse(text, &Place { file: path.into(), line: 1, named_at: None })?;
    if let Some(snapshot) = file::snapshot::ungranted_path(&root, options) {
        let wants = Wants { read: vec![snapshot], ..Wants::default() };
        return Ok(Imported { wants: Some(wants), ..Imported::default() });
    }
    let file = BuildFile::read(root, &flags, &options.directory)?;
    steps::playbook(&file, &flags, &options.directory)
}
