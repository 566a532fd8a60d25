//! Sends a request through the host's `wasi:http` interface.

use std::collections::VecDeque;
use std::io;
use std::io::{ErrorKind, Read};

use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    ErrorCode, Fields, FutureIncomingResponse, IncomingBody, IncomingResponse, Method,
    OutgoingBody, OutgoingRequest, Scheme,
};
use wasip2::io::poll::poll;
use wasip2::io::streams::{InputStream, OutputStream, StreamError};

use super::streamed::too_long;
use super::{Request, StreamedResponse, check_length};
use crate::{Error, Explain, Result};

/// The most bytes that pass to or from the host at once.
const CHUNK: usize = 64 << 10;

/// A request on its way. The server may answer before it has the whole body.
struct Exchange {
    future: FutureIncomingResponse,
    early: Option<Incoming>,
    max_bytes: u64,
}

/// A response's body. The host insists that a resource is dropped before the one that it came from,
/// so the order of the fields matters.
struct Incoming {
    /// What came while the request was still being sent.
    ahead: VecDeque<u8>,
    has_ended: bool,
    stream: InputStream,
    _body: IncomingBody,
    response: IncomingResponse,
    /// A request's body that the server did not wait for. Dropping it would end the connection.
    unsent: Option<OutgoingBody>,
}

impl Exchange {
    /// Sends all of `source`. Returns false if the server wants no more of it.
    fn send(
        &mut self,
        source: &mut dyn Read,
        to: &OutputStream,
        length: Option<u64>,
    ) -> Result<bool> {
        let mut buffer = vec![0; CHUNK];
        let mut total = 0;
        loop {
            let count = match source.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                count => count.explain("cannot read the request's body")?,
            };
            total += count as u64;
            if count == 0 || length.is_some_and(|length| total > length) {
                return check_length(total, length).map(|()| true);
            }
            let mut rest = &buffer[..count];
            while !rest.is_empty() {
                // A refused request closes its body, and the response has the reason.
                let Ok(room) = to.check_write() else { return Ok(false) };
                let (now, later) = rest.split_at(rest.len().min(room.try_into().unwrap_or(CHUNK)));
                let goes_on = if now.is_empty() { self.wait(to)? } else { to.write(now).is_ok() };
                if !goes_on {
                    return Ok(false);
                }
                rest = later;
            }
        }
    }

    /// Waits for room in `to`, and reads the response meanwhile: a server that answers as it reads
    /// would otherwise wait for us in turn. Returns false once the server has refused the request.
    fn wait(&mut self, to: &OutputStream) -> Result<bool> {
        match &mut self.early {
            None => {
                poll(&[&to.subscribe(), &self.future.subscribe()]);
                if self.future.subscribe().ready() {
                    self.early = Some(receive(&self.future)?);
                }
            }
            Some(early) if early.has_ended => to.subscribe().block(),
            Some(early) => {
                poll(&[&to.subscribe(), &early.stream.subscribe()]);
                early.keep(early.stream.read(CHUNK as u64))?;
                if early.ahead.len() as u64 > self.max_bytes {
                    return Err(too_long(self.max_bytes));
                }
            }
        }
        Ok(self.early.as_ref().is_none_or(|early| early.response.status() < 300))
    }
}

fn receive(future: &FutureIncomingResponse) -> Result<Incoming> {
    future.subscribe().block();
    let response = future.get().and_then(std::result::Result::ok);
    let response = response.explain("no response came")?.map_err(request_error)?;
    let unreadable = |()| Error::new("the response has no body");
    let body = response.consume().map_err(unreadable)?;
    let stream = body.stream().map_err(unreadable)?;
    let ahead = VecDeque::new();
    Ok(Incoming { ahead, has_ended: false, stream, _body: body, response, unsent: None })
}

impl Incoming {
    fn keep(&mut self, read: std::result::Result<Vec<u8>, StreamError>) -> io::Result<()> {
        match read {
            Ok(bytes) => self.ahead.extend(&bytes),
            Err(StreamError::Closed) => self.has_ended = true,
            Err(StreamError::LastOperationFailed(error)) => {
                let why = error.to_debug_string();
                return Err(io::Error::other(format!("the response broke off: {why}")));
            }
        }
        Ok(())
    }
}

impl Read for Incoming {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ahead.is_empty() && !self.has_ended {
            self.keep(self.stream.blocking_read(CHUNK as u64))?;
        }
        self.ahead.read(buffer)
    }
}

impl Request {
    pub(super) fn exchange(
        &self,
        source: &mut dyn Read,
        length: Option<u64>,
    ) -> Result<StreamedResponse> {
        let request = self.outgoing(length)?;
        let no_body = |()| Error::new("the request has no body");
        let body = request.body().map_err(no_body)?;
        let future = outgoing_handler::handle(request, None).map_err(request_error)?;
        let mut exchange = Exchange { future, early: None, max_bytes: self.max_response_bytes };
        let is_sent = exchange.send(source, &body.write().map_err(no_body)?, length)?;
        let unsent = if is_sent {
            OutgoingBody::finish(body, None).map_err(request_error)?;
            None
        } else {
            Some(body)
        };
        let mut incoming = exchange.early.map_or_else(|| receive(&exchange.future), Ok)?;
        incoming.unsent = unsent;
        let headers = incoming.response.headers().entries().into_iter();
        let headers = headers.map(|(name, value)| (name, String::from_utf8_lossy(&value).into()));
        let status = incoming.response.status();
        Ok(StreamedResponse::new(status, headers.collect(), incoming, self.max_response_bytes))
    }

    fn outgoing(&self, length: Option<u64>) -> Result<OutgoingRequest> {
        let bad_url = |()| {
            Error::new(format!("`{}` is not an HTTP URL", self.url))
                .hint("write it like `https://host/path`, with spaces as `%20`")
        };
        let UrlParts { scheme, authority, path } =
            split_url(&self.url).ok_or(()).map_err(bad_url)?;
        let fields = Fields::new();
        let is_implied = length == Some(0) && ["GET", "HEAD"].contains(&self.method.as_str());
        let length = length.filter(|_| !is_implied);
        let length = length.map(|length| ("content-length".to_owned(), length.to_string()));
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
