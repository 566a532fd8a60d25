//! Which step has delivered which file into a folder of artifacts. Only those files may be
//! replaced.
//!
//! The stored form is `HEADER`, the CRC-32 of the rest, and a list of `Delivery` as postcard.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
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

use super::{Salt, short_name};

const HEADER: &[u8] = b"playbook deliveries 1\n";
const FOLDER: &str = "deliveries";

/// This byte, which no path has, and a salted digest stand in for a path that holds a secret.
const STAND_IN: &str = "\0";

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

impl Delivery {
    fn with_paths(&self, change: &dyn Fn(&OsString) -> Option<OsString>) -> Self {
        fn changed<T: Clone>(
            files: &BTreeMap<OsString, T>,
            change: &dyn Fn(&OsString) -> Option<OsString>,
        ) -> BTreeMap<OsString, T> {
            files.iter().filter_map(|(path, value)| Some((change(path)?, value.clone()))).collect()
        }
        Self {
            sender: self.sender.clone(),
            files: changed(&self.files, change),
            last_success: changed(&self.last_success, change),
        }
    }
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
    let stored: Vec<Delivery> =
        body.and_then(|(_, body)| frame::from_bytes(body).ok()).unwrap_or_default();
    let is_stand_in = |path: &OsString| path.as_encoded_bytes().starts_with(STAND_IN.as_bytes());
    if !stored.iter().flat_map(|it| it.files.keys().chain(it.last_success.keys())).any(is_stand_in)
    {
        return stored;
    }
    // The folder still has the names, also when the secret has changed or is not known yet.
    let salt = Salt::of(run);
    let mut originals = HashMap::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(inner) = pending.pop() {
        for entry in fs::read_dir(folder.join(&inner)).into_iter().flatten().flatten() {
            let path = inner.join(entry.file_name());
            pending.extend(entry.file_type().is_ok_and(|kind| kind.is_dir()).then(|| path.clone()));
            originals.insert(stand_in(path.as_os_str(), &salt), path.into_os_string());
        }
    }
    let original =
        |path: &OsString| if is_stand_in(path) { originals.get(path) } else { Some(path) }.cloned();
    stored.iter().map(|delivery| delivery.with_paths(&original)).collect()
}

fn stand_in(path: &OsStr, salt: &Salt) -> OsString {
    format!("{STAND_IN}{}", salt.digest(path.as_encoded_bytes())).into()
}

pub fn write(run: &RunContext, folder: &Path, deliveries: &[Delivery]) -> io::Result<()> {
    let path = record_of(run, folder).ok_or_else(|| io::Error::other("there is no home folder"))?;
    let records = path.parent().unwrap_or(&path);
    DirBuilder::new().recursive(true).mode(0o700).create(records)?;
    let salt = Salt::of(run);
    let stored = |path: &OsString| {
        let is_plain = run.mask().find_in(&path.to_string_lossy()).is_empty();
        Some(if is_plain { path.clone() } else { stand_in(path, &salt) })
    };
    let deliveries: Vec<_> = deliveries.iter().map(|it| it.with_paths(&stored)).collect();
    let body = frame::to_bytes(&deliveries)?;
    let mut file = playbook_system::draft::new_in(records)?;
    file.write_all(&[HEADER, &crc32fast::hash(&body).to_le_bytes(), &body].concat())?;
    Ok(file.persist(path).map(drop)?)
}

/// Removes the records that killed runs have left half written.
pub fn remove_abandoned(run: &RunContext) {
    if let Some(state) = folders::state(run) {
        playbook_system::draft::clear_once(&state.join(FOLDER));
    }
}

fn record_of(run: &RunContext, folder: &Path) -> Option<PathBuf> {
    Some(folders::state(run)?.join(FOLDER).join(short_name(&folder.as_os_str().as_encoded_bytes())))
}
