//! Makes `import playbook` work where nothing is installed.
//!
//! The module is in a zip archive in memory, which `sys.path` can name. An entry there also reaches
//! the interpreters that `multiprocessing` spawns, which a module in `sys.modules` would not.

use std::ffi::OsString;
use std::io;
use std::sync::OnceLock;

use playbook_system::process::memory_file::MemoryFile;

/// The variable that gives a step the entry for `sys.path`.
pub const VARIABLE: &str = "PLAYBOOK_PYTHONPATH";

const SOURCE: &str = include_str!("step_module.py");

/// The folder's name tells the worker that the module is none of the user's own code.
const FOLDER: &str = "site-packages";

/// The entry for `sys.path`, which is valid for as long as this process lives.
pub fn search_path() -> io::Result<&'static str> {
    static ARCHIVE: OnceLock<(MemoryFile, String)> = OnceLock::new();
    if let Some((_, path)) = ARCHIVE.get() {
        return Ok(path);
    }
    let bytes =
        zip(&format!("{FOLDER}/playbook.py"), SOURCE.as_bytes()).map_err(io::Error::other)?;
    let archive = MemoryFile::new("playbook.zip", &bytes)?;
    let path = format!("{}/{FOLDER}", archive.path().display());
    Ok(&ARCHIVE.get_or_init(|| (archive, path)).1)
}

/// Whether one of the `words` of a command names a Python, as in `uv run python3.12`.
pub fn names_python(words: &[String]) -> bool {
    words.iter().any(|word| {
        let name = word.rsplit('/').next().unwrap_or(word);
        let version = ["python", "pypy", "ipython"].iter().find_map(|it| name.strip_prefix(it));
        let is_version = |text: &str| text.chars().all(|c| c.is_ascii_digit() || c == '.');
        // A build without the global lock ends in `t`.
        version.is_some_and(|version| is_version(version.trim_end_matches('t')))
    })
}

/// Returns a step's `PYTHONPATH` with the module's entry at its end.
pub fn appended_to(python_path: Option<OsString>) -> io::Result<OsString> {
    let mut all = python_path.unwrap_or_default();
    // An empty entry would stand for the working directory.
    all.extend((!all.is_empty()).then(|| OsString::from(":")));
    all.push(search_path()?);
    Ok(all)
}

/// An archive of one uncompressed file, as section 4.3 of PKWARE's APPNOTE.TXT lays it out.
fn zip(name: &str, contents: &[u8]) -> Result<Vec<u8>, std::num::TryFromIntError> {
    let size = |bytes: &[u8]| u32::try_from(bytes.len()).map(u32::to_le_bytes);
    let version = [10, 0];
    // The fields are the flags, the method and the time, all zero, and the date 1980-01-01.
    let stored = [0, 0, 0, 0, 0, 0, 0x21, 0];
    let description = [
        &version[..],
        &stored,
        &crc32fast::hash(contents).to_le_bytes(),
        &size(contents)?,
        &size(contents)?,
        &u16::try_from(name.len())?.to_le_bytes(),
        &[0; 2],
    ]
    .concat();
    let file = [b"PK\x03\x04", &description[..], name.as_bytes(), contents].concat();
    // The zeros say that the file has no comment and no attributes, and starts the archive.
    let directory =
        [&b"PK\x01\x02"[..], &version, &description, &[0; 14], name.as_bytes()].concat();
    let one_entry_on_one_disk = [0, 0, 0, 0, 1, 0, 1, 0];
    let end =
        [&b"PK\x05\x06"[..], &one_entry_on_one_disk, &size(&directory)?, &size(&file)?, &[0; 2]];
    Ok([file, directory, end.concat()].concat())
}
