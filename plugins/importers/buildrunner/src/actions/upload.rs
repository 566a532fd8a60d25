//! The action `upload`, which sends Python packages to an index with the same protocol as Twine.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use playbook_sdk::http::{Request, Response};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Result, info, warn};
use serde::Deserialize;
use uuid::Uuid;

use super::{Section, package};

/// The responses by which well-known indexes reject a file that they already have, as a status and
/// a phrase of the body.
const ALREADY_EXISTS: [(u16, &str); 5] = [
    (409, ""),
    (400, "already exist"),
    (400, "updating asset"),
    (403, "overwrite artifact"),
    (400, "already been taken"),
];

#[derive(Deserialize, JsonSchema)]
pub struct Upload {
    /// The index's address for uploads.
    url: String,
    /// The files to upload.
    packages: Vec<PathBuf>,
    /// Whether a file that the index already has is no error.
    #[serde(default)]
    skip_existing: bool,
    /// The user. The default is `__token__`.
    username: Option<String>,
    /// The password or token.
    password: Option<String>,
    /// The text of `~/.pypirc`, which holds the login under `section`.
    pypirc: Option<String>,
    /// The section of `pypirc` to use.
    section: Option<String>,
}

pub fn upload(mut upload: Upload) -> Result<()> {
    if let Some((pypirc, name)) = upload.pypirc.as_ref().zip(upload.section.as_ref()) {
        Section { username: upload.username, password: upload.password, .. } =
            Section::of(pypirc, name);
    }
    if upload.packages.is_empty() {
        warn!("no artifact has the type `python-wheel` or `python-sdist`, so nothing is uploaded");
    }
    // Wheels are uploaded first, so that no installer builds from source in the meantime.
    upload.packages.sort_by_key(|path| path.extension().is_none_or(|extension| extension != "whl"));
    upload
        .packages
        .iter()
        .try_for_each(|path| upload.send(path).explain(format!("cannot upload {}", path.display())))
}

impl Upload {
    fn send(&self, path: &Path) -> Result<()> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let boundary = Uuid::new_v4().simple().to_string();
        let mut request = Request::new("POST", &self.url)
            .header("user-agent", "playbook")
            .header("content-type", format!("multipart/form-data; boundary={boundary}"));
        if let Some(password) = &self.password {
            request = request.header(
                "authorization",
                basic_login(self.username.as_deref().unwrap_or("__token__"), password),
            );
        }
        request.body = form(&name, &fs::read(path)?, &boundary)?;
        let response = request.send()?;
        if self.skip_existing && already_exists(&response) {
            info!("The index has {name} already");
        } else {
            response.success()?;
            info!("Uploaded {name}");
        }
        Ok(())
    }
}

fn form(name: &str, contents: &[u8], boundary: &str) -> Result<Vec<u8>> {
    let mut form = Vec::new();
    let start = format!("--{boundary}\r\nContent-Disposition: form-data");
    for (field, value) in package::fields(name, contents)? {
        write!(form, "{start}; name={field:?}\r\n\r\n{value}\r\n")?;
    }
    write!(
        form,
        "{start}; name=\"content\"; filename={name:?}\r\n\
         Content-Type: application/octet-stream\r\n\r\n"
    )?;
    let end = format!("\r\n--{boundary}--\r\n");
    Ok([&form, contents, end.as_bytes()].concat())
}

fn already_exists(response: &Response) -> bool {
    let text = response.text().to_lowercase();
    ALREADY_EXISTS.iter().any(|(status, words)| *status == response.status && text.contains(words))
}

/// Returns the value of an `authorization` header for basic authentication.
pub fn basic_login(user: &str, password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
}
