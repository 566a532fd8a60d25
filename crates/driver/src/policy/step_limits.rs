//! Holds a job to the policy's `steps.max`: refuses what it asks for beyond a limit, and lowers what
//! it leaves open.

use std::time::Duration;

use playbook_format::diagnostic::bytes;
use playbook_format::spec::{Measure, Rules, StepLimit};
use playbook_protocol::{
    Action, Build, Container, Cpus, Delivery, Device, Gpus, Hop, Job, Launch, Query,
};

use super::{Subject, Violation, kubernetes, slurm_requests};

/// The period that a build's CPU quota refers to, in microseconds.
const CPU_PERIOD: u64 = 100_000;

/// An amount that a job asks for.
pub(super) struct Request {
    pub measure: Measure,
    /// `None` if the request has no bound that playbook can tell.
    pub amount: Option<u64>,
    /// The setting, for messages.
    pub written: String,
    pub subject: Subject,
}

/// Lists the first violation of each limit, since a hop repeats what `resources` asks for.
pub fn violations(rules: &Rules, job: &Job) -> Vec<Violation> {
    let exceeded = |limit: &StepLimit| {
        let Request { amount, written, subject, .. } =
            requests(job).into_iter().find(|request| {
                request.measure == limit.measure
                    && request.amount.is_none_or(|amount| amount > limit.amount)
            })?;
        let rule = format!("`{}: {}`", limit.entry.name(), limit.entry.value.spelled());
        let (verb, fix) = match amount {
            Some(_) => ("is", "ask for less, or ask the operator"),
            None => ("could take", "ask for a fixed amount instead"),
        };
        let message = format!("{written} {verb} more than the operator's policy allows: {rule}");
        Some(Violation::new(subject, message, fix).by(&limit.entry.key.span))
    };
    let mut violations: Vec<_> = rules.step_limits.iter().filter_map(exceeded).collect();
    if let Some(Delivery::Build(build)) = job.action.delivery() {
        violations.extend(buildkit_violation(rules, build));
    }
    violations
}

fn buildkit_violation(rules: &Rules, build: &Build) -> Option<Violation> {
    let limit = rules.step_limit(Measure::Memory).or(rules.step_limit(Measure::Cpus))?;
    let keys = [("build_secrets", !build.secrets.is_empty()), ("ssh_agent", build.ssh_agent)];
    let (key, _) = keys.into_iter().find(|(_, is_asked)| *is_asked)?;
    let message =
        format!("`{key}` needs BuildKit, which would ignore the limits of the operator's policy");
    let violation =
        Violation::new(docker_key(None, key), message, "do without it, or ask the operator");
    Some(violation.by(&limit.entry.key.span))
}

fn docker_key(service: Option<&String>, key: &'static str) -> Subject {
    Subject::Docker { service: service.cloned(), key, item: String::new() }
}

fn requests(job: &Job) -> Vec<Request> {
    let of_step = |measure, amount: u64, key, written: String| Request {
        measure,
        amount: Some(amount),
        written: format!("`{written}`"),
        subject: Subject::Key(key),
    };
    let cpus = job.process.resources.cpus;
    let memory = job.process.resources.memory;
    let gpus = job.process.gpus;
    let mut requests = vec![
        of_step(Measure::Cpus, cpus.thousandths, "resources", format!("cpus: {cpus}")),
        of_step(Measure::Memory, memory, "resources", format!("memory: {}", bytes(memory))),
        of_step(Measure::Gpus, gpus.into(), "resources", format!("gpus: {gpus}")),
    ];
    requests.extend(job.timeout.map(|timeout| time_request("timeout", timeout, "timeout")));
    let is_in_slurm_job = job.route.container().is_some_and(|step| step.is_in_slurm_job);
    let mut total_gpus = 0;
    for (service, container) in containers(job) {
        requests.extend(container_requests(service, container));
        for (key, written, count) in gpu_settings(container, is_in_slurm_job) {
            let has_others = total_gpus > 0;
            total_gpus += count.unwrap_or(0);
            let others = if has_others { ", with the step's other GPUs," } else { "" };
            requests.push(Request {
                measure: Measure::Gpus,
                amount: count.map(|_| total_gpus),
                written: format!("`{written}`{others}"),
                subject: docker_key(service, key),
            });
        }
    }
    // So far these are the cores and memory of one rank.
    let ranks = rank_count(job);
    for request in requests.iter_mut().filter(|_| ranks > 1) {
        if matches!(request.measure, Measure::Cpus | Measure::Memory) {
            request.amount = request.amount.map(|amount| amount.saturating_mul(ranks));
            request.written = format!("{}, for each of {ranks} ranks,", request.written);
        }
    }
    for hop in job.route.hops() {
        match hop {
            Hop::Slurm(slurm) => requests.extend(slurm_requests::all(slurm)),
            Hop::Launch(launch) => requests.extend(launch_requests(launch)),
            Hop::Kubernetes(hop) => requests.extend(kubernetes::requests(hop)),
            Hop::Ssh(_) | Hop::Docker(_) => {}
        }
    }
    if let Some(Delivery::Build(build)) = job.action.delivery() {
        requests.extend(build_request(build));
    }
    requests
}

