//! Works out how much a Slurm job asks for, through its keys and through the options of `srun`.

use playbook_format::diagnostic::bytes;
use playbook_format::spec;
use playbook_format::spec::Measure;
use playbook_format::spec::Measure::{Cpus, Gpus, Memory, Timeout};
use playbook_protocol::Slurm;

use self::Scope::{Job, Node, Rank};
use super::Subject;
use super::step_limits::Request;

/// Reads an option's value as an amount. `None` stands for no known bound.
type Reader = fn(&str) -> Option<u64>;

const UNBOUNDED: Reader = |_| None;

/// What an amount is asked for.
#[derive(Clone, Copy)]
enum Scope {
    Job,
    Node,
    Rank,
}

/// The long options of `srun` that change what a job gets.
const OPTIONS: &[(&str, &[Measure], Scope, Reader)] = &[
    ("gres", &[Gpus], Node, gres),
    ("gpus", &[Gpus], Job, gpus),
    ("gpus-per-node", &[Gpus], Node, gpus),
    ("gpus-per-task", &[Gpus], Rank, gpus),
    ("gpus-per-socket", &[Gpus], Job, UNBOUNDED),
    ("cpus-per-task", &[Cpus], Rank, cpus),
    ("mincpus", &[Cpus], Node, cpus),
    ("cpus-per-gpu", &[Cpus], Job, UNBOUNDED),
    ("cores-per-socket", &[Cpus], Job, UNBOUNDED),
    ("sockets-per-node", &[Cpus], Job, UNBOUNDED),
    ("extra-node-info", &[Cpus], Job, UNBOUNDED),
    ("mem", &[Memory], Node, memory),
    ("mem-per-cpu", &[Memory], Job, UNBOUNDED),
    ("mem-per-gpu", &[Memory], Job, UNBOUNDED),
    ("time", &[Timeout], Job, time),
    ("tres-per-task", &[Gpus, Cpus], Job, UNBOUNDED),
    // With these, a job gets a whole node, or all that another job has.
    ("exclusive", &[Gpus, Cpus, Memory], Job, UNBOUNDED),
    ("whole", &[Gpus, Cpus, Memory], Job, UNBOUNDED),
    ("core-spec", &[Gpus, Cpus, Memory], Job, UNBOUNDED),
    ("thread-spec", &[Gpus, Cpus, Memory], Job, UNBOUNDED),
    ("jobid", &[Gpus, Cpus, Memory], Job, UNBOUNDED),
];

const SHORT_OPTIONS: [(&str, &str); 5] = [
    ("-B", "extra-node-info"),
    ("-G", "gpus"),
    ("-S", "core-spec"),
    ("-c", "cpus-per-task"),
    ("-t", "time"),
];

pub fn all(slurm: &Slurm) -> Vec<Request> {
    let request = |measure, scope, amount: Option<u64>, written: &str| {
        let (times, noun) = match scope {
            Job => (1, ""),
            Node => (slurm.node_count(), "nodes"),
            Rank => (slurm.rank_count(), "ranks"),
        };
        let total = amount.map(|amount| amount.saturating_mul(times.into()));
        let each = if times > 1 { format!(", for each of {times} {noun},") } else { String::new() };
        Request {
            measure,
            amount: total
                .map(|total| if measure == Cpus { before_rounding(total, 1000) } else { total }),
            written: format!("`{written}`{each}"),
            subject: Subject::Key("slurm"),
        }
    };
    // Each rank takes at least one CPU.
    let cpu_count = slurm.cpus.or((slurm.rank_count() > 1).then_some(1));
    let keys: [(&str, Option<String>, Measure, Scope, Reader); 4] = [
        ("gpus", slurm.gpus.clone(), Gpus, Node, gpus),
        ("cpus", cpu_count.map(|cpus| cpus.to_string()), Cpus, Rank, cpus),
        ("memory", slurm.memory.map(bytes), Memory, Node, memory),
        ("time", slurm.time.clone(), Timeout, Job, time),
    ];
    let mut requests = Vec::new();
    for (key, value, measure, scope, read) in keys {
        let Some(value) = value else { continue };
        requests.push(request(measure, scope, read(&value), &format!("{key}: {value}")));
    }
    let mut words = slurm.options.iter();
    while let Some(word) = words.next() {
        let (name, value, written) = if let Some(long) = word.strip_prefix("--") {
            let (name, value) = long.split_once('=').unwrap_or((long, ""));
            (name, value, word.clone())
        } else {
            // Every short option that a playbook may give takes a value.
            let (short, joined) = word.split_at_checked(2).unwrap_or_default();
            let value =
                if joined.is_empty() { words.next().map_or("", String::as_str) } else { joined };
            let Some((_, name)) = SHORT_OPTIONS.iter().find(|(own, _)| *own == short) else {
                continue;
            };
            (*name, value, format!("{short} {value}"))
        };
        // `srun` accepts any prefix of a name that is no name itself.
        let is_whole = OPTIONS.iter().any(|(own, ..)| *own == name);
        let is_meant = |own: &str| if is_whole { own == name } else { own.starts_with(name) };
        for (_, measures, scope, read) in OPTIONS.iter().filter(|(own, ..)| is_meant(own)) {
            requests.extend(
                measures.iter().map(|measure| request(*measure, *scope, read(value), &written)),
            );
        }
    }
    requests
}

/// Counts the GPUs in a list of `[TYPE:]COUNT`.
fn gpus(list: &str) -> Option<u64> {
    list.split(',').map(|item| item.rsplit(':').next()?.parse::<u32>().ok().map(u64::from)).sum()
}

/// Counts the GPUs in a list of `NAME[:TYPE][:COUNT]`.
fn gres(list: &str) -> Option<u64> {
    let count = |item: &str| {
        let end = item.rsplit(':').next()?;
        if !item.to_lowercase().split([':', '/', '=']).any(|part| part == "gpu") {
            Some(0)
        } else if end.starts_with(char::is_alphabetic) && !item.contains('=') {
            Some(1)
        } else {
            gpus(end)
        }
    };
    list.split(',').map(count).sum()
}

/// The least amount that Slurm's whole `units`, of `size` each, may have been rounded up from.
fn before_rounding(units: u64, size: u64) -> u64 {
    units.saturating_mul(size).saturating_sub(size - 1)
}

fn cpus(count: &str) -> Option<u64> {
    count.parse().ok()
}

/// Reads a size, whose unit is MiB by default. 0 asks for all of a node's memory.
fn memory(size: &str) -> Option<u64> {
    let unit = if size.ends_with(char::is_alphabetic) { "" } else { "m" };
    spec::size(&format!("{size}{unit}")).filter(|bytes| *bytes > 0)
}

/// Reads a time in one of Slurm's formats. 0 asks for no limit.
fn time(text: &str) -> Option<u64> {
    let seconds = Slurm::parse_time(text)?.as_secs();
    (seconds > 0).then(|| before_rounding(seconds.div_ceil(60), 60_000))
}
