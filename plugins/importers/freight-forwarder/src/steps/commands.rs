//! What the five actions do, in order.

use playbook_sdk::{Result, json};

use super::Shipment;
use crate::flags::Action;
use crate::service::texts;

impl Shipment<'_> {
    pub fn write(mut self) -> Result<()> {
        match self.order.action {
            Action::Deploy => self.deploy(),
            Action::Export => self.export(),
            Action::QualityControl => self.quality_control(),
            Action::Test => self.test(),
            Action::Offload => self.offload(),
        }
    }

    fn deploy(&mut self) -> Result<()> {
        let services = self.graph.with_dependents(self.target);
        let missing = self.provide_dependencies(&services)?;
        let earlier_images = self.images.len();
        let id = self.replace(&services)?.step;
        for mut step in self.image_removals(&self.images[earlier_images..]) {
            step["when"] = format!("status.{id} == 'failed'").into();
            self.script.finally(step);
        }
        self.reconnect(&missing)?;
        self.expire_images()
    }

    fn quality_control(&mut self) -> Result<()> {
        let mut services = if self.order.attach {
            vec![self.target]
        } else {
            self.graph.with_dependents(self.target)
        };
        let missing = self.provide_dependencies(&services)?;
        if self.order.attach {
            self.attach()?;
        } else {
            self.replace(&services)?;
            self.reconnect(&missing)?;
        }
        if self.order.clean {
            services.extend(self.graph.dependencies(&services));
            let removal = self.container_removal(&services);
            self.script.finally(removal);
            self.discard_images();
            return Ok(());
        }
        self.expire_images()
    }

    fn test(&mut self) -> Result<()> {
        let target = self.target;
        if target.recipe("test")?.is_none() {
            let message = format!("`{}` has no test", target.name);
            return Err(target.keys.place.error(message, "give it `test: PATH`, to a Dockerfile"));
        }
        self.provide_dependencies(&[target])?;
        self.obtain(target)?;
        self.run_test(target)?;
        self.expire_images()
    }

    fn offload(&mut self) -> Result<()> {
        let services = self.graph.tied(self.target);
        let removal = self.container_removal(&services);
        self.add(&self.target.keys.place, removal);
        services.iter().try_for_each(|service| self.offload_images(service))
    }

    fn export(&mut self) -> Result<()> {
        let (target, place) = (self.target, &self.target.keys.place);
        let image = if self.order.no_validation {
            self.script.warnings.push("with `--no-validation`, the image is pushed untried".into());
            self.obtain(target)?.name
        } else {
            // What runs there now would hold the ports, and stand in for the dependencies.
            let removal = self.container_removal(&self.graph.tied(target));
            self.add(place, removal.clone());
            self.script.finally(removal);
            self.provide_dependencies(&[target])?;
            self.try_out()?
        };
        let (registry, repository) = (target.destination()?, target.exported_image()?);
        let names: Vec<_> = self.tags().iter().map(|tag| format!("{repository}:{tag}")).collect();
        self.script.log_in(registry);
        let step = json!({
            "name": format!("Push {} to {}", target.name, registry.location()),
            "action": "sys_push",
            "image": image,
            "to": names,
            "host": self.host(),
        });
        self.add(place, step);
        self.images.extend(names);
        if self.order.clean {
            self.discard_images();
            return Ok(());
        }
        self.expire_images()
    }

    /// Those of the command line, or else of the file, and always `latest`.
    fn tags(&self) -> Vec<String> {
        let mut given: Vec<_> = self.order.tags.iter().map(String::as_str).collect();
        if given.is_empty() {
            given.extend(texts(self.cascade.tags()));
            given.extend(texts(self.target.keys.get("tags")));
        }
        let prefix = if self.order.no_tagging_scheme {
            String::new()
        } else {
            format!("{}-{}-", self.cascade.data_center, self.cascade.environment)
        };
        let mut tags = Vec::new();
        for tag in given.iter().map(|tag| prefix.clone() + tag).chain(["latest".into()]) {
            if !tags.contains(&tag) {
                tags.push(tag);
            }
        }
        tags
    }
}