/// How many copies of the step the job runs, all of which count towards one task's limits.
fn rank_count(job: &Job) -> u64 {
    job.route.slurm().map_or(1, |slurm| slurm.rank_count().max(1).into())
}

fn time_request(key: &str, time: Duration, step_key: &'static str) -> Request {
    Request {
        measure: Measure::Timeout,
        amount: time.as_millis().try_into().ok(),
        written: format!("`{key}: {}`", humantime::format_duration(time)),
        subject: Subject::Key(step_key),
    }
}

/// A launcher gets its amounts from the step's other keys, and only it can read its `options`.
fn launch_requests(launch: &Launch) -> Vec<Request> {
    let unknown = |measure| Request {
        measure,
        amount: None,
        written: "a launcher's `options`".into(),
        subject: Subject::Key("remote"),
    };
    let of_options =
        launch.options.iter().flat_map(|_| [Measure::Gpus, Measure::Cpus, Measure::Memory]);
    of_options
        .map(unknown)
        .chain(launch.time.map(|time| time_request("time", time, "remote")))
        .collect()
}

/// Every container that the job starts on one engine, with its name if it is a step's service.
fn containers(job: &Job) -> Vec<(Option<&String>, &Container)> {
    let mut own: Vec<_> = job.route.container().into_iter().collect();
    match job.action.delivery() {
        Some(Delivery::Deploy(deploy)) => own.extend(deploy.containers()),
        Some(Delivery::Run(one_off)) => own.push(&one_off.service.container),
        _ => {}
    }
    let services = own.iter().copied().flat_map(|container| &container.services);
    let services: Vec<_> =
        services.map(|service| (Some(&service.name), &service.container)).collect();
    own.into_iter().map(|container| (None, container)).chain(services).collect()
}

/// The limits that the playbook itself has written for `container`.
fn container_requests(service: Option<&String>, container: &Container) -> Vec<Request> {
    let request = |measure, key, amount, value: String| Request {
        measure,
        amount,
        written: format!("`{key}: {value}`"),
        subject: docker_key(service, key),
    };
    let options = &container.options;
    let cpus = options.nano_cpus.filter(|_| !container.has_reserved_cpus).map(|nanos| {
        let cpus = Cpus { thousandths: nanos.div_ceil(1_000_000) };
        request(Measure::Cpus, "cpus", Some(cpus.thousandths), cpus.to_string())
    });
    let memory = options.memory.filter(|_| !container.has_implied_memory).map(|memory| {
        // Docker takes 0 for no limit.
        request(Measure::Memory, "memory", (memory > 0).then_some(memory), bytes(memory))
    });
    let swap = options.memory_swap.map(|swap| {
        let amount = u64::try_from(swap).ok().filter(|amount| *amount > 0);
        request(Measure::Memory, "memory_swap", amount, amount.map_or(swap.to_string(), bytes))
    });
    [cpus, memory, swap].into_iter().flatten().collect()
}

/// Each setting that gives `container` GPUs: its key, its text, and how many GPUs, if that is known.
fn gpu_settings(
    container: &Container,
    is_in_slurm_job: bool,
) -> Vec<(&'static str, String, Option<u64>)> {
    let mut settings = Vec::new();
    // These runtimes give a container the GPUs that its variables name, unless playbook sets those.
    let runtime = container.runtime.as_deref().unwrap_or_default();
    let is_set_by_playbook = runtime == "nvidia" && (container.gpus.is_some() || is_in_slurm_job);
    if (runtime.starts_with("nvidia") || runtime.starts_with("amd")) && !is_set_by_playbook {
        settings.push(("gpus", format!("runtime: {runtime}"), None));
    }
    match &container.gpus {
        Some(Gpus::Count(count)) => {
            settings.push(("gpus", format!("gpus: {count}"), Some((*count).into())));
        }
        // In a Slurm job, the other forms choose among the job's own GPUs.
        Some(Gpus::All) if !is_in_slurm_job => settings.push(("gpus", "gpus: all".into(), None)),
        Some(Gpus::Ids(ids)) if !is_in_slurm_job => {
            let count = ids.iter().flat_map(|id| id.split(',')).map(gpus_named).sum();
            settings.push(("gpus", format!("gpus: [{}]", ids.join(", ")), count));
        }
        _ => {}
    }
    for device in &container.devices {
        let (name, count) = match device {
            Device::Cdi(name) if Device::names_a_gpu(name) => (name, gpus_named(name)),
            Device::Cdi(_) => continue,
            Device::Path { source, .. } => (source, gpus_at(source)),
        };
        settings.push(("devices", format!("devices: [{name}]"), count));
    }
    if container.options.privileged {
        settings.push(("privileged", "privileged: true".into(), None));
    }
    settings
}

