//! Files and servers as the sandbox shows them. What lies beyond its grants is noted, so that the
//! importer can ask for that and be called again.

use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{env, fs};

use fluent_uri::Uri;
use playbook_sdk::{Error, Explain, Options, Result, Wants};

use crate::wildcards;

/// A name alone does not grant these, and a company's servers are there.
const PRIVATE_RANGES: [&str; 3] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"];

#[derive(Clone)]
pub struct Access {
    directory: PathBuf,
    granted: Wants,
    lacking: Arc<Mutex<Wants>>,
}

impl Access {
    pub fn new(options: &Options) -> Self {
        let (directory, granted) = (options.directory.clone().into(), options.granted.clone());
        Self { directory, granted, lacking: Arc::default() }
    }

    pub fn lacking(&self) -> Option<Wants> {
        Some(self.note(|lacking| lacking.clone())).filter(|lacking| *lacking != Wants::default())
    }

    fn note<T>(&self, change: impl FnOnce(&mut Wants) -> T) -> T {
        change(&mut self.lacking.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// With `~` filled in, and without `.` or `..`.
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

    /// The way to it from the working directory, if it is in there.
    pub fn inside(&self, written: &str) -> Option<String> {
        let path = self.absolute(written);
        let rest = path.strip_prefix(&self.directory).ok()?.to_string_lossy();
        Some(if rest.is_empty() { ".".into() } else { rest.into() })
    }

    pub fn holds_working_directory(&self, written: &str) -> bool {
        self.directory.starts_with(self.absolute(written))
    }

    /// As a playbook should name it: relative where that is possible.
    pub fn plain(&self, written: &str) -> String {
        self.inside(written).unwrap_or_else(|| self.absolute(written).display().to_string())
    }

    /// The name by which a path or a glob can be opened.
    pub fn reach(&self, written: &str) -> Result<String> {
        if let Some(path) = self.inside(written) {
            return Ok(path);
        }
        let path = self.absolute(written);
        let mut folders = path.ancestors().skip(1).map(Path::to_string_lossy);
        let folder = folders.find(|folder| !folder.contains(['*', '?', '['])).unwrap_or("/".into());
        if self.granted.read.iter().any(|granted| *granted == folder) {
            return Ok(path.display().to_string());
        }
        self.note(|lacking| lacking.read.push(folder.into()));
        Err(Error::new(format!("{written} is outside the sandbox")))
    }

    pub fn read(&self, written: &str) -> Result<String> {
        fs::read_to_string(self.reach(written)?).explain(format!("cannot read {written}"))
    }

    pub fn is_file(&self, written: &str) -> bool {
        self.reach(written).is_ok_and(|path| Path::new(&path).is_file())
    }

    pub fn glob(&self, written: &str) -> Result<Vec<PathBuf>> {
        Ok(wildcards::matches(Path::new(""), &self.reach(written)?))
    }

    pub fn reach_server(&self, url: &str) -> Result<()> {
        let rules = net_rules(url)?;
        if rules.iter().all(|rule| self.granted.net.contains(rule)) {
            return Ok(());
        }
        self.note(|lacking| lacking.net.extend(rules));
        Err(Error::new(format!("{url} is outside the sandbox")))
    }
}

/// The items of a `net` grant that allow requests to `url`.
pub fn net_rules(url: &str) -> Result<Vec<String>> {
    let wrong = || Error::new("this is no web address").hint("write it like `https://HOST/PATH`");
    let url = Uri::parse(url).map_err(|_| wrong())?;
    let server = url.authority().ok_or_else(wrong)?;
    let usual_port = match url.scheme().as_str() {
        "https" => 443,
        "http" => 80,
        _ => return Err(wrong()),
    };
    let (host, port) =
        (server.host(), server.port_to_u16().map_err(|_| wrong())?.unwrap_or(usual_port));
    let is_name =
        host != "localhost" && !host.starts_with('[') && host.contains(char::is_alphabetic);
    let ranges = PRIVATE_RANGES.into_iter().filter(|_| is_name);
    Ok([host].into_iter().chain(ranges).map(|host| format!("{host}:{port}")).collect())
}
