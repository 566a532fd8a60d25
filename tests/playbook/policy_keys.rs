//! Tests of how the policy treats each key of the format. A new key fails these tests until it has
//! a row in `TABLE`.

use std::collections::BTreeSet;

use serde_json::Value;

use self::Treatment::{NeedsNoRule, Nested, Refused};
use crate::support::Project;

enum Treatment {
    /// A policy, and a playbook that uses the keys and that the policy must refuse.
    Refused(&'static str, &'static str),
    /// The keys hold other keys, which have rows of their own.
    Nested,
    /// The keys need no rule, for the given reason.
    NeedsNoRule(&'static str),
}

const NO_HOST: &str = "host_steps: false";
const NO_PRIVILEGES: &str = "docker: {privileged: false}";
const IMAGES: &str = "docker: {images: [scratch]}";
const NO_IMAGES: &str = "docker: {images: []}";
const MAX: &str = "plugins: {max: {memory: 64MiB, timeout: 1s}}";
const STEP_MAX: &str = "steps: {max: {gpus: 0, cpus: 1, memory: 64MiB, timeout: 1m}}";
const NO_NAMES: &str = "docker: {push: []}";
const GUARD: &str =
    "volume_policies: [{src: 'bundled:mount-guard', config: {deny: [../denied, /dev/zero]}}]";

/// Each row has the path of a mapping, some of its keys, and their treatment. `docker` stands for
/// every mapping that describes a container.
///
/// A sample playbook can use abbreviations. `SUM` is a step that runs in the sandbox. A leading
/// `GRANT`, `DOCKER`, `POD` or `BUILD` is followed by keys of `allow`, of `docker`, of
/// `remote.kubernetes` or of `sys_build`.
#[rustfmt::skip]
const TABLE: &[(&str, &str, Treatment)] = &[
    ("", "artifacts background docker env_file include plugins python remote resources retry secrets slurm whitelist", Nested),
    ("", "steps finally hooks profiles", NeedsNoRule("they only bring steps, each of which is judged")),
    ("", "id name needs tags when matrix on_failure vars docker_overrides", NeedsNoRule("they choose steps and values")),
    ("matrix", "from log sys_sampler to", NeedsNoRule("they choose values, and each task is judged")),
    ("matrix.sys_sampler", "maximize minimize plugin seed trials", NeedsNoRule("the plugin is judged where it is declared")),
    ("", "timeout", Refused(STEP_MAX, "steps: [{SUM, timeout: 1h}]")),
    ("", "cwd env shell", NeedsNoRule("they shape a process that was allowed to start")),
    ("", "sources", NeedsNoRule("it tells only whether files have changed")),
    ("", "generates", NeedsNoRule("what comes back from a remote step is reviewed as a writable mount")),
    ("", "run", Refused(NO_HOST, "steps: [{run: 'true'}]")),
    ("", "action", Refused(NO_HOST, "steps: [{action: sys_shell}]")),
    ("", "transform", Refused(NO_HOST, "transform: t\nplugins: {t: {src: 'bundled:dotenv', allow: {exec: [sh]}}}\nsteps: [{action: sys_exit}]")),
    ("whitelist", "src sys_path", Refused(NO_HOST, "whitelist: [{src: f.py, sys_path: .}]\nsteps: [{action: f}]")),
    ("python", "packages requirements project conda channels version", Refused(NO_HOST, "steps: [{run: x, python: {packages: [a]}}]")),
    ("python", "path worker", NeedsNoRule("they shape a process that was allowed to start")),
    ("include", "src", Refused("plugins: {sources: []}", "steps: [{include: {src: 'https://localhost:1/p.yml'}}]")),
    ("include", "profiles sha256", NeedsNoRule("one chooses values, and the other only narrows")),
    ("env_file", "optional path", Refused(GUARD, "steps: [{run: 'true', env_file: {path: ../denied/f, optional: true}}]")),
    ("resources", "parallel", NeedsNoRule("it only holds tasks back")),
    ("resources", "cpus gpus memory", Refused(STEP_MAX, "steps: [{SUM, resources: {gpus: 1}}]")),
    ("retry", "delay times", NeedsNoRule("each attempt is judged")),
    ("artifacts", "paths", Refused(NO_HOST, "steps: [{SUM, artifacts: ../denied}]")),
    ("artifacts", "to", Refused(GUARD, "steps: [{SUM, artifacts: {paths: p.yml, to: ../denied}}]")),
    ("artifacts", "flatten modes optional overwrite", NeedsNoRule("they stay inside the folder that was allowed")),
    ("background", "ready", Nested),
    ("background", "stop_signal", NeedsNoRule("it reaches only the step's own processes")),
    ("background.ready", "run", Refused(NO_HOST, "steps: [{SUM, background: {ready: {run: 'true'}}}]")),
    ("background.ready", "http", Refused(NO_HOST, "steps: [{SUM, background: {ready: {http: /, port: 1}}}]")),
    ("background.ready", "healthcheck port timeout", NeedsNoRule("they only wait")),
    ("secrets", "run", Refused(NO_HOST, "secrets: {s: {run: echo s}}\nsteps: [{SUM, s: '${{ secrets.s }}'}]")),
    ("secrets", "file key", Refused(GUARD, "secrets: {s: {file: ../denied/f, key: a}}\nsteps: [{SUM, s: '${{ secrets.s }}'}]")),
    ("secrets", "plugin ref", Refused(MAX, "plugins: {v: {src: 'bundled:vault', allow: {net: [localhost]}}}\nsecrets: {s: {plugin: v, ref: a}}\nsteps: [{action: sys_exit}]")),
    ("secrets", "login", NeedsNoRule("Docker's configuration is reviewed as a mount, like a `file`")),
    ("secrets", "env allow_empty", NeedsNoRule("a playbook can read any variable of its user")),
    ("remote", "host", Refused("remote_hosts: []", "steps: [{SUM, remote: a.test}]")),
    ("remote", "ssh_options", Refused(NO_HOST, "steps: [{SUM, remote: {host: a.test, ssh_options: [-v]}}]")),
    ("remote", "plugin", Refused("plugins: {sources: []}", "plugins: {grid: 'bundled:grid-engine'}\nsteps: [{run: x, docker: scratch, remote: {plugin: grid}}]")),
    ("remote", "setup", Refused(NO_HOST, "plugins: {grid: 'bundled:grid-engine'}\nsteps: [{run: x, docker: scratch, remote: {plugin: grid, setup: x}}]")),
    ("remote", "options", Refused(NO_HOST, "plugins: {grid: 'bundled:grid-engine'}\nsteps: [{run: x, docker: scratch, remote: {plugin: grid, options: [-h]}}]")),
    ("remote", "time", Refused(STEP_MAX, "plugins: {grid: 'bundled:grid-engine'}\nsteps: [{run: x, remote: {plugin: grid, time: 1h}}]")),
    ("remote", "kubernetes", Nested),
    ("remote.kubernetes", "context", Refused("kubernetes: {contexts: []}", "POD context: lab")),
    ("remote.kubernetes", "namespace", Refused("kubernetes: {namespaces: []}", "POD namespace: ml")),
    ("remote.kubernetes", "service_account", Refused("kubernetes: {service_accounts: []}", "POD service_account: a")),
    ("remote.kubernetes", "helper_image", Refused(IMAGES, "POD helper_image: other")),
    ("remote.kubernetes", "pod", Refused(NO_PRIVILEGES, "POD pod: {hostPID: true}")),
    ("remote.kubernetes", "volumes", NeedsNoRule("claims are reviewed like named volumes")),
    ("remote.kubernetes", "gpu_resource image_pull_secrets node_selector reconnect_timeout tolerations", NeedsNoRule("the cluster limits them")),
    ("remote.kubernetes.tolerations", "effect key operator tolerationSeconds value", NeedsNoRule("the cluster limits them")),
    ("remote", "queue", NeedsNoRule("the scheduler limits it")),
    ("remote", "address ports", NeedsNoRule("only the run's own jobs can use the port")),
    ("slurm", "setup", Refused(NO_HOST, "steps: [{SUM, slurm: {setup: 'true'}}]")),
    ("slurm", "options", Refused(NO_HOST, "steps: [{SUM, slurm: {options: [--account=a]}}]")),
    ("slurm", "cpus gpus memory time", Refused(STEP_MAX, "steps: [{SUM, slurm: {cpus: 2}}]")),
    ("slurm", "nodes tasks_per_node", Refused(STEP_MAX, "steps: [{SUM, slurm: {nodes: 2}}]")),
    ("slurm", "partition pack array", NeedsNoRule("Slurm limits it")),
    ("slurm", "signal", Nested),
    ("slurm.signal", "name before", NeedsNoRule("the signal only stops the step itself")),
    ("slurm", "address", NeedsNoRule("only the run's own jobs can use the port")),
    ("plugins", "allow tls", Nested),
    ("plugins", "src", Refused("plugins: {sources: []}", "steps: [{SUM}]")),
    ("plugins", "config sha256", NeedsNoRule("one is data, and the other only narrows")),
    ("plugins.tls", "certs verify", NeedsNoRule("a remote plugin is pinned by its digest")),
    ("plugins.allow", "read", Refused(MAX, "steps: [{SUM}]")),
    ("plugins.allow", "write", Refused(MAX, "GRANT write: [out]")),
    ("plugins.allow", "env", Refused(MAX, "GRANT env: [A]")),
    ("plugins.allow", "exec", Refused(MAX, "GRANT exec: [sh]")),
    ("plugins.allow", "net", Refused(MAX, "GRANT net: ['a.test:1']")),
    ("plugins.allow", "memory", Refused(MAX, "GRANT memory: 1GiB")),
    ("plugins.allow", "timeout", Refused(MAX, "GRANT timeout: 1h")),
    ("docker", "commit engine_socket ready services ssh_agent ulimits", Nested),
    ("docker", "image", Refused(IMAGES, "steps: [{run: 'true', docker: other}]")),
    ("docker", "engine", Refused("docker: {engines: [docker]}", "DOCKER engine: apptainer")),
    ("docker", "host", Refused("docker: {hosts: []}", "DOCKER host: 'unix:///none'")),
    ("docker", "network", Refused("docker: {host_network: false}", "DOCKER network: host")),
    ("docker", "cap_add", Refused("docker: {cap_add: []}", "DOCKER cap_add: [SYS_ADMIN]")),
    ("docker", "privileged", Refused(NO_PRIVILEGES, "DOCKER privileged: true")),
    ("docker", "security_opt", Refused(NO_PRIVILEGES, "DOCKER security_opt: [seccomp=unconfined]")),
    ("docker", "cgroup", Refused(NO_PRIVILEGES, "DOCKER cgroup: host")),
    ("docker", "cgroup_parent", Refused(NO_PRIVILEGES, "DOCKER cgroup_parent: a")),
    ("docker", "ipc", Refused(NO_PRIVILEGES, "DOCKER ipc: host")),
    ("docker", "links", Refused(NO_PRIVILEGES, "DOCKER links: [other]")),
    ("docker", "gpus", Refused(NO_PRIVILEGES, "DOCKER gpus: [vendor.test/disk=all]")),
    ("docker", "devices", Refused(GUARD, "DOCKER devices: [/dev/zero]")),
    ("docker", "volumes", Refused(GUARD, "DOCKER volumes: ['../denied:/d']")),
    ("docker", "cache_folder", Refused(GUARD, "DOCKER cache_folder: ../denied, caches: {/c: k}")),
    ("docker", "caches gui volumes_from workspace", NeedsNoRule("they become mounts, which are reviewed like `volumes`")),
    ("docker", "hardened", NeedsNoRule("`privileged: false` keeps `no-new-privileges` on")),
    ("docker", "cpus memory memory_swap", Refused(STEP_MAX, "DOCKER memory: 1g")),
    ("docker", "impersonate", Refused("docker: {users: [self]}", "DOCKER impersonate: root")),
    ("docker", "ports publish_all", Refused("docker: {ports: []}", "DOCKER ports: ['80']")),
    ("docker", "runtime", Refused(STEP_MAX, "DOCKER runtime: nvidia")),
    ("docker", "cap_drop cpu_shares read_only shm_size stop_timeout tmpfs", NeedsNoRule("they only limit the container")),
    ("docker", "aliases container_name dns dns_search domainname expose extra_hosts hostname labels name", NeedsNoRule("they name the container, or lead into it")),
    ("docker", "command docker_overrides entrypoint environment init interactive stdin_open tty vars workdir", NeedsNoRule("they act inside the container")),
    ("docker", "log_driver log_options platform pull restart reuse", NeedsNoRule("they choose among what the engine offers")),
    ("docker.commit", "image", Refused(NO_NAMES, "DOCKER commit: a")),
    ("docker.commit", "cmd entrypoint env expose labels user workdir", NeedsNoRule("they describe an image of a container that was allowed")),
    ("docker.engine_socket", "at remove", NeedsNoRule("the socket is left out under any limit on containers or host steps")),
    ("docker.ready", "healthcheck http port run timeout", NeedsNoRule("they run inside the container")),
    ("docker.ssh_agent", "keys", Nested),
    ("docker.ssh_agent.keys", "file", Refused(GUARD, "DOCKER ssh_agent: {keys: [{file: ../denied/f}]}")),
    ("docker.ssh_agent.keys", "ask key passphrase", NeedsNoRule("they are the playbook's own key")),
    ("docker.ulimits", "hard soft", NeedsNoRule("the engine bounds them")),
    ("docker.workspace", "at ignore mode writable", NeedsNoRule("they become mounts, which are reviewed like `volumes`")),
    ("sys_build", "dockerfile inline", Refused(IMAGES, "steps: [{action: sys_build, image: a, inline: FROM other}]")),
    ("sys_build", "cache_from", Refused(IMAGES, "BUILD cache_from: other")),
    ("sys_build", "import", Refused(NO_IMAGES, "steps: [{action: sys_build, image: a, import: p.yml}]")),
    ("sys_build", "host", Refused("docker: {hosts: []}", "BUILD host: 'unix:///none'")),
    ("sys_build", "network", Refused("docker: {host_network: false}", "BUILD network: host")),
    ("sys_build", "context", Refused(GUARD, "BUILD context: ../denied")),
    ("sys_build", "inject", Refused(GUARD, "BUILD inject: {../denied/f: f}")),
    ("sys_build", "extract", Refused(GUARD, "BUILD extract: {/f: ../denied/f}")),
    ("sys_build", "ssh_agent", NeedsNoRule("its socket is reviewed as a mount")),
    ("sys_build", "image", Refused(NO_NAMES, "BUILD no_cache: true")),
    ("sys_build", "build_secrets memory", Refused(STEP_MAX, "BUILD memory: 1g")),
    ("sys_build", "args cpu_shares cpuset extra_hosts labels no_cache platform pull squash target", NeedsNoRule("they act inside the build")),
    ("sys_command", "capture", NeedsNoRule("it acts on a container that was allowed")),
    ("sys_commit", "container host image", Refused(NO_IMAGES, "steps: [{action: sys_commit, container: a, image: b}]")),
    ("sys_deploy", "container hosts service services", Refused(IMAGES, "steps: [{action: sys_deploy, service: a, container: {image: other}}]")),
    ("sys_deploy", "replaces", NeedsNoRule("the image of each container that it names is judged as the step runs")),
    ("sys_deploy", "may_exit ready settle state", NeedsNoRule("they act on a service that was allowed")),
    ("sys_file", "contents from mode owner path sha256", Refused(NO_HOST, "steps: [{action: sys_file, path: a, contents: b}]")),
    ("sys_merge", "data path", Refused(NO_HOST, "steps: [{action: sys_merge, path: a, data: {b: c}}]")),
    ("sys_replace", "from optional path pattern to which", Refused(NO_HOST, "steps: [{action: sys_replace, path: a, from: b, to: c}]")),
    ("sys_serve", "address login port public routes", Refused(NO_HOST, "steps: [{action: sys_serve, port: 1, routes: {/: a}}]")),
    ("sys_log", "path", Refused(GUARD, "steps: [{action: sys_log, path: ../denied/log}]")),
    ("sys_log", "color timestamps", NeedsNoRule("they change only the log")),
    ("sys_login", "password registry user", NeedsNoRule("they stay in memory")),
    ("sys_push", "host image to", Refused(IMAGES, "steps: [{action: sys_push, image: other, to: a.test/b}]")),
    ("sys_rmi", "host image keep label", Refused(IMAGES, "steps: [{action: sys_rmi, image: other}]")),
    ("sys_run", "container host", Refused(IMAGES, "steps: [{action: sys_run, container: {image: other}}]")),
    ("sys_tag", "host image pull to", Refused(IMAGES, "steps: [{action: sys_tag, image: other, to: b}]")),
];

/// Each pair is a mapping, and the mapping whose keys it shares.
const SAME_KEYS: [(&str, &str); 5] = [
    ("sys_deploy.services.", "sys_deploy."),
    ("sys_deploy.container.", "docker."),
    ("sys_deploy.ready.", "docker.ready."),
    ("sys_run.container.", "docker."),
    ("docker.services.", "docker."),
];

/// Adds the path of each key in `schema` to `keys`. `above` is the path of the schema itself.
fn collect_keys(schema: &Value, above: &str, keys: &mut BTreeSet<String>) {
    let above = SAME_KEYS.iter().find(|(one, _)| *one == above).map_or(above, |(_, other)| other);
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        keys.insert(format!("{above}{name}"));
        collect_keys(inner, &format!("{above}{name}."), keys);
    }
    if let Some(action) = schema["if"]["properties"]["action"]["const"].as_str() {
        collect_keys(&schema["then"], &format!("{action}."), keys);
    }
    let choices = ["anyOf", "allOf"].into_iter().filter_map(|key| schema[key].as_array()).flatten();
    for inner in choices
        .chain(["items", "additionalProperties"].into_iter().filter_map(|key| schema.get(key)))
    {
        collect_keys(inner, above, keys);
    }
}

