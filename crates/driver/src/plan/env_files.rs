//! The variables that a task gets from the files of its `env_file`.

use indexmap::IndexMap;
use playbook_format::diagnostic::Diagnostic;
use playbook_format::env_file::Assignments;
use playbook_format::expression::Unresolved;
use playbook_format::paths;
use playbook_format::spec::{EnvFile, SecretSource, StepOptions};

use super::StepFiles;
use super::data_files::located;
use super::makers::Wanted;

impl StepFiles<'_> {
    /// The files' variables, without those that the step sets itself. Where the caller has set a
    /// variable too, the caller's value is returned, since a container would not inherit it.
    pub(super) fn variables(
        &self,
        options: &StepOptions,
    ) -> Result<Vec<(String, String)>, Unresolved> {
        if options.env_files.is_empty() || self.step.loaded.runs_in_driver() {
            return Ok(Vec::new());
        }
        let secrets: Vec<_> = (self.plan.secrets.iter())
            .filter(|secret| secret.within == self.step.within())
            .filter_map(|secret| match &secret.source {
                SecretSource::Env(name) => Some(name.as_str()),
                _ => None,
            })
            .collect();
        let mut variables = IndexMap::new();
        for file in &options.env_files {
            self.add_variables(file, &secrets, &mut variables)
                .map_err(|unresolved| located(unresolved, &file.span))?;
        }
        for name in secrets {
            if let Some(value) = variables.shift_remove(name) {
                self.plan
                    .files
                    .secrets
                    .borrow_mut()
                    .entry((self.step.within(), name.into()))
                    .or_insert(value);
            }
        }
        let container = self.plan.container(self.step, options);
        let own = options.env.iter().chain(container.iter().flat_map(|own| &own.environment));
        for (name, _) in own.filter(|(name, value)| {
            // A container's variable without a value asks for one from outside.
            value.is_some() || options.env.iter().any(|(own, _)| own == name)
        }) {
            variables.swap_remove(name);
        }
        Ok(variables.into_iter().collect())
    }

    fn add_variables(
        &self,
        file: &EnvFile,
        secrets: &[&str],
        variables: &mut IndexMap<String, String>,
    ) -> Result<(), Unresolved> {
        let path = self.allowed(&paths::locate(self.folder(), &file.path))?;
        if self.is_watched(|| Wanted::file(&file.path, self.folder())) {
            let written = self.folder().join(paths::expand_home(&file.path));
            self.plan.policy.driver().watchlist.add_file(&written);
        }
        self.plan.run().add_private_file(&path);
        let makers = self.makers_to_come(|| Wanted::file(&file.path, self.folder()));
        let carried = self.plan.policy.driver().relocation.env_file(&path);
        if makers.is_named {
            return Err(Unresolved::Unknown);
        } else if file.is_optional && carried.is_none() && matches!(path.try_exists(), Ok(false)) {
            return Ok(());
        }
        let parse = |bytes| Ok(Assignments::parse(&file.path, bytes)?);
        let inherited = |name: &str| self.plan.run().var(name);
        let read = match carried {
            Some(bytes) => parse(bytes.to_vec()),
            None => self.plan.files.env_files.get(&path, &file.path, &(), parse),
        };
        let applied = read.and_then(|assignments| {
            if secrets.iter().any(|name| assignments.sets(name)) {
                self.plan.files.with_secrets.borrow_mut().insert(path.clone());
            }
            assignments.apply(&file.path, &inherited, secrets, variables).map_err(Diagnostic::from)
        });
        match applied {
            Err(_) if makers.is_possible => Err(Unresolved::Unknown),
            Err(error) if !path.exists() => {
                Err(error.label("if it may be missing, write `{path: ..., optional: true}`").into())
            }
            applied => Ok(applied?),
        }
    }
}
