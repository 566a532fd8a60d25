//! Called by the name of a bundled importer, as through a link, playbook takes that tool's command line.

use std::ffi::OsString;
use std::path::Path;

use crate::plugin::{CommandLine, bundled};

/// The arguments that say the same to playbook, unless `words` are meant for that already.
pub fn translate(words: &[OsString]) -> Option<Vec<OsString>> {
    let (program, words) = words.split_first()?;
    let name = Path::new(program).file_name()?;
    let CommandLine { stdin, quiet, help, with_value } =
        bundled::ALL.iter().find(|bundled| name == bundled.name)?.description().command?;
    let (mut flags, mut files, mut rest) = (Vec::new(), Vec::new(), words.iter().cloned());
    while let Some(word) = rest.next() {
        if word == "--" {
            files.extend(rest.by_ref());
        } else if word.as_encoded_bytes().starts_with(b"-") {
            let takes_value = with_value.iter().any(|flag| word == **flag);
            flags.push(word);
            flags.extend(rest.by_ref().take(takes_value.into()));
        } else {
            files.push(word);
        }
    }
    let has = |flag: &str| flags.iter().any(|word| word == flag);
    let file = if has(&stdin) { Some("-".into()) } else { files.pop() };
    let mut own: Vec<OsString> = vec!["playbook".into(), "--from".into(), name.into()];
    own.extend(has(&quiet).then(|| "-q".into()));
    // Never the name of a subcommand, nor a flag.
    own.push(match &file {
        Some(file) if file != "-" && !Path::new(file).has_root() => {
            Path::new(".").join(file).into()
        }
        Some(file) => file.clone(),
        None => "/dev/null".into(),
    });
    own.push("--".into());
    own.extend(flags.into_iter().chain(file.is_none().then(|| help.into())));
    Some(own)
}
