//! Access to files and servers from inside the sandbox. Whatever lies outside the grants is
//! recorded, so that the importer can ask for it and be called again.

use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{env, fs};

use fluent_uri::Uri;
use playbook_sdk::{Error, Explain, Options, Result, Wants};

use crate::wildcards;

/// The private address ranges, where a company's servers often are. A grant of a host name alone
/// does not allow these addresses.
const PRIVATE_RANGES: [&str; 3] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"];

/// The importer's view of files and servers. Clones share one record of the missing grants.
#[derive(Clone)]
pub struct Access {
    directory: PathBuf,
    granted: Wants,
    missing_grants: Arc<Mutex<Wants>>,
}

impl Access {
    pub fn new(options: &Options) -> Self {
        let directory = options.directory.clone().into();
        let granted = options.granted.clone();
        Self { directory, granted, missing_grants: Arc::default() }
    }

    /// Returns the grants that were needed so far and are missing, if any.
    pub fn missing_grants(&self) -> Option<Wants> {
        Some(self.with_missing_grants(|missing_grants| missing_grants.clone()))
            .filter(|missing_grants| *missing_grants != Wants::default())
    }

    fn with_missing_grants<T>(&self, change: impl FnOnce(&mut Wants) -> T) -> T {
        change(&mut self.missing_grants.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Makes a path absolute, expands `~`, and removes `.` and `..`.
    pub fn absolute(&self, written: &str) -> PathBuf {
        let path = match (Path::new(written).strip_prefix("~"), env::var("HOME")) {
            (Ok(rest), Ok(home)) => Path::new(&home).join(rest),
            _ => self.directory.join(written),
        };
        let mut clean = PathBuf::new();
        for part in path.components() {
            if part == Component::ParentDir {
                clean.pop();
            } else {
                clean.push(part);
            }
        }
        clean
    }

    /// Returns the path relative to the working directory, or `None` if it lies outside.
    pub fn relative(&self, written: &str) -> Option<String> {
        let path = self.absolute(written);
        let rest = path.strip_prefix(&self.directory).ok()?.to_string_lossy();
        Some(if rest.is_empty() { ".".into() } else { rest.into() })
    }

    pub fn holds_working_directory(&self, written: &str) -> bool {
        self.directory.starts_with(self.absolute(written))
    }

    /// Returns the path as a playbook should name it: relative if possible, and otherwise absolute.
    pub fn playbook_path(&self, written: &str) -> String {
        self.relative(written).unwrap_or_else(|| self.absolute(written).display().to_string())
    }

    /// Returns the name by which the sandbox can open a path or a glob. If the path is not granted,
    /// records its folder as a missing grant and fails.
    pub fn readable_path(&self, written: &str) -> Result<String> {
        if let Some(path) = self.relative(written) {
            return Ok(path);
        }
        let path = self.absolute(written);
        let mut folders = path.ancestors().skip(1).map(Path::to_string_lossy);
        let folder = folders.find(|folder| !folder.contains(['*', '?', '['])).unwrap_or("/".into());
        if self.granted.read.iter().any(|granted| *granted == folder) {
            return Ok(path.display().to_string());
        }
        self.with_missing_grants(|missing_grants| missing_grants.read.push(folder.into()));
        Err(Error::new(format!("{written} is outside the sandbox")))
    }

    pub fn read(&self, written: &str) -> Result<String> {
        fs::read_to_string(self.readable_path(written)?).explain(format!("cannot read {written}"))
    }

    pub fn is_file(&self, written: &str) -> bool {
        self.readable_path(written).is_ok_and(|path| Path::new(&path).is_file())
    }

    pub fn glob(&self, written: &str) -> Result<Vec<PathBuf>> {
        Ok(wildcards::matches(Path::new(""), &self.readable_path(written)?))
    }

    /// Checks that requests to `url` are granted. If not, records the missing grant and fails.
    pub fn require_server(&self, url: &str) -> Result<()> {
        let rules = net_rules(url)?;
        if rules.iter().all(|rule| self.granted.net.contains(rule)) {
            return Ok(());
        }
        self.with_missing_grants(|missing_grants| missing_grants.net.extend(rules));
        Err(Error::new(format!("{url} is outside the sandbox")))
    }
}

/// The items of a `net` grant that allow requests to `url`.
pub fn net_rules(url: &str) -> Result<Vec<String>> {
    let wrong = || Error::new("this is no web address").hint("write it like `https://HOST/PATH`");
    let url = Uri::parse(url).map_err(|_| wrong())?;
    let server = url.authority().ok_or_else(wrong)?;
    let default_port = match url.scheme().as_str() {
        "https" => 443,
        "http" => 80,
        _ => return Err(wrong()),
    };
    let host = server.host();
    let port = server.port_to_u16().map_err(|_| wrong())?.unwrap_or(default_port);
    let is_name =
        host != "localhost" && !host.starts_with('[') && host.contains(char::is_alphabetic);
    let ranges = PRIVATE_RANGES.into_iter().filter(|_| is_name);
    Ok([host].into_iter().chain(ranges).map(|host| format!("{host}:{port}")).collect())
}
