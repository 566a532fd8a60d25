//! HTTP and HTTPS requests. They take the feature `http`, and a `net` grant.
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

#[cfg_attr(not(target_family = "wasm"), allow(dead_code))]
mod wasi;

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Result, bail, glue};

/// What to send.
#[derive(Clone, Debug)]
pub struct Request {
    /// Such as `GET`.
    pub method: String,
    /// With its scheme, and with all that needs it percent-encoded.
    pub url: String,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// Empty by default.
    pub body: Vec<u8>,
    /// A longer answer is an error. 64 MiB by default.
    pub max_response_bytes: u64,
}

/// What a server answered.
#[derive(Debug)]
pub struct Response {
    /// Such as 200.
    pub status: u16,
    /// With their names in lower case.
    pub headers: Vec<(String, String)>,
    /// All of it.
    pub body: Vec<u8>,
}

impl Request {
    /// One with no headers and no body.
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

    /// Makes `body` its body, as JSON.
    pub fn json(self, body: &impl Serialize) -> Result<Self> {
        Ok(Self {
            body: serde_json::to_vec(body)?,
            ..self.header("content-type", "application/json")
        })
    }

    /// Sends this one request. A redirect is a response like any other.
    pub fn send(&self) -> Result<Response> {
        #[cfg(target_family = "wasm")]
        return self.exchange();
        #[cfg(not(target_family = "wasm"))]
        crate::testing::send(self)
    }
}

impl Response {
    /// One with no headers, as a test's stand-in gives.
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Vec::new(), body: body.into() }
    }

    /// The first value of the header with that name, in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(other, _)| other == name).map(|(_, value)| value.as_str())
    }

    /// An error unless the status is from 200 to 299.
    pub fn success(self) -> Result<Self> {
        if !(200..300).contains(&self.status) {
            bail!("the server answered {}: {:.200}", self.status, self.text().trim());
        }
        Ok(self)
    }

    /// The body, with U+FFFD for what is not UTF-8.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// The body, read as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        glue::parse("the response", &self.text())
    }
}
