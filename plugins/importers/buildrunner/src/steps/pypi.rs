//! `pypi-push`.

use playbook_sdk::{Result, json};

use super::Translator;
use super::draft::{expression, joined};
use crate::access::net_rules;
use crate::actions::Section;
use crate::config::{PackageIndex, at};

pub const PYPIRC: &str = "~/.pypirc";

impl Translator<'_> {
    /// `collections` are the ids of the steps that collect the artifacts of this one.
    pub(super) fn upload(
        &mut self,
        indexes: &[PackageIndex],
        collections: &[String],
    ) -> Result<()> {
        for index in indexes.iter().filter(|_| self.setting.flags.push) {
            if collections.is_empty() {
                self.draft.warn(
                    &index.place,
                    "this step has no `artifacts`, so `pypi-push` has nothing to upload",
                );
                continue;
            }
            let (url, login) = if let (Some(user), Some(password)) =
                (&index.username, &index.password)
            {
                let password = self.draft.conceal("pypi_password", user, password);
                (index.repository.clone(), json!({"username": user, "password": password}))
            } else {
                let section =
                    Section::of(self.setting.pypirc.unwrap_or_default(), &index.repository);
                let url = section.repository.ok_or_else(|| {
                    let why = format!("{PYPIRC} has no `repository` under [{}]", index.repository);
                    index.place.error(
                        why,
                        "add it there, or give an address with `username` and `password` here",
                    )
                })?;
                let pypirc = self
                    .setting
                    .pypirc
                    .map(|_| self.draft.secret("pypirc", "", json!({"file": PYPIRC})));
                (url, json!({"pypirc": pypirc, "section": index.repository}))
            };
            self.draft.connects(net_rules(&url).map_err(|error| at(&index.place, error))?);
            let packages: Vec<_> =
                collections.iter().map(|id| format!("steps.{id}.packages")).collect();
            let step = json!({
                "name": format!("upload to {url}"), "action": "buildrunner.upload", "url": url,
                "packages": expression(packages.join(" + ")), "skip_existing": index.skip_existing,
            });
            self.pushes.packages.push((index.place.clone(), joined(step, login)));
        }
        Ok(())
    }
}
