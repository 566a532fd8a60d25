//! The key `slurm`.

use nix::sys::signal::Signal;
use playbook_protocol::{Container, Device, Hop, HopKind, Slurm, TimeLimitSignal};

use super::{HopKey, OPTIONS, ReuseSetting, is_off, option_words};
use crate::diagnostic::Diagnostic;
use crate::spec::shape::Shape::{Count, Duration, Either, Flag, Record, Size, Text};
use crate::spec::shape::{Shape, field};
use crate::spec::{StepOptions, resources, step_options, units};
use crate::yaml::Node;

pub const KEY: HopKey = HopKey {
    kind: HopKind::Slurm,
    field: field("slurm", SHAPE).about("Runs each task as a Slurm job"),
    short_for: None,
    options: Some("options"),
    applies: |_| true,
    read: |node, problems| Some(Hop::Slurm(problems.ok(read(node))??.into())),
    reuse_settings,
};

const SHAPE: Shape = Either(&[
    Record(&[&[
        field("partition", Text).about("The partition to submit to"),
        field("cpus", Count).about("The number of CPUs, for each rank"),
        field("memory", Size).about("The memory for each node, with its unit"),
        field("gpus", Text)
            .about("The GPUs for each node: a number, or a type and a number such as `a100:2`"),
        field("time", Text).about("The time limit, such as `2h` or `1-12:00:00`"),
        field("setup", Text).about("Shell commands that run first in the Slurm job"),
        field("options", OPTIONS).about("More options for `srun`"),
        field("nodes", Count).about("The number of nodes that run the step together"),
        field("tasks_per_node", Count).about("How many ranks of the step run on each node"),
        field("pack", Count).about("Feeds all tasks through this many Slurm jobs"),
        field("array", Flag).about("Whether to submit job arrays; by default, large sweeps do"),
        field("signal", SIGNAL).about("The signal that stops the step before the time limit"),
        field("address", Text).about("The address by which the nodes reach the submitting machine"),
    ]]),
    Flag,
]);

const SIGNAL: Shape = Either(&[
    Record(&[&[
        field("name", Text).about("The signal; `TERM` by default"),
        field("before", Duration).about("How long before the time limit the step gets the signal"),
    ]]),
    Text,
]);

/// The most ranks of one task, and the largest `pack`. Each keeps a connection open.
const MAX_COUNT: u32 = 10_000;

/// The long options of `srun` that would change its streams, or start more than one agent.
const SRUN_FORBIDDEN: [&str; 10] = [
    "tasks-per-node",
    "pty",
    "label",
    "output",
    "input",
    "error",
    "ntasks",
    "nodes",
    "multi-prog",
    "quiet",
];

/// The short options of `srun` that take a value and are harmless.
const SRUN_ALLOWED_SHORT: &str = "ABCGJLMSWcdmpqtwx";

/// The prefixes of the options that only limit a Slurm job, and cannot change a task's result.
const LIMITS: [&str; 6] = ["--account", "--cpus-per", "--mem", "--partition", "--qos", "--time"];

fn read(node: &Node) -> Result<Option<Slurm>, Diagnostic> {
    if is_off(node) {
        return Ok(None);
    }
    let text = |key| node.get_text(key).map(String::from);
    let wrong = |key, why: &str, fix: &str| {
        Diagnostic::error(&node.get(key).unwrap_or(node).span, why).label(fix)
    };
    let time = text("time").map(|time| match units::duration(&time) {
        Some(duration) => Ok(duration.as_secs().div_ceil(60).max(1).to_string()),
        None if time.split([':', '-']).all(|part| part.parse::<u32>().is_ok()) => Ok(time),
        None => Err(wrong("time", "this is no time limit", "write it like `2h` or `1-12:00:00`")),
    });
    let gpus = text("gpus").filter(|gpus| gpus != "0");
    if gpus.as_ref().is_some_and(|gpus| {
        gpus.rsplit(':').next().is_none_or(|count| count.parse::<u32>().is_err())
            || gpus.contains(',')
    }) {
        return Err(wrong("gpus", "this is no number of GPUs", "write it like `2` or `a100:2`"));
    }
    let memory = node.get("memory").map(resources::memory).transpose()?;
    let count = |key| match text(key).and_then(|count| count.parse().ok()) {
        count @ (None | Some(1..=MAX_COUNT)) => Ok(count),
        Some(_) => Err(wrong(key, &format!("`{key}` must be from 1 to {MAX_COUNT}"), "change it")),
    };
    let slurm = Slurm {
        name: String::new(),
        nodes: count("nodes")?,
        tasks_per_node: count("tasks_per_node")?,
        pack: count("pack")?,
        array: node.get_text("array").and_then(units::flag),
        address: node.get("address").map(super::launch::address).transpose()?,
        signal: time_limit_signal(node.get("signal"))?,
        tasks_at_once: 1,
        partition: text("partition"),
        cpus: text("cpus").and_then(|cpus| cpus.parse().ok()),
        memory,
        gpus,
        time: time.transpose()?,
        setup: text("setup"),
        options: node.get("options").map(srun_options).transpose()?.unwrap_or_default(),
    };
    if slurm.rank_count() > MAX_COUNT {
        let why = format!("this makes {} ranks, and the most is {MAX_COUNT}", slurm.rank_count());
        return Err(wrong("tasks_per_node", &why, "ask for fewer"));
    }
    let before = slurm.signal.and_then(|signal| signal.before);
    if before.zip(slurm.time_limit()).is_some_and(|(before, limit)| before >= limit) {
        let why = "this signal would come as soon as the step starts";
        return Err(wrong("signal", why, "make `before` shorter than `time`"));
    }
    Ok(Some(slurm))
}

