//! Compiled plugins and downloaded ones, kept between runs.
//!
//! A compiled entry is native code that runs unchecked. So the folder must be the user's alone, an
//! entry is written atomically by a rename, and an entry is used only if its checksum matches. An
//! entry's bytes are `MAGIC`, the CRC-32 of the rest, the description's length, the description and
//! the plugin. Both numbers are 32 bits, little-endian.

use std::ffi::OsStr;
use std::fs::DirBuilder;
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::{fs, io};

use bytes::Bytes;
use playbook_system::folders;
use playbook_system::run_context::RunContext;

/// The start of every entry. The last byte is the format's version.
const MAGIC: &[u8] = b"playbook-plugin\x01";

/// Past this size, the least recently used entries are removed.
const MAX_BYTES: u64 = 1 << 30;

pub struct Cache {
    folder: PathBuf,
    /// The run that notes the entries in use. `None` for compiled plugins, which suit one machine.
    noting: Option<RunContext>,
}

pub struct Entry {
    /// A compiled plugin's description, or the address of a downloaded plugin.
    pub description: String,
    pub bytes: Bytes,
}

impl Cache {
    /// Opens the cache of downloads, which lies inside the cache of compiled plugins so that the
    /// same protections apply.
    pub fn downloads(run: &RunContext) -> io::Result<Self> {
        let folder = Self::compiled(run)?.folder.join("downloads");
        fs_err::create_dir_all(&folder)?;
        Ok(Self { folder, noting: Some(run.clone()) })
    }

    /// Opens the cache of compiled plugins. Fails unless the folder is the user's alone.
    pub fn compiled(run: &RunContext) -> io::Result<Self> {
        let folder = folders::plugin_cache(run)
            .ok_or_else(|| io::Error::other("there is no home folder"))?;
        let with_path =
            |error: io::Error| io::Error::other(format!("{}: {error}", folder.display()));
        DirBuilder::new().recursive(true).mode(0o700).create(&folder).map_err(with_path)?;
        let metadata = fs::metadata(&folder).map_err(with_path)?;
        if metadata.uid() != nix::unistd::geteuid().as_raw() || metadata.mode() & 0o077 != 0 {
            return Err(with_path(io::Error::other("it must belong to you, with mode 0700")));
        }
        Ok(Self { folder, noting: None })
    }

    pub fn get(&self, key: &str) -> Option<Entry> {
        let bytes = Bytes::from(fs::read(self.path_of(key)).ok()?);
        let (checksum, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        if crc32fast::hash(rest) != u32::from_le_bytes(*checksum) {
            return None;
        }
        let (length, rest) = rest.split_first_chunk()?;
        let (description, plugin) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        Some(Entry {
            description: str::from_utf8(description).ok()?.into(),
            bytes: bytes.slice_ref(plugin),
        })
    }

    pub fn put(&self, key: &str, entry: &Entry) -> io::Result<()> {
        let length =
            u32::try_from(entry.description.len()).map_err(io::Error::other)?.to_le_bytes();
        let parts = [&length, entry.description.as_bytes(), &entry.bytes];
        let mut checksum = crc32fast::Hasher::new();
        for part in parts {
            checksum.update(part);
        }
        let mut file = playbook_system::draft::new_in(&self.folder)?;
        for part in [MAGIC, &checksum.finalize().to_le_bytes()].into_iter().chain(parts) {
            file.write_all(part)?;
        }
        file.persist(self.path_of(key))?;
        self.prune()
    }

    fn path_of(&self, key: &str) -> PathBuf {
        let path = self.folder.join(key);
        if let Some(run) = &self.noting {
            run.add_download(path.clone());
        }
        path
    }

    fn prune(&self) -> io::Result<()> {
        let mut entries: Vec<_> = fs::read_dir(&self.folder)?
            .filter_map(|entry| {
                let entry = entry.ok()?;
                let metadata = entry.metadata().ok()?;
                Some((metadata.atime().max(metadata.mtime()), metadata.len(), entry.path()))
            })
            .collect();
        entries.sort();
        let mut kept = 0;
        for (_, size, path) in entries.iter().rev() {
            kept += size;
            if kept > MAX_BYTES {
                // Another run may have removed the entry already.
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Warns if `written` failed. A cache that cannot be written costs time, but is no error.
    pub fn warn_once(written: io::Result<()>, run: &RunContext) {
        if let Err(error) = written
            && run.is_first_warning("plugin cache")
        {
            tracing::warn!("Plugins are compiled on every run, for want of a cache: {error}");
        }
    }
}

/// Adds the `file` that another machine's cache of downloads has under `name`.
pub fn adopt_download(name: &OsStr, file: &[u8], run: &RunContext) -> io::Result<()> {
    let folder = Cache::downloads(run)?.folder;
    let mut draft = playbook_system::draft::new_in(&folder)?;
    draft.write_all(file)?;
    Ok(draft.persist(folder.join(name)).map(drop)?)
}
