//! Checks containers against the policy's `docker` keys.

use std::net::Ipv4Addr;

use playbook_format::diagnostic::Span;
use playbook_format::pattern::glob_matches;
use playbook_format::spec::{AllowList, Rules};
use playbook_net::engine_address::{ssh_login, without_options};
use playbook_net::image_name::ImageName;
use playbook_protocol::{Container, DockerOptions, Gpus, ImageFile, ImagePin, Network, Port};
use playbook_system::run_context::RunContext;

use super::users::NO_NEW_PRIVILEGES;
use super::{Subject, Violation, engines, hops, users};

/// Checks Docker settings against the rules of one policy file, and collects the violations.
pub struct DockerChecker<'a> {
    rules: &'a Rules,
    /// The service being checked. `None` for the step's own container.
    service: Option<&'a String>,
    pub violations: Vec<Violation>,
}

impl<'a> DockerChecker<'a> {
    pub fn new(rules: &'a Rules) -> Self {
        Self { rules, service: None, violations: Vec::new() }
    }

    pub fn image(&mut self, image: &str) {
        self.listed("image", image, self.rules.images.as_ref(), image_matches);
    }

    /// Checks an image that the lock file may pin. A pattern may match its digest or its tag.
    /// `limit_pin` then sees to it that the tag has the digest.
    pub fn pinned_image(&mut self, image: &str, pin: Option<ImagePin>) {
        if !pin.is_some_and(|pin| lists_digest(self.rules, image, pin)) {
            self.image(image);
        }
    }

    /// Checks a name that an image is given or pushed under. `key` is where the playbook has it.
    pub fn new_name(&mut self, key: &'static str, name: &str) {
        // The name is empty while its expression has no value. The gate checks the name later.
        if !name.is_empty() {
            self.listed(key, name, self.rules.push.as_ref(), image_matches);
        }
    }

    /// Refuses an archive while names are limited, since the engine gives the images in a saved
    /// archive whatever names it holds.
    pub fn import(&mut self, archive: &str) {
        let is_limited = |list: &&AllowList| list.patterns.iter().all(|glob| glob != "*");
        let Some(list) = self.rules.push.as_ref().filter(is_limited) else { return };
        let message = "the operator's policy limits the names of images, \
            and an `import` could bring any name";
        let fix = "pull the image, or unpack a file system with `ADD` in a Dockerfile";
        let subject = Subject::Docker { service: None, key: "import", item: archive.into() };
        self.violations.push(Violation::new(subject, message.into(), fix).by(&list.span));
    }

    fn user(&mut self, container: &Container) {
        let Some(list) = &self.rules.users else { return };
        for (key, item) in users::forbidden(list, container) {
            if (key, item) == ("impersonate", "false") {
                let message =
                    "the operator's policy does not let a container run as its image's user";
                let fix =
                    "give it an `impersonate` that the policy lists, such as `true` for `self`";
                let subject =
                    Subject::Docker { service: self.service.cloned(), key, item: item.into() };
                self.violations.push(Violation::new(subject, message.into(), fix).by(&list.span));
            } else {
                self.refuse(key, item, &list.span);
            }
        }
    }

    fn ports(&mut self, container: &Container, is_deployed: bool) {
        let Some(list) = &self.rules.ports else { return };
        let usual = if is_deployed { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST }.into();
        // One error is enough for a range of ports.
        if let Some(port) = container.ports.iter().find(|port| !list.allows(port, usual)) {
            self.refuse("ports", &port_text(port), &list.span);
        }
        let allows_any = |protocol: &str| {
            list.allows(
                &Port { address: None, host: None, container: 0, protocol: protocol.into() },
                usual,
            )
        };
        if container.options.publish_all && !["tcp", "udp", "sctp"].into_iter().all(allows_any) {
            self.refuse("publish_all", "true", &list.span);
        }
    }

