//! `sys_file`, which writes a file from text, another file or a URL.

use std::io;
use std::io::{Seek, Write};
use std::path::Path;

use playbook_format::paths::locate;
use playbook_net::http::{Method, Request};
use playbook_protocol::{Contents, Digest, Failure, Fault, JobEvent, Progress};
use playbook_system::accounts;
use playbook_system::channel::JobLink;

use super::cannot;
use super::replacement::{Owner, Replacement};
use crate::actions::probe::digest_of_contents;

pub async fn write(
    path: &Path,
    contents: &Contents,
    pin: Option<Digest>,
    cwd: &Path,
    link: &JobLink,
) -> Result<Replacement, Failure> {
    let mut new = Replacement::new(path).map_err(cannot("write", path))?;
    let file = new.file();
    match contents {
        Contents::Text(text) => file.write_all(text.as_bytes()).map_err(cannot("write", path))?,
        Contents::Path(from) => {
            let from = locate(cwd, from);
            let mut source = std::fs::File::open(&from).map_err(cannot("read", &from))?;
            io::copy(&mut source, file).map_err(cannot("copy", &from))?;
        }
        Contents::Url(url, roots) => {
            let failed = |error| Failure::step(format!("cannot download {url}: {error}"));
            let request = Request::new(
                Method::GET,
                url.parse().map_err(io::Error::other).map_err(failed)?,
                link.run(),
            );
            let request = Request { allows_plain_http: true, roots: roots.clone(), ..request };
            let mut download = request.send().await.map_err(failed)?;
            if !download.status.is_success() {
                return Err(failed(io::Error::other(download.status_message())));
            }
            let mut done = 0;
            while let Some(chunk) = download.chunk().await.map_err(failed)? {
                file.write_all(&chunk).map_err(cannot("write", path))?;
                done += chunk.len() as u64;
                link.room().await;
                link.emit(JobEvent::Progress(Progress {
                    label: "Downloading".into(),
                    done,
                    total: download.size.unwrap_or(done),
                }));
            }
        }
    }
    if let Some(pin) = pin {
        file.rewind()?;
        let (found, _) = digest_of_contents(file)?;
        if found != pin {
            let message = format!(
                "{} was not written: its contents are not those of `sha256`",
                path.display()
            );
            return Err(Failure::new(Fault::Refused, message)
                .hint(format!("wanted: {pin}\nfound:  {found}")));
        }
    }
    Ok(new)
}

/// Resolves `USER[:GROUP]`, by name or by number, on the machine where the step runs.
pub fn owner(text: &str) -> Result<Owner, Failure> {
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let id = |kind: &str, name: &str, find: fn(&str) -> Option<u32>| {
        let unknown = || {
            Failure::step(format!("there is no {kind} `{name}` where the step runs"))
                .hint("give its number instead")
        };
        (!name.is_empty())
            .then(|| name.parse().ok().or_else(|| find(name)).ok_or_else(unknown))
            .transpose()
    };
    Ok(Owner {
        uid: id("user", user, accounts::user_id)?,
        gid: id("group", group, accounts::group_id)?,
    })
}
