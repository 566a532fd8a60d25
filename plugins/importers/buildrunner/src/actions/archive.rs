//! Packs a folder of artifacts into a tar or zip archive.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{Datelike, Timelike};
use lzma_rust2::{LzipOptions, LzipWriter, LzmaOptions, LzmaWriter, XzOptions, XzWriter};
use playbook_sdk::Result;
use playbook_sdk::schemars::{self, JsonSchema};
use serde::{Deserialize, Serialize};
use zip::write::{SimpleFileOptions, ZipWriter};

/// The compression level for LZMA. The default, 6, takes a third of a plugin's memory, and is
/// several times slower.
const LZMA_PRESET: u32 = 3;

/// The `archive` options of an artifact.
#[derive(Default, Deserialize, PartialEq, Serialize, JsonSchema)]
#[serde(default)]
pub struct Archive {
    /// The archive's file name without its suffix, which also names the top folder in the archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub suffix: Option<String>,
    pub packing: Packing,
}

/// An archive's format. All but `Zip` are tar archives, which differ in their compression.
#[derive(Clone, Copy, Default, Deserialize, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Packing {
    Tar,
    #[default]
    Gz,
    Bz2,
    Xz,
    Lzma,
    Lzip,
    Zip,
}

/// A file, folder or link to put into an archive.
pub struct Member {
    pub path: PathBuf,
    /// The member's path in the archive.
    pub name: PathBuf,
    pub mode: u32,
}

impl Archive {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub fn suffix(&self) -> &str {
        self.suffix.as_deref().unwrap_or(".tar.gz")
    }
}

impl Packing {
    /// Chooses the format of a tar archive. As with `tar`, the suffix decides if `compression` is
    /// unknown. Returns `None` for a compression that the plugin does not support.
    pub fn of_tar(compression: &str, suffix: &str) -> Option<Self> {
        let known = |word| match word {
            "gz" | "tgz" => Some(Some(Self::Gz)),
            "bz2" | "tbz" | "tbz2" => Some(Some(Self::Bz2)),
            "xz" | "txz" => Some(Some(Self::Xz)),
            "lzma" | "tlz" => Some(Some(Self::Lzma)),
            "lzip" | "lz" => Some(Some(Self::Lzip)),
            "lzop" | "lzo" | "z" | "Z" | "zst" | "tzst" => Some(None),
            _ => None,
        };
        known(compression).or_else(|| known(suffix.rsplit('.').next()?)).unwrap_or(Some(Self::Tar))
    }

    pub fn write(self, members: &[Member], path: &Path) -> Result<()> {
        let file = BufWriter::new(File::create(path)?);
        let mut file = match self {
            Self::Tar => tar(members, file)?,
            Self::Gz => {
                tar(members, flate2::write::GzEncoder::new(file, flate2::Compression::default()))?
                    .finish()?
            }
            Self::Bz2 => {
                tar(members, bzip2::write::BzEncoder::new(file, bzip2::Compression::best()))?
                    .finish()?
            }
            Self::Xz => {
                tar(members, XzWriter::new(file, XzOptions::with_preset(LZMA_PRESET))?)?.finish()?
            }
            Self::Lzma => tar(
                members,
                LzmaWriter::new_use_header(file, &LzmaOptions::with_preset(LZMA_PRESET), None)?,
            )?
            .finish()?,
            Self::Lzip => {
                tar(members, LzipWriter::new(file, LzipOptions::with_preset(LZMA_PRESET)))?
                    .finish()?
            }
            Self::Zip => zip(members, file)?,
        };
        Ok(file.flush()?)
    }
}

/// The current time in seconds since the epoch. Members get this time, since artifacts lose their
/// own when they are downloaded.
fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

fn tar<W: Write>(members: &[Member], output: W) -> io::Result<W> {
    let mut archive = tar::Builder::new(output);
    let time = now();
    for Member { path, name, mode } in members {
        let metadata = fs::symlink_metadata(path)?;
        let mut header = tar::Header::new_gnu();
        header.set_mode(*mode);
        header.set_mtime(time);
        header.set_uid(0);
        header.set_gid(0);
        header.set_size(if metadata.is_file() { metadata.len() } else { 0 });
        if metadata.is_symlink() {
            header.set_entry_type(tar::EntryType::Symlink);
            archive.append_link(&mut header, name, fs::read_link(path)?)?;
        } else if metadata.is_dir() {
            header.set_entry_type(tar::EntryType::Directory);
            archive.append_data(&mut header, name.join(""), io::empty())?;
        } else {
            header.set_entry_type(tar::EntryType::Regular);
            archive.append_data(&mut header, name, File::open(path)?)?;
        }
    }
    archive.into_inner()
}

fn zip(members: &[Member], output: BufWriter<File>) -> Result<BufWriter<File>> {
    let defaults = SimpleFileOptions::default().last_modified_time(zip_time().unwrap_or_default());
    let mut archive = ZipWriter::new(output);
    for Member { path, name, mode } in members {
        let metadata = fs::symlink_metadata(path)?;
        let name = name.display().to_string();
        let options =
            defaults.unix_permissions(*mode).large_file(metadata.len() >= u32::MAX.into());
        if metadata.is_symlink() {
            archive.add_symlink(name, fs::read_link(path)?.display(), options)?;
        } else if metadata.is_dir() {
            archive.add_directory(name, options)?;
        } else {
            archive.start_file(name, options)?;
            io::copy(&mut File::open(path)?, &mut archive)?;
        }
    }
    Ok(archive.finish()?)
}

fn zip_time() -> Option<zip::DateTime> {
    let time = chrono::DateTime::from_timestamp(now().cast_signed(), 0)?;
    let [month, day, hour, minute, second] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()]
            .map(|part| u8::try_from(part).unwrap_or_default());
    zip::DateTime::from_date_and_time(
        time.year().try_into().ok()?,
        month,
        day,
        hour,
        minute,
        second,
    )
    .ok()
}
