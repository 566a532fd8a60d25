//! Translates `pypi-push`, which uploads a step's Python packages.

use playbook_sdk::{Result, json};

use super::Translator;
use super::builder::{expression, merged};
use super::publish::PackageUpload;
use crate::access::net_rules;
use crate::actions::Section;
use crate::config::{PackageIndex, locate};

pub const PYPIRC: &str = "~/.pypirc";

impl Translator<'_> {
    /// Queues an upload to each index. `collections` holds the ids of the playbook steps that
    /// collect the artifacts to upload.
    pub(super) fn upload(
        &mut self,
        indexes: &[PackageIndex],
        collections: &[String],
    ) -> Result<()> {
        for index in indexes.iter().filter(|_| self.inputs.flags.push) {
            if collections.is_empty() {
                self.builder.warn(
                    &index.place,
                    "this step has no `artifacts`, so `pypi-push` has nothing to upload",
                );
                continue;
            }
            let (url, login) = if let (Some(user), Some(password)) =
                (&index.username, &index.password)
            {
                let password = self.builder.secret_from_value("pypi_password", user, password);
                (index.repository.clone(), json!({"username": user, "password": password}))
            } else {
                let section =
                    Section::of(self.inputs.pypirc.unwrap_or_default(), &index.repository);
                let url = section.repository.ok_or_else(|| {
                    let why = format!("{PYPIRC} has no `repository` under [{}]", index.repository);
                    index.place.error(
                        why,
                        "add it there, or give an address with `username` and `password` here",
                    )
                })?;
                let pypirc = self
                    .inputs
                    .pypirc
                    .map(|_| self.builder.secret("pypirc", "", json!({"file": PYPIRC})));
                (url, json!({"pypirc": pypirc, "section": index.repository}))
            };
            self.builder.grant_net(net_rules(&url).map_err(|error| locate(&index.place, error))?);
            let packages: Vec<_> =
                collections.iter().map(|id| format!("steps.{id}.packages")).collect();
            let step = json!({
                "name": format!("upload to {url}"), "action": "buildrunner.upload", "url": url,
                "packages": expression(packages.join(" + ")), "skip_existing": index.skip_existing,
            });
            self.pushes
                .packages
                .push(PackageUpload { place: index.place.clone(), step: merged(step, login) });
        }
        Ok(())
    }
}
