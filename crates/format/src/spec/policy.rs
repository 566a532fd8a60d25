//! One file of the operator's policy.

use playbook_protocol::{ContainerEngine, Grant};

use super::grant::ALLOW;
use super::keys::PLUGIN;
use super::policy_limits::{self, Measure, PortList, STEPS, Signers, StepLimit};
use super::shape::Shape::{Either, Flag, List, MapOf, Record, Text, Word};
use super::shape::{Shape, TEXTS, field};
use super::{PluginDeclaration, check, docker_options, grant, plugin, units};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::paths;
use crate::yaml::{Entry, Node};

const POLICY: Shape = Record(&[&[
    field("plugins", PLUGINS),
    field("volume_policies", List(&Either(&[Text, PLUGIN]))),
    field("observers", List(&Either(&[Text, PLUGIN]))),
    field("admission", List(&Either(&[Text, PLUGIN]))),
    field("steps", STEPS),
    field("docker", DOCKER),
    field("remote_hosts", TEXTS),
    field("caches", TEXTS),
    field("kubernetes", KUBERNETES),
    field("host_steps", Flag),
]]);

const PLUGINS: Shape = Record(&[&[
    field("sources", TEXTS),
    field("signers", TEXTS),
    field("max", ALLOW),
    field("max_for", MapOf(&ALLOW)),
]]);

const DOCKER: Shape = Record(&[&[
    field("images", TEXTS),
    field("privileged", Flag),
    field("host_network", Flag),
    field("cap_add", TEXTS),
    field("engines", List(&Word(ContainerEngine::NAMES))),
    field("hosts", TEXTS),
    field("users", TEXTS),
    field("ports", Either(&[TEXTS, Flag])),
    field("push", TEXTS),
]]);

const KUBERNETES: Shape = Record(&[&[
    field("contexts", TEXTS),
    field("namespaces", TEXTS),
    field("service_accounts", TEXTS),
    field("pod", TEXTS),
]]);

/// The globs that a policy allows under `remote.kubernetes`.
pub struct KubernetesRules {
    pub contexts: Option<AllowList>,
    pub namespaces: Option<AllowList>,
    pub service_accounts: Option<AllowList>,
    /// Globs over the paths of the fields under `pod`.
    pub pod: Option<AllowList>,
}

/// The rules of one policy file. A field that is `None` sets no limit.
pub struct Rules {
    /// The file as it is written.
    pub root: Node,
    /// Globs over `bundled:NAME`, `sha256:DIGEST`, URLs and absolute paths.
    pub sources: Option<AllowList>,
    pub signers: Option<Signers>,
    /// The largest grant that any plugin may have.
    pub max: Option<MaxGrant>,
    /// Overrides of `max`, for the plugins that match a glob as in `sources`.
    pub max_for: Vec<(String, MaxGrant)>,
    pub volume_policies: Vec<PluginDeclaration>,
    /// The observers that every run gets.
    pub observers: Vec<PluginDeclaration>,
    /// The plugins that allow or deny each task.
    pub admission: Vec<PluginDeclaration>,
    pub images: Option<AllowList>,
    /// Capabilities, in upper case and without `CAP_`.
    pub cap_add: Option<AllowList>,
    pub engines: Option<AllowList>,
    pub hosts: Option<AllowList>,
    pub users: Option<AllowList>,
    pub ports: Option<PortList>,
    /// Globs over the names that an image may be given, or be pushed under.
    pub push: Option<AllowList>,
    pub step_limits: Vec<StepLimit>,
    pub remote_hosts: Option<AllowList>,
    /// Globs over the addresses of shared caches, which are URLs or absolute paths.
    pub caches: Option<AllowList>,
    pub kubernetes: KubernetesRules,
    /// The span of `docker.privileged: false`, if the policy has that rule.
    pub no_privileges: Option<Span>,
    /// The span of `docker.host_network: false`, or of the `docker.ports` that implies it.
    pub no_host_network: Option<Span>,
    /// The span of `host_steps: false`.
    pub no_host_steps: Option<Span>,
}

/// An allow list: whatever matches none of the patterns is forbidden.
pub struct AllowList {
    pub span: Span,
    pub patterns: Vec<String>,
}

/// The largest grant that a policy allows: `max`, or an entry of `max_for`.
pub struct MaxGrant {
    /// The entry as written, which distinguishes an empty key from an absent one.
    pub entry: Entry,
    pub grant: Grant,
}

