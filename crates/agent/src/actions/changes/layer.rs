//! Writes changes as the archive of an image's layer.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io;
use std::io::{BufWriter, Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use bytes::Bytes;
use nix::sys::stat::{major, minor};
use playbook_protocol::{JobEvent, Stream};
use playbook_system::channel::JobLink;
use tar::{Builder, EntryType, Header};

use super::Changes;

const CHUNK: usize = 256 << 10;

/// The one extended attribute that every engine keeps in an image.
const CAPABILITIES: &str = "security.capability";

/// Sends the archive as the job's stdout. Call this on a thread that may block.
pub fn send(changes: &Changes, link: JobLink) -> io::Result<()> {
    let mut archive = Builder::new(BufWriter::with_capacity(CHUNK, Stdout(link)));
    let mut first_names = HashMap::new();
    for path in &changes.written {
        let name = path.strip_prefix("/").unwrap_or(path);
        let file = fs_err::symlink_metadata(path)?;
        if file.file_type().is_socket() {
            continue;
        }
        if file.mtime() < 0 {
            return Err(io::Error::other(format!("{} is dated before 1970", path.display())));
        }
        let mut header = Header::new_gnu();
        header.set_metadata(&file);
        header.set_mode(file.mode() & 0o7777);
        let first = if !file.is_dir() && file.nlink() > 1 {
            *first_names.entry(file.ino()).or_insert(name)
        } else {
            name
        };
        if first != name {
            header.set_entry_type(EntryType::Link);
            header.set_size(0);
            archive.append_link(&mut header, name, first)?;
        } else if file.is_symlink() {
            archive.append_link(&mut header, name, fs_err::read_link(path)?)?;
        } else if file.is_file() {
            if let Some(value) = capabilities(path) {
                archive
                    .append_pax_extensions([("SCHILY.xattr.security.capability", &value[..])])?;
            }
            archive.append_data(&mut header, name, fs_err::File::open(path)?.take(file.len()))?;
        } else {
            header.set_device_major(major(file.rdev()).try_into().unwrap_or(0))?;
            header.set_device_minor(minor(file.rdev()).try_into().unwrap_or(0))?;
            archive.append_data(&mut header, name, io::empty())?;
        }
    }
    for path in &changes.removed {
        let mut whiteout = OsString::from(".wh.");
        whiteout.push(path.file_name().unwrap_or_default());
        let mut header = Header::new_gnu();
        header.set_mode(0o600);
        header.set_size(0);
        header.set_uid(0);
        header.set_gid(0);
        archive.append_data(
            &mut header,
            path.strip_prefix("/").unwrap_or(path).with_file_name(whiteout),
            io::empty(),
        )?;
    }
    archive.into_inner()?.flush()
}

fn capabilities(path: &Path) -> Option<Vec<u8>> {
    let mut value = [0_u8; 64];
    let length = rustix::fs::lgetxattr(path, CAPABILITIES, &mut value).ok()?;
    Some(value[..length].into())
}

/// A blocking writer that emits its bytes as the job's stdout.
struct Stdout(JobLink);

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.signal().is_some() {
            return Err(io::Error::other("it was stopped"));
        }
        tokio::runtime::Handle::current().block_on(self.0.room());
        self.0.emit(JobEvent::Output(Stream::Stdout, Bytes::copy_from_slice(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