#[test]
fn every_key_of_the_format_has_a_row_in_the_policy_table() {
    let schema: Value = serde_json::from_str(&Project::new("").run("schema").code(0).out).unwrap();
    let mut keys = BTreeSet::new();
    collect_keys(&schema, "", &mut keys);
    collect_keys(&schema["definitions"]["step"], "", &mut keys);
    let mut listed = BTreeSet::new();
    for (mapping, names, treatment) in TABLE {
        for name in names.split(' ') {
            let path = format!("{mapping}.{name}").trim_start_matches('.').to_owned();
            let prefix = format!("{path}.");
            let has_nested_keys = keys.iter().any(|key| key.starts_with(&prefix))
                || SAME_KEYS.iter().any(|(one, _)| *one == prefix);
            match treatment {
                Nested => assert!(has_nested_keys, "{path} holds no keys"),
                NeedsNoRule(why) => assert!(!why.is_empty(), "{path} needs a reason"),
                Refused(..) => {}
            }
            listed.insert(path);
        }
    }
    assert_eq!(keys.symmetric_difference(&listed).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn each_key_that_a_policy_rule_covers_is_refused_by_that_rule() {
    need!(crate::support::docker::engine());
    for (mapping, names, treatment) in TABLE {
        let Refused(policy, sample) = treatment else { continue };
        let plugins =
            |allow| format!("plugins: {{sum: {{src: 'bundled:checksum', allow: {{{allow}}}}}}}\n");
        let playbook = match sample.split_once(' ') {
            Some(("GRANT", allow)) => plugins(allow) + "steps: [{SUM}]",
            Some(("DOCKER", keys)) => {
                format!("steps: [{{run: 'true', docker: {{image: scratch, {keys}}}}}]")
            }
            Some(("POD", keys)) => {
                format!("steps: [{{run: x, docker: scratch, remote: {{kubernetes: {{{keys}}}}}}}]")
            }
            Some(("BUILD", keys)) => {
                format!("steps: [{{action: sys_build, image: a, inline: FROM scratch, {keys}}}]")
            }
            _ if sample.contains("SUM") => plugins("read: [.]") + sample,
            _ => (*sample).into(),
        };
        let project = Project::new(&playbook.replace("SUM", "action: sum.sha256, path: p.yml"))
            .file("f.py", "#[playbook(f)]\ndef f(ctx): pass")
            .file("../denied/f", "a: b");
        let finished = project.under(policy);
        assert_eq!(finished.status, Some(5), "{mapping}: {names}\n{}", finished.err);
    }
}
