//! Reads the metadata of a wheel or a source distribution, as the form fields of an upload.

use std::io::{Cursor, Read};
use std::path::Path;

use playbook_sdk::{Explain, Result};
use sha2::{Digest, Sha256};

/// The metadata headers whose form fields have different names, as `(header, field)`.
const RENAMED: [(&str, &str); 2] = [("classifier", "classifiers"), ("project_url", "project_urls")];

/// Returns the form fields for the package with the file name `name` and the contents `bytes`.
pub fn fields(name: &str, bytes: &[u8]) -> Result<Vec<(String, String)>> {
    let wheel = name.strip_suffix(".whl");
    let metadata = match wheel {
        Some(_) => from_zip(bytes, ".dist-info/METADATA")?,
        None if bytes.starts_with(b"PK") => from_zip(bytes, "/PKG-INFO")?,
        None => from_tar(bytes)?,
    };
    let mut fields = headers(&metadata.explain("it holds no metadata of a Python package")?);
    let own = [
        (":action", "file_upload"),
        ("protocol_version", "1"),
        ("filetype", if wheel.is_some() { "bdist_wheel" } else { "sdist" }),
        ("pyversion", wheel.and_then(|stem| stem.rsplit('-').nth(2)).unwrap_or("source")),
        ("sha256_digest", &format!("{:x}", Sha256::digest(bytes))),
    ];
    fields.extend(own.map(|(name, value)| (name.into(), value.into())));
    Ok(fields)
}

/// Whether `path` is the package's own metadata. Deeper files belong to vendored packages.
fn is_top_level(path: &str, end: &str) -> bool {
    path.ends_with(end) && Path::new(path.trim_start_matches("./")).iter().count() == 2
}

fn text(mut file: impl Read) -> Result<Option<String>> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(Some(String::from_utf8_lossy(&bytes).replace("\r\n", "\n")))
}

fn from_zip(bytes: &[u8], end: &str) -> Result<Option<String>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes))?;
    let index =
        archive.file_names().position(|name| name.is_ok_and(|name| is_top_level(&name, end)));
    index.map_or(Ok(None), |index| text(archive.by_index(index)?))
}

fn from_tar(bytes: &[u8]) -> Result<Option<String>> {
    for entry in tar::Archive::new(flate2::read::GzDecoder::new(bytes)).entries()? {
        let entry = entry?;
        if is_top_level(&String::from_utf8_lossy(&entry.path_bytes()), "/PKG-INFO") {
            return text(entry);
        }
    }
    Ok(None)
}

/// Parses metadata, which has the format of an email whose body is the description.
fn headers(metadata: &str) -> Vec<(String, String)> {
    let (head, body) = metadata.split_once("\n\n").unwrap_or((metadata, ""));
    let mut fields: Vec<(String, String)> = Vec::new();
    for line in head.lines() {
        if let Some((_, value)) = fields.last_mut().filter(|_| line.starts_with([' ', '\t'])) {
            let unfolded = line.strip_prefix("        ").or(line.strip_prefix("       |"));
            value.extend(["\n", unfolded.unwrap_or(line.trim_start())]);
        } else if let Some((name, value)) = line.split_once(':') {
            let name = name.to_lowercase().replace('-', "_");
            let renamed = RENAMED.iter().find(|(header, _)| *header == name);
            fields.push((renamed.map_or(name, |(_, field)| (*field).into()), value.trim().into()));
        }
    }
    if !body.trim().is_empty() {
        fields.retain(|(name, _)| name != "description");
        fields.push(("description".into(), body.into()));
    }
    fields
}