fn time_limit_signal(node: Option<&Node>) -> Result<Option<TimeLimitSignal>, Diagnostic> {
    let name = match node {
        Some(node) if is_off(node) => return Ok(None),
        Some(node) if node.is_map() => node.get("name"),
        node => node.filter(|node| node.text().and_then(units::flag).is_none()),
    };
    let signal = name.map(step_options::signal).transpose()?.unwrap_or(Signal::SIGTERM);
    if let (Signal::SIGKILL | Signal::SIGSTOP, Some(name)) = (signal, name) {
        let why = format!("a step cannot catch {signal}, and so could save nothing");
        return Err(Diagnostic::error(&name.span, why).label("write `TERM` or `USR1`"));
    }
    let before = node.and_then(|node| node.get_text("before")).and_then(units::duration);
    Ok(Some(TimeLimitSignal { number: signal as i32, before }))
}

fn srun_options(node: &Node) -> Result<Vec<String>, Diagnostic> {
    let pair = |name: &str, value: Option<&str>| match (name.trim_start_matches('-'), value) {
        (name, None | Some("true")) => format!("--{name}"),
        (name, Some(value)) => format!("--{name}={value}"),
    };
    let options = option_words(node, pair)?;
    let mut rest = options.iter();
    while let Some(word) = rest.next() {
        let long = word.strip_prefix("--").and_then(|rest| rest.split('=').next());
        let short = word.strip_prefix('-').and_then(|rest| rest.chars().next());
        let why = match (long, short) {
            // `srun` accepts any prefix of an option's name.
            (Some(name), _)
                if SRUN_FORBIDDEN.iter().any(|forbidden| forbidden.starts_with(name))
                    || name.starts_with("ntasks") =>
            {
                "cannot be given: a step is one task, or as many as `nodes` and `tasks_per_node` \
                 say, and playbook needs their streams"
            }
            (Some(_), _) => continue,
            (None, Some(letter))
                if SRUN_ALLOWED_SHORT.contains(letter)
                    && (word.len() > 2 || rest.next().is_some()) =>
            {
                continue;
            }
            (None, Some(_)) => "must be given by its long name",
            (None, None) => "is no option of `srun`",
        };
        return Err(Diagnostic::error(node.span_of(Some(word)), format!("`{word}` {why}"))
            .label("write options like `--account=NAME`"));
    }
    Ok(options)
}

fn reuse_settings(slurm: &Node) -> Vec<ReuseSetting> {
    let is_limit = |option: &Node| LIMITS.iter().any(|start| option.spelled().starts_with(start));
    let options = slurm.get("options").into_iter().flat_map(Node::one_or_many);
    let options = Node::new_list(&slurm.span, options.filter(|option| !is_limit(option)).cloned());
    let settings = [
        ("slurm.options", (!options.items().is_empty()).then_some(&options)),
        ("slurm.setup", slurm.get("setup")),
        ("slurm.gpus", slurm.get("gpus")),
        ("slurm.nodes", slurm.get("nodes")),
        ("slurm.tasks_per_node", slurm.get("tasks_per_node")),
    ];
    settings
        .into_iter()
        .filter_map(|(name, value)| Some(ReuseSetting { name, value: value?.clone() }))
        .collect()
}

/// Fails if the step's container cannot run in the Slurm job.
pub(super) fn check_container(slurm: &Slurm, options: &StepOptions) -> Result<(), Diagnostic> {
    let docker = options.node.get("docker").filter(|_| slurm.rank_count() > 1);
    let is_written = |key: &&str| docker.is_some_and(|docker| docker.get(key).is_some());
    let key = ["name", "ports", "services", "links"].into_iter().find(is_written);
    let Some(entry) = key.and_then(|key| docker?.entry(key)) else {
        return check_gpus(slurm, options);
    };
    let message = format!("`{}` cannot be used by a step with several ranks", entry.name());
    Err(Diagnostic::error(&entry.key.span, message)
        .label("each rank has a container of its own, on its node's network"))
}

/// Fails if the step's container would take GPUs that Slurm has not given to its job.
fn check_gpus(slurm: &Slurm, options: &StepOptions) -> Result<(), Diagnostic> {
    let Some(docker) = options.node.get("docker") else {
        return Ok(());
    };
    let containers = || options.container().into_iter().flat_map(Container::with_services);
    let is_exclusive = slurm.options.iter().any(|option| option == "--exclusive");
    let job_has_gpus = slurm.asks_for_gpus() || is_exclusive || options.gpus > 0;
    let is_gpu = |device: &Device| matches!(device, Device::Cdi(name) if Device::names_a_gpu(name));
    let (key, fix) = if containers().flat_map(|container| &container.devices).any(is_gpu) {
        ("devices", "remove them here, and set `gpus` under `slurm`")
    } else if !job_has_gpus && containers().any(Container::takes_gpus_by_name) {
        ("gpus", "write a number here, or set `gpus` under `slurm`")
    } else {
        return Ok(());
    };
    let message = "this would take GPUs that Slurm has not given to the step's job";
    Err(Diagnostic::error(&docker.get(key).unwrap_or(docker).span, message).label(fix))
}
