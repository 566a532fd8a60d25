//! Vault's HTTP API. No error quotes an answer that may hold a secret.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use playbook_sdk::http::{Request, Response};
use playbook_sdk::{Error, Explain, Result, Value, json, serde_json};

use crate::{Config, Login};

pub struct Client {
    url: String,
    headers: Vec<(String, String)>,
}

impl Client {
    pub fn log_in(Config { url, token, approle, namespace }: Config) -> Result<Self> {
        let url = or_variable(url, "VAULT_ADDR").ok_or_else(|| {
            Error::new("it has no address")
                .hint("give its `config` a `url`, or grant it `env: [VAULT_ADDR]` and set that")
        })?;
        let namespace = or_variable(namespace, "VAULT_NAMESPACE");
        let mut client = Self {
            url: url.trim_end_matches('/').into(),
            headers: Vec::from_iter(namespace.map(|name| ("x-vault-namespace".into(), name))),
        };
        let token = match (token, approle) {
            (Some(_), Some(_)) => {
                return Err(
                    Error::new("its `config` has both `token` and `approle`").hint("remove one")
                );
            }
            (None, Some(role)) => client.token_of(role).explain("cannot log in with `approle`")?,
            (token, None) => or_variable(token, "VAULT_TOKEN").ok_or_else(|| {
                Error::new("it has no token").hint(
                    "give its `config` a `token: ${{ secrets.NAME }}`, \
                     or grant it `env: [VAULT_TOKEN]` and set that",
                )
            })?,
        };
        client.headers.push(("x-vault-token".into(), token.trim().into()));
        Ok(client)
    }

    fn token_of(&self, Login { role_id, secret_id, mount }: Login) -> Result<String> {
        let path = format!("auth/{}/login", encoded(mount.as_deref().unwrap_or("approle")));
        let body = json!({"role_id": role_id, "secret_id": secret_id});
        let answer = body_of(&self.request("POST", &path).json(&body)?.send_with_retries()?)?;
        answer["auth"]["client_token"].as_str().map(Into::into).explain("the answer has no token")
    }

    fn request(&self, method: &str, path: &str) -> Request {
        let mut request = Request::new(method, &format!("{}/v1/{path}", self.url));
        request.headers.clone_from(&self.headers);
        request
    }

    /// Returns the answer for `path`, which is already encoded. `None` if nothing is there.
    pub fn get(&self, path: &str) -> Result<Option<Value>> {
        let response = self.request("GET", path).send_with_retries()?;
        (response.status != 404).then(|| body_of(&response)).transpose()
    }

    /// Returns the mount that holds `path`, with a final slash, if it is version 2 of the KV engine.
    /// Vault's own client asks the same way. If the server does not tell, the path is taken as it is.
    pub fn versioned_mount(&self, path: &str) -> Result<Option<String>> {
        let request = self.request("GET", &format!("sys/internal/ui/mounts/{}", encoded(path)));
        let answer = body_of(&request.send_with_retries()?).unwrap_or_default();
        let mount = &answer["data"];
        Ok(mount["path"].as_str().filter(|_| mount["options"]["version"] == "2").map(Into::into))
    }
}

fn or_variable(given: Option<String>, name: &str) -> Option<String> {
    given.or_else(|| std::env::var(name).ok()).filter(|text| !text.is_empty())
}

fn body_of(response: &Response) -> Result<Value> {
    let body = serde_json::from_slice::<Value>(&response.body).ok();
    if response.status == 200 {
        return body.explain("the server's answer is not JSON");
    }
    let errors = body.iter().filter_map(|body| body["errors"].as_array()).flatten();
    let words: Vec<_> = errors.filter_map(Value::as_str).flat_map(str::split_whitespace).collect();
    let said = if words.is_empty() { String::new() } else { format!(": {:.300}", words.join(" ")) };
    Err(Error::new(format!("the server answered {}{said}", response.status)).hint(
        match response.status {
            307 => {
                "it is a standby that does not forward requests: name the active server in `url`"
            }
            400 | 403 => "check that the credentials are valid, and that their policy allows this",
            503 => "`vault status` shows whether it is sealed",
            _ => "check that `url` is the address of a Vault server",
        },
    ))
}

pub fn encoded(path: &str) -> String {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(path, ESCAPED).to_string()
}
