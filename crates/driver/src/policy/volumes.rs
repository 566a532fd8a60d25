//! Has the volume policies review a container's mounts: first the playbook's policies, and then the
//! operator's.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use playbook_agent::actions::host_call;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span, shorten};
use playbook_format::paths::locate;
use playbook_protocol::{Failure, Fault, Mount, MountKind, MountReview, Plugin};
use playbook_sandbox::{Verdict, granted_folder};
use playbook_system::protected;
use playbook_system::protected::{ProtectedKind, ProtectedPath};
use playbook_system::run_context::RunContext;
use serde_json::{Value, json};

use super::ceiling::Ceiling;
use super::containers::DockerChecker;
use super::listed::ListedPlugin;
use super::{Policy, Violation, host_calls};

/// A plugin from the `volume_policies` of a policy file.
pub struct OperatorVolumePolicy {
    plugin: Plugin,
    /// The index of the policy file that names the plugin. Only earlier files limit the plugin.
    file: usize,
    span: Span,
}

impl Policy {
    /// Loads the operator's volume policies early, so that a broken one is reported before any step
    /// runs.
    pub async fn expect_containers(&self, problems: &mut Diagnostics) {
        match self.operator_volume_policies().await {
            Err(broken) => broken.iter().for_each(|problem| problems.push(problem.clone())),
            // With no mounts to review, a volume policy can only reject its own `config`.
            Ok(_) => drop(problems.ok(self.review(&[], "", MountReview::default()).await)),
        }
    }

    async fn operator_volume_policies(
        &self,
    ) -> &Result<Vec<OperatorVolumePolicy>, Vec<Diagnostic>> {
        self.volume_policies.get_or_init(|| self.load_operator_volume_policies()).await
    }

    /// The volume policies of the first file come last, so that no later file can change the mounts
    /// that they have allowed.
    async fn load_operator_volume_policies(
        &self,
    ) -> Result<Vec<OperatorVolumePolicy>, Vec<Diagnostic>> {
        let (mut listed, refusals) = self
            .load_listed(|rules| &rules.volume_policies, "volume-policy", "a volume policy")
            .await;
        listed.sort_by_key(|listed| Reverse(listed.file));
        let policy = |ListedPlugin { plugin, declaration, file, .. }: ListedPlugin| {
            OperatorVolumePolicy { plugin, file, span: declaration.locate("src", None).clone() }
        };
        if refusals.is_empty() {
            Ok(listed.into_iter().map(policy).collect())
        } else {
            Err(refusals)
        }
    }

    /// Returns the mounts as they may be made. Any failure during the review denies the mounts.
    pub async fn review(
        &self,
        declared: &[Plugin],
        step: &str,
        mut review: MountReview,
    ) -> Result<Vec<Mount>, Failure> {
        for rules in &self.files {
            let mut checker = DockerChecker::new(rules);
            review.images.iter().for_each(|image| checker.image(image));
            Violation::refuse(self.except_built_images(checker.violations))?;
        }
        if review.mounts.is_empty() && !review.images.is_empty() {
            return Ok(Vec::new());
        }
        let operator_policies = self
            .operator_volume_policies()
            .await
            .as_ref()
            .map_err(|_| denial("the policy is broken".into()))?;
        if let Some(source) = review
            .unresolved
            .first()
            .filter(|_| !operator_policies.is_empty() || !declared.is_empty())
        {
            return Err(denial(format!(
                "no volume policy can review {source}, which is a path on the engine's own machine"
            ))
            .hint("use a named volume, or a path that starts with `.` or `~`, which is uploaded"));
        }
        for plugin in declared {
            apply(
                self.ceiling(),
                &host_calls::restrict_for_inspection(plugin, self.run()),
                step,
                &mut review,
            )
            .await?;
        }
        // A redirect makes a new mount, which the earlier volume policies must review too.
        let mut allowed: Vec<Option<Vec<String>>> =
            operator_policies.iter().map(|_| None).collect();
        let sources =
            |review: &MountReview| review.mounts.iter().map(|mount| mount.source.clone()).collect();
        for _ in 0..2 {
            for (OperatorVolumePolicy { plugin, file, span }, allowed) in
                operator_policies.iter().zip(&mut allowed)
            {
                if *allowed != Some(sources(&review)) {
                    let applied = apply(self.ceiling_before(*file), plugin, step, &mut review);
                    let blame =
                        |failure: Failure| failure.hint(format!("the operator set it at {span}"));
                    applied.await.map_err(blame)?;
                    *allowed = Some(sources(&review));
                }
            }
        }
        if allowed.iter().any(|allowed| *allowed != Some(sources(&review))) {
            return Err(denial(
                "the operator's volume policies undo each other's redirects".into(),
            ));
        }
        protect_policy_files(&review.mounts, self.run()).map(|()| review.mounts)
    }
}

