//! Which step has delivered which file into a folder of artifacts. Only those files may be
//! replaced.
//!
//! The stored form is `HEADER`, the CRC-32 of the rest, and a list of `Delivery` as postcard.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::DirBuilder;
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use playbook_agent::actions::digest_of_contents;
use playbook_protocol::{Digest, frame};
use playbook_system::folders;
use playbook_system::run_context::RunContext;
use serde::{Deserialize, Serialize};

use super::short_name;

const HEADER: &[u8] = b"playbook deliveries 1\n";

/// What is at a path.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Contents {
    Folder,
    File(Digest),
    Link(OsString),
    /// A socket, a pipe or a device.
    Special,
}

/// The step of a playbook that has made a delivery.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sender {
    /// The playbook's path, with links resolved.
    pub playbook: OsString,
    /// The step's id, or else its label.
    pub step: String,
    pub number: usize,
}

/// What one step has delivered into a folder. All paths are relative to that folder.
#[derive(Default, Serialize, Deserialize)]
pub struct Delivery {
    pub sender: Sender,
    /// The contents that each path may have. There are two while a file is being replaced.
    pub files: BTreeMap<OsString, Vec<Contents>>,
    /// The files of the last success, until a copy of them has been set aside.
    pub last_success: BTreeMap<OsString, Contents>,
}

impl Contents {
    /// Inspects `path`. Returns `None` if nothing is there.
    pub fn of(path: &Path) -> io::Result<Option<Self>> {
        let kind = match fs_err::symlink_metadata(path) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) =>
            {
                return Ok(None);
            }
            metadata => metadata?.file_type(),
        };
        Ok(Some(if kind.is_dir() {
            Self::Folder
        } else if kind.is_symlink() {
            Self::Link(fs_err::read_link(path)?.into())
        } else if kind.is_file() {
            Self::File(digest_of_contents(fs_err::File::open(path)?.file())?.0)
        } else {
            Self::Special
        }))
    }
}

/// The deliveries into `folder`. A damaged record counts as empty, so that no file is replaced.
pub fn read(run: &RunContext, folder: &Path) -> Vec<Delivery> {
    let bytes = record_of(run, folder).and_then(|path| fs::read(path).ok()).unwrap_or_default();
    let parts = bytes.strip_prefix(HEADER).and_then(<[u8]>::split_first_chunk);
    let body = parts.filter(|(sum, body)| crc32fast::hash(body).to_le_bytes() == **sum);
    body.and_then(|(_, body)| frame::from_bytes(body).ok()).unwrap_or_default()
}

pub fn write(run: &RunContext, folder: &Path, deliveries: &[Delivery]) -> io::Result<()> {
    let path = record_of(run, folder).ok_or_else(|| io::Error::other("there is no home folder"))?;
    let records = path.parent().unwrap_or(&path);
    DirBuilder::new().recursive(true).mode(0o700).create(records)?;
    let body = frame::to_bytes(&deliveries)?;
    let mut file = tempfile::NamedTempFile::new_in(records)?;
    file.write_all(&[HEADER, &crc32fast::hash(&body).to_le_bytes(), &body].concat())?;
    Ok(file.persist(path).map(drop)?)
}

fn record_of(run: &RunContext, folder: &Path) -> Option<PathBuf> {
    Some(
        folders::state(run)?
            .join("deliveries")
            .join(short_name(&folder.as_os_str().as_encoded_bytes())),
    )
}
