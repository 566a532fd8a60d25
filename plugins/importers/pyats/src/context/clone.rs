//! Clones an item of `repositories`. No credential is on a command line or a disk meanwhile.

use std::fs;
use std::path::Path;

use playbook_sdk::process::Command;
use playbook_sdk::{Explain, Result, warn};
use serde::Deserialize;

use super::checkout::Checkout;
use super::{Folder, inside, run};
use crate::url::{Login, split_login};

const HELPER: &str = r#"credential.helper=!answer() { [ "$1" != get ] || printf 'username=%s\npassword=%s\n' "$CLONE_USERNAME" "$CLONE_PASSWORD"; }; answer"#;

/// Runs its arguments with an agent that has the key from stdin. A key that is not valid is no
/// error yet, since the URL may need none.
const WITH_KEY: &str = r#"ssh-add -q -; "$@"; status=$?; ssh-agent -k >/dev/null; exit $status"#;

/// A new host's key is taken, and noted nowhere. One that differs from the user's note is refused.
const SSH: &str = "ssh -o BatchMode=yes -o IdentitiesOnly=no -o IdentityAgent=SSH_AUTH_SOCK \
    -o StrictHostKeyChecking=accept-new -o 'UserKnownHostsFile=/dev/null ~/.ssh/known_hosts' \
    ${socks_proxy:+-o \"ProxyCommand=nc -x $socks_proxy %h %p\"}";

#[derive(Deserialize)]
pub struct Request {
    folder: Folder,
    url: String,
    /// What to note in place of `url`.
    public_url: Option<String>,
    to: String,
    commit_id: Option<String>,
    username: Option<String>,
    password: Option<String>,
    ssh_key: Option<String>,
    /// Where to copy its `requirements.txt`.
    requirements_to: Option<String>,
}

pub fn clone(request: Request) -> Result<Checkout> {
    let Request { folder, to, password, .. } = &request;
    let target = folder.claim(to)?;
    let (url, login_in_url) = split_login(&request.url);
    let given =
        request.username.clone().map(|username| Login { username, password: password.clone() });
    let git = Git { login: given.or(login_in_url), ssh_key: request.ssh_key.as_deref() };

    let shown = request.public_url.as_ref().unwrap_or(&url);
    run(&git.command(&["clone", "--quiet", "--", &url, &target]), &format!("clone {shown}"))?;
    if let Some(id) = &request.commit_id {
        let checkout = git.command(&["-C", &target, "checkout", "--quiet", id, "--"]);
        run(&checkout, &format!("check out `{id}`"))?;
    }
    let mut checkout = Checkout::at(folder, Path::new(&inside(to)?))?;
    checkout.remotes.values_mut().for_each(|remote| remote.clone_from(shown));
    let target = Path::new(&target);
    fs::remove_dir_all(target.join(".git")).explain("cannot remove `.git`")?;

    if let Some(copy) = &request.requirements_to {
        match fs::read(target.join("requirements.txt")) {
            Ok(contents) => fs::write(folder.claim(copy)?, contents)?,
            Err(error) => warn!("`{to}` has no requirements.txt to install: {error}"),
        }
    }
    Ok(checkout)
}

struct Git<'a> {
    login: Option<Login>,
    ssh_key: Option<&'a str>,
}

impl Git<'_> {
    fn command(&self, args: &[&str]) -> Command {
        let mut env = vec![("GIT_TERMINAL_PROMPT", "0")];
        let mut words = Vec::new();
        if let Some(Login { username, password }) = &self.login {
            env.push(("CLONE_USERNAME", username));
            env.push(("CLONE_PASSWORD", password.as_deref().unwrap_or_default()));
            // With a password, the user's own helpers are turned off, or they would store it.
            // With only a name, they may know the password.
            words.extend_from_slice(match password {
                Some(_) => &["-c", "credential.helper="],
                None => &["--config-env", "credential.username=CLONE_USERNAME"],
            });
            words.extend(["-c", HELPER]);
        }
        words.extend(args);
        let mut command = Command::new("git", &words);
        if let Some(key) = self.ssh_key.filter(|key| !key.is_empty()) {
            env.push(("GIT_SSH_COMMAND", SSH));
            command = Command::new(
                "ssh-agent",
                &[&["sh", "-c", WITH_KEY, "sh", "git"], &*words].concat(),
            );
            command.stdin = Some(pem(key).into());
        }
        command.env = env.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        command
    }
}

/// On its way through YAML or a variable, a key may have lost its line breaks, or its first and
/// last line.
fn pem(key: &str) -> String {
    let parts: Vec<_> = key.split("-----").map(str::trim).collect();
    let label =
        parts.iter().find_map(|part| part.strip_prefix("BEGIN ")).unwrap_or("OPENSSH PRIVATE KEY");
    let body = parts.iter().filter(|part| !part.starts_with("BEGIN ") && !part.starts_with("END "));
    let body: Vec<_> = body.flat_map(|part| part.chars()).filter(|c| !c.is_whitespace()).collect();
    let lines: Vec<_> = body.chunks(64).map(String::from_iter).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}
