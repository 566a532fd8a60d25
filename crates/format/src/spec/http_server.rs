//! The parameters of `sys_serve`.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU16;
use std::str::FromStr;

use playbook_protocol::HttpServer;

use super::shape::Shape::{Flag, MapOf, Record, Text};
use super::shape::{Shape, field};
use crate::diagnostic::Diagnostic;
use crate::yaml::Node;

pub(super) const SERVE: Shape = Record(&[&[
    field("port", Text).required().about("The port to listen on"),
    field("address", Text).about("The address to listen on; `127.0.0.1` by default"),
    field("login", Text).about("`USER:PASSWORD`, for Basic authentication"),
    field("public", Flag).about("Serves secrets to everyone, even without `login`"),
    field("routes", MapOf(&Text)).required().about("The text to answer with, for each path"),
]]);

pub(super) fn read(parameters: &Node) -> Result<HttpServer, Diagnostic> {
    let port: Option<NonZeroU16> = parsed(parameters, "port", "give a number from 1 to 65535")?;
    let address: Option<IpAddr> = parsed(parameters, "address", "write it like `127.0.0.1`")?;
    if let Some(login) = parameters.get("login").filter(|login| !login.spelled().contains(':')) {
        return Err(Diagnostic::error(&login.span, "a `login` is `USER:PASSWORD`"));
    }
    let routes = parameters.get_entries("routes");
    if let Some(route) = routes.iter().find(|route| !route.name().starts_with('/')) {
        return Err(Diagnostic::error(&route.key.span, "a route starts with `/`"));
    }
    Ok(HttpServer {
        address: (address.unwrap_or(Ipv4Addr::LOCALHOST.into()), port.map_or(0, u16::from)).into(),
        login: parameters.get_text("login").map(Into::into),
        is_public: super::flag(parameters, "public"),
        routes: routes
            .iter()
            .map(|route| (route.name().into(), route.value.text().unwrap_or_default().into()))
            .collect(),
    })
}

fn parsed<T: FromStr>(parameters: &Node, key: &str, fix: &str) -> Result<Option<T>, Diagnostic> {
    let parse = |node: &Node| {
        node.spelled()
            .parse()
            .map_err(|_| Diagnostic::error(&node.span, format!("this is no {key}")).label(fix))
    };
    parameters.get(key).map(parse).transpose()
}
