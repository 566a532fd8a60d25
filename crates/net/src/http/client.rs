//! The connection pools. Each client has one set of TLS settings, and either uses the user's proxy
//! or connects directly.

use std::cell::RefCell;
use std::error::Error;
use std::io;

use playbook_format::pattern::is_loopback;
use playbook_protocol::{Blob, Tls};
use reqwest::Client;
use reqwest::redirect::Policy;
use tokio_rustls::rustls;
use url::Url;

use super::tls;

/// A client, with the settings that it was built for.
struct CachedClient {
    is_direct: bool,
    tls: Tls,
    client: Client,
}

/// Returns a cached client for `url` with the TLS settings `own`. All jobs of one agent come from
/// one driver, so `roots` are the same each time.
pub fn for_url(url: &Url, roots: Option<&Blob>, own: &Tls) -> io::Result<Client> {
    // Each run has its own thread. A connection dies with the runtime that opened it, so two runs
    // must not share a pool.
    thread_local!(static CLIENTS: RefCell<Vec<CachedClient>> = RefCell::default());
    let is_direct = is_loopback(url);
    let known = CLIENTS.with_borrow(|clients| {
        let found =
            clients.iter().find(|cached| cached.is_direct == is_direct && cached.tls == *own);
        found.map(|cached| cached.client.clone())
    });
    if let Some(client) = known {
        return Ok(client);
    }
    // `Request` follows redirects, since it has rules for where credentials may go.
    let builder = Client::builder()
        .user_agent("playbook")
        .redirect(Policy::none())
        .tls_backend_preconfigured(tls::configure(roots, own).map_err(io::Error::other)?);
    let client =
        if is_direct { builder.no_proxy() } else { builder }.build().map_err(root_cause)?;
    let cached = CachedClient { is_direct, tls: own.clone(), client: client.clone() };
    CLIENTS.with_borrow_mut(|clients| clients.push(cached));
    Ok(client)
}

/// The root cause of `error`. The text of `error` itself only repeats the URL, which may hold a
/// token.
pub fn root_cause(error: reqwest::Error) -> io::Error {
    let error = error.without_url();
    let mut deepest: &(dyn Error + 'static) = &error;
    let mut by_proxy = false;
    loop {
        by_proxy |= ["tunnel", "socks proxy"].iter().any(|word| deepest.to_string().contains(word));
        let wrapped = deepest.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        match wrapped.map(|inner| inner as &(dyn Error + 'static)).or(deepest.source()) {
            Some(inner) => deepest = inner,
            None => break,
        }
    }
    match deepest.downcast_ref::<rustls::Error>() {
        Some(tls_error) => io::Error::other(tls_error.clone()),
        None if by_proxy => io::Error::other(format!("the proxy fails: {deepest}")),
        None => io::Error::other(deepest.to_string()),
    }
}
