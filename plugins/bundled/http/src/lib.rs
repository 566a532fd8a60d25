//! The action `http.request`, which sends one request and follows its redirects.

mod accept;
mod files;

use fluent_uri::{Uri, UriRef};
use playbook_sdk::http::{Request, Response, StreamedResponse};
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
    /// The default is POST if there is a `body` or `body_file`, and GET otherwise.
    method: Option<String>,
    /// The request's headers.
    headers: Option<Map>,
    /// The request's body. Text is sent as it is, and any other value as JSON.
    body: Option<Value>,
    /// A file to send as the request's body, which may have any size.
    body_file: Option<String>,
    /// A file to write the response's body to, which may have any size.
    response_file: Option<String>,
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
    let mut body_file = parameters.body_file.clone();
    let response_file = parameters.response_file.clone();
    let mut request = first_request(parameters)?;
    for _ in 0..=MAX_REDIRECTS {
        let response = match &body_file {
            Some(path) => files::upload(&request, path)?,
            None => request.open()?,
        };
        match (response.status, response.header("location")) {
            (301..=303 | 307 | 308, Some(location)) => {
                if becomes_get(&request, response.status) {
                    body_file = None;
                }
                redirect(&mut request, response.status, location)?;
            }
            (400.., _) if !accept.includes(response.status) => return Err(status_error(response)),
            _ => return result(response, response_file.as_deref()),
        }
    }
    Err(Error::new(format!("it was redirected more than {MAX_REDIRECTS} times"))
        .hint("check `url`, or give the address that it ends at"))
}

/// Rejects a body that is called `json`, `data` or `payload`, as in other clients. Such a key would
/// be an ordinary part of the context, and the request would be sent empty.
fn reject_misnamed_body(parameters: &Parameters) -> Result<()> {
    let Parameters { method, body, body_file, json, data, payload, .. } = parameters;
    if body.is_some() && body_file.is_some() {
        return Err(Error::new("the request has both `body` and `body_file`")
            .hint("remove one, or set it to null in this step"));
    }
    let takes_body = |method: &String| ["POST", "PUT", "PATCH"].contains(&&*method.to_uppercase());
    let lacks_body =
        body.is_none() && body_file.is_none() && method.as_ref().is_some_and(takes_body);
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

fn first_request(parameters: Parameters) -> Result<Request> {
    let Parameters { url, method, headers, body, body_file, .. } = parameters;
    let has_body = body.is_some() || body_file.is_some();
    let method = method.unwrap_or_else(|| if has_body { "POST" } else { "GET" }.into());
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
    if body_file.is_some() {
        default("content-type", "application/octet-stream");
    }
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

fn status_error(mut response: StreamedResponse) -> Error {
    let status = response.status;
    let text = response.excerpt();
    let start = text.split_whitespace().take(50).collect::<Vec<_>>().join(" ");
    let detail = if start.is_empty() { start } else { format!(": {start:.200}") };
    Error::new(format!("the server answered with status {status}{detail}"))
        .hint(format!("if that is expected, add `accept: [{status}]`"))
}

/// Whether a redirect with `status` turns `request` into a GET with no body.
fn becomes_get(request: &Request, status: u16) -> bool {
    status == 303 && request.method != "HEAD" || status < 303 && request.method == "POST"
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
    if becomes_get(request, status) {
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

/// Converts a response to the step's result. With a `file`, the body goes there instead.
fn result(mut response: StreamedResponse, file: Option<&str>) -> Result<Value> {
    let headers = join_repeated(&response.headers);
    if let Some(path) = file {
        let size = files::download(&mut response, path)?;
        return Ok(json!({"status": response.status, "headers": headers, "size": size}));
    }
    let hint = "a large body can go to a `response_file`";
    let Response { status, body, .. } = response.read_all().map_err(|error| error.hint(hint))?;
    let body = String::from_utf8(body).map_or_else(
        |_| results::not_data("it is not UTF-8; to download a file, give a `response_file`"),
        Value::from,
    );
    Ok(json!({"status": status, "headers": headers, "body": body}))
}

fn join_repeated(headers: &[(String, String)]) -> Map {
    let mut joined = Map::new();
    for (name, value) in headers {
        let earlier = joined.get(name).and_then(Value::as_str);
        let value = earlier.map_or_else(|| value.clone(), |earlier| format!("{earlier}, {value}"));
        joined.insert(name.clone(), value.into());
    }
    joined
}
