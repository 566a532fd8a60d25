//! Opens the files that a `read` or `write` grant covers. `std::fs` works on those files too.

use std::fs::File;
use std::path::{Component, Path, PathBuf};

use crate::{Error, Result};

/// Opens a path that the user wrote, for reading. The error names the path.
pub fn open(path: &str) -> Result<File> {
    // An older WASI libc finds `data/a` in a granted folder, but not `./data/a`.
    let plain: PathBuf =
        Path::new(path).components().filter(|part| *part != Component::CurDir).collect();
    File::open(plain).map_err(|error| Error::new(format!("cannot read {path}: {error}")))
}
