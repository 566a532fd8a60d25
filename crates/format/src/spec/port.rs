//! Parses the items of `ports`: `[[ADDRESS:]HOST:]CONTAINER[/PROTOCOL]`. A port may be a range.

use std::ops::RangeInclusive;

use playbook_protocol::Port;

use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::Node;

pub fn read_all(items: &[Node], problems: &mut Diagnostics) -> Vec<Port> {
    let read = |item: &Node| {
        let text = item.text()?;
        problems.ok(parse(text).map_err(|why| {
            Diagnostic::error(&item.span, format!("`{text}` is not a port mapping: {why}"))
                .label("write it like `8080:80`, `127.0.0.1:8080:80` or `53:53/udp`")
        }))
    };
    items.iter().filter_map(read).flatten().collect()
}

fn parse(text: &str) -> Result<Vec<Port>, &'static str> {
    let (mapping, protocol) = text.split_once('/').unwrap_or((text, "tcp"));
    if !["tcp", "udp", "sctp"].contains(&protocol) {
        return Err("the protocol must be tcp, udp or sctp");
    }
    let mut parts = mapping.rsplitn(3, ':');
    let container = range(parts.next().unwrap_or_default())?;
    let host = parts.next().filter(|host| !matches!(*host, "" | "0")).map(range).transpose()?;
    let address = parts.next().map(|address| address.trim_matches(['[', ']']).parse());
    let address = address.transpose().map_err(|_| "the address must be an IP address")?;
    if host.as_ref().is_some_and(|host| host.len() != container.len()) {
        return Err("the two ranges differ in length");
    }
    let mut host = host.into_iter().flatten();
    let port =
        |container| Port { address, host: host.next(), container, protocol: protocol.into() };
    Ok(container.map(port).collect())
}

pub(super) fn range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("a port is a number from 1 to 65535"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> Vec<String> {
        let show = |p: Port| format!("{:?} {:?} {}/{}", p.address, p.host, p.container, p.protocol);
        parse(text).unwrap().into_iter().map(show).collect()
    }

    #[test]
    fn port_mappings_parse_in_every_form() {
        assert_eq!(shown("80"), ["None None 80/tcp"]);
        assert_eq!(shown("22:22"), ["None Some(22) 22/tcp"]);
        assert_eq!(shown("127.0.0.1::53/udp"), ["Some(127.0.0.1) None 53/udp"]);
        assert_eq!(shown("[::1]:1:2"), ["Some(::1) Some(1) 2/tcp"]);
        assert_eq!(shown("5-6:7-8"), ["None Some(5) 7/tcp", "None Some(6) 8/tcp"]);
        for bad in ["", "0", "65536", "a:1", "1:2/http", "1-2:3", "3-2", "host:1:2"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