    pub fn host(&mut self, host: Option<&str>) {
        if let Some(host) = host {
            let host = without_options(host);
            self.listed("host", host, self.rules.hosts.as_ref(), engine_matches);
            if let Some(rule) =
                ssh_login(host).and_then(|login| hops::forbidding_rule(self.rules, &login))
            {
                self.refuse("host", host, rule);
            }
        }
    }

    pub fn network(&mut self, network: &Network) {
        if let (Some(rule), Network::Named(name)) = (&self.rules.no_host_network, network)
            && may_be_host_network(name)
        {
            self.refuse("network", name, rule);
        }
    }

    fn listed(
        &mut self,
        key: &'static str,
        item: &str,
        list: Option<&AllowList>,
        matches: fn(&str, &str) -> bool,
    ) {
        if let Some(list) =
            list.filter(|list| !list.patterns.iter().any(|pattern| matches(pattern, item)))
        {
            self.refuse(key, item, &list.span);
        }
    }

    fn refuse(&mut self, key: &'static str, item: &str, rule: &Span) {
        let setting = if item.is_empty() { key.into() } else { format!("{key}: {item}") };
        let subject = Subject::Docker { service: self.service.cloned(), key, item: item.into() };
        let message = format!("the operator's policy does not allow `{setting}`");
        self.violations
            .push(Violation::new(subject, message, "do without it, or ask the operator").by(rule));
    }
}

/// Lists the violations of `container` and its services. `companions` names all containers that
/// the same step deploys, and is empty for a container that is not deployed.
pub fn violations(rules: &Rules, container: &Container, companions: &[&str]) -> Vec<Violation> {
    let is_own = |name: &str| {
        companions.contains(&name) || container.services.iter().any(|service| service.name == name)
    };
    let services =
        container.services.iter().map(|service| (Some(&service.name), &service.container));
    let mut checker = DockerChecker::new(rules);
    for (service, container) in services.chain([(None, container)]) {
        checker.service = service;
        check(rules, container, &mut checker);
        checker.user(container);
        checker.ports(container, !companions.is_empty());
        // A link shows the other container's variables, and may lead onto its network.
        if let Some(rule) = rules.no_privileges.as_ref().or(rules.no_host_network.as_ref()) {
            container
                .links
                .iter()
                .filter(|(other, _)| !is_own(other))
                .for_each(|(other, _)| checker.refuse("links", other, rule));
        }
    }
    checker.violations
}

fn check(rules: &Rules, container: &Container, checker: &mut DockerChecker) {
    // The patterns have no `..`, so that a new key cannot compile until someone has decided how the
    // policy treats it. The volume policies review the mounts. The engine, the user, the ports and the
    // amounts have checks of their own.
    #[rustfmt::skip]
    let Container {
        image, pin, host, devices, network, gpus, options,
        pull: _, platform: _, agent_binary: _, name: _, workspace: _, code: _, withheld: _,
        is_in_slurm_job: _, volumes: _, volumes_from: _, environment: _, user: _, ports: _,
        runtime: _, gui: _, ssh_agent: _, keep_entrypoint: _, reuse: _, services: _,
        caches: _, cache_folder: _, links: _, ssh_keys: _, engine_socket: _, init: _,
        is_unhardened: _, has_reserved_cpus: _, has_implied_memory: _, folder: _,
        environments: _,
        engine: _, prepared_image: _,
    } = container;
    #[rustfmt::skip]
    let DockerOptions {
        cap_add, privileged, security_opt, ipc, cgroup, cgroup_parent,
        hostname: _, dns: _, dns_search: _, extra_hosts: _, labels: _, read_only: _, tmpfs: _,
        ulimits: _, memory: _, shm_size: _, nano_cpus: _, cpu_shares: _, memory_swap: _,
        cap_drop: _, domainname: _, entrypoint: _, workdir: _, aliases: _, expose: _,
        publish_all: _, tty: _, stdin_open: _,
    } = options;

    checker.pinned_image(image, *pin);
    checker.host(host.as_deref());
    for capability in cap_add {
        checker.listed("cap_add", capability, rules.cap_add.as_ref(), |listed, added| {
            listed == added || listed == "ALL"
        });
    }
    // A privileged container has every capability.
    if *privileged && rules.no_privileges.is_none() {
        checker.listed("privileged", "true", rules.cap_add.as_ref(), |listed, _| listed == "ALL");
    }
    checker.network(network);
    let Some(rule) = &rules.no_privileges else { return };
    let is_no_gpu = |id: &String| id.contains('=') && !id.starts_with("nvidia.com/gpu=");
    let other_devices = matches!(gpus, Some(Gpus::Ids(ids)) if ids.iter().any(is_no_gpu));
    let shared_ipc =
        ipc.as_deref().is_some_and(|ipc| !["private", "shareable", "none"].contains(&ipc));
    for (key, is_asked) in [
        ("privileged", *privileged),
        ("security_opt", security_opt.iter().any(|option| option != NO_NEW_PRIVILEGES)),
        ("devices", !devices.is_empty()),
        ("gpus", other_devices),
        ("ipc", shared_ipc),
        ("cgroup", cgroup.as_deref() == Some("host")),
        ("cgroup_parent", cgroup_parent.is_some()),
    ] {
        if is_asked {
            checker.refuse(
                key,
                if key == "ipc" { ipc.as_deref().unwrap_or_default() } else { "" },
                rule,
            );
        }
    }
}

