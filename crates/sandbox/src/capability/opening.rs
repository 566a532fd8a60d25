//! Opens a guest's file. WASI's own `open-at` takes no mode for a new file, and cannot open one
//! that the system keeps append-only. It also hands every call to another thread, which takes far
//! longer than reading a small file does.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use wasmtime::component::Resource;
use wasmtime_wasi::filesystem::{Descriptor, WasiFilesystemView};
use wasmtime_wasi::p2::FsResult;
use wasmtime_wasi::p2::bindings::filesystem::types::{
    DescriptorFlags, ErrorCode, HostDescriptor, OpenFlags, PathFlags,
};
use wasmtime_wasi::{FsPerms, OpenMode, filesystem};

use super::folders::path_of;
use crate::state::State;

/// Reading a file of this size holds up other tasks no longer than a guest's time slice does.
const MAX_SMALL_BYTES: u64 = 64 << 10;

type Handle = Resource<Descriptor>;

pub async fn open(
    state: &mut State,
    folder: &Handle,
    path_flags: PathFlags,
    path: &str,
    mut how: OpenFlags,
    flags: DescriptorFlags,
) -> FsResult<Handle> {
    if how == OpenFlags::empty()
        && flags == DescriptorFlags::READ
        && let Ok(Descriptor::Dir(parent)) = state.table.get(folder)
        && let Some(file) = open_small(&parent.dir, path)
    {
        let file = filesystem::File::new(file, parent.perms, OpenMode::READ, true);
        return Ok(state.table.push(Descriptor::File(file))?);
    }
    if state.creates_private_files && how.contains(OpenFlags::CREATE) {
        let mut private = File::options();
        private.write(true).create_new(true).mode(0o600);
        // After a failure, WASI opens the file that exists, or reports the cause.
        if open_to_write(state, folder, path, private).await.is_some() {
            how &= !OpenFlags::EXCLUSIVE;
        }
    }
    let opened =
        state.filesystem().open_at(borrow(folder), path_flags, path.into(), how, flags).await;
    let is_not_permitted =
        opened.as_ref().is_err_and(|error| error.downcast_ref() == Some(&ErrorCode::NotPermitted));
    let mut appending = File::options();
    appending.append(true);
    if is_not_permitted
        && flags.contains(DescriptorFlags::WRITE)
        && !how.contains(OpenFlags::TRUNCATE)
        && let Some(file) = open_to_write(state, folder, path, appending).await
    {
        let file = filesystem::File::new(file, FsPerms::ReadWrite, OpenMode::WRITE, false);
        return Ok(state.table.push(Descriptor::File(file))?);
    }
    opened
}

/// Opens `path` for reading, if it is a small regular file that the kernel finds below `folder`
/// without a symlink and without waiting for a disk or a server. WASI handles every other case.
fn open_small(folder: &File, path: &str) -> Option<File> {
    let resolve = ResolveFlag::RESOLVE_BENEATH
        | ResolveFlag::RESOLVE_NO_SYMLINKS
        | ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
    // With `O_PATH`, a named pipe or a device is not opened.
    let how = OpenHow::new().flags(OFlag::O_PATH | OFlag::O_CLOEXEC).resolve(resolve);
    let found = File::from(openat2(folder, path, how).ok()?);
    let metadata = found.metadata().ok()?;
    // The files of `/proc` and `/sys` may make a reader wait, and they take up no blocks.
    if !metadata.is_file() || metadata.blocks() == 0 || metadata.len() > MAX_SMALL_BYTES {
        return None;
    }
    // Opening a file that another process has leased must not wait either.
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path_of(&found)).ok()
}

/// Opens `path` with `options`, if the guest may write there. WASI finds the file's folder, and no
/// link is followed from that, so the path cannot lead out of `folder`.
async fn open_to_write(
    state: &mut State,
    folder: &Handle,
    path: &str,
    mut options: OpenOptions,
) -> Option<File> {
    let (parent, leaf) = if let Some((parent, leaf)) = path.rsplit_once('/') {
        let (how, flags) = (OpenFlags::DIRECTORY, DescriptorFlags::READ);
        let mut view = state.filesystem();
        let found =
            view.open_at(borrow(folder), PathFlags::SYMLINK_FOLLOW, parent.into(), how, flags);
        let found = found.await.ok()?;
        let Descriptor::Dir(parent) = state.table.delete(found).ok()? else { return None };
        (parent, leaf)
    } else {
        let Descriptor::Dir(parent) = state.table.get(folder).ok()? else { return None };
        (parent.clone(), path)
    };
    if parent.perms != FsPerms::ReadWrite {
        return None;
    }
    // The reader of a named pipe may never come.
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options.open(path_of(&parent.dir).join(leaf)).ok()
}

pub fn borrow(handle: &Handle) -> Handle {
    Resource::new_borrow(handle.rep())
}
