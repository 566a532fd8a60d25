//! Reads files and programs' output up to a limit. A path may lead to a device that never ends, or
//! to a pipe that never starts.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::process::Output;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Child;

/// The limit on another tool's settings, credentials and certificates.
pub const MAX_SETTINGS_BYTES: u64 = 16 << 20;

/// Opens a regular file, and refuses anything else.
pub fn open(path: &Path) -> io::Result<(File, Metadata)> {
    let (file, metadata) = open_at_once(path)?;
    if metadata.is_file() { Ok((file, metadata)) } else { Err(not_regular()) }
}

/// Reads a regular file of at most `limit` bytes. An error does not name the file.
pub fn read_regular(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let (file, metadata) = open(path)?;
    read_open(file, &metadata, limit)
}

/// Like `read_regular`, but also reads a device, or a pipe that has a writer, such as `<(command)`.
pub fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let (file, metadata) = open_at_once(path)?;
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    let bytes = read_open(file, &metadata, limit)?;
    if bytes.is_empty() && metadata.file_type().is_fifo() {
        return Err(io::Error::other("it is a pipe that nothing writes to"));
    }
    Ok(bytes)
}

/// Reads another tool's settings, credentials or certificates. An error names the file.
pub fn read_settings(path: impl AsRef<Path>) -> io::Result<String> {
    let path = path.as_ref();
    let text = read(path, MAX_SETTINGS_BYTES)
        .and_then(|bytes| String::from_utf8(bytes).map_err(io::Error::other));
    text.map_err(|error| cannot_read(path, &error))
}

/// Adds `path` to an error of this module's functions.
pub fn cannot_read(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()))
}

/// Fails if `path` is a pipe, for a file that is read more than once. The error names the file.
pub fn refuse_pipe(path: &Path) -> io::Result<()> {
    if path.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo()) {
        return Err(cannot_read(path, &not_regular()));
    }
    Ok(())
}

/// Waits for `child`, and collects at most `limit` bytes of each of its piped streams. Past that
/// limit the child is dropped, and the error has the kind `FileTooLarge`.
pub async fn output(mut child: Child, limit: u64) -> io::Result<Output> {
    let (stdout, stderr) =
        tokio::try_join!(collect(child.stdout.take(), limit), collect(child.stderr.take(), limit))?;
    Ok(Output { status: child.wait().await?, stdout, stderr })
}

/// Fails if `size` is over `limit`, which is a whole number of MiB.
pub fn check_size(size: u64, limit: u64) -> io::Result<()> {
    if size > limit {
        let message = format!("it is over the limit of {} MiB", limit >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(())
}

async fn collect(stream: Option<impl AsyncRead + Unpin>, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(stream) = stream {
        stream.take(limit + 1).read_to_end(&mut bytes).await?;
    }
    check_size(bytes.len() as u64, limit).map(|()| bytes)
}

fn open_at_once(path: &Path) -> io::Result<(File, Metadata)> {
    // Without this flag, opening a pipe would wait for a writer.
    let file = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    let metadata = file.metadata()?;
    Ok((file, metadata))
}

fn read_open(file: File, metadata: &Metadata, limit: u64) -> io::Result<Vec<u8>> {
    check_size(metadata.len(), limit)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(metadata.len().try_into().unwrap_or(0))?;
    file.take(limit + 1).read_to_end(&mut bytes)?;
    check_size(bytes.len() as u64, limit).map(|()| bytes)
}

fn not_regular() -> io::Error {
    io::Error::other("it is not a regular file")
}
