//! The `read` and `write` capabilities: folders, each under the name that it was granted by. WASI
//! keeps a guest inside the folders, and this module makes sure that they are the intended ones.

use std::io;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use playbook_format::paths::{expand_home, resolve, trace};
use playbook_protocol::{Failure, Fault, Grant};
use wasmtime_wasi::{FsPerms, WasiCtxBuilder};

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

/// Opens the granted folders for the guest, and creates a missing `write` folder. Returns the names
/// of the `read` folders that do not exist.
pub fn open<'a>(grant: &'a Grant, wasi: &mut WasiCtxBuilder) -> Result<Vec<&'a str>, Failure> {
    let mut missing = Vec::new();
    let writable: Vec<_> = (grant.write.iter())
        .map(|name| Ok((name, granted_folder(grant, name)?)))
        .collect::<Result<_, Failure>>()?;
    let readable = grant.read.iter().map(|name| Ok((name, granted_folder(grant, name)?)));
    for folder in writable.iter().cloned().map(Ok::<_, Failure>).chain(readable) {
        let (name, path) = folder?;
        // A guest's libc takes the longest name that fits, so a folder inside a writable one
        // must not come out as read-only.
        let may_write = writable.iter().any(|(_, outer)| path.starts_with(outer));
        if grant.write.contains(name) && !path.exists() {
            std::fs::create_dir_all(&path).map_err(|error| open_failure(name, &error))?;
        }
        match preopen(wasi, name, &path, may_write) {
            Err(error) if error.kind() == ErrorKind::NotFound => missing.push(name.as_str()),
            other => other.map_err(|error| open_failure(name, &error))?,
        }
    }
    Ok(missing)
}

fn preopen(wasi: &mut WasiCtxBuilder, name: &str, path: &Path, writable: bool) -> io::Result<()> {
    let folder = std::fs::File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
    let opened = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
    if opened.read_link()? != path {
        return Err(io::Error::other("it was replaced by a link just now"));
    }
    // A guest's libc compares names as text, and drops a leading `./` from the path that it opens.
    let name: PathBuf = Path::new(name).components().collect();
    let name =
        name.strip_prefix(".").ok().filter(|rest| *rest != "").unwrap_or(&name).to_string_lossy();
    let permissions = if writable { FsPerms::ReadWrite } else { FsPerms::ReadOnly };
    wasi.preopened_dir(opened, name, permissions).map(drop).map_err(io::Error::other)
}

fn open_failure(name: &str, error: &io::Error) -> Failure {
    let message = format!("cannot be given the folder {name}: {error}");
    match error.kind() {
        ErrorKind::NotADirectory => {
            Failure::invalid(message).hint("`read` and `write` take folders: name the file's")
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
