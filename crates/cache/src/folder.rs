//! A cache in a folder. What is made in the folder gets the folder's own permissions, whatever the
//! umask, so that all who may write to the folder can share it.

use std::fs::Permissions;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use fs_err as fs;
use playbook_net::bucket::Listed;

use crate::{blocking, layout};

#[derive(Clone)]
pub struct Folder(pub PathBuf);

impl Folder {
    pub async fn get(&self, name: &str, limit: u64) -> io::Result<Option<Vec<u8>>> {
        let (folder, own_name) = (self.clone(), name.to_owned());
        let size = blocking(move || folder.size(&own_name)).await??;
        let Some(size) = size.filter(|size| *size <= limit) else { return Ok(None) };
        // The allocator would keep a large buffer for each thread that has asked for one.
        let mut bytes = Vec::with_capacity(size.try_into().unwrap_or(0));
        let path = self.0.join(name);
        let read = move || fs::File::open(path)?.take(size).read_to_end(&mut bytes).map(|_| bytes);
        if_present(blocking(read).await?)
    }

    pub fn size(&self, name: &str) -> io::Result<Option<u64>> {
        let metadata = if_present(fs::metadata(self.0.join(name)))?;
        Ok(metadata.filter(std::fs::Metadata::is_file).map(|file| file.len()))
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        fs::create_dir_all(&self.0)?;
        // The sticky bit would keep users from mending and pruning each other's objects.
        let mode = fs::metadata(&self.0)?.permissions().mode() & 0o2777;
        let drafts = self.0.join(layout::DRAFTS);
        create_folders(&drafts, mode)?;
        let mut draft = playbook_system::draft::new_in(&drafts)?;
        draft.write_all(bytes)?;
        // A file system without modes refuses this, and has no use for it.
        let _ = draft.as_file().set_permissions(Permissions::from_mode(mode & 0o666));
        let path = self.0.join(name);
        let place = || {
            create_folders(path.parent().unwrap_or(&self.0), mode)?;
            fs::rename(draft.path(), &path)
        };
        // Pruning may remove an empty folder between the two calls.
        if_present(place())?.map_or_else(place, Ok)?;
        draft.disable_cleanup(true);
        Ok(())
    }

    pub fn list(&self, name: &str) -> io::Result<Vec<Listed>> {
        let mut listed = Vec::new();
        let mut pending = vec![name.to_owned()];
        while let Some(folder) = pending.pop() {
            for entry in if_present(fs::read_dir(self.0.join(&folder)))?.into_iter().flatten() {
                let entry = entry?;
                let name = format!("{folder}/{}", entry.file_name().display());
                match if_present(entry.metadata())? {
                    Some(inner) if inner.is_dir() => pending.push(name),
                    Some(file) => {
                        listed.push(Listed { name, size: file.len(), modified: file.modified()? });
                    }
                    None => {}
                }
            }
        }
        Ok(listed)
    }

    pub fn delete(&self, name: &str) -> io::Result<()> {
        if_present(fs::remove_file(self.0.join(name)))?;
        // The folders at the top stay, and any other goes once it is empty.
        let above = Path::new(name).ancestors().skip(1);
        let mut inner = above.take_while(|folder| folder.iter().count() > 2);
        let _ = inner.try_for_each(|folder| std::fs::remove_dir(self.0.join(folder)));
        Ok(())
    }
}

fn create_folders(path: &Path, mode: u32) -> io::Result<()> {
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.is_dir()).collect();
    for folder in missing.into_iter().rev() {
        match fs::create_dir(folder) {
            Ok(()) => drop(fs::set_permissions(folder, Permissions::from_mode(mode))),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// NFS calls a file stale that another machine has removed or replaced.
fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    let gone = [ErrorKind::NotFound, ErrorKind::StaleNetworkFileHandle];
    match outcome {
        Err(error) if gone.contains(&error.kind()) => Ok(None),
        other => other.map(Some),
    }
}
