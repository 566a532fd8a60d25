//! The `HOST:PORT` rules of a `net` grant, and which addresses are internal.

use std::net::{IpAddr, Ipv4Addr};
use std::num::ParseIntError;
use std::str::FromStr;

use ipnet::IpNet;

#[derive(Debug, PartialEq)]
pub struct NetRule {
    host: HostPattern,
    /// The port, or `None` for any port.
    port: Option<u16>,
}

#[derive(Debug, PartialEq)]
enum HostPattern {
    /// `*`: any name, and any public address.
    Any,
    /// `*.example`, kept as `.example`.
    Subdomains(String),
    Name(String),
    Localhost,
    Range(IpNet),
}

/// What is wrong with a rule. The message says what to write instead.
#[derive(Debug, thiserror::Error)]
pub enum NetRuleError {
    #[error("write `HOST:PORT`, as in `example.com:443`, and not a URL")]
    Url,
    #[error("add the port, as in `{host}:443`")]
    NoPort { host: String },
    #[error("a host is a name, `*.NAME`, `*`, an address, or a range such as `10.0.0.0/8`")]
    Host,
    #[error("a port is a number up to 65535, or `*`")]
    Port(#[from] ParseIntError),
}

impl FromStr for NetRule {
    type Err = NetRuleError;

    fn from_str(text: &str) -> Result<Self, NetRuleError> {
        if text.contains("://") {
            return Err(NetRuleError::Url);
        }
        if let Some(host @ (HostPattern::Range(_) | HostPattern::Localhost)) =
            HostPattern::parse(text)
            && !text.contains("]:")
        {
            return Ok(Self { host, port: None });
        }
        let Some((host, port)) = text.rsplit_once(':') else {
            return Err(NetRuleError::NoPort { host: text.into() });
        };
        let port = (port != "*").then(|| port.parse()).transpose();
        Ok(Self { host: HostPattern::parse(host).ok_or(NetRuleError::Host)?, port: port? })
    }
}

impl HostPattern {
    fn parse(text: &str) -> Option<Self> {
        let bare = text.replace(['[', ']'], "");
        let address = || bare.parse().map(|address: IpAddr| address.to_canonical().into());
        if let Ok(range) = bare.parse().or_else(|_| address()) {
            return Some(Self::Range(range));
        }
        let text = text.trim_end_matches('.').to_ascii_lowercase();
        let is_name = |name: &str| {
            let legal = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
            name.split('.').all(|label| !label.is_empty() && label.chars().all(legal))
        };
        match text.strip_prefix("*.") {
            _ if text == "*" => Some(Self::Any),
            _ if text == "localhost" => Some(Self::Localhost),
            Some(parent) => is_name(parent).then(|| Self::Subdomains(format!(".{parent}"))),
            None => is_name(&text).then_some(Self::Name(text)),
        }
    }

    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Any, Self::Subdomains(_) | Self::Name(_)) => true,
            (Self::Any, Self::Range(range)) => {
                range.prefix_len() == range.max_prefix_len() && !is_internal(range.addr())
            }
            (Self::Subdomains(suffix), Self::Subdomains(name) | Self::Name(name)) => {
                name.ends_with(suffix)
            }
            (Self::Range(outer), Self::Range(inner)) => outer.contains(inner),
            _ => self == other,
        }
    }
}

impl NetRule {
    /// Whether the rule allows a request to `host`, as a URL spells it.
    pub fn allows_host(&self, host: &str, port: u16) -> bool {
        let host = HostPattern::parse(host).filter(|_| !host.contains('*'));
        host.is_some_and(|host| self.covers(&Self { host, port: Some(port) }))
    }

    /// Whether the rule's host is `*`, which leaves the choice of a name to the plugin.
    pub fn is_for_any_host(&self) -> bool {
        self.host == HostPattern::Any
    }

    /// Whether the rule lists `address` itself. A rule for a name lists no address.
    pub fn lists_address(&self, address: IpAddr, port: u16) -> bool {
        let address = address.to_canonical();
        self.port.is_none_or(|own| own == port)
            && match &self.host {
                HostPattern::Range(range) => range.contains(&address),
                HostPattern::Localhost => address.is_loopback(),
                _ => false,
            }
    }

    /// Whether the rule allows all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        self.host.covers(&other.host) && (self.port.is_none() || self.port == other.port)
    }
}

/// Whether `address` belongs to this machine or a private network, or is otherwise not public.
pub fn is_internal(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            v4.is_loopback()
                || v4.is_private()
                || v4.is_link_local()
                // "This network", multicast and reserved; carrier NAT; protocols; benchmarks.
                || matches!(
                    v4.octets(),
                    [0 | 224.., ..] | [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
                )
        }
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 and 6to4 carry an IPv4 address.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                is_internal(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
            }
            [first, ..] => !(0x2000..0x4000).contains(&first),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(text: &str) -> NetRule {
        text.parse().unwrap()
    }

    #[test]
    fn a_net_rule_covers_only_narrower_rules() {
        for (outer, inner, covered) in [
            ("*.example:443", "A.b.example.:443", true),
            ("*.example:443", "*.a.example:443", true),
            ("*:*", "203.0.113.7:80", true),
            ("10.0.0.0/8", "10.1.0.0/16:80", true),
            ("[fd00::]/8:80", "[fd00::1]:80", true),
            ("*.example:443", "example:443", false),
            ("*.example:443", "badexample:443", false),
            ("*.example:443", "a.example:*", false),
            ("*.example:443", "*:443", false),
            ("*:*", "localhost:80", false),
            ("*:*", "10.0.0.1:80", false),
            ("*:*", "0.0.0.0/0:80", false),
            ("10.1.0.0/16", "10.0.0.0/8", false),
        ] {
            assert_eq!(rule(outer).covers(&rule(inner)), covered, "{outer} {inner}");
        }
    }

    #[test]
    fn malformed_net_rules_are_refused() {
        for text in ["example.com", "https://a:1", "a:b", "a:70000", "a*.b:1", ":1", "a/b:1", ""] {
            assert!(text.parse::<NetRule>().is_err(), "{text}");
        }
    }
}
