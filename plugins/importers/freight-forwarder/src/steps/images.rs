//! Generates the steps that build, pull and remove images.

use playbook_sdk::{Result, Value, json};

use super::Translator;
use crate::flags::Action;
use crate::service::{BuildSpec, Pulled, Service, Source};

/// The label that holds a built image's name, which identifies the image after it loses its tag.
const BUILT_AS: &str = "com.freight-forwarder.image";

const KEPT_IMAGES: usize = 2;

pub struct Image {
    pub name: String,
    /// Whether the step that uses the image must pull it.
    pub is_remote: bool,
}

impl<'a> Translator<'a> {
    /// Adds the steps that build or pull the service's image, and inject files into it.
    pub fn obtain_image(&mut self, service: &'a Service<'a>) -> Result<Image> {
        if !self.used_services.contains(&service) {
            self.used_services.push(service);
        }
        let is_injected = self.invocation.configs && service == self.target;
        let image = match service.source()? {
            Source::Built(build_spec) if self.invocation.action == Action::Deploy => {
                let message = format!(
                    "`{}` would have to be built, which `deploy` does not do",
                    service.name
                );
                return Err(build_spec.place.error(message, "give it an `image` under `deploy`"));
            }
            Source::Built(build_spec) => {
                // `test` always uses the cache, since it has no `--use-cache` and is run
                // repeatedly.
                let use_cache = self.invocation.use_cache || self.invocation.action == Action::Test;
                self.build(service.name, service.own_image(), &build_spec, use_cache)
            }
            Source::Pulled(pulled) => self.pull(service, pulled, is_injected)?,
        };
        if is_injected {
            self.inject(&image.name)?;
        }
        Ok(image)
    }

    pub fn build_test(&mut self, service: &Service, build_spec: &BuildSpec) -> Result<Image> {
        let name = local_name(service)? + "-test";
        let image = self.build(&format!("the test of {}", service.name), name, build_spec, false);
        let title = format!("Remove the old tests of {}", service.name);
        for step in self.prune_steps(&title, std::slice::from_ref(&image.name), Some(1)) {
            self.add(&build_spec.place, step);
        }
        Ok(image)
    }

    /// Adds the steps that remove all but the newest images of each service that the run uses.
    pub fn expire_images(&mut self) -> Result<()> {
        for service in self.used_services.clone() {
            let title = format!("Remove the old images of {}", service.name);
            for step in self.prune_steps(&title, &self.repositories(service)?, Some(KEPT_IMAGES)) {
                self.add(&service.keys.place, step);
            }
        }
        Ok(())
    }

    pub fn offload_images(&mut self, service: &Service) -> Result<()> {
        let test = service.build_spec("test")?.and(Some(local_name(service)? + "-test"));
        let tests = test.iter().map(|test| ("tests", vec![test.clone()]));
        for (what, repositories) in tests.chain([("images", self.repositories(service)?)]) {
            let title = format!("Remove the {what} of {}", service.name);
            for step in self.prune_steps(&title, &repositories, None) {
                self.add(&service.keys.place, step);
            }
        }
        Ok(())
    }

    /// Adds `finally` steps that remove the images of this run.
    pub fn discard_images(&mut self) {
        // A test's image is built on its service's image, so it must be removed first.
        self.images.reverse();
        for mut step in self.image_removals(&self.images) {
            // The label finds a built image whose name an injection or a commit has taken over.
            step["label"] = format!("{BUILT_AS}={}", self.target.own_image()).into();
            self.builder.finally(step);
        }
    }

    pub fn image_removals(&self, names: &[String]) -> Vec<Value> {
        let name = "Remove the new images";
        self.on_each_host(&json!({"name": name, "when": null, "action": "sys_rmi", "image": names}))
    }

    fn build(
        &mut self,
        what: &str,
        name: String,
        build_spec: &BuildSpec,
        use_cache: bool,
    ) -> Image {
        let step = json!({
            "name": format!("Build {what}"),
            "action": "sys_build",
            "image": name,
            "context": build_spec.context,
            "dockerfile": build_spec.dockerfile,
            "no_cache": !use_cache,
            "labels": {BUILT_AS: name},
            "host": self.host(),
        });
        self.add(&build_spec.place, step);
        self.images.push(name.clone());
        Image { name, is_remote: false }
    }

    fn pull(&mut self, service: &Service, mut pulled: Pulled, is_injected: bool) -> Result<Image> {
        let is_deployed = self.invocation.action == Action::Deploy && service == self.target;
        if let Some(tag) = self.invocation.tags.last().filter(|tag| is_deployed && !tag.is_empty())
        {
            pulled.version = format!(":{tag}");
        }
        self.builder.log_in(&pulled.registry);
        self.images.push(pulled.name());
        // A test's Dockerfile starts from the name without the registry and the tag.
        let local = (is_injected || self.test_of(service)?.is_some()).then(|| pulled.path.clone());
        if local.is_none() && !self.invocation.no_validation {
            return Ok(Image { name: pulled.name(), is_remote: true });
        }
        let step = json!({
            "name": format!("Pull {}", service.name),
            "action": "sys_tag",
            "image": pulled.name(),
            "pull": "always",
            "to": local,
            "host": self.host(),
        });
        self.add(&service.keys.place, step);
        self.images.extend(local.clone());
        Ok(Image { name: local.unwrap_or_else(|| pulled.name()), is_remote: false })
    }

    /// Returns the names under which an engine may have images of the service.
    fn repositories(&self, service: &Service) -> Result<Vec<String>> {
        let is_exported = self.invocation.action == Action::Export && service == self.target;
        let mut names = vec![local_name(service)?];
        match service.source()? {
            Source::Built(_) => names.push(service.exported_image()?),
            Source::Pulled(pulled) if is_exported => {
                names.extend([pulled.repository(), service.exported_image()?]);
            }
            Source::Pulled(pulled) => names.push(pulled.repository()),
        }
        names.dedup();
        Ok(names)
    }

    /// Returns the steps that remove the images of `repositories`, except the newest `keep`.
    /// Untagged images that were built as the first repository are removed too.
    fn prune_steps(&self, name: &str, repositories: &[String], keep: Option<usize>) -> Vec<Value> {
        let tags: Vec<_> = repositories.iter().map(|name| format!("{name}:*")).collect();
        let label = repositories.first().map(|name| format!("{BUILT_AS}={name}"));
        self.on_each_host(&json!({
            "name": name, "action": "sys_rmi", "image": tags, "label": label, "keep": keep,
        }))
    }

    fn on_each_host(&self, step: &Value) -> Vec<Value> {
        let mut steps = vec![step.clone(); self.hosts.len().max(1)];
        for (step, host) in steps.iter_mut().zip(self.hosts) {
            step["host"] = host.as_str().into();
        }
        steps
    }
}

/// Returns the name of the service's image, without a registry or a tag.
fn local_name(service: &Service) -> Result<String> {
    Ok(match service.source()? {
        Source::Built(_) => service.own_image(),
        Source::Pulled(pulled) => pulled.path,
    })
}
