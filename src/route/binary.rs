//! This very binary, with the loader and libraries that it runs on. Together they run in any
//! image of the same architecture, an empty one too.

use std::ffi::{CStr, OsStr, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use playbook_wire::{Failure, Mount};

use super::OWN_FOLDER;
use super::mounts::bind;

pub struct Binary {
    pub mounts: Vec<Mount>,
    /// Starts the binary inside the container.
    pub command: Vec<String>,
}

impl Binary {
    /// Call this before anything makes libc load more libraries, such as a user lookup.
    pub fn locate() -> Result<Self, Failure> {
        let program = format!("{OWN_FOLDER}/playbook");
        let mut mounts = vec![mount(&executable()?, &program)?];
        let mut command = vec![program];
        for library in loaded_libraries() {
            // By the name that it was asked for, which is often a symlink.
            let name = library.file_name().unwrap_or_default().to_string_lossy();
            let target = format!("{OWN_FOLDER}/{name}");
            if mounts.iter().all(|mount| mount.target != target) {
                mounts.push(mount(&library, &target)?);
            }
            if name.starts_with("ld-") || name.starts_with("ld64.") {
                command.splice(..0, [target, "--library-path".into(), OWN_FOLDER.into()]);
            }
        }
        Ok(Self { mounts, command })
    }
}

fn mount(file: &Path, target: &str) -> Result<Mount, Failure> {
    let source = fs_err::canonicalize(file).map_err(|error| {
        Failure::system(format!("cannot bring playbook into the container: {error}"))
            .hint("if playbook was replaced during this run, run it again")
    })?;
    bind(&source, target, false)
}

/// The file that holds this code. Under an explicit loader, `/proc/self/exe` is the loader.
fn executable() -> Result<PathBuf, Failure> {
    let address = executable as *const () as usize;
    let maps = fs_err::read("/proc/self/maps")?;
    let holder = maps.split(|&byte| byte == b'\n').find_map(|line| {
        let range = line.split(|&byte| byte == b' ').next()?;
        let (start, end) = str::from_utf8(range).ok()?.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        let path = &line[line.iter().position(|&byte| byte == b'/')?..];
        range.contains(&address).then(|| OsStr::from_bytes(path).into())
    });
    holder.ok_or_else(|| Failure::system("cannot find playbook's own binary in /proc/self/maps"))
}

fn loaded_libraries() -> Vec<PathBuf> {
    unsafe extern "C" fn visit(
        object: *mut libc::dl_phdr_info,
        _: usize,
        found: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid object with a C string for a name, and `found` is
        // the vector below.
        let (name, found) =
            unsafe { (CStr::from_ptr((*object).dlpi_name), &mut *found.cast::<Vec<PathBuf>>()) };
        found.push(OsStr::from_bytes(name.to_bytes()).into());
        0
    }

    let mut found: Vec<PathBuf> = Vec::new();
    // SAFETY: `visit` has the signature asked for, and `found` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut found).cast()) };
    // The first is the program itself, and the kernel's vDSO has a name but no folder.
    let is_file = |path: &PathBuf| path.components().count() > 1;
    found.into_iter().skip(1).filter(is_file).collect()
}
