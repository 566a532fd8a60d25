//! HTTP and HTTPS requests. A plugin needs the feature `http` and a `net` grant to send them.
//!
//! ```
//! use playbook_sdk::http::{Request, Response};
//! use playbook_sdk::{Result, Value, json, testing};
//!
//! fn post(text: &str) -> Result<Value> {
//!     Request::new("POST", "https://chat.example/messages")
//!         .header("authorization", "Bearer 123")
//!         .json(&json!({"text": text}))?
//!         .send()?
//!         .success()?
//!         .json()
//! }
//!
//! testing::on_request(|request| Ok(Response::new(200, request.body.clone())));
//! assert_eq!(post("hi"), Ok(json!({"text": "hi"})));
//! testing::on_request(|_| Ok(Response::new(403, "no")));
//! assert_eq!(post("hi").unwrap_err().message, "the server answered 403: no");
//! ```
//!
//! [`Request::upload`] and [`Request::open`] stream their bodies, which may then have any size.
//!
//! ```
//! use playbook_sdk::http::{Request, Response};
//! use playbook_sdk::testing;
//!
//! testing::on_request(|request| Ok(Response::new(200, request.body.to_ascii_uppercase())));
//! let request = Request::new("PUT", "https://store.example/model");
//! let mut response = request.upload(&b"weights"[..], Some(7)).unwrap().success().unwrap();
//! let mut copy = Vec::new();
//! std::io::copy(&mut response, &mut copy).unwrap();
//! assert_eq!(copy, b"WEIGHTS");
//! ```

mod retry;
mod streamed;
#[cfg_attr(not(target_family = "wasm"), allow(dead_code))]
mod wasi;

use std::borrow::Cow;
use std::io::Read;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::streamed::StreamedResponse;
use crate::{Result, bail, glue};

/// An HTTP request.
#[derive(Clone, Debug)]
pub struct Request {
    /// The method, such as `GET`.
    pub method: String,
    /// The absolute URL, already percent-encoded.
    pub url: String,
    /// The name and value of each header.
    pub headers: Vec<(String, String)>,
    /// The body, which is empty by default.
    pub body: Vec<u8>,
    /// The most bytes of the response's body to hold in memory, 64 MiB by default. More is an error.
    pub max_response_bytes: u64,
}

/// An HTTP response.
#[derive(Debug)]
pub struct Response {
    /// The status code, such as 200.
    pub status: u16,
    /// The name and value of each header. Names are in lower case.
    pub headers: Vec<(String, String)>,
    /// The whole body.
    pub body: Vec<u8>,
}

impl Request {
    /// Creates a request with no headers and no body.
    pub fn new(method: &str, url: &str) -> Self {
        Self {
            method: method.into(),
            url: url.into(),
            headers: Vec::new(),
            body: Vec::new(),
            max_response_bytes: 64 << 20,
        }
    }

    /// Adds a header.
    #[must_use]
    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the body to `body` as JSON, and adds the matching `content-type`.
    pub fn json(self, body: &impl Serialize) -> Result<Self> {
        Ok(Self {
            body: serde_json::to_vec(body)?,
            ..self.header("content-type", "application/json")
        })
    }

    /// Sends the request. A redirect is returned like any other response, and is not followed.
    pub fn send(&self) -> Result<Response> {
        self.open()?.read_all()
    }

    /// Sends the request, and returns as soon as the response's headers have come.
    pub fn open(&self) -> Result<StreamedResponse> {
        self.upload(&self.body[..], Some(self.body.len() as u64))
    }

    /// Like `open`, but streams the request's body from `body`. Without a `length`, the body is sent
    /// in chunks, which some servers refuse.
    pub fn upload(&self, mut body: impl Read, length: Option<u64>) -> Result<StreamedResponse> {
        #[cfg(target_family = "wasm")]
        return self.exchange(&mut body, length);
        #[cfg(not(target_family = "wasm"))]
        {
            let mut whole = Self { body: Vec::new(), ..self.clone() };
            body.read_to_end(&mut whole.body)?;
            check_length(whole.body.len() as u64, length)?;
            let Response { status, headers, body } = crate::testing::send(&whole)?;
            let body = std::io::Cursor::new(body);
            Ok(StreamedResponse::new(status, headers, body, self.max_response_bytes))
        }
    }
}

fn check_length(actual: u64, announced: Option<u64>) -> Result<()> {
    match announced {
        Some(announced) if actual != announced => {
            bail!("the request's body does not have the {announced} bytes that were announced")
        }
        _ => Ok(()),
    }
}

fn first_header<'a>(headers: &'a [(String, String)], name: &str) -> Option<&'a str> {
    headers.iter().find(|(other, _)| other == name).map(|(_, value)| value.as_str())
}

impl Response {
    /// Creates a response with no headers, for use in tests.
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Vec::new(), body: body.into() }
    }

    /// Returns the first value of the header `name`, which must be given in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        first_header(&self.headers, name)
    }

    /// Returns the response if its status is from 200 to 299, and otherwise an error.
    pub fn success(self) -> Result<Self> {
        if !(200..300).contains(&self.status) {
            bail!("the server answered {}: {:.200}", self.status, self.text().trim());
        }
        Ok(self)
    }

    /// Returns the body as text, with U+FFFD in place of bytes that are not UTF-8.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// Deserializes the body as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        glue::parse("the response", &self.text())
    }
}
