//! The `read` and `write` capabilities: folders and files, each under the name that it was granted
//! by. WASI keeps a guest inside the folders, and this module makes sure that they are the intended
//! ones.

use std::fs::File;
use std::io;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use playbook_format::paths::{expand_home, resolve, trace};
use playbook_protocol::{Failure, Fault, Grant};
use wasmtime_wasi::{FsPerms, WasiCtxBuilder};

use super::files::GrantedFile;

/// Resolves an item of `read` or `write` as the file system stands. Errors complete "the plugin
/// ...".
pub fn granted_folder(grant: &Grant, name: &str) -> Result<PathBuf, Failure> {
    let traced = trace(&grant.base.join(expand_home(name)));
    for (link, target) in &traced.links {
        let own = grant.write.iter().map(|name| grant.base.join(expand_home(name)));
        let mut exposed = own.chain(grant.exposed.iter().cloned()).map(|folder| resolve(&folder));
        if let Some(folder) =
            exposed.find(|folder| link.starts_with(folder) && !target.starts_with(folder))
        {
            let link = link.display();
            let folder = folder.display();
            let message = format!(
                "cannot be given {name}: the link {link} leads out of {folder}, \
                 where a plugin could have made it"
            );
            return Err(Failure::new(Fault::Refused, message)
                .hint(format!("if you mean {}, grant it by that path", target.display())));
        }
    }
    Ok(traced.path)
}

/// What a grant's paths come to, beside the folders that WASI holds.
#[derive(Default)]
pub struct Opened<'a> {
    pub files: Vec<GrantedFile>,
    /// The items of `read` that do not exist.
    pub missing: Vec<&'a str>,
}

/// Opens the granted paths for the guest, and creates a missing `write` folder.
pub fn open<'a>(grant: &'a Grant, wasi: &mut WasiCtxBuilder) -> Result<Opened<'a>, Failure> {
    let mut opened = Opened::default();
    let writable: Vec<_> = (grant.write.iter())
        .map(|name| Ok((name, granted_folder(grant, name)?)))
        .collect::<Result<_, Failure>>()?;
    let readable = grant.read.iter().map(|name| Ok((name, granted_folder(grant, name)?)));
    for item in writable.iter().cloned().map(Ok::<_, Failure>).chain(readable) {
        let (name, path) = item?;
        let failed = |error: io::Error| open_failure(name, &error);
        // A guest's libc takes the longest name that fits, so a folder inside a writable one
        // must not come out as read-only.
        let may_write = writable.iter().any(|(_, outer)| path.starts_with(outer));
        let perms = if may_write { FsPerms::ReadWrite } else { FsPerms::ReadOnly };
        let is_new = grant.write.contains(name) && !path.exists();
        // Whether a new `results.v2` is a file or a folder shows only when the guest uses it.
        let may_be_file = !name.ends_with('/')
            && if is_new { has_dot(&path) } else { path.exists() && !path.is_dir() };
        if is_new {
            let folder = path.parent().filter(|_| may_be_file).unwrap_or(&path);
            std::fs::create_dir_all(folder).map_err(failed)?;
        }
        if !may_be_file {
            match preopen(wasi, name, &path, perms) {
                Err(error) if error.kind() == ErrorKind::NotFound => opened.missing.push(name),
                other => other.map_err(failed)?,
            }
        } else if !is_in_writable_folder(name, &path, &writable) {
            opened.files.push(GrantedFile::new(guest_name(name), &path, perms).map_err(failed)?);
        }
    }
    Ok(opened)
}

fn has_dot(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'.'))
}

/// Whether the guest finds the file `name` through a `write` folder, which lets it also rename and
/// remove the file.
fn is_in_writable_folder(name: &str, path: &Path, writable: &[(&String, PathBuf)]) -> bool {
    writable.iter().any(|(outer_name, outer)| {
        let inside = path.strip_prefix(outer).ok().filter(|inside| *inside != "");
        inside.is_some_and(|inside| {
            guest_name(&format!("{outer_name}/{}", inside.display())) == guest_name(name)
        })
    })
}

/// A guest's libc compares names as text, and drops a leading `./` from the path that it opens.
fn guest_name(name: &str) -> String {
    let name: PathBuf = Path::new(name).components().collect();
    name.strip_prefix(".").ok().filter(|rest| *rest != "").unwrap_or(&name).to_string_lossy().into()
}

fn preopen(wasi: &mut WasiCtxBuilder, name: &str, path: &Path, perms: FsPerms) -> io::Result<()> {
    let folder = open_exactly(path, 0)?;
    wasi.preopened_dir(path_of(&folder), guest_name(name), perms)
        .map(drop)
        .map_err(io::Error::other)
}

/// Opens the folder at `path`, and fails if a symlink has been followed on the way.
pub(super) fn open_exactly(path: &Path, flags: libc::c_int) -> io::Result<File> {
    let folder = File::options().read(true).custom_flags(libc::O_DIRECTORY | flags).open(path)?;
    if path_of(&folder).read_link()? != path {
        return Err(io::Error::other("it was replaced by a link just now"));
    }
    Ok(folder)
}

/// A path that leads to `file`, wherever it has been moved.
pub(super) fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn open_failure(name: &str, error: &io::Error) -> Failure {
    let message = format!("cannot be given {name}: {error}");
    match error.kind() {
        ErrorKind::NotADirectory => {
            Failure::invalid(message).hint("a file's name takes no `/` after it")
        }
        ErrorKind::ReadOnlyFilesystem => Failure::step(message)
            .hint("in a container, make it writable with `workspace` or a `:rw` volume"),
        _ => Failure::step(message),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_link_is_trusted_unless_a_plugin_could_have_made_it() {
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        fs::create_dir_all(base.join("out/real")).unwrap();
        symlink("..", base.join("out/up")).unwrap();
        symlink("real", base.join("out/near")).unwrap();
        symlink("out/up", base.join("via")).unwrap();

        let mut grant = Grant { base: base.clone(), ..Grant::default() };
        assert_eq!(granted_folder(&grant, "out/up").unwrap(), base);
        grant.exposed.push(base.join("out"));
        assert_eq!(granted_folder(&grant, "out/near").unwrap(), base.join("out/real"));
        for name in ["out/up", "out/up/x", "via"] {
            assert_eq!(granted_folder(&grant, name).unwrap_err().fault, Fault::Refused);
        }
    }
}
