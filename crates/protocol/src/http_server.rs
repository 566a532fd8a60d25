//! The settings of the built-in HTTP server.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// Texts to serve over HTTP.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HttpServer {
    pub address: SocketAddr,
    /// The credentials that a client must send, as `USER:PASSWORD`.
    pub login: Option<String>,
    /// Whether the server answers every user. Otherwise the server answers only its own user,
    /// unless there is a `login`.
    pub is_public: bool,
    /// Pairs of a URL path and the text to serve there.
    pub routes: Vec<(String, String)>,
}
