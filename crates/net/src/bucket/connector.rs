//! Sends the requests of `object_store` through playbook's client, with its proxies and authorities.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fmt, io};

use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::header::CONTENT_LENGTH;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use playbook_protocol::Tls;
use playbook_system::run_context::RunContext;

use crate::http::{Request, Response};

/// How long a server that has never answered may stay silent, unless the user has set a timeout.
const FIRST_ANSWER: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Connector {
    run: RunContext,
    tls: Tls,
    has_answered: Arc<AtomicBool>,
}

impl Connector {
    pub fn new(run: &RunContext, tls: Tls) -> Self {
        Self { run: run.clone(), tls, has_answered: Arc::default() }
    }

    async fn send(&self, original: HttpRequest) -> io::Result<HttpResponse> {
        let (head, body) = original.into_parts();
        let url = head.uri.to_string().parse().map_err(io::Error::other)?;
        let mut request = Request::new(head.method, url, &self.run);
        // The client adds the length itself.
        for (name, value) in head.headers.iter().filter(|(name, _)| *name != CONTENT_LENGTH) {
            request = request.header(name.clone(), value.to_str().map_err(io::Error::other)?);
        }
        request.body = body.collect().await.map_err(io::Error::other)?.to_bytes();
        // Only an endpoint that the user has spelled with `http://`, or a metadata service, is plain.
        request.allows_plain_http = true;
        request.tls = self.tls.clone();
        if !self.has_answered.load(Ordering::Relaxed)
            && self.run.var(RunContext::HTTP_TIMEOUT_VARIABLE).is_none()
        {
            request.idle_timeout = FIRST_ANSWER;
        }
        let mut answer = request.send_once().await?;
        self.has_answered.store(true, Ordering::Relaxed);
        let (status, headers) = (answer.status, std::mem::take(&mut answer.headers));
        let frames = futures_util::stream::try_unfold(answer, async |mut answer: Response| {
            let chunk = answer.chunk().await.map_err(classify)?;
            Ok::<_, HttpError>(chunk.map(|chunk| (Frame::data(chunk), answer)))
        });
        let mut response = HttpResponse::new(HttpResponseBody::new(StreamBody::new(frames)));
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }
}

/// The library retries an error of the kind `Request`. A silent server has cost enough time.
fn classify(error: io::Error) -> HttpError {
    let is_silent = error.kind() == io::ErrorKind::TimedOut;
    HttpError::new(if is_silent { HttpErrorKind::Unknown } else { HttpErrorKind::Request }, error)
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        // The bucket and the source of its credentials are different servers.
        Ok(HttpClient::new(Self::new(&self.run, self.tls.clone())))
    }
}

impl HttpService for Connector {
    fn call<'own, 'call>(
        &'own self,
        request: HttpRequest,
    ) -> BoxFuture<'call, Result<HttpResponse, HttpError>>
    where
        'own: 'call,
    {
        Box::pin(async move { self.send(request).await.map_err(classify) })
    }
}

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connector").finish_non_exhaustive()
    }
}
