//! The steps that start and remove containers.

use playbook_sdk::{Result, Value, json};

use super::Shipment;
use super::images::Image;
use crate::flags::Action;
use crate::service::{Recipe, Service, Source};

/// A dependency, and the expression that holds if the host had no container of it.
pub type Missing<'a> = (&'a Service<'a>, String);

pub struct Replaced {
    /// The id of the step that deploys.
    pub step: String,
    /// One for each service.
    images: Vec<String>,
}

impl<'a> Shipment<'a> {
    /// Starts what `services` depend on, unless the host has it already.
    pub fn provide_dependencies(&mut self, services: &[&Service]) -> Result<Vec<Missing<'a>>> {
        let (mut missing, dependencies) = (Vec::new(), self.graph.dependencies(services));
        let tied = self.graph.tied(self.target);
        for dependency in &dependencies {
            let has_other_dependents = tied.iter().any(|other| {
                self.graph.depends(other, dependency)
                    && !services.contains(other)
                    && !dependencies.contains(other)
            });
            // Nothing is built or tested for a container that stays as it is.
            let takes_work = matches!(dependency.source()?, Source::Built(_))
                || self.test_of(dependency)?.is_some();
            if has_other_dependents || takes_work {
                let condition = self.look_for(dependency);
                self.condition = Some(condition.clone());
                missing.push((*dependency, condition));
            }
            self.provide(dependency)?;
            self.condition = None;
        }
        Ok(missing)
    }

    /// A dependency that had to be started is of no use to its other dependents until they are too.
    pub fn reconnect(&mut self, missing: &[Missing<'a>]) -> Result<()> {
        let settled = self.touched.clone();
        for service in self.graph.tied(self.target) {
            let own = missing.iter().filter(|(other, _)| self.graph.depends(service, other));
            let conditions: Vec<_> = own.map(|(_, condition)| condition.as_str()).collect();
            if conditions.is_empty() || settled.contains(&service) {
                continue;
            }
            self.condition = Some(conditions.join(" or "));
            let mut started = self.graph.dependencies(&[service]);
            started.retain(|dependency| !settled.contains(dependency));
            started.iter().try_for_each(|dependency| self.provide(dependency))?;
            self.replace(&[service])?;
            if self.order.clean {
                started.push(service);
                let mut removal = self.container_removal(&started);
                removal["when"] = self.condition.clone().into();
                self.script.finally(removal);
            }
            self.condition = None;
        }
        Ok(())
    }

    /// Gives all of `services` new containers, or none of them.
    pub fn replace(&mut self, services: &[&'a Service<'a>]) -> Result<Replaced> {
        let (mut entries, mut images) = (Vec::new(), Vec::new());
        for service in services {
            let image = self.obtain(service)?;
            entries.push(self.entry(service, &image)?);
            images.push(image.name);
        }
        let first = services.first().unwrap_or(&self.target);
        let id = self.script.id(&format!("start_{}", first.name));
        let mut step = self.deployment("Start", services, entries);
        step["id"] = id.as_str().into();
        self.add(&first.keys.place, step);
        for service in services {
            self.run_test(service)?;
        }
        Ok(Replaced { step: id, images })
    }

    /// Starts the target for an export, and returns the image to push.
    pub fn try_out(&mut self) -> Result<String> {
        let target = self.target;
        let image = self.replace(&[target])?.images.remove(0);
        if !target.has_command() {
            return Ok(image);
        }
        let step = json!({
            "name": format!("Save what the command of {} has done", target.name),
            "action": "sys_commit",
            "container": target.container_name(),
            "image": target.own_image(),
            "host": self.host(),
        });
        self.add(&target.keys.place, step);
        self.images.push(target.own_image());
        Ok(target.own_image())
    }

    /// Runs the target to its end, in place of its container.
    pub fn attach(&mut self) -> Result<()> {
        let (target, place) = (self.target, &self.target.keys.place);
        let image = self.obtain(target)?;
        self.add(place, self.container_removal(&[target]));
        let container = self.container(target, &image)?;
        self.run(&format!("Run {}", target.name), target, container);
        self.run_test(target)
    }

    pub fn run_test(&mut self, service: &Service) -> Result<()> {
        let Some(recipe) = self.test_of(service)? else { return Ok(()) };
        let image = self.build_test(service, &recipe)?;
        let mut container = self.container(service, &image)?;
        // The service itself may be running, with that name and those ports.
        (container["name"], container["ports"]) = (Value::Null, Value::Null);
        self.run(&format!("Test {}", service.name), service, container);
        Ok(())
    }

    /// Its test, if that is to be run.
    pub fn test_of(&self, service: &Service) -> Result<Option<Recipe>> {
        let is_asked =
            self.order.test || self.order.action == Action::Test && service == self.target;
        Ok(service.recipe("test")?.filter(|_| is_asked && !self.order.no_validation))
    }

    /// The step that removes them, dependents first.
    pub fn container_removal(&self, services: &[&Service]) -> Value {
        let mut ordered = self.graph.tied(self.target);
        ordered.retain(|service| services.contains(service));
        ordered.reverse();
        let entries = ordered.iter().map(|service| identity(service, Some("absent"))).collect();
        self.deployment("Remove", &ordered, entries)
    }

    fn look_for(&mut self, service: &Service) -> String {
        let id = self.script.id(&format!("found_{}", service.name));
        let mut step =
            self.deployment("Look for", &[service], vec![identity(service, Some("present"))]);
        step["id"] = id.as_str().into();
        self.add(&service.keys.place, step);
        format!("not steps.{id}.containers")
    }

    fn provide(&mut self, service: &'a Service<'a>) -> Result<()> {
        let image = self.obtain(service)?;
        let mut entry = self.entry(service, &image)?;
        entry["state"] = "present".into();
        self.add(&service.keys.place, self.deployment("Provide", &[service], vec![entry]));
        self.run_test(service)
    }

    fn run(&mut self, name: &str, service: &Service, mut container: Value) {
        // It is watched until it ends, and is then removed.
        for key in ["restart", "log_driver", "log_options"] {
            container[key] = Value::Null;
        }
        let step =
            json!({"name": name, "action": "sys_run", "host": self.host(), "container": container});
        self.add(&service.keys.place, step);
    }

    fn deployment(&self, verb: &str, services: &[&Service], entries: Vec<Value>) -> Value {
        let names: Vec<_> = services.iter().map(|service| service.name).collect();
        let name = format!("{verb} {}", names.join(", "));
        let mut step = json!({"name": name, "id": null, "when": null, "action": "sys_deploy", "hosts": self.hosts});
        match &entries[..] {
            [Value::Object(only)] => only.iter().for_each(|(key, value)| step[key] = value.clone()),
            _ => step["services"] = entries.into(),
        }
        step
    }

    fn entry(&mut self, service: &Service, image: &Image) -> Result<Value> {
        let mut entry = identity(service, None);
        entry["settle"] = format!("{}s", self.order.settle_seconds).into();
        entry["may_exit"] = true.into();
        entry["container"] = self.container(service, image)?;
        Ok(entry)
    }

    fn container(&mut self, service: &Service, image: &Image) -> Result<Value> {
        let pull = image.is_remote.then_some("always");
        let mut container =
            json!({"name": service.container_name(), "image": image.name, "pull": pull});
        for (key, value) in service.container(&mut self.script.warnings)? {
            container[key] = value;
        }
        if service == self.target {
            for (name, value) in &self.order.env {
                container["environment"][name] = value.as_str().into();
            }
        }
        if self.order.action == Action::Deploy && service.is_detached() {
            container["restart"] = "always".into();
        }
        Ok(container)
    }
}

/// What tells `sys_deploy` the service, and the containers that Freight Forwarder made for it.
fn identity(service: &Service, state: Option<&str>) -> Value {
    let name = service.full_name();
    json!({"service": name, "state": state, "replaces": format!("{name}-[0-9][0-9]")})
}
