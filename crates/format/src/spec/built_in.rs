//! Reads the parameters of built-in actions. Parameters are the step's own keys, and are no part of
//! the step's context.

use fancy_regex::{Expander, Regex};
use playbook_protocol::{Change, Contents, Delivery, FileEdit, HttpServer, Occurrences};

use super::shape::Shape;
use super::{BuiltIn, check, delivery, http_server, keys, plugin};
use crate::Getenv;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::{Node, Writer};

fn shape_of(action: &str) -> Option<&'static Shape> {
    BuiltIn::named(action)?.parameters.as_ref()
}

fn check_shape(action: &str, parameters: &Node, problems: &mut Diagnostics) {
    if let Some(shape) = shape_of(action) {
        check::whole(parameters, shape, &format!("`{action}`"), problems);
    }
}

/// Splits `step` into its reserved keys and the parameters of its built-in action. If the action
/// has no parameters, the step is returned whole.
pub(super) fn split(step: &Node, problems: &mut Diagnostics) -> (Node, Node) {
    let action = step.get_text("action").unwrap_or_default();
    if shape_of(action).is_none() {
        return (step.clone(), Node::new_map(&step.span, []));
    }
    if let Some(env) = step.entry("env").filter(|_| ["sys_run", "sys_deploy"].contains(&action)) {
        let error = Diagnostic::error(&env.key.span, "`env` does not reach this container");
        problems.push(error.label("write `environment` under `container`"));
    }
    let (reserved, unreserved): (Vec<_>, Vec<_>) =
        step.entries().iter().cloned().partition(|entry| keys::is_reserved(entry.name()));
    let parameters = Node::new_map(&step.span, unreserved);
    check_shape(action, &parameters, problems);
    (Node::new_map(&step.span, reserved), parameters)
}

/// Reads the parameters of an action that works on an engine. `host` is the step's `docker.host`.
/// Returns `None` after an error, or while a parameter is still a template.
pub fn read_delivery(
    action: &str,
    parameters: &Node,
    host: Option<&str>,
    getenv: Getenv,
    problems: &mut Diagnostics,
) -> Option<Delivery> {
    check_shape(action, parameters, problems);
    // Secret parameters may stay templates: no other key depends on them, and `playbook check`
    // never has their values.
    let is_known = !delivery::public_part(action, parameters).has_templates();
    if !is_known || problems.fault().is_some() {
        return None;
    }
    let delivery = delivery::read(action, parameters, host, getenv, problems);
    problems.fault().is_none().then_some(delivery)
}

/// Like `read_delivery`, for parameters that still have templates. An image's name that is not
/// known yet is empty, and other such values keep the text of their templates.
pub fn foresee_delivery(action: &str, parameters: &Node, getenv: Getenv) -> Delivery {
    delivery::read(action, parameters, None, getenv, &mut Diagnostics::default())
}

/// Reads the parameters of `sys_file`, `sys_replace` or `sys_merge`. Returns `None` after an error,
/// or while a parameter is still a template.
pub fn file_edit(action: &str, parameters: &Node, problems: &mut Diagnostics) -> Option<FileEdit> {
    check_shape(action, parameters, problems);
    let path = parameters
        .get_text("path")
        .filter(|_| problems.fault().is_none() && !parameters.has_templates())?;
    if path.ends_with('/') {
        let error = Diagnostic::error(&parameters.get("path")?.span, "`path` names a folder");
        problems.push(error.label("add the file's name"));
        return None;
    }
    let change = match action {
        "sys_file" => write(parameters),
        "sys_replace" => replace(parameters),
        _ => Ok(Change::Merge(Writer::new(false).mapping(parameters.get_entries("data").iter()).0)),
    };
    Some(FileEdit { path: path.into(), change: problems.ok(change)?, is_secret: false })
}

