//! The steps of each command.

mod commands;
mod containers;
mod images;
mod injector;
mod script;

use importer_common::yaml::Place;
use playbook_sdk::{Explain, Imported, Result, Value, json};

use self::script::Script;
use crate::file::{Cascade, File};
use crate::flags::{Action, Order, Query};
use crate::service::{Graph, Service};

/// Writes what an order does on some engines.
struct Shipment<'a> {
    order: &'a Order,
    cascade: &'a Cascade<'a>,
    graph: &'a Graph<'a>,
    target: &'a Service<'a>,
    script: &'a mut Script,
    /// Only a plain deploy has several. With none, the usual one is meant.
    hosts: &'a [String],
    /// What the steps that are now added wait to be true.
    condition: Option<String>,
    /// The services that it has started, or would start if they were missing.
    touched: Vec<&'a Service<'a>>,
    /// The names of the images that it has pulled or made.
    images: Vec<String>,
}

pub fn ship(file: &File, order: &Order) -> Result<Imported> {
    let mut script = Script::default();
    let cascade = &Cascade::new(file, order)?;
    let graph = &Graph::new(cascade, &mut script.warnings)?;
    let target = graph.get(cascade.service).explain("the service is missing")?;
    let hosts = cascade.hosts()?;
    // One step serves all hosts, unless what it does depends on what each of them has.
    let is_uniform = order.action == Action::Deploy
        && graph.dependencies(&graph.with_dependents(target)).is_empty();
    let batches =
        if is_uniform || hosts.is_empty() { vec![&hosts[..]] } else { hosts.chunks(1).collect() };
    for hosts in batches {
        let (script, touched, images) = (&mut script, Vec::new(), Vec::new());
        Shipment { order, cascade, graph, target, script, hosts, condition: None, touched, images }
            .write()?;
    }
    Ok(script.finish())
}

pub fn marshaling_yard(file: &File, Query { alias, action, subject }: &Query) -> Result<Imported> {
    let registry = file.registries.get(alias, &file.registries.place)?;
    let (mut script, server) = (Script::default(), &registry.endpoint);
    let net = if registry.is_hub() {
        vec![format!("{}:443", server.host), "auth.docker.io:443".into()]
    } else {
        server.grant()
    };
    script.log_in(registry);
    script.declare("yard", json!({"net": net}), server.tls());
    let login = script.secret("login", json!({"login": registry.location()}));
    let step = json!({
        "name": format!("Ask {}", registry.location()),
        "action": format!("yard.{action}"),
        "registry": server.origin(),
        "subject": subject,
    });
    script.add(&server.place, step)["login"] = login.into();
    Ok(script.finish())
}

impl Shipment<'_> {
    /// Adds a step under the present condition.
    fn add(&mut self, place: &Place, mut step: Value) -> &mut Value {
        step["when"] = self.condition.clone().into();
        self.script.add(place, step)
    }

    fn host(&self) -> Option<&String> {
        self.hosts.first()
    }
}
