//! The parameters of the built-in actions that work on an engine.

pub(super) mod build;
pub(super) mod deploy;
pub(super) mod images;

use playbook_protocol::{Build, Delivery};

use super::docker::pairs;
use crate::Getenv;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::Node;

/// The build arguments that Docker keeps out of an image's history, in upper or lower case.
const PROXIES: [&str; 5] = ["HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "NO_PROXY", "ALL_PROXY"];

/// Reads the parameters of `action`. `host` is the step's `docker.host`. The result is valid only
/// if no error was added to `problems`.
pub fn read(
    action: &str,
    parameters: &Node,
    host: Option<&str>,
    getenv: Getenv,
    problems: &mut Diagnostics,
) -> Delivery {
    let host = parameters.get_text("host").or(host).map(String::from);
    match action {
        "sys_build" => {
            Delivery::Build(Box::new(Build { host, ..build::read(parameters, getenv, problems) }))
        }
        "sys_push" => Delivery::Push(images::push(parameters, host, problems)),
        "sys_rmi" => Delivery::Remove(images::removal(parameters, host, problems)),
        "sys_tag" => Delivery::Tag(images::tag(parameters, host, problems)),
        "sys_commit" => Delivery::Save(images::commit(parameters, host, problems)),
        "sys_login" => Delivery::Login(images::login(parameters)),
        "sys_run" => Delivery::Run(Box::new(deploy::one_off(parameters, host, problems))),
        _ => Delivery::Deploy(Box::new(deploy::read(parameters, host, problems))),
    }
}

/// Returns the parameters that the engine may store, and that therefore cannot hold a secret.
pub fn public_part(action: &str, parameters: &Node) -> Node {
    let public =
        parameters.without(&[if action == "sys_login" { "password" } else { "build_secrets" }]);
    match public.get("args").filter(|args| args.is_map()) {
        Some(args) => {
            let lower = PROXIES.map(str::to_lowercase);
            public
                .with("args", args.without(&PROXIES).without(&lower.each_ref().map(String::as_str)))
        }
        None => public,
    }
}

/// The items of the list under `key`, or the single value there.
fn values_of<'a>(node: &'a Node, key: &str) -> impl Iterator<Item = &'a Node> + use<'a> {
    node.get(key).into_iter().flat_map(Node::one_or_many)
}

fn texts_by_name(node: &Node, key: &str) -> Vec<(String, String)> {
    pairs(node, key).map(|pair| (pair.name.into(), pair.value.unwrap_or_default().into())).collect()
}

/// An error that points at `key`, or at `node` if the key is absent.
fn key_error(node: &Node, key: &str, why: impl Into<String>, fix: &str) -> Diagnostic {
    Diagnostic::error(node.entry(key).map_or(&node.span, |entry| &entry.key.span), why).label(fix)
}
