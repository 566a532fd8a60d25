//! The action `http.request`, which sends one request and follows its redirects.

mod accept;

use fluent_uri::{Uri, UriRef};
use playbook_sdk::http::{Request, Response};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Map, Result, Value, json, results};
use serde::Deserialize;

use crate::accept::Accept;

playbook_sdk::export!(include_str!("../plugin.json"), config: playbook_sdk::NoConfig, actions: [request]);

const MAX_REDIRECTS: usize = 10;

/// The limit on a response's body, which must fit in a result once it is encoded as JSON.
const MAX_BODY: u64 = 8 << 20;

const STANDARD_METHODS: [&str; 9] =
    ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "TRACE"];

#[derive(Deserialize, JsonSchema)]
struct Parameters {
    /// Where to send the request.
    url: String,
    /// The default is POST if there is a `body`, and GET otherwise.
    method: Option<String>,
    /// The request's headers.
    headers: Option<Map>,
    /// The request's body. Text is sent as it is, and any other value as JSON.
    body: Option<Value>,
    /// The statuses from 400 on that do not fail the step.
    #[serde(default)]
    accept: Value,
    /// Not sent: write `body`.
    #[schemars(extend("deprecated" = true))]
    json: Option<Value>,
    /// Not sent: write `body`.
    #[schemars(extend("deprecated" = true))]
    data: Option<Value>,
    /// Not sent: write `body`.
    #[schemars(extend("deprecated" = true))]
    payload: Option<Value>,
}

fn request(parameters: Parameters) -> Result<Value> {
    let accept = Accept::read(&parameters.accept)?;
    reject_misnamed_body(&parameters)?;
    let mut request = first_request(parameters)?;
    for _ in 0..=MAX_REDIRECTS {
        let response = request.send()?;
        match (response.status, response.header("location")) {
            (301..=303 | 307 | 308, Some(location)) => {
                redirect(&mut request, response.status, location)?;
            }
            (400.., _) if !accept.includes(response.status) => return Err(status_error(&response)),
            _ => return Ok(result(response)),
        }
    }
    Err(Error::new(format!("it was redirected more than {MAX_REDIRECTS} times")))
}

/// Rejects a body that is called `json`, `data` or `payload`, as in other clients. Such a key would
/// be an ordinary part of the context, and the request would be sent empty.
fn reject_misnamed_body(parameters: &Parameters) -> Result<()> {
    let Parameters { method, body, json, data, payload, .. } = parameters;
    let takes_body = |method: &String| ["POST", "PUT", "PATCH"].contains(&&*method.to_uppercase());
    let lacks_body = body.is_none() && method.as_ref().is_some_and(takes_body);
    match [("json", json), ("data", data), ("payload", payload)]
        .into_iter()
        .find(|(_, value)| lacks_body && value.is_some())
    {
        Some((name, _)) => {
            Err(Error::new(format!("`{name}` is not sent, and the request has no `body`"))
                .hint("call it `body`, or write `body: ''` to send nothing"))
        }
        None => Ok(()),
    }
}

fn first_request(Parameters { url, method, headers, body, .. }: Parameters) -> Result<Request> {
    let method = method.unwrap_or_else(|| if body.is_some() { "POST" } else { "GET" }.into());
    let mut request = Request::new(&normalize_method(&method)?, &url);
    request.max_response_bytes = MAX_BODY;
    for (name, value) in headers.unwrap_or_default() {
        let value = match value {
            Value::String(text) => text,
            Value::Number(_) | Value::Bool(_) => value.to_string(),
            _ => return Err(Error::new(format!("the header `{name}` must be text"))),
        };
        request.headers.push((name.to_ascii_lowercase(), value));
    }
    let mut default = |name: &str, value: &str| {
        if request.headers.iter().all(|(given, _)| given != name) {
            request.headers.push((name.into(), value.into()));
        }
    };
    default("user-agent", "playbook");
    request.body = match body {
        None => Vec::new(),
        Some(Value::String(text)) => text.into_bytes(),
        Some(data) => {
            default("content-type", "application/json");
            data.to_string().into_bytes()
        }
    };
    Ok(request)
}

/// Validates `method` and returns it in upper case. The key is an ordinary word, so the context may
/// hold a `method` that was never meant for this step.
fn normalize_method(method: &str) -> Result<String> {
    let capitals = method.to_ascii_uppercase();
    if STANDARD_METHODS.contains(&&*capitals) || capitals == method {
        return Ok(capitals);
    }
    Err(Error::new(format!("`{method}` is not a standard HTTP method")).hint(format!(
        "give this step a `method` of its own, such as GET; to send this one, write `{capitals}`"
    )))
}

fn status_error(response: &Response) -> Error {
    let status = response.status;
    let text = response.text();
    let start = text.split_whitespace().take(50).collect::<Vec<_>>().join(" ");
    let detail = if start.is_empty() { start } else { format!(": {start:.200}") };
    Error::new(format!("the server answered with status {status}{detail}"))
        .hint(format!("if that is expected, add `accept: [{status}]`"))
}

/// Points `request` at `location`, and changes its method and headers as the redirect requires.
fn redirect(request: &mut Request, status: u16, location: &str) -> Result<()> {
    let base = escape_url(&request.url);
    let reference = escape_url(location);
    let base = Uri::parse(base.as_str())?;
    let target =
        UriRef::parse(reference.as_str()).ok().and_then(|to| to.resolve_against(&base).ok());
    let target = target
        .ok_or_else(|| Error::new(format!("it was redirected to `{location}`, which is no URL")))?;
    // Any header may be a credential, and none was meant for another server.
    if target.scheme() != base.scheme()
        || target.authority().map(|to| to.as_str()) != base.authority().map(|from| from.as_str())
    {
        let harmless = ["accept", "content-type", "user-agent"];
        request.headers.retain(|(name, _)| harmless.contains(&name.as_str()));
    }
    if status == 303 && request.method != "HEAD" || status < 303 && request.method == "POST" {
        request.method = "GET".into();
        request.body.clear();
        request.headers.retain(|(name, _)| name != "content-type");
    }
    request.url = target.into_string();
    Ok(())
}

/// Drops the fragment of `url`, and escapes the characters that servers often leave unescaped, such
/// as spaces.
fn escape_url(url: &str) -> String {
    let url = url.split('#').next().unwrap_or_default();
    let host = url.find("//").map_or(0, |at| at + 2);
    let path =
        if host == 0 { 0 } else { url[host..].find(['/', '?']).map_or(url.len(), |at| host + at) };
    let escaped = url[path..].bytes().map(|byte| match byte {
        b'!'..=b'~' if !b"\"<>[\\]^`{|}".contains(&byte) => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    });
    url[..path].to_owned() + &escaped.collect::<String>()
}

/// Converts a response to the step's result. The values of a repeated header are joined.
fn result(Response { status, headers, body }: Response) -> Value {
    let mut joined = Map::new();
    for (name, value) in headers {
        let earlier = joined.get(&name).and_then(Value::as_str);
        let value = earlier.map_or_else(|| value.clone(), |earlier| format!("{earlier}, {value}"));
        joined.insert(name, value.into());
    }
    let body = String::from_utf8(body).map_or_else(
        |_| results::not_data("it is not UTF-8; to download a file, use `sys_file` with `from`"),
        Value::from,
    );
    json!({"status": status, "headers": joined, "body": body})
}
