//! Streams a request's body from a file, and a response's body to one.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use playbook_sdk::http::{Request, StreamedResponse};
use playbook_sdk::{Error, Explain, Result, fs};

const CHUNK: usize = 64 << 10;

pub fn upload(request: &Request, path: &str) -> Result<StreamedResponse> {
    let file = fs::open(path)?;
    let metadata = file.metadata().explain(format!("cannot read {path}"))?;
    if metadata.is_dir() {
        return Err(Error::new(format!("{path} is a folder")).hint("`body_file` takes one file"));
    }
    request.upload(file, metadata.is_file().then_some(metadata.len()))
}

/// Writes `body` to `path`, and returns its size. A download that breaks off leaves an earlier file
/// as it was, unless the grant names that file alone and so allows no other beside it.
pub fn download(body: &mut impl Read, path: &str) -> Result<u64> {
    let cannot_write = format!("cannot write {path}");
    // An older WASI libc finds `data/a` in a granted folder, but not `./data/a`.
    let path: PathBuf =
        Path::new(path).components().filter(|part| *part != Component::CurDir).collect();
    // If a folder cannot be made, creating the file says why.
    let _ = path.parent().map(std::fs::create_dir_all);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    let partial = path.with_file_name(format!(".download-{now}"));
    let Ok(file) = File::create_new(&partial) else {
        return copy(body, File::create(&path).explain(&cannot_write)?, &cannot_write);
    };
    let size = copy(body, file, &cannot_write)
        .and_then(|size| std::fs::rename(&partial, &path).map(|()| size).explain(&cannot_write));
    if size.is_err() {
        let _ = std::fs::remove_file(&partial);
    }
    size
}

/// Like `io::copy`, but in larger pieces, and an error says which side has failed.
fn copy(body: &mut impl Read, mut file: File, cannot_write: &str) -> Result<u64> {
    let mut body = BufReader::with_capacity(CHUNK, body);
    let mut size = 0;
    loop {
        let piece = body.fill_buf().map_err(|error| Error::from(error).hint("try again"))?;
        let count = piece.len();
        if count == 0 {
            return Ok(size);
        }
        file.write_all(piece).explain(cannot_write)?;
        body.consume(count);
        size += count as u64;
    }
}
