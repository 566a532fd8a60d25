//! The keys of Buildrunner's global configuration, as typed records.

use importer_common::yaml::{Kind, Node};

use super::read::{Named, record};

record! {
    Global {
        env: Named<Node>,
        github: Named<GitHub>,
        /// A map from each remote machine to its aliases.
        build_servers as "build-servers": Named<Vec<String>>,
        ssh_keys as "ssh-keys": Vec<SshKey>,
        /// A map from each alias to a file's path, or to the file's contents.
        local_files as "local-files": Named<String>,
        caches_root as "caches-root": Option<String>,
        docker_registry as "docker-registry": Option<String>,
        temp_dir as "temp-dir": Option<String>,
        disable_multi_platform as "disable-multi-platform": Option<bool>,
        security_scan as "security-scan": Option<Node>,
        docker_build_cache as "docker-build-cache": Option<Node>,
        build_registry as "build-registry": Option<Node>,
        platform_builders as "platform-builders": Option<Node>,
    }
}

record! {
    GitHub {
        endpoint: String,
        version: Option<String>,
        username: Option<String>,
        app_token: Option<String>,
    }
}

record! {
    SshKey {
        file: Option<String>,
        key: Option<String>,
        password: Option<String>,
        prompt_password as "prompt-password": Option<bool>,
        aliases: Vec<String>,
    }
}

impl Global {
    pub fn registry(&self) -> &str {
        self.docker_registry.as_deref().unwrap_or("docker.io")
    }

    pub fn caches(&self) -> &str {
        self.caches_root.as_deref().unwrap_or("~/.buildrunner/caches")
    }
}

/// Overrides `base` with `over`. Mappings are merged at any depth, and other values are replaced.
pub fn merge(base: &mut Node, over: Node) {
    match (&mut base.kind, over) {
        (Kind::Map(entries), Node { kind: Kind::Map(more), .. }) => {
            for (key, value) in more {
                match entries.iter_mut().find(|(other, _)| *other == key) {
                    Some((_, old)) => merge(old, value),
                    None => entries.push((key, value)),
                }
            }
        }
        (_, over) => *base = over,
    }
}
