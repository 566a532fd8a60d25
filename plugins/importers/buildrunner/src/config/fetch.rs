//! Fetches the file that a `redirect` names, from the disk or from GitHub.

use std::env;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use playbook_sdk::http::Request;
use playbook_sdk::{Error, Explain, Result};
use serde::Deserialize;

use super::Global;
use super::read::suggestion;
use crate::access::Access;
use crate::actions::basic_login;

#[derive(Deserialize)]
struct Contents {
    encoding: String,
    content: String,
}

/// Returns the text at `address`. `global` is `None` while the global configuration itself is read.
pub fn fetch(address: &str, global: Option<&Global>, access: &Access) -> Result<String> {
    match address.split_once("://").unwrap_or(("file", address)) {
        ("file", path) => access.read(path),
        ("github", rest) => from_github(rest, global, access),
        (scheme, _) => Err(Error::new(format!("nothing can be fetched by `{scheme}://`"))
            .hint("write a path, or `github://LABEL/OWNER/REPOSITORY/PATH`")),
    }
}

fn from_github(address: &str, global: Option<&Global>, access: &Access) -> Result<String> {
    let [label, owner, repository, path] = address.splitn(4, '/').collect::<Vec<_>>()[..] else {
        return Err(Error::new("this names no file on GitHub")
            .hint("write `github://LABEL/OWNER/REPOSITORY/PATH`"));
    };
    let servers = global.map(|global| &global.github).filter(|servers| !servers.is_empty());
    let server = servers.and_then(|servers| servers.get(label)).ok_or_else(|| {
        let hint = servers.map_or("add it to ~/.buildrunner.yaml".into(), |servers| {
            suggestion(label, &servers.names())
        });
        Error::new(format!("the global configuration has no `{label}` under `github`")).hint(hint)
    })?;
    let version = server.version.iter().flat_map(|version| ["/", version]).collect::<String>();
    let url = format!(
        "{}{version}/repos/{owner}/{repository}/contents/{path}",
        server.endpoint.trim_end_matches('/')
    );
    access.require_server(&url)?;

    let mut request = Request::new("GET", &url).header("user-agent", "playbook");
    if let Some(token) = server.app_token.as_ref().filter(|token| !token.is_empty()) {
        let user = server
            .username
            .clone()
            .or_else(|| env::var("USER").or_else(|_| env::var("LOGNAME")).ok());
        request = request.header("authorization", basic_login(&user.unwrap_or_default(), token));
    }
    let answer = request.send().and_then(|response| response.success()?.json());
    let Contents { encoding, content } = answer.explain(format!("cannot fetch {url}"))?;
    if encoding != "base64" {
        return Err(Error::new(format!("GitHub does not send the contents of {url}"))
            .hint("keep the file under 1 MB"));
    }
    Ok(String::from_utf8(BASE64_STANDARD.decode(content.replace(['\r', '\n'], ""))?)?)
}
