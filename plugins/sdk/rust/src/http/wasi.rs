//! Sends a request through the host's `wasi:http` interface.

use std::io::Read;

use wasip2::http::outgoing_handler;
use wasip2::http::types::{ErrorCode, Fields, Method, OutgoingBody, OutgoingRequest, Scheme};
use wasip2::io::streams::StreamError;

use super::{Request, Response};
use crate::{Error, Result};

/// The most bytes that `blocking-write-and-flush` accepts in one call.
const CHUNK: usize = 4096;

impl Request {
    pub(super) fn exchange(&self) -> Result<Response> {
        let request = self.outgoing()?;
        let body = request.body().map_err(|()| Error::new("the request has no body"))?;
        let future = outgoing_handler::handle(request, None).map_err(request_error)?;
        // A write error is ignored: a refused request closes the body, and the response has the
        // reason.
        if self.write(&body).is_ok() {
            let _ = OutgoingBody::finish(body, None);
        } else {
            drop(body);
        }
        future.subscribe().block();
        let response = future.get().and_then(std::result::Result::ok);
        let response =
            response.ok_or_else(|| Error::new("no response came"))?.map_err(request_error)?;

        let headers = response.headers().entries().into_iter();
        let headers = headers.map(|(name, value)| (name, String::from_utf8_lossy(&value).into()));
        let unreadable = |()| Error::new("the response has no body");
        let incoming = response.consume().map_err(unreadable)?;
        let mut body = Vec::new();
        let stream = incoming.stream().map_err(unreadable)?;
        let length = stream.take(self.max_response_bytes + 1).read_to_end(&mut body);
        match length.map_err(|error| Error::new(format!("the response broke off: {error}")))? {
            length if length as u64 > self.max_response_bytes => Err(Error::new(format!(
                "the response is longer than {} bytes",
                self.max_response_bytes
            ))),
            _ => Ok(Response { status: response.status(), headers: headers.collect(), body }),
        }
    }

    fn outgoing(&self) -> Result<OutgoingRequest> {
        let bad_url = |()| {
            Error::new(format!("`{}` is not an HTTP URL", self.url))
                .hint("write it like `https://host/path`, with spaces as `%20`")
        };
        let UrlParts { scheme, authority, path } =
            split_url(&self.url).ok_or(()).map_err(bad_url)?;
        let fields = Fields::new();
        let length = (!self.body.is_empty() || !["GET", "HEAD"].contains(&self.method.as_str()))
            .then(|| ("content-length".to_owned(), self.body.len().to_string()));
        let given = self.headers.iter();
        let given = given.filter(|(name, _)| !name.eq_ignore_ascii_case("content-length"));
        for (name, value) in given.chain(&length) {
            fields.append(name, value.as_bytes()).map_err(|_| {
                Error::new(format!("the header `{name}` cannot be sent"))
                    .hint("a value is one line, and `Host` and `Connection` are playbook's to set")
            })?;
        }
        let request = OutgoingRequest::new(fields);
        request
            .set_method(&Method::Other(self.method.clone()))
            .map_err(|()| Error::new(format!("`{}` is not an HTTP method", self.method)))?;
        request.set_scheme(Some(&scheme)).map_err(bad_url)?;
        request.set_authority(Some(authority)).map_err(bad_url)?;
        request.set_path_with_query(Some(&path)).map_err(bad_url)?;
        Ok(request)
    }

    fn write(&self, body: &OutgoingBody) -> std::result::Result<(), StreamError> {
        let stream = body.write().map_err(|()| StreamError::Closed)?;
        self.body.chunks(CHUNK).try_for_each(|chunk| stream.blocking_write_and_flush(chunk))
    }
}

struct UrlParts<'a> {
    scheme: Scheme,
    authority: &'a str,
    /// The path and the query, starting with `/`.
    path: String,
}

fn split_url(url: &str) -> Option<UrlParts<'_>> {
    let (scheme, rest) = url.split('#').next()?.split_once("://")?;
    let scheme = match scheme.to_ascii_lowercase().as_str() {
        "http" => Scheme::Http,
        "https" => Scheme::Https,
        _ => return None,
    };
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let path = format!("/{}", path.strip_prefix('/').unwrap_or(path));
    Some(UrlParts { scheme, authority, path })
}

fn request_error(code: ErrorCode) -> Error {
    Error::new(match code {
        ErrorCode::HttpRequestDenied => "the request is not allowed".into(),
        ErrorCode::DestinationIpProhibited => "the address is not allowed".into(),
        ErrorCode::DnsError(_) => "the name does not resolve".into(),
        ErrorCode::ConnectionRefused => "the connection failed".into(),
        ErrorCode::TlsCertificateError => "the server's certificate is not trusted".into(),
        ErrorCode::HttpRequestUriInvalid => "the URL is not valid".into(),
        ErrorCode::InternalError(Some(message)) => message,
        other => format!("the request failed ({other:?})"),
    })
}
