//! The pools of connections. A client has one kind of trust, and goes through the user's proxy or not.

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

/// All jobs of one agent come from one driver, so `roots` are the same each time.
pub fn for_url(url: &Url, roots: Option<&Blob>, own: &Tls) -> io::Result<Client> {
    // Each run has its own thread. A connection dies with the runtime that opened it, so two runs
    // must not share a pool.
    thread_local!(static CLIENTS: RefCell<Vec<(bool, Tls, Client)>> = RefCell::default());
    let is_direct = is_loopback(url);
    let known = CLIENTS.with_borrow(|clients| {
        let found = clients.iter().find(|(direct, tls, _)| *direct == is_direct && tls == own);
        found.map(|(.., client)| client.clone())
    });
    if let Some(client) = known {
        return Ok(client);
    }
    // `Request` follows redirects, since it has rules for where credentials may go.
    let builder = Client::builder()
        .user_agent("playbook")
        .redirect(Policy::none())
        .tls_backend_preconfigured(tls::configure(roots, own).map_err(io::Error::other)?);
    let client = if is_direct { builder.no_proxy() } else { builder }.build().map_err(cause)?;
    CLIENTS.with_borrow_mut(|clients| clients.push((is_direct, own.clone(), client.clone())));
    Ok(client)
}

/// What lies behind `error`. Its own text only repeats the URL, which may hold a token.
pub fn cause(error: reqwest::Error) -> io::Error {
    let error = error.without_url();
    let (mut deepest, mut by_proxy): (&(dyn Error + 'static), _) = (&error, false);
    loop {
        by_proxy |= ["tunnel", "socks proxy"].iter().any(|word| deepest.to_string().contains(word));
        let wrapped = deepest.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        match wrapped.map(|inner| inner as &(dyn Error + 'static)).or(deepest.source()) {
            Some(inner) => deepest = inner,
            None => break,
        }
    }
    match deepest.downcast_ref::<rustls::Error>() {
        Some(of_tls) => io::Error::other(of_tls.clone()),
        None if by_proxy => io::Error::other(format!("the proxy fails: {deepest}")),
        None => io::Error::other(deepest.to_string()),
    }
}
