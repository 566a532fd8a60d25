//! Which plugins may run, and how much they may be granted.

use std::path::PathBuf;

use playbook_format::diagnostic::bytes;
use playbook_format::paths::locate;
use playbook_format::pattern::{NetRule, glob_covers, source_matches};
use playbook_format::spec::{AllowList, MaxGrant, Rules, Signers};
use playbook_protocol::{Digest, Grant, Plugin};
use playbook_sandbox::granted_folder;
use playbook_system::protected;
use playbook_system::protected::ProtectedKind;
use playbook_system::run_context::RunContext;

use super::{Subject, Violation};

const FIX: &str = "remove it, or ask the operator";

/// The limits on plugins, from the policy files that a plugin must satisfy.
#[derive(Clone, Copy)]
pub struct Ceiling<'a> {
    pub files: &'a [Rules],
    pub run: &'a RunContext,
    /// Whether a policy file lists the plugin, which may then write where the observers do.
    pub is_for_operator: bool,
}

impl Ceiling<'_> {
    /// Lists the violations of running `plugin`, on the host or else in a container.
    pub fn violations(self, plugin: &Plugin, on_host: bool) -> Vec<Violation> {
        let mut violations =
            if on_host { protected_path_violations(plugin, self) } else { Vec::new() };
        violations.extend(self.source_violations(
            &plugin.name,
            &plugin.source,
            Some(plugin.compiled.digest),
        ));
        violations.extend(self.signature_violations(&plugin.name, &plugin.source, &plugin.signers));
        for rules in self.files {
            violations.extend(list_violations(rules, plugin));
            violations.extend(amount_violations(rules, plugin));
            if on_host
                && let Some(rule) = &rules.no_host_steps
                && let Some(program) = plugin.grant.exec.first()
            {
                let message = format!(
                    "the plugin `{}` would start `{program}` on the host, \
                     which the operator's policy forbids",
                    plugin.name
                );
                let subject = Subject::Plugin { key: "exec", item: None };
                violations
                    .push(Violation::new(subject, message, "use it in a container only").by(rule));
            }
        }
        violations
    }

    /// Checks a plugin's source. `digest` is `None` for a remote plugin that is neither pinned nor
    /// downloaded yet.
    pub fn source_violations(
        self,
        name: &str,
        source: &str,
        digest: Option<Digest>,
    ) -> Vec<Violation> {
        self.unlisted(&format!("the plugin `{name}`"), source, digest)
    }

    /// Lists the `signers` rules of which no key has signed a remote plugin. `signers` are the
    /// fingerprints of the keys that have.
    pub fn signature_violations(
        self,
        name: &str,
        source: &str,
        signers: &[String],
    ) -> Vec<Violation> {
        let lists = self.files.iter().filter_map(|rules| rules.signers.as_ref());
        let unmet = lists.filter(|list| {
            source.contains("://")
                && !list.keys.iter().any(|key| signers.contains(&key.fingerprint()))
        });
        let violation = |list: &Signers| {
            let message = format!(
                "the plugin `{name}` has no signature by a key that the operator's policy lists"
            );
            let fix = "have it signed, or ask the operator to list its signer";
            Violation::new(Subject::Plugin { key: "src", item: None }, message, fix).by(&list.span)
        };
        unmet.map(violation).collect()
    }

    /// Lists the `sources` rules that have neither `source` nor `digest`. `subject` is what comes
    /// from there.
    pub fn unlisted(self, subject: &str, source: &str, digest: Option<Digest>) -> Vec<Violation> {
        let lists = self.files.iter().filter_map(|rules| rules.sources.as_ref());
        let forbidding =
            lists.filter(|list| !list.patterns.iter().any(|glob| is_named(source, digest, glob)));
        let violation = |list: &AllowList| {
            let message = format!(
                "{subject} comes from {source}, which the operator's policy does not allow"
            );
            let fix = digest.map_or_else(
                || "ask the operator to list it; if its digest is listed, give that as its `sha256`".into(),
                |digest| format!("ask the operator to list sha256:{digest}"),
            );
            Violation::new(Subject::Plugin { key: "src", item: None }, message, &fix).by(&list.span)
        };
        forbidding.map(violation).collect()
    }

    /// Lowers the plugin's default memory limit and timeout to what the policy allows.
    pub fn apply_limits(self, plugin: &mut Plugin) {
        for rules in self.files {
            let memory = limit(rules, plugin, "memory").and_then(|max| max.grant.memory);
            let timeout = limit(rules, plugin, "timeout").and_then(|max| max.grant.timeout);
            let grant = &mut plugin.grant;
            if let Some(maximum) = memory {
                grant.memory = Some(grant.memory.unwrap_or(Grant::DEFAULT_MEMORY).min(maximum));
            }
            grant.timeout = grant.timeout.into_iter().chain(timeout).min();
        }
    }
}

