//! Which plugins may run, and how much they may be granted.

use std::path::PathBuf;

use playbook_format::diagnostic::bytes;
use playbook_format::paths::locate;
use playbook_format::pattern::{NetRule, glob_covers, source_matches};
use playbook_format::spec::{Allowed, Max, Rules};
use playbook_protocol::{Digest, Grant, Plugin};
use playbook_sandbox::granted_folder;
use playbook_system::protected;
use playbook_system::protected::Kind;
use playbook_system::run_context::RunContext;

use super::{Subject, Violation};

const ASK: &str = "remove it, or ask the operator";

/// The files that a plugin must satisfy.
#[derive(Clone, Copy)]
pub struct Ceiling<'a> {
    pub files: &'a [Rules],
    pub run: &'a RunContext,
}

impl Ceiling<'_> {
    pub fn breaches(self, plugin: &Plugin, on_host: bool) -> Vec<Violation> {
        let mut breaches = if on_host { own_breaches(plugin, self.run) } else { Vec::new() };
        breaches.extend(self.source_breaches(
            &plugin.name,
            &plugin.source,
            Some(plugin.compiled.digest),
        ));
        for rules in self.files {
            breaches.extend(lists(rules, plugin));
            breaches.extend(amounts(rules, plugin));
            if let (Some(rule), Some(program), true) =
                (&rules.no_host_steps, plugin.grant.exec.first(), on_host)
            {
                let message = format!(
                    "the plugin `{}` would start `{program}` on the host, \
                     which the operator's policy forbids",
                    plugin.name
                );
                let subject = Subject::Plugin { key: "exec", item: None };
                breaches
                    .push(Violation::new(subject, message, "use it in a container only").by(rule));
            }
        }
        breaches
    }

    /// A remote plugin's digest is not known before its download, unless it is pinned.
    pub fn source_breaches(
        self,
        name: &str,
        source: &str,
        digest: Option<Digest>,
    ) -> Vec<Violation> {
        let lists = self.files.iter().filter_map(|rules| rules.sources.as_ref());
        let forbidding =
            lists.filter(|list| !list.patterns.iter().any(|glob| is_named(source, digest, glob)));
        let breach = |list: &Allowed| {
            let message = format!(
                "the plugin `{name}` comes from {source}, which the operator's policy does not allow"
            );
            let fix = digest.map_or_else(
                || "ask the operator to list it; if its digest is listed, give that as its `sha256`".into(),
                |digest| format!("ask the operator to list sha256:{digest}"),
            );
            Violation::new(Subject::Plugin { key: "src", item: None }, message, &fix).by(&list.span)
        };
        forbidding.map(breach).collect()
    }

    /// Lowers the limits that were not asked for to what is allowed.
    pub fn shrink(self, plugin: &mut Plugin) {
        for rules in self.files {
            let memory = limit(rules, plugin, "memory").and_then(|max| max.grant.memory);
            let timeout = limit(rules, plugin, "timeout").and_then(|max| max.grant.timeout);
            let grant = &mut plugin.grant;
            if let Some(most) = memory {
                grant.memory = Some(grant.memory.unwrap_or(Grant::DEFAULT_MEMORY).min(most));
            }
            grant.timeout = grant.timeout.into_iter().chain(timeout).min();
        }
    }
}

fn is_named(source: &str, digest: Option<Digest>, glob: &str) -> bool {
    source_matches(glob, source) || digest.is_some_and(|digest| glob == format!("sha256:{digest}"))
}

/// The mapping that rules on `key`: the last `max_for` that has it, or else `max`.
fn limit<'a>(rules: &'a Rules, plugin: &Plugin, key: &str) -> Option<&'a Max> {
    let mut special = rules.max_for.iter().rev();
    special
        .find(|(glob, max)| {
            max.entry.value.get(key).is_some()
                && is_named(&plugin.source, Some(plugin.compiled.digest), glob)
        })
        .map(|(_, max)| max)
        .or(rules.max.as_ref())
}

fn above(
    plugin: &Plugin,
    key: &'static str,
    item: Option<&str>,
    asked: &str,
    max: &Max,
) -> Violation {
    let message = format!(
        "the plugin `{}` is granted `{key}: {asked}`, which the operator's policy does not allow",
        plugin.name
    );
    let rule = max.entry.value.entry(key).unwrap_or(&max.entry);
    let subject = Subject::Plugin { key, item: item.map(Into::into) };
    Violation::new(subject, message, ASK).by(&rule.key.span)
}

fn lists(rules: &Rules, plugin: &Plugin) -> Vec<Violation> {
    let mut breaches = Vec::new();
    for (key, items) in plugin.grant.lists() {
        let Some(max) = limit(rules, plugin, key) else { continue };
        // Whoever may write to a folder may read it.
        let writable = limit(rules, plugin, "write").filter(|_| key == "read");
        for item in items {
            if !covers(&max.grant, key, &plugin.grant, item)
                && !writable.is_some_and(|max| covers(&max.grant, "write", &plugin.grant, item))
            {
                breaches.push(above(plugin, key, Some(item), &format!("[{item}]"), max));
            }
        }
    }
    breaches
}

fn covers(max: &Grant, key: &str, grant: &Grant, item: &str) -> bool {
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

fn amounts(rules: &Rules, plugin: &Plugin) -> Vec<Violation> {
    let memory = limit(rules, plugin, "memory").zip(plugin.grant.memory);
    let memory = memory
        .filter(|(max, asked)| *asked > max.grant.memory.unwrap_or(Grant::DEFAULT_MEMORY))
        .map(|(max, asked)| above(plugin, "memory", None, &bytes(asked), max));
    let timeout = limit(rules, plugin, "timeout").zip(plugin.grant.timeout);
    let timeout = timeout
        .filter(|(max, asked)| max.grant.timeout.is_some_and(|most| *asked > most))
        .map(|(max, asked)| {
            above(plugin, "timeout", None, &humantime::format_duration(asked).to_string(), max)
        });
    memory.into_iter().chain(timeout).collect()
}

/// What no rule is needed to forbid: writing to a policy, or to the native code that later runs load.
fn own_breaches(plugin: &Plugin, run: &RunContext) -> Vec<Violation> {
    let grant = &plugin.grant;
    let breach = |item: &String| {
        let folder = granted_folder(grant, item).ok()?;
        let place =
            protected::all(run).into_iter().find(|place| place.is_reachable_from(&folder))?;
        let message = format!(
            "the plugin `{}` cannot be granted `write: [{item}]`: {} is there",
            plugin.name,
            place.describe()
        );
        let fix = match place.kind {
            Kind::PluginCache => "grant a narrower folder, or move XDG_CACHE_HOME",
            Kind::Policy => "grant a narrower folder, or move the policy",
        };
        Some(Violation::new(
            Subject::Plugin { key: "write", item: Some(item.clone()) },
            message,
            fix,
        ))
    };
    grant.write.iter().filter_map(breach).collect()
}
