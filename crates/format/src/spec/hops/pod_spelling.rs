//! Finds the misspelt fields of `remote.kubernetes.pod` without a cluster. Kubernetes keeps adding
//! fields, so a name that resembles no known one is left to the API server.

use crate::diagnostic::Diagnostic;
use crate::yaml::Node;

/// The most letters by which a misspelling differs from its field.
const MAX_TYPOS: usize = 2;

#[rustfmt::skip]
const POD: &[&str] = &[
    "activeDeadlineSeconds", "affinity", "automountServiceAccountToken", "containers", "dnsConfig",
    "dnsPolicy", "enableServiceLinks", "ephemeralContainers", "evictionResponders", "hostAliases",
    "hostIPC", "hostNetwork", "hostPID", "hostUsers", "hostname", "hostnameOverride",
    "imagePullSecrets", "initContainers", "metadata", "nodeName", "nodeSelector", "os", "overhead",
    "preemptionPolicy", "priority", "priorityClassName", "readinessGates", "resourceClaims",
    "resources", "restartPolicy", "runtimeClassName", "schedulerName", "schedulingGates",
    "schedulingGroup", "securityContext", "serviceAccount", "serviceAccountName",
    "setHostnameAsFQDN", "shareProcessNamespace", "spec", "subdomain",
    "terminationGracePeriodSeconds", "tolerations", "topologySpreadConstraints", "volumes",
];
#[rustfmt::skip]
const CONTAINER: &[&str] = &[
    "args", "command", "env", "envFrom", "image", "imagePullPolicy", "lifecycle", "livenessProbe",
    "name", "ports", "readinessProbe", "resizePolicy", "resources", "restartPolicy",
    "restartPolicyRules", "securityContext", "startupProbe", "stdin", "stdinOnce",
    "terminationMessagePath", "terminationMessagePolicy", "tty", "volumeDevices", "volumeMounts",
    "workingDir",
];
#[rustfmt::skip]
const SECURITY_CONTEXT: &[&str] = &[
    "allowPrivilegeEscalation", "appArmorProfile", "capabilities", "fsGroup", "fsGroupChangePolicy",
    "privileged", "procMount", "readOnlyRootFilesystem", "runAsGroup", "runAsNonRoot", "runAsUser",
    "seLinuxChangePolicy", "seLinuxOptions", "seccompProfile", "supplementalGroups",
    "supplementalGroupsPolicy", "sysctls", "windowsOptions",
];
#[rustfmt::skip]
const VOLUME_MOUNT: &[&str] = &[
    "bindMountOptions", "mountPath", "mountPropagation", "name", "readOnly", "recursiveReadOnly",
    "subPath", "subPathExpr",
];

pub fn check(pod: &Node) -> Result<(), Diagnostic> {
    check_fields(pod, POD)
}

fn check_fields(mapping: &Node, known: &[&str]) -> Result<(), Diagnostic> {
    for entry in mapping.entries() {
        let name = entry.name();
        if !known.contains(&name) {
            let typos =
                |field: &str| strsim::osa_distance(&name.to_lowercase(), &field.to_lowercase());
            let closest = known.iter().min_by_key(|field| typos(field));
            if let Some(field) = closest.filter(|field| typos(field) <= MAX_TYPOS) {
                let message = format!("Kubernetes has no field `{name}` here");
                return Err(Diagnostic::error(&entry.key.span, message)
                    .label(format!("did you mean `{field}`?")));
            }
        } else if let Some(inner) = fields_of(name) {
            entry.value.one_or_many().iter().try_for_each(|it| check_fields(it, inner))?;
        }
    }
    Ok(())
}

/// The fields of the mapping, or of each mapping in the list, that the field `name` holds.
fn fields_of(name: &str) -> Option<&'static [&'static str]> {
    Some(match name {
        "affinity" => &["nodeAffinity", "podAffinity", "podAntiAffinity"],
        "containers" | "initContainers" => CONTAINER,
        "env" => &["name", "value", "valueFrom"],
        "resources" => &["claims", "limits", "requests"],
        "securityContext" => SECURITY_CONTEXT,
        "volumeMounts" => VOLUME_MOUNT,
        _ => return None,
    })
}
