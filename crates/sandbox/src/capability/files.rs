//! Single files in a `read` or `write` grant.
//!
//! WASI can only hand folders to a guest. So each file appears as a folder under the file's own
//! name, and a guest's libc turns that name into the path `.` of this folder. The folder is a
//! marker that leads nowhere. The few calls that this module replaces take `.` to the file, and any
//! other call fails, so the file's neighbours stay out of reach.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use wasmtime::StoreContextMut;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi::filesystem::{Descriptor, Dir, WasiFilesystemView};
use wasmtime_wasi::p2::FsResult;
use wasmtime_wasi::p2::bindings::filesystem::preopens;
use wasmtime_wasi::p2::bindings::filesystem::types::{
    DescriptorFlags, ErrorCode, HostDescriptor, OpenFlags, PathFlags,
};
use wasmtime_wasi::{FsPerms, OpenMode};

use super::folders::{open_exactly, path_of};
use super::opening::{self, borrow};
use crate::state::State;

/// The version of WASI that wasmtime links. It must match, or the calls are not replaced.
const WASI: &str = "0.2.12";

type Handle = Resource<Descriptor>;
type Store<'a> = StoreContextMut<'a, State>;
type Reply<T> = wasmtime::Result<(Result<T, ErrorCode>,)>;

/// A granted path that is a file, or that does not exist yet and may become one.
#[derive(Clone)]
pub struct GrantedFile {
    /// The path by which the guest knows the file.
    name: String,
    marker: Dir,
    parent: Dir,
    /// The file's name in `parent`.
    leaf: String,
}

impl GrantedFile {
    /// Grants `path`, in which no symlink is left.
    pub fn new(name: String, path: &Path, perms: FsPerms) -> io::Result<Self> {
        let leaf = path.file_name().and_then(OsStr::to_str);
        let (parent, leaf) = path.parent().zip(leaf).ok_or(ErrorKind::InvalidFilename)?;
        let parent = open_exactly(parent, libc::O_PATH)?;
        let nowhere = File::from(OwnedFd::from(io::pipe()?.0));
        Ok(Self {
            name,
            marker: Dir::new(nowhere, FsPerms::ReadOnly, open_mode(perms), false),
            parent: Dir::new(parent, perms, open_mode(perms), false),
            leaf: leaf.into(),
        })
    }

    fn path(&self) -> PathBuf {
        path_of(&self.parent.dir).join(&self.leaf)
    }

    fn is_writable(&self) -> bool {
        self.parent.perms == FsPerms::ReadWrite
    }

    /// Opens the granted path as a folder. With `creates`, a missing path becomes one.
    fn open_as_folder(&self, creates: bool) -> io::Result<Dir> {
        let path = self.path();
        if creates
            && self.is_writable()
            && let Err(error) = std::fs::create_dir(&path)
            && error.kind() != ErrorKind::AlreadyExists
        {
            return Err(error);
        }
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        let folder = File::options().read(true).custom_flags(flags).open(path)?;
        Ok(Dir::new(folder, self.parent.perms, self.parent.open_mode, false))
    }
}

fn open_mode(perms: FsPerms) -> OpenMode {
    if perms == FsPerms::ReadWrite { OpenMode::all() } else { OpenMode::READ }
}

/// Replaces the calls of wasmtime's file system that must know about granted files.
pub fn add_to_linker(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    linker.allow_shadowing(true);
    linker
        .instance(&format!("wasi:filesystem/preopens@{WASI}"))?
        .func_wrap("get-directories", |mut store: Store<'_>, (): ()| {
            Ok((directories(store.data_mut())?,))
        })?;
    let mut types = linker.instance(&format!("wasi:filesystem/types@{WASI}"))?;
    types.func_wrap_async("[method]descriptor.open-at", |mut store: Store<'_>, arguments| {
        Box::new(async move { reply(open_at(store.data_mut(), arguments).await) })
    })?;
    types.func_wrap_async(
        "[method]descriptor.create-directory-at",
        |mut store: Store<'_>, (folder, path): (Handle, String)| {
            Box::new(async move { reply(create_folder(store.data_mut(), folder, path).await) })
        },
    )?;
    // These two calls differ only in the trait's method, and a libc's `stat` makes both.
    macro_rules! replace_lookup {
        ($name:literal, $method:ident) => {
            types.func_wrap_async(
                $name,
                |mut store: Store<'_>, (folder, flags, path): (Handle, PathFlags, String)| {
                    Box::new(async move {
                        let state = store.data_mut();
                        let answer = match file_at(state, &folder, &path, false) {
                            Ok(Some(file)) => {
                                let parent = state.table.push(Descriptor::Dir(file.parent))?;
                                let flags = PathFlags::empty();
                                let mut view = state.filesystem();
                                let answer = view.$method(borrow(&parent), flags, file.leaf).await;
                                state.table.delete(parent)?;
                                answer
                            }
                            Ok(None) => state.filesystem().$method(folder, flags, path).await,
                            Err(error) => Err(error),
                        };
                        reply(answer)
                    })
                },
            )?;
        };
    }
    replace_lookup!("[method]descriptor.stat-at", stat_at);
    replace_lookup!("[method]descriptor.metadata-hash-at", metadata_hash_at);
    linker.allow_shadowing(false);
    Ok(())
}

fn directories(state: &mut State) -> wasmtime::Result<Vec<(Handle, String)>> {
    let mut all = preopens::Host::get_directories(&mut state.filesystem())?;
    for file in &state.files {
        all.push((state.table.push(Descriptor::Dir(file.marker.clone()))?, file.name.clone()));
    }
    Ok(all)
}

async fn open_at(
    state: &mut State,
    (folder, path_flags, path, how, flags): (Handle, PathFlags, String, OpenFlags, DescriptorFlags),
) -> FsResult<Handle> {
    let needs_folder = how.contains(OpenFlags::DIRECTORY) && path == "."
        || how.contains(OpenFlags::CREATE) && path != ".";
    let Some(file) = file_at(state, &folder, &path, needs_folder)? else {
        return opening::open(state, &folder, path_flags, &path, how, flags).await;
    };
    let parent = state.table.push(Descriptor::Dir(file.parent))?;
    let opened = opening::open(state, &parent, PathFlags::empty(), &file.leaf, how, flags).await;
    state.table.delete(parent)?;
    opened
}

async fn create_folder(state: &mut State, folder: Handle, path: String) -> FsResult<()> {
    file_at(state, &folder, &path, true)?;
    state.filesystem().create_directory_at(folder, path).await
}

/// Returns the granted file that `path` in `folder` stands for. If the guest uses a granted path as
/// a folder instead, `folder` turns into that folder, which `needs_folder` creates if it is missing.
fn file_at(
    state: &mut State,
    folder: &Handle,
    path: &str,
    needs_folder: bool,
) -> FsResult<Option<GrantedFile>> {
    let descriptor = state.table.get_mut(folder)?;
    let Descriptor::Dir(opened) = &*descriptor else { return Ok(None) };
    let Some(file) = state.files.iter().find(|file| Arc::ptr_eq(&file.marker.dir, &opened.dir))
    else {
        return Ok(None);
    };
    if path == "." && !needs_folder {
        return Ok(Some(file.clone()));
    }
    *descriptor = Descriptor::Dir(file.open_as_folder(needs_folder)?);
    Ok(None)
}

fn reply<T>(answer: FsResult<T>) -> Reply<T> {
    match answer {
        Ok(value) => Ok((Ok(value),)),
        Err(error) => Ok((Err(error.downcast()?),)),
    }
}
