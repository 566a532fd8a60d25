//! Puts a container's mounts to the volume policies: the playbook's, and then the operator's.

use std::collections::BTreeMap;

use playbook_agent::actions::host_call;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Span, shorten};
use playbook_format::paths::locate;
use playbook_protocol::{Failure, Fault, Mount, MountKind, MountReview, Plugin};
use playbook_sandbox::{Verdict, granted_folder};
use playbook_system::protected;
use playbook_system::protected::{Kind, ProtectedPath};
use playbook_system::run_context::RunContext;
use serde_json::{Value, json};

use super::ceiling::Ceiling;
use super::containers::Asked;
use super::{Policy, Violation, files, host_calls};

/// One of the operator's `volume_policies`.
pub struct Imposed {
    plugin: Plugin,
    /// How many files come before its own. Those are the ones that limit it.
    file: usize,
    span: Span,
}

impl Policy {
    /// Loads the operator's volume policies now, so that a broken one is found before any step.
    pub async fn expect_containers(&self, problems: &mut Diagnostics) {
        match self.imposed().await {
            Err(broken) => broken.iter().for_each(|problem| problems.push(problem.clone())),
            // Asked about no mounts, one can only object to its own `config`.
            Ok(_) => drop(problems.ok(self.review(&[], "", MountReview::default()).await)),
        }
    }

    async fn imposed(&self) -> &Result<Vec<Imposed>, Vec<Diagnostic>> {
        self.volume_policies.get_or_init(|| self.load_imposed()).await
    }

    /// The first file's come last, so that no later file can change what they let through.
    async fn load_imposed(&self) -> Result<Vec<Imposed>, Vec<Diagnostic>> {
        let (mut imposed, mut problems) = (Vec::new(), Diagnostics::default());
        for (file, rules) in self.files.iter().enumerate().rev() {
            for declaration in &rules.volume_policies {
                let ceiling = self.ceiling_before(file);
                let loaded = self.load_under(ceiling, declaration, &mut problems).await;
                let Some((plugin, description)) = loaded else { continue };
                let span = declaration.locate("src", None).clone();
                if !description.exports("volume-policy") {
                    let error = Diagnostic::error(&span, "this plugin is not a volume policy");
                    problems.push(error.label("remove it, or name another"));
                }
                for breach in ceiling.breaches(&plugin, true) {
                    problems.push(breach.in_declaration(declaration));
                }
                imposed.push(Imposed { plugin, file, span });
            }
        }
        let refusals =
            || problems.in_file_order().into_iter().cloned().map(files::refusal).collect();
        problems.fault().map_or(Ok(imposed), |_| Err(refusals()))
    }

    /// The mounts as they may be made. Whatever goes wrong on the way denies them.
    pub async fn review(
        &self,
        declared: &[Plugin],
        step: &str,
        mut review: MountReview,
    ) -> Result<Vec<Mount>, Failure> {
        for rules in &self.files {
            let mut asked = Asked::new(rules);
            review.images.iter().for_each(|image| asked.image(image));
            Violation::refuse(asked.breaches)?;
        }
        if review.mounts.is_empty() && !review.images.is_empty() {
            return Ok(Vec::new());
        }
        let imposed =
            self.imposed().await.as_ref().map_err(|_| denial("the policy is broken".into()))?;
        if let Some(source) =
            review.unresolved.first().filter(|_| !imposed.is_empty() || !declared.is_empty())
        {
            return Err(denial(format!(
                "no volume policy can review {source}, which is a path on the engine's own machine"
            ))
            .hint("use a named volume, or a path that starts with `.` or `~`, which is uploaded"));
        }
        for plugin in declared {
            apply(self.ceiling(), &host_calls::disarmed(plugin, self.run()), step, &mut review)
                .await?;
        }
        // A redirect makes a new mount, which those who have had their turn must see too.
        let mut allowed: Vec<Option<Vec<String>>> = imposed.iter().map(|_| None).collect();
        let sources =
            |review: &MountReview| review.mounts.iter().map(|mount| mount.source.clone()).collect();
        for _ in 0..2 {
            for (Imposed { plugin, file, span }, allowed) in imposed.iter().zip(&mut allowed) {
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
        spare_the_policy(&review.mounts, self.run()).map(|()| review.mounts)
    }
}

/// Fails if a writable mount lies in a policy's folder, or is its file. A wider one gets a shield.
fn spare_the_policy(mounts: &[Mount], run: &RunContext) -> Result<(), Failure> {
    for mount in mounts.iter().filter(|mount| mount.writable && mount.kind == MountKind::Bind) {
        let is_hit = |place: &ProtectedPath| {
            place.kind == Kind::Policy && place.includes(mount.source.as_ref())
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

async fn apply(
    ceiling: Ceiling<'_>,
    plugin: &Plugin,
    step: &str,
    review: &mut MountReview,
) -> Result<(), Failure> {
    let (plugin, link, log) = host_calls::admit(ceiling, plugin)?;
    let (image, user) = (&review.image, &review.user);
    let about = json!({"name": step, "image": image, "user": user, "paths": paths(&plugin)});
    // A plugin that is an action too may be granted folders that only its container has.
    let mut caller = plugin.clone();
    for folders in [&mut caller.grant.read, &mut caller.grant.write] {
        folders.retain(|name| locate(&plugin.grant.base, name).exists());
    }
    let verdicts =
        log.during(host_call(&caller, &link)?.review(about.to_string(), &review.mounts)).await;
    let verdicts = verdicts.map_err(|failure| Failure {
        hints: failure.hints,
        ..denial(format!("its mounts are denied, since {}", failure.message))
    })?;
    for (mount, verdict) in review.mounts.iter_mut().zip(verdicts) {
        let Mount { source, target, .. } = &*mount;
        let says =
            |what: &str| format!("the volume policy `{}` {what} {source} at {target}", plugin.name);
        match verdict {
            Verdict::Deny(why) => return Err(denial(format!("{}: {why}", says("denies")))),
            Verdict::ReadOnly if mount.writable => {
                tracing::warn!("Mounting read-only: {}", says("allows no writing to"));
                mount.writable = false;
            }
            Verdict::Allow | Verdict::ReadOnly => {}
            Verdict::Redirect(to) => {
                let to = redirect(&plugin, &to, mount.writable).map_err(|key| {
                    let to = shorten(&to, 200);
                    denial(format!("{} to {to}, outside its own grant", says("redirects")))
                        .hint(format!("to permit that, give it `allow: {{{key}: [{to}]}}`"))
                })?;
                tracing::info!("Mounting {to}: {}", says("redirects"));
                mount.source = to;
                if mount.kind == MountKind::Volume {
                    mount.kind = MountKind::Bind;
                }
            }
        }
    }
    Ok(())
}

/// `to` resolved, or else the key of the grant that it would take.
fn redirect(plugin: &Plugin, to: &str, writable: bool) -> Result<String, &'static str> {
    let grant = &plugin.grant;
    let path = locate(&grant.base, to);
    let mut folders = grant.write.iter().chain(grant.read.iter().filter(|_| !writable));
    let inside =
        folders.any(|name| granted_folder(grant, name).is_ok_and(|outer| path.starts_with(outer)));
    let path = path.into_os_string().into_string().ok().filter(|_| inside);
    path.ok_or(if writable { "write" } else { "read" })
}

/// Each text of the plugin's `config` as a resolved path. It sees no files, and so could not tell
/// that `/var/run/docker.sock` is the `/run/docker.sock` among the mounts.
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
