//! The secrets that a driver takes along to another machine, where their sources are out of reach.

use std::path::Path;

use playbook_format::diagnostic::Diagnostics;
use playbook_format::expression::Unresolved;
use playbook_format::paths;
use playbook_format::spec::SecretSource;
use playbook_protocol::Fault;

use super::secrets::{Moment, Secrets, read_file, unreadable};
use crate::plan::{Plan, SecretUse};
use crate::relocation::CarriedSecret;

impl Secrets {
    /// Reads every secret that the run may use. A secret that this machine lacks is left to the
    /// other one.
    pub async fn carry(&self, plan: &Plan, problems: &mut Diagnostics) -> Vec<CarriedSecret> {
        for SecretUse { name, step, is_certain } in &plan.secret_uses {
            let user = &plan.steps[step - 1];
            let Ok(secret) = plan.secret(user, name, user.span()) else { continue };
            let read = if let SecretSource::File(path, keys) = &secret.source {
                let path = paths::locate(&secret.folder, path);
                if !path.exists() {
                    continue;
                }
                let label = user.label(user.options());
                let value = read_file(secret, &path, keys, plan, (&user.volume_policies, &label));
                let kept = value.await.map(|value| self.keep(secret, value));
                kept.map_err(|failure| unreadable(secret, failure).into())
            } else {
                self.obtain(secret, plan, Moment::Start, &[]).await
            };
            let Err(Unresolved::Error(error)) = read else { continue };
            if matches!(secret.source, SecretSource::Env(_)) {
                continue;
            }
            let may_change =
                plan.may_be_made_before(*step, Path::new("")) || plan.may_be_served_before(*step);
            if error.fault == Some(Fault::Refused) || *is_certain && !may_change {
                problems.push(*error);
            } else {
                tracing::warn!("The other machine will try again, since here {}", error.message);
            }
        }
        for observer in &plan.run_plugins.observers {
            self.read_for_observer(plan, observer).await;
        }
        let values = self.values.borrow().clone().into_iter();
        values.map(|((within, name), value)| CarriedSecret { within, name, value }).collect()
    }

    /// Takes the values that the driver has brought along. A file's value is only masked here, since
    /// a step may still write the file.
    pub(super) fn add_carried(&self, plan: &Plan) {
        for secret in &plan.secrets {
            let Some(value) = plan.policy.driver().relocation.secret(secret) else { continue };
            match (&secret.source, value.split_once(':')) {
                (SecretSource::File(..), _) => {
                    plan.run().mask().add(value);
                    continue;
                }
                (SecretSource::Login(_), Some((_, password))) => plan.run().mask().add(password),
                _ => {}
            }
            self.keep(secret, value.into());
        }
    }
}
