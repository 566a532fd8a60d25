//! The action `add`, which copies or downloads an item of `files` into the build context.

use playbook_sdk::process::Command;
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Result};
use serde::Deserialize;

use super::{Folder, run};
use crate::url::Url;

/// The environment variables that the action reads, for its `env` grant.
pub const VARIABLES: [&str; 4] = ["HOME", "HTTP_PROXY", "http_proxy", "REQUESTS_CA_BUNDLE"];

/// The protocol by which a file is fetched.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Local,
    Http,
    Ftp,
    /// FTP that upgrades to TLS on the normal FTP port.
    Ftps,
    Scp,
}

impl Origin {
    pub fn of(source: &str) -> Result<Self> {
        match source[Url::of(source).scheme].to_lowercase().as_str() {
            "" => Ok(Self::Local),
            "http" | "https" => Ok(Self::Http),
            "ftp" => Ok(Self::Ftp),
            "ftps" => Ok(Self::Ftps),
            "scp" => Ok(Self::Scp),
            other => Err(Error::new(format!("`files` cannot fetch from `{other}://`"))
                .hint("give a path, or a URL of http, https, ftp, ftps or scp")),
        }
    }

    /// Returns the programs that fetching needs, for the `exec` grant.
    pub fn programs(self) -> &'static [&'static str] {
        // A copied folder may be a git checkout, which `discover` inspects through `sh`.
        match self {
            Self::Local => &["cp", "sh"],
            Self::Scp => &["scp", "sh"],
            Self::Http | Self::Ftp | Self::Ftps => &["curl"],
        }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Request {
    /// The folder of the build context.
    #[schemars(with = "String")]
    folder: Folder,
    /// A path, or a URL of http, https, ftp, ftps or scp.
    from: String,
    /// The path of the copy in the build context.
    to: String,
}

pub fn add(Request { folder, from, to }: Request) -> Result<()> {
    let target = folder.new_path(&to)?;
    let command = match Origin::of(&from)? {
        // A copy inside the sandbox would lose modes and absolute links.
        Origin::Local => Command::new("cp", &["-RHp", "--", &with_home(&from), &target]),
        Origin::Scp => scp(&from, &target),
        Origin::Http => http(&from, &target),
        Origin::Ftp => ftp(&from, &target, &[]),
        Origin::Ftps => ftp(&from, &target, &["--ftp-ssl-control"]),
    };
    run(&command, &format!("fetch `{to}`")).map(drop)
}

fn with_home(path: &str) -> String {
    match (path.strip_prefix('~'), std::env::var("HOME")) {
        (Some(rest), Ok(home)) if rest.is_empty() || rest.starts_with('/') => home + rest,
        _ => path.into(),
    }
}

fn scp(source: &str, target: &str) -> Command {
    let url = Url::of(source);
    let (host, port) = url.endpoint(source);
    let remote = format!("{}{host}:{}", &source[url.userinfo], &source[url.path.start..]);
    let port = port.into_iter().flat_map(|port| ["-P", port]);
    let args: Vec<_> = port.chain(["-B", "-r", "--", &remote, target]).collect();
    Command::new("scp", &args)
}

fn http(source: &str, target: &str) -> Command {
    let mut command = curl(source, target, &["--location", "--netrc-optional"]);
    // Python's `requests` reads these variables, which curl knows by other names.
    let proxy = std::env::var("http_proxy").or_else(|_| std::env::var("HTTP_PROXY"));
    command.env.extend(proxy.map(|proxy| ("http_proxy".into(), proxy)));
    let bundle = std::env::var("REQUESTS_CA_BUNDLE");
    command.env.extend(bundle.map(|bundle| ("CURL_CA_BUNDLE".into(), bundle)));
    command
}

/// Returns the command for an FTP download. As with Python's `ftplib`, the path is absolute, and no
/// proxy is used.
fn ftp(source: &str, target: &str, flags: &[&str]) -> Command {
    let url = Url::of(source);
    let plain =
        format!("ftp://{}/{}", &source[url.userinfo.start..url.host.end], &source[url.path]);
    curl(&plain, target, &[&["--noproxy", "*", "--ftp-method", "nocwd"], flags].concat())
}

/// Returns a curl command that reads its URL from stdin, since other users can see a command line.
fn curl(url: &str, target: &str, flags: &[&str]) -> Command {
    let common = ["--disable", "--silent", "--show-error", "--fail", "--globoff", "--config", "-"];
    let mut command = Command::new("curl", &[&common, flags, &["--output", target]].concat());
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
    let encoded = url.trim().bytes().map(|byte| {
        if is_plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    });
    command.stdin = Some(format!("url = \"{}\"\n", encoded.collect::<String>()).into());
    command
}
