//! Generates the steps of `--configs`, which injects configuration files into an image.

use std::env;

use playbook_sdk::{Error, Result, Value, json};

use super::Translator;
use crate::actions::PROGRAMS;
use crate::service::Pulled;

const CREDENTIALS: [&str; 2] = ["INJECTOR_CLIENT_ID", "INJECTOR_CLIENT_SECRET"];

impl Translator<'_> {
    /// Adds the steps that run the injector, and commit `image` again with the injector's files.
    pub fn inject(&mut self, image: &str) -> Result<()> {
        let target = self.target;
        let place = &self.target.keys.place;
        let injector = self.injector()?;
        self.builder.log_in(&injector.registry);
        let id = self.builder.id("injector");
        let container = format!("{}-injector-builder", target.full_name());
        let make = json!({
            "name": format!("Make the files for {}", target.name),
            "id": id,
            "action": "sys_command",
            "capture": true,
            "env": {
                "ENVIRONMENT": self.cascade.environment,
                "DATACENTER": self.cascade.data_center,
                "PROJECT": self.cascade.file.project,
                "SERVICE": target.name,
            },
            "docker": {
                "name": container,
                "image": injector.name(),
                "pull": "always",
                "impersonate": "root",
                "network": "bridge",
                "workspace": "none",
                // The container is kept, since the next step needs its volumes.
                "reuse": true,
                "host": self.host(),
            },
        });
        let given = CREDENTIALS.into_iter().filter(|name| env::var(name).is_ok());
        let secret = |name: &'static str| {
            (name, self.builder.secret(&name.to_lowercase(), json!({"env": name})))
        };
        let secrets: Vec<_> = given.map(secret).collect();
        let make = self.add(place, make);
        for (name, secret) in secrets {
            make["env"][name] = secret.into();
        }

        self.builder.declare("injection", json!({"exec": PROGRAMS}), Value::Null);
        let copy = json!({
            "name": format!("Inject the files into {}", target.name),
            "action": "injection.inject",
            "docker": {
                "image": image,
                "impersonate": "root",
                "network": "none",
                "workspace": "none",
                "volumes_from": [container],
                "commit": image,
                "host": self.host(),
            },
        });
        self.add(place, copy)["response"] = format!("${{{{ steps.{id}.stdout }}}}").into();
        Ok(())
    }

    fn injector(&self) -> Result<Pulled> {
        let name = env::var("INJECTOR_IMAGE").unwrap_or_default();
        if name.is_empty() || name.matches('/').count() > 1 {
            return Err(Error::new("`--configs` needs an injector's image, without its registry")
                .hint("set the variable INJECTOR_IMAGE to `NAMESPACE/IMAGE:TAG`"));
        }
        let registries = &self.cascade.file.registries;
        let alias = if registries.find("injector").is_some() { "injector" } else { "default" };
        Ok(Pulled::new(registries.get(alias, &registries.place)?.clone(), &name))
    }
}
