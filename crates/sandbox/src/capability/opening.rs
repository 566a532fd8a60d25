//! Opens a guest's file. WASI's own `open-at` takes no mode for a new file, and cannot open one
//! that the system keeps append-only.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;

use wasmtime::component::Resource;
use wasmtime_wasi::filesystem::{Descriptor, WasiFilesystemView};
use wasmtime_wasi::p2::FsResult;
use wasmtime_wasi::p2::bindings::filesystem::types::{
    DescriptorFlags, ErrorCode, HostDescriptor, OpenFlags, PathFlags,
};
use wasmtime_wasi::{FsPerms, OpenMode, filesystem};

use super::folders::path_of;
use crate::state::State;

type Handle = Resource<Descriptor>;

pub async fn open(
    state: &mut State,
    folder: &Handle,
    path_flags: PathFlags,
    path: &str,
    mut how: OpenFlags,
    flags: DescriptorFlags,
) -> FsResult<Handle> {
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