impl Rules {
    pub fn read(root: &Node, problems: &mut Diagnostics) -> Self {
        check::whole(root, &POLICY, "a policy", problems);
        refuse_nulls(root, problems);
        let plugins = root.get("plugins");
        let docker = root.get("docker");
        let kubernetes = root.get("kubernetes");
        let ports = PortList::read(docker, problems);
        // On the host's network, a container could listen on any port.
        let no_host_network = match docker.and_then(|docker| docker.get("host_network")) {
            Some(_) => forbidden(docker, "host_network"),
            None => ports.as_ref().map(|ports| ports.span.clone()),
        };
        let max_for = plugins.map_or(&[][..], |plugins| plugins.get_entries("max_for"));
        Self {
            volume_policies: declarations(root, "volume_policies", problems),
            observers: declarations(root, "observers", problems),
            admission: declarations(root, "admission", problems),
            root: root.clone(),
            signers: Signers::read(plugins, problems),
            step_limits: StepLimit::read_all(root, problems),
            users: allowed(docker, "users", |item| policy_limits::user(item, problems)),
            push: allowed(docker, "push", text),
            sources: allowed(plugins, "sources", |item| source_glob(item, problems)),
            max: plugins.and_then(|plugins| Some(MaxGrant::read(plugins.entry("max")?, problems))),
            max_for: (max_for.iter())
                .map(|entry| (source_glob(&entry.key, problems), MaxGrant::read(entry, problems)))
                .collect(),
            images: allowed(docker, "images", text),
            cap_add: allowed(docker, "cap_add", |item| docker_options::capability(&text(item))),
            engines: allowed(docker, "engines", text),
            hosts: allowed(docker, "hosts", text),
            remote_hosts: allowed(Some(root), "remote_hosts", text),
            caches: allowed(Some(root), "caches", address_glob),
            kubernetes: KubernetesRules {
                contexts: allowed(kubernetes, "contexts", text),
                namespaces: allowed(kubernetes, "namespaces", text),
                service_accounts: allowed(kubernetes, "service_accounts", text),
                pod: allowed(kubernetes, "pod", text),
            },
            no_privileges: forbidden(docker, "privileged"),
            ports,
            no_host_network,
            no_host_steps: forbidden(Some(root), "host_steps"),
        }
    }

    /// The limit that `steps.max` sets on `measure`.
    pub fn step_limit(&self, measure: Measure) -> Option<&StepLimit> {
        self.step_limits.iter().find(|limit| limit.measure == measure)
    }

    /// The plugins that the file itself declares.
    pub fn plugins(&self) -> impl Iterator<Item = &PluginDeclaration> {
        self.volume_policies.iter().chain(&self.observers).chain(&self.admission)
    }
}

/// Reads the list of plugins under `key`. Each is named after its source.
fn declarations(root: &Node, key: &str, problems: &mut Diagnostics) -> Vec<PluginDeclaration> {
    let read = |node: &Node| {
        let name = node.get_or_self("src").and_then(Node::text).unwrap_or_default();
        PluginDeclaration::read(name, node, problems)
    };
    root.get_items(key).iter().map(read).collect()
}

impl MaxGrant {
    fn read(entry: &Entry, problems: &mut Diagnostics) -> Self {
        let grant = grant::read(Some(&entry.value), &entry.key.span, problems);
        Self { entry: entry.clone(), grant }
    }
}

/// Reports each key with no value, since a bare `sources:` could mean no limit or no plugins.
fn refuse_nulls(node: &Node, problems: &mut Diagnostics) {
    for entry in node.entries() {
        if entry.value.is_null() {
            problems.push(
                Diagnostic::error(&entry.key.span, format!("`{}` has no value", entry.name()))
                    .label("remove the key to set no limit; an empty `[]` or `{}` allows nothing"),
            );
        }
        refuse_nulls(&entry.value, problems);
    }
}

fn text(item: &Node) -> String {
    item.text().unwrap_or_default().into()
}

fn allowed(
    within: Option<&Node>,
    key: &str,
    read: impl FnMut(&Node) -> String,
) -> Option<AllowList> {
    let entry = within?.entry(key)?;
    let patterns = entry.value.items().iter().map(read).collect();
    Some(AllowList { span: entry.key.span.clone(), patterns })
}

fn forbidden(within: Option<&Node>, key: &str) -> Option<Span> {
    let entry = within?.entry(key)?;
    (units::flag(entry.value.text()?) == Some(false)).then(|| entry.key.span.clone())
}

/// Normalizes a source pattern to the form that a plugin's own source has.
fn source_glob(item: &Node, problems: &mut Diagnostics) -> String {
    let glob = text(item);
    if glob.starts_with("sha256:") {
        let digest = problems.ok(plugin::digest(&glob, &item.span));
        digest.map(|digest| format!("sha256:{digest}")).unwrap_or_default()
    } else if glob.starts_with("bundled:") {
        glob
    } else {
        address_glob(item)
    }
}

/// Normalizes a pattern over URLs and paths. A path starts from the policy's folder.
fn address_glob(item: &Node) -> String {
    let glob = text(item);
    if glob == "*" || glob.contains("://") {
        glob
    } else {
        paths::locate(&item.span.source.folder, &glob).display().to_string()
    }
}
