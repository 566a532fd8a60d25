//! `playbook plugin new NAME`

use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser};
use playbook_protocol::Failure;

use crate::authoring;
use crate::authoring::{KINDS, Language};

#[derive(clap::Args)]
pub struct NewArgs {
    /// The folder to create, whose last part is the plugin's name
    #[arg(value_name = "NAME")]
    folder: PathBuf,
    /// The interface that the plugin exports
    #[arg(long, default_value = "action", value_parser = kinds())]
    kind: String,
    /// The language that the plugin is written in
    #[arg(long, default_value = "rust", value_parser = ["rust", "python"])]
    lang: String,
}

/// Parses a plugin kind. The last word of a kind's name is an alias for it.
fn kinds() -> PossibleValuesParser {
    KINDS
        .map(|kind| {
            PossibleValue::new(kind.name).aliases(kind.name.split_once('-').map(|(_, last)| last))
        })
        .into()
}

pub fn run(NewArgs { folder, kind, lang }: &NewArgs) -> Result<String, Failure> {
    let language = if lang == "rust" { Language::Rust } else { Language::Python };
    let kind = KINDS.iter().find(|known| known.name.ends_with(kind)).unwrap_or(&KINDS[0]);
    authoring::scaffold(folder, kind, language)?;
    let folder = folder.to_string_lossy();
    let quoted = shlex::try_quote(&folder).unwrap_or_default();
    Ok(format!(
        "Made {folder}. Its code is in {}. Next:\n\n  cd {quoted}\n  playbook plugin test\n",
        language.main_file()
    ))
}
