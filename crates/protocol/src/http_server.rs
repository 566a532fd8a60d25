use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// Texts to serve over HTTP.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HttpServer {
    pub address: SocketAddr,
    /// As `USER:PASSWORD`.
    pub login: Option<String>,
    /// Whether it answers every user. Otherwise only its own user, unless there is a `login`.
    pub is_public: bool,
    /// Paths, each with its text.
    pub routes: Vec<(String, String)>,
}
