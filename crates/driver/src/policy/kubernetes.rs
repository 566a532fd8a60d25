//! Checks a Kubernetes hop against one policy file.
//!
//! `pod` can say in other words all that the keys of `docker` say, and Kubernetes keeps gaining
//! fields. So under a limit on containers, a field passes only if it is known to respect the limit.

use playbook_format::diagnostic::Span;
use playbook_format::pattern::glob_matches;
use playbook_format::spec::{AllowList, Measure, Rules};
use playbook_protocol::{Kubernetes, User};
use serde_json::Value;

use super::containers::DockerChecker;
use super::step_limits::Request;
use super::{Subject, Violation, users};

/// The fields that no limit on containers bears on. `containers` stands for `initContainers` too.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "metadata.labels", "activeDeadlineSeconds", "affinity", "automountServiceAccountToken",
    "dnsConfig", "dnsPolicy", "enableServiceLinks", "hostAliases", "hostname", "imagePullSecrets",
    "nodeSelector", "preemptionPolicy", "priorityClassName", "schedulerName", "schedulingGates",
    "shareProcessNamespace", "subdomain", "terminationGracePeriodSeconds", "tolerations",
    "topologySpreadConstraints",
    "containers.args", "containers.command", "containers.env", "containers.envFrom",
    "containers.imagePullPolicy", "containers.lifecycle", "containers.livenessProbe",
    "containers.name", "containers.ports.containerPort", "containers.ports.name",
    "containers.ports.protocol", "containers.readinessProbe", "containers.restartPolicy",
    "containers.securityContext.capabilities.drop",
    "containers.securityContext.readOnlyRootFilesystem", "containers.startupProbe",
    "containers.volumeMounts.mountPath", "containers.volumeMounts.name",
    "containers.volumeMounts.readOnly", "containers.volumeMounts.subPath", "containers.workingDir",
    "volumes.configMap", "volumes.downwardAPI", "volumes.emptyDir", "volumes.ephemeral",
    "volumes.name", "volumes.persistentVolumeClaim", "volumes.projected", "volumes.secret",
];

/// The fields that ask for amounts, which `requests` hands to `steps.max`.
const AMOUNTS: [&str; 4] = ["containers.resources", "resources", "resourceClaims", "overhead"];

/// A scalar in `pod`, with its path, which has no indices.
struct PodField {
    path: String,
    value: String,
}

pub(super) fn violations(rules: &Rules, hop: &Kubernetes) -> Vec<Violation> {
    // The cluster limits where a pod may go. The volume policies review claims, and what is copied.
    #[rustfmt::skip]
    let Kubernetes {
        context, namespace, service_account,
        helper_image: _, pod: _, gpu_resource: _,
        name: _, node_selector: _, tolerations: _, claims: _, image_pull_secrets: _,
        reconnect_timeout: _, sources: _, generates: _, withheld: _, cache: _,
        environment_files: _,
    } = hop;
    let limits = &rules.kubernetes;
    let mut checker = DockerChecker::new(rules);
    for image in images(hop) {
        checker.image(&image);
    }
    let mut violations: Vec<_> =
        checker.violations.into_iter().map(|found| found.about(Subject::Key("remote"))).collect();
    // A policy that limits the machines to go to, and has not thought of clusters, allows none.
    let is_limited = |list: &&AllowList| list.patterns.iter().all(|glob| glob != "*");
    let hosts = rules.remote_hosts.as_ref().filter(is_limited);
    if let Some(list) = hosts.filter(|_| rules.root.get("kubernetes").is_none()) {
        let message = "the operator's policy limits remote machines, and does not allow Kubernetes";
        let fix = "ask the operator to add `kubernetes` to the policy";
        violations.push(violation(message.into(), fix, &list.span));
    }
    for (key, name, list) in
        [("context", context, &limits.contexts), ("namespace", namespace, &limits.namespaces)]
    {
        violations
            .extend(list.as_ref().and_then(|list| name_violation(key, name.as_deref(), list)));
    }
    if let (Some(name), Some(list)) = (service_account, &limits.service_accounts) {
        violations.extend(name_violation("service_account", Some(name), list));
    }
    violations.extend(pod_fields(hop).iter().filter_map(|field| {
        let rule = forbidding_rule(rules, field)?;
        let PodField { path, value } = field;
        let message = format!("the operator's policy does not allow `{path}: {value}` under `pod`");
        Some(violation(message, "do without it, or ask the operator", rule))
    }));
    violations
}

/// The images that the hop adds to those of the step and its services.
pub fn images(hop: &Kubernetes) -> Vec<String> {
    let of_pod = pod_fields(hop).into_iter().filter(PodField::is_image).map(|field| field.value);
    of_pod.chain(hop.helper_image.clone()).collect()
}

/// What `pod` may take beyond the step's own amounts, which playbook does not add up.
pub(super) fn requests(hop: &Kubernetes) -> Vec<Request> {
    let sets_amount = |field: &PodField| {
        // A container that has an image is one more, with no limit of the policy's.
        AMOUNTS.iter().any(|start| field.is_under(start)) || field.is_under("containers.image")
    };
    let Some(field) = pod_fields(hop).into_iter().find(sets_amount) else { return Vec::new() };
    let request = |measure| Request {
        measure,
        amount: None,
        written: format!("`{}` under `pod`", field.path),
        subject: Subject::Key("remote"),
    };
    [Measure::Gpus, Measure::Cpus, Measure::Memory].map(request).into()
}

