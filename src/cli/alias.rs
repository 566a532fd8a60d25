//! When playbook is called by the name of a bundled importer, as through a link, it accepts that
//! tool's command line.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use playbook_sandbox::{CommandLine, ExitCodes, Tool, bundled, flag_values};

/// Stands in for a missing file. The importer then prints its help, or reports what is missing.
const NO_FILE: &str = "/dev/null";

/// Translates another tool's command line into playbook's. Returns `None` if `words` are playbook's
/// own.
pub fn translate(words: &[OsString]) -> Option<(Vec<OsString>, ExitCodes)> {
    let (program, words) = words.split_first()?;
    let called = Path::new(program).file_name().filter(|name| *name != "playbook")?;
    let (name, command, reads, exit_codes) = bundled::ALL.iter().find_map(|bundled| {
        let Tool { command, reads, exit_codes } = bundled.tool();
        let command =
            command.filter(|command| called == command.name.as_deref().unwrap_or(bundled.name))?;
        Some((bundled.name, command, reads, exit_codes))
    })?;
    let has = |flag: &Option<String>| {
        flag.iter().any(|flag| words.iter().any(|word| word == flag.as_str()))
    };
    let (file, flags) = if command.default_files.is_empty() {
        split_file_and_flags(words, &command, has(&command.stdin))
    } else {
        let folder = flag_values(words, &[reads.folder_flags, reads.chdir_flags].concat())
            .pop()
            .unwrap_or_default();
        (named_or_default_file(words, &command, folder.as_ref()), words.to_vec())
    };
    let mut own: Vec<OsString> = vec!["playbook".into(), "--from".into(), name.into()];
    own.extend(has(&command.quiet).then(|| "-q".into()));
    own.extend(has(&command.verbose).then(|| "-v".into()));
    // The `./` keeps the file from being taken for a subcommand or a flag.
    own.push(match file {
        Some(file) if file != Path::new("-") => Path::new(".").join(file).into(),
        Some(file) => file.into(),
        None => NO_FILE.into(),
    });
    own.push("--".into());
    own.extend(command.implied.iter().map(Into::into).chain(flags));
    Some((own, exit_codes))
}

/// Returns the last positional argument as the file, and the flags.
fn split_file_and_flags(
    words: &[OsString],
    command: &CommandLine,
    is_on_stdin: bool,
) -> (Option<PathBuf>, Vec<OsString>) {
    let mut flags = Vec::new();
    let mut files = Vec::new();
    let mut rest = words.iter().cloned();
    while let Some(word) = rest.next() {
        if word == "--" {
            files.extend(rest.by_ref());
        } else if word.as_encoded_bytes().starts_with(b"-") {
            let takes_value =
                command.with_value.iter().any(|flag| ends_in(&word.to_string_lossy(), flag));
            flags.push(word);
            flags.extend(rest.by_ref().take(takes_value.into()));
        } else {
            files.push(word);
        }
    }
    let file = if is_on_stdin { Some("-".into()) } else { files.pop() };
    flags.extend(command.help.iter().filter(|_| file.is_none()).map(Into::into));
    (file.map(Into::into), flags)
}

/// Whether `word` is `flag`, or a cluster of short flags that ends with `flag`.
fn ends_in(word: &str, flag: &str) -> bool {
    let letter = flag.strip_prefix('-').filter(|letter| letter.len() == 1);
    word == flag
        || !word.starts_with("--")
            && letter.is_some_and(|letter| word.find(letter) == Some(word.len() - 1))
}

fn named_or_default_file(
    words: &[OsString],
    command: &CommandLine,
    folder: &Path,
) -> Option<PathBuf> {
    let Some(named) = flag_values(words, &command.file_flags).pop() else {
        return command
            .default_files
            .iter()
            .map(|name| folder.join(name))
            .find(|path| path.exists());
    };
    Some(Some(folder.join(&named)).filter(|path| path.exists()).unwrap_or(named.into()))
}
