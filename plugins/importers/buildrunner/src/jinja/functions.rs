//! The functions and filters that Buildrunner adds to Jinja. `patterns.rs` has the ones for regular
//! expressions.

use std::fmt::Write as _;
use std::fs::File;
use std::io;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use chrono::{DateTime, FixedOffset};
use minijinja::value::{Kwargs, Rest};
use minijinja::{Environment, Error, Value};
use playbook_sdk::{Explain, warn};
use sha1::{Digest, Sha1};

use super::failure;
use crate::access::Access;
use crate::identity::Clock;

pub fn add_to(environment: &mut Environment, access: &Access, clock: Clock) {
    let for_files = access.clone();
    let for_globs = access.clone();
    environment.add_function("checksum", move |Rest(files): Rest<String>| {
        checksum(files, &for_files).map_err(failure)
    });
    environment.add_filter("hash_sha1", move |globs: &Value| {
        hash_sha1(globs, &for_globs).map_err(failure)
    });
    environment.add_function("raise", |why: &Value| Err::<Value, _>(failure(why)));
    environment.add_function(
        "strftime",
        move |format: Option<&str>, time: Option<i64>, named: Kwargs| {
            let format = format.or(named.get("_format")?);
            let time = time.or(named.get("_ts")?);
            named.assert_all_used()?;
            strftime(
                format.unwrap_or("%Y-%m-%d"),
                Clock { time: time.unwrap_or(clock.time), ..clock },
            )
        },
    );
    environment.add_filter("base64encode", |text: String| BASE64_STANDARD.encode(text));
    environment.add_filter("base64decode", |text: &str| {
        let bytes = BASE64_STANDARD
            .decode(text.trim())
            .map_err(|error| failure(format!("this is not base64: {error}")))?;
        String::from_utf8(bytes).map_err(|_| failure("this base64 holds no text"))
    });
}

fn checksum(mut files: Vec<String>, access: &Access) -> playbook_sdk::Result<String> {
    files.sort();
    let mut paths = Vec::new();
    for file in files {
        let path = PathBuf::from(access.readable_path(&file)?);
        if path.is_file() {
            paths.push(path);
        } else {
            warn!("`checksum` leaves out {file}, which is no file");
        }
    }
    digest(&paths)
}

/// Hashes the contents of the files that `globs` match, and not the text of `globs` itself.
fn hash_sha1(globs: &Value, access: &Access) -> playbook_sdk::Result<String> {
    let globs = if globs.as_str().is_some() {
        vec![globs.clone()]
    } else {
        globs.try_iter().into_iter().flatten().collect()
    };
    let mut paths = Vec::new();
    for glob in globs {
        let mut files = access.glob(&glob.to_string())?;
        files.retain(|path| path.is_file());
        if files.is_empty() {
            warn!("`{glob}` of `hash_sha1` matches no file");
        }
        paths.extend(files);
    }
    digest(&paths)
}

fn digest(paths: &[PathBuf]) -> playbook_sdk::Result<String> {
    let mut hasher = Sha1::new();
    for path in paths {
        File::open(path)
            .and_then(|mut file| io::copy(&mut file, &mut hasher))
            .explain(format!("cannot read {}", path.display()))?;
    }
    Ok(format!("{:x}", hasher.finalize()))
}

fn strftime(format: &str, Clock { time, utc_offset }: Clock) -> Result<String, Error> {
    let moment = DateTime::from_timestamp(time, 0).zip(FixedOffset::east_opt(utc_offset));
    let (moment, zone) = moment.ok_or_else(|| failure(format!("{time} is no time")))?;
    // Python's `%f` has six digits, and chrono's nine.
    let parts: Vec<_> = format.split("%%").map(|part| part.replace("%f", "%6f")).collect();
    let mut text = String::new();
    write!(text, "{}", moment.with_timezone(&zone).format(&parts.join("%%")))
        .map_err(|_| failure(format!("`{format}` is no format of `strftime`")))?;
    Ok(text)
}
