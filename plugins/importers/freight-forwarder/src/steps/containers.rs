//! Generates the steps that start and remove containers.

use playbook_sdk::{Result, Value, json};

use super::Translator;
use super::images::Image;
use crate::flags::Action;
use crate::service::{BuildSpec, Service, Source};

/// A dependency that may turn out to have no container on the engine.
pub struct Missing<'a> {
    service: &'a Service<'a>,
    /// The expression that is true if the dependency had no container.
    condition: String,
}

/// The outcome of translating a replacement of containers.
pub struct Replaced {
    /// The id of the step that deploys.
    pub step: String,
    /// The image of each service, in order.
    images: Vec<String>,
}

impl<'a> Translator<'a> {
    /// Adds the steps that start each dependency of `services`, unless the engine already has its
    /// container.
    pub fn provide_dependencies(&mut self, services: &[&Service]) -> Result<Vec<Missing<'a>>> {
        let mut missing = Vec::new();
        let dependencies = self.graph.dependencies(services);
        let connected = self.graph.connected(self.target);
        for dependency in &dependencies {
            let has_other_dependents = connected.iter().any(|other| {
                self.graph.depends(other, dependency)
                    && !services.contains(other)
                    && !dependencies.contains(other)
            });
            // Nothing is built or tested for a container that stays as it is.
            let needs_build_or_test = matches!(dependency.source()?, Source::Built(_))
                || self.test_of(dependency)?.is_some();
            if has_other_dependents || needs_build_or_test {
                let condition = self.look_for(dependency);
                self.condition = Some(condition.clone());
                missing.push(Missing { service: dependency, condition });
            }
            self.provide(dependency)?;
            self.condition = None;
        }
        Ok(missing)
    }

    /// Adds the steps that restart the other dependents of each missing dependency, since they
    /// cannot use its new container until then.
    pub fn reconnect(&mut self, missing: &[Missing<'a>]) -> Result<()> {
        let already_started = self.used_services.clone();
        for service in self.graph.connected(self.target) {
            let own = missing.iter().filter(|other| self.graph.depends(service, other.service));
            let conditions: Vec<_> = own.map(|other| other.condition.as_str()).collect();
            if conditions.is_empty() || already_started.contains(&service) {
                continue;
            }
            self.condition = Some(conditions.join(" or "));
            let mut started = self.graph.dependencies(&[service]);
            started.retain(|dependency| !already_started.contains(dependency));
            started.iter().try_for_each(|dependency| self.provide(dependency))?;
            self.replace(&[service])?;
            if self.invocation.clean {
                started.push(service);
                let mut removal = self.container_removal(&started);
                removal["when"] = self.condition.clone().into();
                self.builder.finally(removal);
            }
            self.condition = None;
        }
        Ok(())
    }

    /// Adds the step that replaces the containers of all `services`, or of none if one fails.
    pub fn replace(&mut self, services: &[&'a Service<'a>]) -> Result<Replaced> {
        let mut entries = Vec::new();
        let mut images = Vec::new();
        for service in services {
            let image = self.obtain_image(service)?;
            entries.push(self.entry(service, &image)?);
            images.push(image.name);
        }
        let first = services.first().unwrap_or(&self.target);
        let id = self.builder.id(&format!("start_{}", first.name));
        let mut step = self.deployment("Start", services, entries);
        step["id"] = id.as_str().into();
        self.add(&first.keys.place, step);
        for service in services {
            self.run_test(service)?;
        }
        Ok(Replaced { step: id, images })
    }

    /// Adds the steps that start the target to validate an export. Returns the image to push.
    pub fn validate_for_export(&mut self) -> Result<String> {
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

    /// Adds the steps that remove the target's container, and run the target in the foreground.
    pub fn attach(&mut self) -> Result<()> {
        let target = self.target;
        let place = &self.target.keys.place;
        let image = self.obtain_image(target)?;
        self.add(place, self.container_removal(&[target]));
        let container = self.container(target, &image)?;
        self.run(&format!("Run {}", target.name), target, container);
        self.run_test(target)
    }

    pub fn run_test(&mut self, service: &Service) -> Result<()> {
        let Some(build_spec) = self.test_of(service)? else { return Ok(()) };
        let image = self.build_test(service, &build_spec)?;
        let mut container = self.container(service, &image)?;
        // The service itself may be running, with that name and those ports.
        container["name"] = Value::Null;
        container["ports"] = Value::Null;
        self.run(&format!("Test {}", service.name), service, container);
        Ok(())
    }

    /// Returns the build of the service's test, if the command runs that test.
    pub fn test_of(&self, service: &Service) -> Result<Option<BuildSpec>> {
        let is_asked = self.invocation.test
            || self.invocation.action == Action::Test && service == self.target;
        Ok(service.build_spec("test")?.filter(|_| is_asked && !self.invocation.no_validation))
    }

    /// Returns the step that removes the containers of `services`, dependents first.
    pub fn container_removal(&self, services: &[&Service]) -> Value {
        let mut ordered = self.graph.connected(self.target);
        ordered.retain(|service| services.contains(service));
        ordered.reverse();
        let entries = ordered.iter().map(|service| identity(service, Some("absent"))).collect();
        self.deployment("Remove", &ordered, entries)
    }

    /// Adds a step that looks for the service's container. Returns the expression that is true if
    /// the container is missing.
    fn look_for(&mut self, service: &Service) -> String {
        let id = self.builder.id(&format!("found_{}", service.name));
        let mut step =
            self.deployment("Look for", &[service], vec![identity(service, Some("present"))]);
        step["id"] = id.as_str().into();
        self.add(&service.keys.place, step);
        format!("not steps.{id}.containers")
    }

    /// Adds the steps that start the service, unless its container exists.
    fn provide(&mut self, service: &'a Service<'a>) -> Result<()> {
        let image = self.obtain_image(service)?;
        let mut entry = self.entry(service, &image)?;
        entry["state"] = "present".into();
        self.add(&service.keys.place, self.deployment("Provide", &[service], vec![entry]));
        self.run_test(service)
    }

    fn run(&mut self, name: &str, service: &Service, mut container: Value) {
        // `sys_run` waits for the container and then removes it, so these keys do not apply.
        for key in ["restart", "log_driver", "log_options"] {
            container[key] = Value::Null;
        }
        let step =
            json!({"name": name, "action": "sys_run", "host": self.host(), "container": container});
        self.add(&service.keys.place, step);
    }

    /// Returns a `sys_deploy` step with one of `entries` for each of `services`.
    fn deployment(&self, verb: &str, services: &[&Service], entries: Vec<Value>) -> Value {
        let names: Vec<_> = services.iter().map(|service| service.name).collect();
        let name = format!("{verb} {}", names.join(", "));
        let mut step = json!({
            "name": name, "id": null, "when": null, "action": "sys_deploy", "hosts": self.hosts,
        });
        match &entries[..] {
            [Value::Object(only)] => only.iter().for_each(|(key, value)| step[key] = value.clone()),
            _ => step["services"] = entries.into(),
        }
        step
    }

    fn entry(&mut self, service: &Service, image: &Image) -> Result<Value> {
        let mut entry = identity(service, None);
        entry["settle"] = format!("{}s", self.invocation.settle_seconds).into();
        entry["may_exit"] = true.into();
        entry["container"] = self.container(service, image)?;
        Ok(entry)
    }

    fn container(&mut self, service: &Service, image: &Image) -> Result<Value> {
        let pull = image.is_remote.then_some("always");
        let mut container =
            json!({"name": service.container_name(), "image": image.name, "pull": pull});
        for (key, value) in service.container(&mut self.builder.warnings)? {
            container[key] = value;
        }
        if service == self.target {
            for (name, value) in &self.invocation.env {
                container["environment"][name] = value.as_str().into();
            }
        }
        if self.invocation.action == Action::Deploy && service.is_detached() {
            container["restart"] = "always".into();
        }
        Ok(container)
    }
}

/// Returns the keys by which `sys_deploy` finds the service's containers, including any that
/// Freight Forwarder itself created.
fn identity(service: &Service, state: Option<&str>) -> Value {
    let name = service.full_name();
    json!({"service": name, "state": state, "replaces": format!("{name}-[0-9][0-9]")})
}
