//! Translates a command of Freight Forwarder to the steps of a playbook.

mod builder;
mod commands;
mod containers;
mod images;
mod injector;

use importer_common::yaml::Place;
use playbook_sdk::{Explain, Imported, Result, Value, json};

use self::builder::PlaybookBuilder;
use crate::file::{Cascade, File};
use crate::flags::{Action, Invocation, Query};
use crate::service::{Graph, Service};

/// Generates the steps of one action, for one batch of engines.
struct Translator<'a> {
    invocation: &'a Invocation,
    cascade: &'a Cascade<'a>,
    graph: &'a Graph<'a>,
    target: &'a Service<'a>,
    builder: &'a mut PlaybookBuilder,
    /// The engines' addresses. Only a deploy without dependencies has several, and an empty list
    /// means the default engine.
    hosts: &'a [String],
    /// The `when` of the steps that are being added.
    condition: Option<String>,
    /// The services that the steps so far start, or would start if they were missing.
    used_services: Vec<&'a Service<'a>>,
    /// The names of the images that the steps so far pull or make.
    images: Vec<String>,
}

pub fn translate(file: &File, invocation: &Invocation) -> Result<Imported> {
    let mut builder = PlaybookBuilder::default();
    let cascade = &Cascade::new(file, invocation)?;
    let graph = &Graph::new(cascade, &mut builder.warnings)?;
    let target = graph.get(cascade.service).explain("the service is missing")?;
    let hosts = cascade.hosts()?;
    // One step serves all engines, unless the steps depend on which containers each engine has.
    let is_uniform = invocation.action == Action::Deploy
        && graph.dependencies(&graph.with_dependents(target)).is_empty();
    let batches =
        if is_uniform || hosts.is_empty() { vec![&hosts[..]] } else { hosts.chunks(1).collect() };
    for hosts in batches {
        let builder = &mut builder;
        let used_services = Vec::new();
        let images = Vec::new();
        Translator {
            invocation,
            cascade,
            graph,
            target,
            builder,
            hosts,
            condition: None,
            used_services,
            images,
        }
        .write()?;
    }
    Ok(builder.finish())
}

pub fn marshaling_yard(file: &File, Query { alias, action, subject }: &Query) -> Result<Imported> {
    let registry = file.registries.get(alias, &file.registries.place)?;
    let mut builder = PlaybookBuilder::default();
    let server = &registry.endpoint;
    let net = if registry.is_hub() {
        vec![format!("{}:443", server.host), "auth.docker.io:443".into()]
    } else {
        server.grant()
    };
    builder.log_in(registry);
    builder.declare("yard", json!({"net": net}), server.tls());
    let login = builder.secret("login", json!({"login": registry.location()}));
    let step = json!({
        "name": format!("Ask {}", registry.location()),
        "action": format!("yard.{action}"),
        "registry": server.origin(),
        "subject": subject,
    });
    builder.add(&server.place, step)["login"] = login.into();
    Ok(builder.finish())
}

impl Translator<'_> {
    /// Adds a step, with the current condition as its `when`.
    fn add(&mut self, place: &Place, mut step: Value) -> &mut Value {
        step["when"] = self.condition.clone().into();
        self.builder.add(place, step)
    }

    fn host(&self) -> Option<&String> {
        self.hosts.first()
    }
}
