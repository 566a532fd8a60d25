//! The action `clone`, which clones an item of `repositories` into the build context. No credential
//! is put on a command line or written to disk.

use std::fs;
use std::path::Path;

use playbook_sdk::process::Command;
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Result, warn};
use serde::Deserialize;

use super::checkout::Checkout;
use super::{Folder, run, workspace_path};
use crate::url::{Login, SplitUrl, split_login};

const HELPER: &str = r#"credential.helper=!answer() { [ "$1" != get ] || printf 'username=%s\npassword=%s\n' "$CLONE_USERNAME" "$CLONE_PASSWORD"; }; answer"#;

/// A script that adds the key from stdin to the SSH agent, and then runs its arguments. An invalid
/// key is not an error by itself, since the URL may need no key.
const WITH_KEY: &str = r#"ssh-add -q -; "$@"; status=$?; ssh-agent -k >/dev/null; exit $status"#;

/// The SSH command for git. An unknown host's key is accepted but not saved, and a key that differs
/// from the user's `known_hosts` is rejected.
const SSH: &str = "ssh -o BatchMode=yes -o IdentitiesOnly=no -o IdentityAgent=SSH_AUTH_SOCK \
    -o StrictHostKeyChecking=accept-new -o 'UserKnownHostsFile=/dev/null ~/.ssh/known_hosts' \
    ${socks_proxy:+-o \"ProxyCommand=nc -x $socks_proxy %h %p\"}";

#[derive(Deserialize, JsonSchema)]
pub struct Request {
    /// The folder of the build context.
    #[schemars(with = "String")]
    folder: Folder,
    /// The repository to clone.
    url: String,
    /// The URL without credentials, which messages and `repos.json` show in place of `url`.
    public_url: Option<String>,
    /// The path of the checkout in the build context.
    to: String,
    /// The commit, branch or tag to check out.
    commit_id: Option<String>,
    /// The user for HTTPS.
    username: Option<String>,
    /// That user's password.
    password: Option<String>,
    /// The text of a private key for SSH.
    ssh_key: Option<String>,
    /// The path in the build context for a copy of the repository's `requirements.txt`.
    requirements_to: Option<String>,
}

pub fn clone(request: Request) -> Result<Checkout> {
    let Request { folder, to, password, .. } = &request;
    let target = folder.new_path(to)?;
    let SplitUrl { url, login: login_in_url } = split_login(&request.url);
    let given =
        request.username.clone().map(|username| Login { username, password: password.clone() });
    let git = Git { login: given.or(login_in_url), ssh_key: request.ssh_key.as_deref() };

    let shown = request.public_url.as_ref().unwrap_or(&url);
    run(&git.command(&["clone", "--quiet", "--", &url, &target]), &format!("clone {shown}"))?;
    if let Some(id) = &request.commit_id {
        let checkout = git.command(&["-C", &target, "checkout", "--quiet", id, "--"]);
        run(&checkout, &format!("check out `{id}`"))?;
    }
    let mut checkout = Checkout::at(folder, Path::new(&workspace_path(to)?))?;
    checkout.remotes.values_mut().for_each(|remote| remote.clone_from(shown));
    let target = Path::new(&target);
    fs::remove_dir_all(target.join(".git")).explain("cannot remove `.git`")?;

    if let Some(copy) = &request.requirements_to {
        match fs::read(target.join("requirements.txt")) {
            Ok(contents) => fs::write(folder.new_path(copy)?, contents)?,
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
            // With a password, the user's own credential helpers are disabled, since they would
            // store it. With only a name, they stay enabled, since they may know the password.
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

/// Restores the PEM format of a private key. In YAML or in a variable, a key may have lost its line
/// breaks, or its first and last lines.
fn pem(key: &str) -> String {
    let parts: Vec<_> = key.split("-----").map(str::trim).collect();
    let label =
        parts.iter().find_map(|part| part.strip_prefix("BEGIN ")).unwrap_or("OPENSSH PRIVATE KEY");
    let body = parts.iter().filter(|part| !part.starts_with("BEGIN ") && !part.starts_with("END "));
    let body: Vec<_> = body.flat_map(|part| part.chars()).filter(|c| !c.is_whitespace()).collect();
    let lines: Vec<_> = body.chunks(64).map(String::from_iter).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}