/// Reads the parameters of `sys_serve`. Returns `None` after an error, or while a parameter is
/// still a template.
pub fn read_http_server(parameters: &Node, problems: &mut Diagnostics) -> Option<HttpServer> {
    check_shape("sys_serve", parameters, problems);
    if problems.fault().is_some() || parameters.has_templates() {
        return None;
    }
    problems.ok(http_server::read(parameters))
}

fn exactly_one_of<'a>(
    parameters: &'a Node,
    keys: [&str; 2],
) -> Result<[Option<&'a str>; 2], Diagnostic> {
    let texts = keys.map(|key| parameters.get_text(key));
    if texts[0].is_some() == texts[1].is_some() {
        let message = format!("this step needs either `{}` or `{}`", keys[0], keys[1]);
        return Err(Diagnostic::error(&parameters.span, message).label("give exactly one"));
    }
    Ok(texts)
}

fn write(parameters: &Node) -> Result<Change, Diagnostic> {
    let contents = match exactly_one_of(parameters, ["contents", "from"])? {
        [_, Some(from)] if from.starts_with("http://") || from.starts_with("https://") => {
            Contents::Url(from.into(), None)
        }
        [_, Some(from)] => Contents::Path(from.into()),
        [text, None] => Contents::Text(text.unwrap_or_default().into()),
    };
    let mode = parameters.get("mode").map(|mode| {
        let octal =
            u32::from_str_radix(mode.text().unwrap_or_default().trim_start_matches("0o"), 8);
        octal.ok().filter(|mode| *mode <= 0o7777).ok_or_else(|| {
            Diagnostic::error(&mode.span, "a `mode` is octal").label("write it like `644`")
        })
    });
    let sha256 = parameters.get("sha256").map(|pin| {
        plugin::digest(pin.text().unwrap_or_default(), &pin.span)
            .map_err(|error| error.label("`sha256sum FILE` prints them"))
    });
    Ok(Change::Write {
        contents,
        sha256: sha256.transpose()?,
        mode: mode.transpose()?,
        owner: parameters.get_text("owner").map(Into::into),
    })
}

fn replace(parameters: &Node) -> Result<Change, Diagnostic> {
    let [text, regex] = exactly_one_of(parameters, ["from", "pattern"])?;
    let to = parameters.get_text("to").unwrap_or_default();
    let at = |key| &parameters.get(key).unwrap_or(parameters).span;
    if text == Some("") {
        return Err(Diagnostic::error(at("from"), "`from` is empty, and would match everywhere"));
    }
    if let Some(regex) = regex {
        let regex = pattern(regex).map_err(|error| {
            Diagnostic::error(at("pattern"), format!("this is not a regular expression: {error}"))
        })?;
        // `Expander::check` accepts group numbers only for a pattern that has no named groups.
        let numbered =
            pattern(&"()".repeat(regex.captures_len() - 1)).unwrap_or_else(|_| regex.clone());
        let is_known = |part: &str| {
            [&regex, &numbered]
                .iter()
                .any(|regex| Expander::default().check(&format!("${part}"), regex).is_ok())
        };
        if !to.replace("$$", " ").split('$').skip(1).all(is_known) {
            let error =
                Diagnostic::error(at("to"), "`to` names a group that `pattern` does not have");
            return Err(error.label("write `${1}` for a group, and `$$` for a `$`"));
        }
    }
    let which = match parameters.get_text("which") {
        Some("last") => Occurrences::Last,
        Some("all") => Occurrences::All,
        _ => Occurrences::First,
    };
    Ok(Change::Replace {
        from: text.or(regex).unwrap_or_default().into(),
        is_pattern: regex.is_some(),
        to: to.into(),
        which,
        optional: super::flag(parameters, "optional"),
    })
}

/// Compiles a `pattern` of `sys_replace`. `^` and `$` match at each line, whether it ends in LF or
/// CRLF.
pub fn pattern(text: &str) -> Result<Regex, fancy_regex::Error> {
    Regex::new(&format!("(?mR){text}"))
}