/// How many GPUs an index, a UUID or a CDI name stands for.
fn gpus_named(id: &str) -> Option<u64> {
    (id.rsplit('=').next().map(str::trim) != Some("all")).then_some(1)
}

/// How many GPUs the device or the folder of devices at `source` gives access to.
fn gpus_at(source: &str) -> Option<u64> {
    let path = playbook_format::paths::resolve(source.as_ref());
    let path = path.to_string_lossy();
    if ["/", "/dev", "/dev/dri", "/dev/dri/by-path", "/dev/char", "/dev/dxg"].contains(&&*path) {
        return None;
    }
    let is_numbered = |start: &&str| {
        path.strip_prefix(*start).is_some_and(|number| number.parse::<u32>().is_ok())
    };
    Some(["/dev/nvidia", "/dev/dri/renderD", "/dev/dri/card"].iter().any(is_numbered).into())
}

/// The memory that the playbook has written for a build. A `cpuset` only chooses the cores, on
/// which the policy's quota still applies.
fn build_request(build: &Build) -> Option<Request> {
    let memory = build_limit(build, "memory").filter(|_| !build.has_implied_memory)?;
    Some(Request {
        measure: Measure::Memory,
        amount: (memory > 0).then_some(memory),
        written: format!("`memory: {}`", bytes(memory)),
        subject: docker_key(None, "memory"),
    })
}

fn build_limit(build: &Build, name: &str) -> Option<u64> {
    build.limits.iter().find(|(own, _)| own == name)?.1.parse().ok()
}

/// Gives the job each limit that it lacks, and lowers those that another policy has given it.
pub fn apply(rules: &Rules, job: &mut Job) {
    let amount = |measure| rules.step_limit(measure).map(|limit| limit.amount);
    // Making an environment can run the code of its packages.
    if !matches!(&job.action, Action::Query(query) if !matches!(query, Query::Environment(_))) {
        let limit = amount(Measure::Timeout).map(Duration::from_millis);
        job.timeout = job.timeout.into_iter().chain(limit).min();
    }
    let ranks = rank_count(job);
    let share = |measure| amount(measure).map(|amount| amount.div_ceil(ranks));
    let cpus = share(Measure::Cpus).map(|thousandths| Cpus { thousandths });
    let memory = share(Measure::Memory);
    for container in job.route.container_mut().into_iter().chain(job.action.containers()) {
        limit_container(container, cpus, memory);
        for service in &mut container.services {
            limit_container(&mut service.container, cpus, memory);
        }
    }
    if let Action::Deliver(Delivery::Build(build)) = &mut job.action {
        limit_build(build, cpus, memory);
    }
}

fn limit_container(container: &mut Container, cpus: Option<Cpus>, memory: Option<u64>) {
    let options = &mut container.options;
    if let Some(limit) = cpus.map(Cpus::nanos)
        && options.nano_cpus.is_none_or(|own| own > limit)
    {
        options.nano_cpus = Some(limit);
        container.has_reserved_cpus = true;
    }
    if let Some(limit) = memory
        && options.memory.is_none_or(|own| own > limit)
    {
        options.memory = Some(limit);
        container.has_implied_memory = true;
    }
}

fn limit_build(build: &mut Build, cpus: Option<Cpus>, memory: Option<u64>) {
    let mut limits = Vec::new();
    if let Some(quota) = cpus.map(|cpus| cpus.thousandths * CPU_PERIOD / 1000)
        && build_limit(build, "cpuquota").is_none_or(|own| own > quota)
    {
        limits.extend([("cpuperiod", CPU_PERIOD), ("cpuquota", quota)]);
    }
    if let Some(limit) = memory
        && build_limit(build, "memory").is_none_or(|own| own > limit)
    {
        limits.extend([("memory", limit), ("memswap", limit)]);
        build.has_implied_memory = true;
    }
    for (name, amount) in limits {
        build.limits.retain(|(own, _)| own != name);
        build.limits.push((name.into(), amount.to_string()));
    }
}