/// Fails if a writable mount is a policy file, or lies in a policy's folder. A mount that merely
/// contains a policy is allowed, because the container's back end shields the policy.
fn protect_policy_files(mounts: &[Mount], run: &RunContext) -> Result<(), Failure> {
    for mount in mounts.iter().filter(|mount| mount.writable && mount.kind == MountKind::Bind) {
        let is_hit = |place: &ProtectedPath| {
            place.kind != ProtectedKind::PluginCache && place.includes(mount.source.as_ref())
        };
        if let Some(place) = protected::all(run).into_iter().find(is_hit) {
            return Err(denial(format!(
                "writing to {} could change {}",
                mount.source,
                place.describe()
            )));
        }
    }
    Ok(())
}

/// Calls one volume policy, and applies its verdicts to the mounts in `review`.
#[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
async fn apply(
    ceiling: Ceiling<'_>,
    plugin: &Plugin,
    step: &str,
    review: &mut MountReview,
) -> Result<(), Failure> {
    let (plugin, link, log) = host_calls::admit(ceiling, plugin)?;
    let MountReview { image, user, .. } = &*review;
    let about = json!({"name": step, "image": image, "user": user, "paths": paths(&plugin)});
    // A plugin that also has actions may be granted folders that exist only in a container.
    let mut caller = plugin.clone();
    let mut missing = Vec::new();
    for folders in [&mut caller.grant.read, &mut caller.grant.write] {
        missing.extend(folders.extract_if(.., |name| !locate(&plugin.grant.base, name).exists()));
    }
    if !missing.is_empty() {
        // The plugin has a grant of paths, so a failure must not ask for one.
        caller.wants.retain(|(key, _)| !["read", "write"].contains(&key.as_str()));
    }
    let verdicts =
        log.during(host_call(&caller, &link)?.review(about.to_string(), &review.mounts)).await;
    let verdicts = verdicts.map_err(|failure| Failure {
        hints: (failure.hints.into_iter())
            .chain(missing.iter().map(|name| format!("it is granted {name}, which does not exist")))
            .collect(),
        ..denial(format!("its mounts are denied, since {}", failure.message))
    })?;
    for (mount, verdict) in review.mounts.iter_mut().zip(verdicts) {
        let Mount { source, target, .. } = &*mount;
        let describe =
            |what: &str| format!("the volume policy `{}` {what} {source} at {target}", plugin.name);
        match verdict {
            Verdict::Deny(why) => return Err(denial(format!("{}: {why}", describe("denies")))),
            Verdict::ReadOnly if mount.writable => {
                tracing::warn!("Mounting read-only: {}", describe("allows no writing to"));
                mount.writable = false;
            }
            Verdict::Allow | Verdict::ReadOnly => {}
            Verdict::Redirect(to) => {
                let to = redirect(&plugin, &to, mount.writable).map_err(|key| {
                    let to = shorten(&to, 200);
                    denial(format!("{} to {to}, outside its own grant", describe("redirects")))
                        .hint(format!("to permit that, give it `allow: {{{key}: [{to}]}}`"))
                })?;
                tracing::info!("Mounting {to}: {}", describe("redirects"));
                mount.source = to;
                if mount.kind == MountKind::Volume {
                    mount.kind = MountKind::Bind;
                }
            }
        }
    }
    Ok(())
}

/// Resolves the target of a redirect. If the plugin's grant does not cover `to`, the error is the
/// `allow` key that would have to list it.
fn redirect(plugin: &Plugin, to: &str, writable: bool) -> Result<String, &'static str> {
    let grant = &plugin.grant;
    let path = locate(&grant.base, to);
    let mut folders = grant.write.iter().chain(grant.read.iter().filter(|_| !writable));
    let inside =
        folders.any(|name| granted_folder(grant, name).is_ok_and(|outer| path.starts_with(outer)));
    let path = path.into_os_string().into_string().ok().filter(|_| inside);
    path.ok_or(if writable { "write" } else { "read" })
}

/// Maps each text in the plugin's `config` to a resolved path. The plugin sees no files, and so
/// could not tell that `/var/run/docker.sock` is the `/run/docker.sock` among the mounts.
fn paths(plugin: &Plugin) -> BTreeMap<String, String> {
    let mut paths = BTreeMap::new();
    let mut pending = Vec::from_iter(serde_json::from_str(&plugin.config));
    while let Some(value) = pending.pop() {
        match value {
            Value::Array(items) => pending.extend(items),
            Value::Object(entries) => pending.extend(entries.into_values()),
            Value::String(text) => {
                let path = locate(&plugin.grant.base, &text).display().to_string();
                paths.insert(text, path);
            }
            _ => {}
        }
    }
    paths
}

fn denial(message: String) -> Failure {
    Failure::new(Fault::Refused, message)
}