/// Whether `rules` allow the image `name` by the digest that its tag had when it was pinned.
fn lists_digest(rules: &Rules, name: &str, pin: ImagePin) -> bool {
    let ImagePin::Registry { digest, .. } = pin else { return false };
    lists(rules, &format!("{name}@sha256:{digest}"))
}

fn lists(rules: &Rules, image: &str) -> bool {
    let matches = |list: &AllowList| list.patterns.iter().any(|glob| image_matches(glob, image));
    rules.images.as_ref().is_none_or(matches)
}

/// Keeps the `pin` of the image `name` from leading to an image that `rules` do not allow. The
/// lock file is the user's, so nothing shows that its digests belong to the tag or to each other.
pub fn limit_pin(rules: &Rules, name: &str, pin: &mut ImagePin) {
    let is_listed = lists_digest(rules, name, *pin);
    let is_platform_listed = is_listed && lists(rules, &ImagePin::reference(Some(*pin), name));
    if let ImagePin::Registry { of_platform, needs_tag, .. } = pin {
        *of_platform = of_platform.filter(|_| is_platform_listed);
        *needs_tag |= !is_listed;
    }
}

/// Changes the container's defaults to satisfy `rules`, and removes the engine's socket if `rules`
/// set any limit that the socket would bypass.
pub fn apply_limits(rules: &Rules, container: &mut Container, run: &RunContext) {
    let limit = |container: &mut Container| {
        container.pin.iter_mut().for_each(|pin| limit_pin(rules, &container.image, pin));
    };
    limit(container);
    container.services.iter_mut().for_each(|service| limit(&mut service.container));
    engines::confine(rules, container);
    if rules.no_host_network.is_some() && container.network == Network::Usual {
        container.network = Network::Private;
    }
    if rules.no_privileges.is_some() && container.is_unhardened {
        users::forbid_new_privileges(container);
    }
    if let Some(list) = &rules.users {
        users::confine(list, container, run);
        for service in &mut container.services {
            users::confine(list, &mut service.container, run);
        }
    }
    // Through the engine's socket, a container could do all that these rules forbid.
    let lists =
        [&rules.engines, &rules.images, &rules.cap_add, &rules.hosts, &rules.users, &rules.push]
            .into_iter()
            .flatten()
            .map(|list| &list.span)
            .chain(rules.ports.iter().map(|list| &list.span))
            .chain(rules.step_limits.iter().map(|limit| &limit.entry.key.span));
    let bans =
        [&rules.no_privileges, &rules.no_host_network, &rules.no_host_steps].into_iter().flatten();
    let Some(rule) = bans.chain(lists).next() else { return };
    let of_services =
        container.services.iter_mut().map(|service| &mut service.container.engine_socket);
    if of_services.chain([&mut container.engine_socket]).filter_map(Option::take).count() > 0
        && run.is_first_warning("engine socket forbidden")
    {
        tracing::warn!(
            "The Docker socket is left out, since the operator's policy sets limits ({rule})"
        );
    }
}

