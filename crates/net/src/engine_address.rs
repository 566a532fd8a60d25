//! The parts of a container engine's address that the policy judges.

use hyper::Uri;

/// A socket's path may hold a `?` of its own.
pub fn without_options(address: &str) -> &str {
    let is_tcp = ["https://", "tcp://"].iter().any(|scheme| address.starts_with(scheme));
    address.split_once('?').filter(|_| is_tcp).map_or(address, |(engine, _)| engine)
}

/// The `[USER@]HOST` that an engine's address logs in to, if it is one of SSH.
pub fn ssh_login(url: &str) -> Option<String> {
    let uri = url.parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("ssh"))?;
    let authority = uri.authority()?;
    let user = authority.as_str().rsplit_once('@').map(|(user, _)| format!("{user}@"));
    Some(user.unwrap_or_default() + authority.host().trim_matches(['[', ']']))
}
