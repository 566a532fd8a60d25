//! The keys of `buildrunner.yaml`, as typed records.

use importer_common::yaml::Node;
use playbook_sdk::Result;

use super::read::{Named, PythonText, Read, record};
use super::{VERSION, order};

record! {
    File {
        version: Option<f64>,
        use_legacy_builder as "use-legacy-builder": Option<bool>,
        steps: Named<Step>,
    }
}

record! {
    Step {
        depends: Vec<String>,
        remote: Option<Remote>,
        build: Option<Build>,
        run: Option<Run>,
        push: Vec<Target>,
        commit: Vec<Target>,
        pypi_push as "pypi-push": Vec<PackageIndex>,
    }
}

record! {
    Remote {
        host: String,
        cmd: String,
        artifacts: Named<Node>,
    }
}

record! {
    Build = "path" {
        path: Option<String>,
        /// The Dockerfile's path, or its text.
        dockerfile: Option<String>,
        inject: Named<Option<String>>,
        import: Option<String>,
        target: Option<String>,
        buildargs: Named<Option<PythonText>>,
        secrets: Vec<String>,
        pull: Option<bool>,
        platform: Option<String>,
        platforms: Vec<String>,
        no_cache as "no-cache": Option<bool>,
        cache_from: Vec<Node>,
        cache_to: Option<Node>,
    }
}

record! {
    /// The keys that `run` and a service have in common.
    Container {
        image: Option<String>,
        pull: Option<bool>,
        cmd: Option<String>,
        provisioners: Named<Node>,
        shell: Option<String>,
        cwd: Option<String>,
        user: Option<String>,
        env: Named<Option<PythonText>>,
        hostname: Option<String>,
        dns: Vec<String>,
        dns_search: Option<String>,
        extra_hosts: Named<String>,
        ports: Named<Option<u32>>,
        files: Named<String>,
        volumes_from: Vec<String>,
        caches: Named<Node>,
        /// The names or labels of containers that this container starts, which are removed with it.
        containers: Vec<String>,
        systemd: Option<bool>,
        systemd_cgroup2: Option<bool>,
        mem_limit as "mem-limit": Option<String>,
        cpu_shares as "cpu-shares": Option<u32>,
        cpu_period as "cpu-period": Option<u32>,
        cpu_quota as "cpu-quota": Option<u32>,
    }
}

record! {
    Run {
        ..container: Container,
        cmds: Vec<String>,
        xfail: Option<bool>,
        services: Named<Service>,
        ssh_keys as "ssh-keys": Vec<String>,
        artifacts: Named<Node>,
        platform: Option<String>,
        cap_add: Vec<String>,
        privileged: Option<bool>,
        post_build as "post-build": Option<Build>,
        no_cache as "no-cache": Option<bool>,
    }
}

record! {
    Service {
        ..container: Container,
        build: Option<Build>,
        wait_for: Vec<Wait>,
        inject_ssh_agent as "inject-ssh-agent": Option<bool>,
        run: Option<Node>,
    }
}

record! {
    Wait = "port" {
        port: u32,
        timeout: Option<u32>,
    }
}

record! {
    /// An item of `push` or `commit`.
    Target = "repository" {
        repository: String,
        tags: Vec<String>,
        add_build_tag: Option<bool>,
        security_scan as "security-scan": Option<Node>,
    }
}

record! {
    PackageIndex = "repository" {
        /// The name of a section of `~/.pypirc`, or the index's URL.
        repository: String,
        username: Option<String>,
        password: Option<String>,
        skip_existing: Option<bool>,
    }
}

impl File {
    /// Validates the file, and sorts its steps into the order in which they run.
    pub fn of(root: &Node, warnings: &mut Vec<String>) -> Result<Self> {
        let mut file = Self::given(root, "buildrunner.yaml")?;
        if file.steps.is_empty() {
            return Err(root
                .place
                .error("the file has no `steps`", "add a step with `build`, `run` or `remote`"));
        }
        if let Some(version) = root.get("version").filter(|_| file.version > Some(VERSION)) {
            let why =
                format!("this `version` is newer than {VERSION}, the last that playbook knows");
            return Err(version.place.error(why, "lower it"));
        }
        if file.version >= Some(2.0) {
            file.steps = order::by_dependencies(file.steps)?;
        } else if let Some(step) = file.steps.iter().find(|step| !step.value.depends.is_empty()) {
            warnings.push(step.place.message("`depends` has no effect without `version: 2.0`"));
        }
        Ok(file)
    }
}
