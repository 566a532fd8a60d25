//! The folder for the targets that read files.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use playbook_system::run_context::RunContext;

static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    std::env::temp_dir().join(format!("playbook-fuzz-{name}"))
});

/// Empties the folder, and returns it.
pub fn folder() -> &'static Path {
    let _ = fs::remove_dir_all(&*FOLDER);
    fs::create_dir(&*FOLDER).unwrap();
    &FOLDER
}

/// A run whose state is in the emptied folder.
pub fn run() -> RunContext {
    RunContext::new([("XDG_STATE_HOME".into(), folder().into())])
}

pub fn write(path: &Path, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}