/// Writes `port` as an item of `ports`.
fn port_text(Port { address, host, container, protocol }: &Port) -> String {
    let host = host.map(|host| host.to_string()).unwrap_or_default();
    let start = match address {
        Some(address) if address.is_ipv6() => format!("[{address}]:{host}:"),
        Some(address) => format!("{address}:{host}:"),
        None if host.is_empty() => host,
        None => host + ":",
    };
    let end = if protocol == "tcp" { String::new() } else { format!("/{protocol}") };
    format!("{start}{container}{end}")
}

/// Whether `network` may be the host's network. Another container or a namespace may be on the
/// host's network, and the engine accepts any prefix of a network's id.
fn may_be_host_network(network: &str) -> bool {
    network == "host" || network.contains(':') || network.chars().all(|c| c.is_ascii_hexdigit())
}

/// Whether `glob` matches an engine's `address`. A `*` must not span the end of the host's name and
/// the start of a path.
fn engine_matches(glob: &str, address: &str) -> bool {
    let special = |text: &str| text.chars().filter(|c| "/?#".contains(*c)).count();
    glob == "*" || glob_matches(glob, address) && special(address) <= special(glob)
}

/// Whether `glob` matches `image`. The parts are matched separately, so that a `*` in the
/// registry's name cannot match a folder of another registry.
fn image_matches(glob: &str, image: &str) -> bool {
    match (ImageFile::parse(glob), ImageFile::parse(image)) {
        (None, None) => name_matches(glob, image),
        // A relative path, or one with `..`, could lead to any file.
        (Some(pattern), Some(file)) => {
            let path = file.path();
            path.starts_with('/')
                && path.split('/').all(|part| part != "..")
                && glob_matches(pattern.path(), path)
        }
        _ => glob == "*",
    }
}

fn name_matches(glob: &str, image: &str) -> bool {
    let pattern = ImageName::parse(glob);
    let image = ImageName::parse(image);
    let has_version = glob.ends_with(pattern.version) && glob != pattern.repository;
    // A Dockerfile's variable could stand for any image.
    glob == "*"
        || !image.to_string().contains(['$', '\\'])
            && glob_matches(pattern.registry, image.registry)
            && glob_matches(&pattern.path(), &image.path())
            && (!has_version || glob_matches(pattern.version, image.version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_is_matched_however_it_is_spelled() {
        for (glob, image, matches) in [
            ("ubuntu", "docker.io/library/ubuntu:24.04", true),
            ("docker.io/*", "ubuntu", true),
            ("python:3.*", "python:3.13", true),
            ("ubuntu:latest", "ubuntu", true),
            ("r.example/*", "r.example/a/b@sha256:ab", true),
            ("*.example/team/*", "r.example/team/a", true),
            ("localhost:*/*", "localhost:5000/a", true),
            ("python:3.*", "python", false),
            ("python:3.13", "python:3.13@sha256:ab", false),
            ("ubuntu*", "ubuntu.test/a", false),
            ("r.example/*", "r.example.test/a", false),
            ("*.example/*", "other.test/r.example/a", false),
            ("team/*", "other.test/team/a", false),
            ("r.example/*", "r.example/a.sif", false),
            ("*", "./a.sif", true),
            ("/opt/*", "/opt/a.sif", true),
            ("/opt/*", "docker-archive:/opt/a.tar", true),
            ("/opt/*", "/opt/../tmp/a.sif", false),
            ("./*", "./a.sif", false),
        ] {
            assert_eq!(image_matches(glob, image), matches, "{glob} {image}");
        }
    }
}
