//! The parts of a container engine's address that the policy judges.

use hyper::Uri;

/// Removes the `?` options from a TCP address. Other addresses stay whole, since a socket's path
/// may hold a `?` of its own.
pub fn without_options(address: &str) -> &str {
    let is_tcp = ["https://", "tcp://"].iter().any(|scheme| address.starts_with(scheme));
    address.split_once('?').filter(|_| is_tcp).map_or(address, |(engine, _)| engine)
}

/// The `[USER@]HOST` that an `ssh://` address logs in to. `None` for any other address.
pub fn ssh_login(url: &str) -> Option<String> {
    let uri = url.parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("ssh"))?;
    let authority = uri.authority()?;
    let user = authority.as_str().rsplit_once('@').map(|(user, _)| format!("{user}@"));
    Some(user.unwrap_or_default() + authority.host().trim_matches(['[', ']']))
}

/// The folder that the option `certs` of `address` names, if that is a relative path.
pub fn relative_certificates(address: &str) -> Option<String> {
    let options = address[without_options(address).len()..].strip_prefix('?')?;
    url::form_urlencoded::parse(options.as_bytes())
        .find(|(name, path)| name == "certs" && !path.starts_with(['/', '~']))
        .map(|(_, path)| path.into())
}