fn is_named(source: &str, digest: Option<Digest>, glob: &str) -> bool {
    source_matches(glob, source) || digest.is_some_and(|digest| glob == format!("sha256:{digest}"))
}

/// The mapping that limits `key`: the last `max_for` that matches the plugin and has `key`, or else
/// `max`.
fn limit<'a>(rules: &'a Rules, plugin: &Plugin, key: &str) -> Option<&'a MaxGrant> {
    let mut special = rules.max_for.iter().rev();
    special
        .find(|(glob, max)| {
            max.entry.value.get(key).is_some()
                && is_named(&plugin.source, Some(plugin.compiled.digest), glob)
        })
        .map(|(_, max)| max)
        .or(rules.max.as_ref())
}

fn above_limit(
    plugin: &Plugin,
    key: &'static str,
    item: Option<&str>,
    asked: &str,
    max: &MaxGrant,
) -> Violation {
    let message = format!(
        "the plugin `{}` is granted `{key}: {asked}`, which the operator's policy does not allow",
        plugin.name
    );
    let rule = max.entry.value.entry(key).unwrap_or(&max.entry);
    let subject = Subject::Plugin { key, item: item.map(Into::into) };
    Violation::new(subject, message, FIX).by(&rule.key.span)
}

fn list_violations(rules: &Rules, plugin: &Plugin) -> Vec<Violation> {
    let mut violations = Vec::new();
    for (key, items) in plugin.grant.lists() {
        let Some(max) = limit(rules, plugin, key) else { continue };
        // Permission to write to a folder includes permission to read it.
        let writable = limit(rules, plugin, "write").filter(|_| key == "read");
        for item in items {
            if !covers(&max.grant, key, &plugin.grant, item)
                && !writable.is_some_and(|max| covers(&max.grant, "write", &plugin.grant, item))
            {
                violations.push(above_limit(plugin, key, Some(item), &format!("[{item}]"), max));
            }
        }
    }
    violations
}

/// Whether `max` allows `item`, which `grant` lists under `key`.
pub fn covers(max: &Grant, key: &str, grant: &Grant, item: &str) -> bool {
    let path = |base: &PathBuf, text: &str| locate(base, text).display().to_string();
    let mut allowed = max.lists().into_iter().filter(|list| list.0 == key).flat_map(|list| list.1);
    allowed.any(|outer| match key {
        "read" | "write" => locate(&grant.base, item).starts_with(locate(&max.base, outer)),
        "net" => matches!(
            (outer.parse::<NetRule>(), item.parse()),
            (Ok(outer), Ok(inner)) if outer.covers(&inner)
        ),
        "exec" if outer != "*" && item.contains('/') => {
            outer.contains('/') && glob_covers(&path(&max.base, outer), &path(&grant.base, item))
        }
        _ => glob_covers(outer, item),
    })
}

fn amount_violations(rules: &Rules, plugin: &Plugin) -> Vec<Violation> {
    let memory = limit(rules, plugin, "memory").zip(plugin.grant.memory);
    let memory = memory
        .filter(|(max, asked)| *asked > max.grant.memory.unwrap_or(Grant::DEFAULT_MEMORY))
        .map(|(max, asked)| above_limit(plugin, "memory", None, &bytes(asked), max));
    let timeout = limit(rules, plugin, "timeout").zip(plugin.grant.timeout);
    let timeout = timeout
        .filter(|(max, asked)| max.grant.timeout.is_some_and(|maximum| *asked > maximum))
        .map(|(max, asked)| {
            above_limit(
                plugin,
                "timeout",
                None,
                &humantime::format_duration(asked).to_string(),
                max,
            )
        });
    memory.into_iter().chain(timeout).collect()
}

/// Lists the `write` grants that are forbidden even without a rule: grants that reach a policy, its
/// observers' output, or the compiled plugins that later runs load.
fn protected_path_violations(plugin: &Plugin, ceiling: Ceiling) -> Vec<Violation> {
    let grant = &plugin.grant;
    let violation = |item: &String| {
        let folder = granted_folder(grant, item).ok()?;
        let place = protected::all(ceiling.run)
            .into_iter()
            .filter(|place| !ceiling.is_for_operator || place.kind != ProtectedKind::ObserverOutput)
            .find(|place| place.is_reachable_from(&folder))?;
        let message = format!(
            "the plugin `{}` cannot be granted `write: [{item}]`: {} is there",
            plugin.name,
            place.describe()
        );
        let fix = match place.kind {
            ProtectedKind::PluginCache => "grant a narrower folder, or move XDG_CACHE_HOME",
            ProtectedKind::Policy => "grant a narrower folder, or move the policy",
            ProtectedKind::ObserverOutput => "grant a narrower folder, or another one",
        };
        Some(Violation::new(
            Subject::Plugin { key: "write", item: Some(item.clone()) },
            message,
            fix,
        ))
    };
    grant.write.iter().filter_map(violation).collect()
}
