//! The `net` capability: which addresses a request may go to.

use std::io;
use std::net::{IpAddr, SocketAddr};

use playbook_format::pattern::{NetRule, is_internal};
use playbook_net::http::without_brackets;

/// Why a request has no address to connect to.
#[derive(Debug)]
pub enum Refusal {
    NotGranted,
    /// The name is granted, but resolves to an internal address that is not.
    Internal(SocketAddr),
    Unresolved(io::Error),
    /// Only `*` grants the name, and only the proxy can resolve it, so its address is unknown.
    Unverifiable,
}

/// The addresses to connect to. The name is resolved and checked once, so it cannot resolve
/// differently later. A name that is not granted is not even looked up.
pub async fn destinations(
    rules: &[NetRule],
    host: &str,
    port: u16,
    lookup: impl Future<Output = io::Result<Vec<IpAddr>>>,
) -> Result<Vec<SocketAddr>, Refusal> {
    if !rules.iter().any(|rule| rule.allows_host(host, port)) {
        return Err(Refusal::NotGranted);
    }
    let found = lookup.await.map_err(Refusal::Unresolved)?;
    let (allowed, refused): (Vec<_>, Vec<_>) =
        found.into_iter().map(|address| SocketAddr::new(address, port)).partition(|address| {
            !is_internal(address.ip())
                || rules.iter().any(|rule| rule.lists_address(address.ip(), port))
        });
    match refused.first() {
        _ if !allowed.is_empty() => Ok(allowed),
        Some(address) => Err(Refusal::Internal(*address)),
        None => Err(Refusal::Unresolved(io::ErrorKind::NotFound.into())),
    }
}

/// How a request for which the user has a proxy reaches its server.
#[derive(Debug, PartialEq)]
pub enum Route {
    /// The addresses mean this machine or its link, and would mean something else to a proxy.
    Direct(Vec<SocketAddr>),
    /// The proxy is given the name, which the grant spells out. The address is the checked one.
    Named(Option<SocketAddr>),
    /// The proxy is given the checked address. Whoever owns the name could otherwise make it
    /// resolve to an internal address for the proxy.
    Pinned(SocketAddr),
}

/// Chooses the route, from what `destinations` has found.
pub fn route(
    rules: &[NetRule],
    host: &str,
    port: u16,
    found: Result<Vec<SocketAddr>, Refusal>,
) -> Result<Route, Refusal> {
    let is_named = without_brackets(host).parse::<IpAddr>().is_ok()
        || rules.iter().any(|rule| !rule.is_for_any_host() && rule.allows_host(host, port));
    match found {
        Ok(addresses) if addresses.iter().any(is_nearby) => Ok(Route::Direct(addresses)),
        Ok(addresses) if is_named => Ok(Route::Named(addresses.first().copied())),
        Ok(addresses) => addresses.first().copied().map(Route::Pinned).ok_or(Refusal::Unverifiable),
        // Behind a proxy, a machine often cannot resolve outside names at all.
        Err(Refusal::Unresolved(_)) if is_named => Ok(Route::Named(None)),
        Err(Refusal::Unresolved(_)) => Err(Refusal::Unverifiable),
        Err(refusal) => Err(refusal),
    }
}

fn is_nearby(address: &SocketAddr) -> bool {
    let address = address.ip().to_canonical();
    let is_link_local = match address {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    };
    is_link_local || address.is_loopback() || address.is_unspecified()
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// The allowed ones among `addresses`, which `host` resolves to. No connection is made.
    fn allowed(rules: &str, host: &str, addresses: &str) -> Result<String, Refusal> {
        let rules: Vec<_> = rules.split(' ').map(|rule| rule.parse().unwrap()).collect();
        let lookup = async { Ok(addresses.split(' ').map(|ip| ip.parse().unwrap()).collect()) };
        let left = destinations(&rules, host, 443, lookup).now_or_never().unwrap()?;
        Ok(left.iter().map(|address| address.ip().to_string()).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn a_name_grants_no_internal_address() {
        for address in [
            "127.0.0.1",
            "127.8.8.8",
            "0.0.0.0",
            "10.1.2.3",
            "172.16.0.1",
            "192.168.0.1",
            "169.254.1.1",
            "100.64.0.1",
            "224.0.0.1",
            "255.255.255.255",
            "::",
            "::1",
            "fe80::1",
            "fd00::1",
            "::ffff:127.0.0.1",
            "::ffff:10.0.0.1",
            "64:ff9b::a00:1",
            "2002:a00:1::",
        ] {
            let answer = allowed("*:* a.example:443", "a.example", address);
            assert!(matches!(answer, Err(Refusal::Internal(_))), "{address}");
        }
        let mixed = allowed("a.example:443", "A.example.", "10.0.0.1 203.0.113.7 2001:db8::1");
        assert_eq!(mixed.unwrap(), "203.0.113.7 2001:db8::1");
    }

    #[test]
    fn an_internal_address_is_allowed_if_a_rule_lists_it() {
        for (listed, address) in [
            ("10.0.0.0/8", "10.1.2.3"),
            ("10.1.2.3:443", "::ffff:10.1.2.3"),
            ("localhost", "::1"),
            ("localhost:443", "127.0.0.1"),
            ("[fd00::]/8:*", "fd00::1"),
        ] {
            let rules = format!("a.example:443 {listed}");
            assert_eq!(allowed(&rules, "a.example", address).unwrap(), address);
        }
        for (listed, address) in [("10.0.0.0/8:80", "10.1.2.3"), ("localhost", "169.254.1.1")] {
            assert!(allowed(&format!("a.example:443 {listed}"), "a.example", address).is_err());
        }
    }

    #[test]
    fn a_host_that_is_not_granted_is_not_looked_up() {
        for (rules, host) in [
            ("a.example:443", "b.example"),
            ("a.example:80", "a.example"),
            ("*.example:443", "a.example.test"),
            ("*.example:443", "*.example"),
            ("*:*", "localhost"),
            ("*:*", "[::1]"),
            ("10.0.0.0/8", "a.example"),
        ] {
            let answer = allowed(rules, host, "a lookup would panic");
            assert!(matches!(answer, Err(Refusal::NotGranted)), "{rules} {host}");
        }
    }
}