fn violation(message: String, fix: &str, rule: &Span) -> Violation {
    Violation::new(Subject::Key("remote"), message, fix).by(rule)
}

/// A default comes from the user's kubeconfig, which can change, so a limit needs a written name.
fn name_violation(key: &str, name: Option<&str>, list: &AllowList) -> Option<Violation> {
    let allows = |name: &str| list.patterns.iter().any(|glob| glob_matches(glob, name));
    match name {
        // The name is empty while its expression has no value. The gate checks the name later.
        Some(name) if name.is_empty() || allows(name) => None,
        Some(name) => {
            let message = format!("the operator's policy does not allow `{key}: {name}`");
            Some(violation(message, "choose another, or ask the operator", &list.span))
        }
        None if list.patterns.iter().any(|glob| glob == "*") => None,
        None => {
            let message = format!("the operator's policy does not allow the default `{key}`");
            Some(violation(message, "name one under `remote.kubernetes`", &list.span))
        }
    }
}

fn forbidding_rule<'a>(rules: &'a Rules, field: &PodField) -> Option<&'a Span> {
    let is_listed = |glob: &String| field.is_under(glob) || glob_matches(glob, &field.path);
    let listed = rules.kubernetes.pod.as_ref();
    // A container's name only says where its other fields go.
    let needs_entry = !field.is_under("containers.name");
    if let Some(list) = listed.filter(|list| needs_entry && !list.patterns.iter().any(is_listed)) {
        return Some(&list.span);
    }
    let is = |start: &str| field.is_under(start);
    let in_context = |name: &str| {
        is(&format!("securityContext.{name}")) || is(&format!("containers.securityContext.{name}"))
    };
    let value = field.value.as_str();
    let span = |list: &'a AllowList| &list.span;
    let unless_user = |user: User| rules.users.as_ref().filter(|list| !users::allows(list, &user));
    let unless_root = || unless_user(User::Root).map(span);
    let unless_capability = |name: &str| {
        let lists = |list: &&AllowList| list.patterns.iter().any(|it| it == name || it == "ALL");
        rules.cap_add.as_ref().filter(|list| !lists(list)).map(span)
    };
    let privileged = || rules.no_privileges.as_ref().or(unless_capability("ALL")).or(unless_root());
    let switches = ["hostIPC", "hostNetwork", "hostPID", "hostUsers"];
    let is_switch = switches.into_iter().any(is)
        || ["privileged", "allowPrivilegeEscalation"].into_iter().any(in_context);

    if HARMLESS.iter().chain(&AMOUNTS).any(|start| is(start))
        || field.is_image()
        || is_switch && value == "false"
        || in_context("runAsNonRoot") && value == "true"
        || in_context("seccompProfile.type") && value == "RuntimeDefault"
    {
        None
    } else if is("metadata.annotations") {
        // Some annotations choose a container's AppArmor or seccomp profile.
        privileged().filter(|_| field.path.contains(".security."))
    } else if is("hostNetwork") {
        rules.no_host_network.as_ref()
    } else if is("containers.ports") {
        rules.ports.as_ref().map(|ports| &ports.span).or(rules.no_host_network.as_ref())
    } else if in_context("capabilities.add") {
        let name = value.to_uppercase();
        let name = name.trim_start_matches("CAP_");
        unless_capability(name).or(unless_root().filter(|_| users::IMPERSONATING.contains(&name)))
    } else if in_context("runAsUser") {
        unless_user(User::Named(value.into())).map(span)
    } else if ["runAsGroup", "fsGroup", "supplementalGroups"].into_iter().any(in_context) {
        unless_user(User::Named(format!("{value}:{value}"))).map(span)
    } else if in_context("runAsNonRoot") {
        unless_root()
    } else if is("volumes.hostPath") {
        // The volume policies review the path.
        rules.no_privileges.as_ref()
    } else {
        privileged().or(rules.no_host_network.as_ref())
    }
}

fn pod_fields(hop: &Kubernetes) -> Vec<PodField> {
    fn collect(path: &str, value: &Value, fields: &mut Vec<PodField>) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| collect(path, item, fields)),
            Value::Object(entries) => {
                for (key, value) in entries {
                    let path = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
                    collect(&path, value, fields);
                }
            }
            Value::String(text) => fields.push(PodField { path: path.into(), value: text.clone() }),
            other => fields.push(PodField { path: path.into(), value: other.to_string() }),
        }
    }
    let mut fields = Vec::new();
    if let Some(pod) = hop.pod.as_deref().and_then(|pod| serde_json::from_str(pod).ok()) {
        collect("", &pod, &mut fields);
    }
    fields
}

impl PodField {
    fn is_under(&self, start: &str) -> bool {
        let of_init =
            self.path.strip_prefix("initContainers").zip(start.strip_prefix("containers"));
        let (path, start) = of_init.unwrap_or((&self.path, start));
        path.strip_prefix(start).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    fn is_image(&self) -> bool {
        self.is_under("containers.image") || self.is_under("volumes.image.reference")
    }
}
