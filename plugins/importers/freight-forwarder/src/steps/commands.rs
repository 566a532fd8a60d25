//! Translates the five actions: `deploy`, `export`, `quality-control`, `test` and `offload`.

use playbook_sdk::{Result, json};

use super::Translator;
use crate::flags::Action;
use crate::service::texts;

impl Translator<'_> {
    pub fn write(mut self) -> Result<()> {
        match self.invocation.action {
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
            self.builder.finally(step);
        }
        self.reconnect(&missing)?;
        self.expire_images()
    }

    fn quality_control(&mut self) -> Result<()> {
        let mut services = if self.invocation.attach {
            vec![self.target]
        } else {
            self.graph.with_dependents(self.target)
        };
        let missing = self.provide_dependencies(&services)?;
        if self.invocation.attach {
            self.attach()?;
        } else {
            self.replace(&services)?;
            self.reconnect(&missing)?;
        }
        if self.invocation.clean {
            services.extend(self.graph.dependencies(&services));
            let removal = self.container_removal(&services);
            self.builder.finally(removal);
            self.discard_images();
            return Ok(());
        }
        self.expire_images()
    }

    fn test(&mut self) -> Result<()> {
        let target = self.target;
        if target.build_spec("test")?.is_none() {
            let message = format!("`{}` has no test", target.name);
            return Err(target.keys.place.error(message, "give it `test: PATH`, to a Dockerfile"));
        }
        self.provide_dependencies(&[target])?;
        self.obtain_image(target)?;
        self.run_test(target)?;
        self.expire_images()
    }

    fn offload(&mut self) -> Result<()> {
        let services = self.graph.connected(self.target);
        let removal = self.container_removal(&services);
        self.add(&self.target.keys.place, removal);
        services.iter().try_for_each(|service| self.offload_images(service))
    }

    fn export(&mut self) -> Result<()> {
        let target = self.target;
        let place = &self.target.keys.place;
        let image = if self.invocation.no_validation {
            self.builder
                .warnings
                .push("with `--no-validation`, the image is pushed untried".into());
            self.obtain_image(target)?.name
        } else {
            // Existing containers would hold the ports, and be used in place of new dependencies.
            let removal = self.container_removal(&self.graph.connected(target));
            self.add(place, removal.clone());
            self.builder.finally(removal);
            self.provide_dependencies(&[target])?;
            self.validate_for_export()?
        };
        let registry = target.destination()?;
        let repository = target.exported_image()?;
        let names: Vec<_> = self.tags().iter().map(|tag| format!("{repository}:{tag}")).collect();
        self.builder.log_in(registry);
        let step = json!({
            "name": format!("Push {} to {}", target.name, registry.location()),
            "action": "sys_push",
            "image": image,
            "to": names,
            "host": self.host(),
        });
        self.add(place, step);
        self.images.extend(names);
        if self.invocation.clean {
            self.discard_images();
            return Ok(());
        }
        self.expire_images()
    }

    /// Returns the tags to push: the command line's, or else the file's, and always `latest`.
    fn tags(&self) -> Vec<String> {
        let mut given: Vec<_> = self.invocation.tags.iter().map(String::as_str).collect();
        if given.is_empty() {
            given.extend(texts(self.cascade.tags()));
            given.extend(texts(self.target.keys.get("tags")));
        }
        let prefix = if self.invocation.no_tagging_scheme {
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
