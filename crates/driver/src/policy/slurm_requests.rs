//! Works out how much a Slurm job asks for, through its keys and through the options of `srun`.

use playbook_format::diagnostic::bytes;
use playbook_format::spec;
use playbook_format::spec::Measure;
use playbook_format::spec::Measure::{Cpus, Gpus, Memory, Timeout};
use playbook_protocol::Slurm;

use super::Subject;
use super::step_limits::Request;

/// Reads an option's value as an amount. `None` stands for no known bound.
type Reader = fn(&str) -> Option<u64>;

const UNBOUNDED: Reader = |_| None;

/// The long options of `srun` that change what a job of one task on one node gets.
const OPTIONS: &[(&str, &[Measure], Reader)] = &[
    ("gres", &[Gpus], gres),
    ("gpus", &[Gpus], gpus),
    ("gpus-per-node", &[Gpus], gpus),
    ("gpus-per-task", &[Gpus], gpus),
    ("gpus-per-socket", &[Gpus], UNBOUNDED),
    ("cpus-per-task", &[Cpus], cpus),
    ("mincpus", &[Cpus], cpus),
    ("cpus-per-gpu", &[Cpus], UNBOUNDED),
    ("cores-per-socket", &[Cpus], UNBOUNDED),
    ("sockets-per-node", &[Cpus], UNBOUNDED),
    ("extra-node-info", &[Cpus], UNBOUNDED),
    ("mem", &[Memory], memory),
    ("mem-per-cpu", &[Memory], UNBOUNDED),
    ("mem-per-gpu", &[Memory], UNBOUNDED),
    ("time", &[Timeout], time),
    ("tres-per-task", &[Gpus, Cpus], UNBOUNDED),
    // With these, a job gets a whole node, or all that another job has.
    ("exclusive", &[Gpus, Cpus, Memory], UNBOUNDED),
    ("whole", &[Gpus, Cpus, Memory], UNBOUNDED),
    ("core-spec", &[Gpus, Cpus, Memory], UNBOUNDED),
    ("thread-spec", &[Gpus, Cpus, Memory], UNBOUNDED),
    ("jobid", &[Gpus, Cpus, Memory], UNBOUNDED),
];

const SHORT_OPTIONS: [(&str, &str); 5] = [
    ("-B", "extra-node-info"),
    ("-G", "gpus"),
    ("-S", "core-spec"),
    ("-c", "cpus-per-task"),
    ("-t", "time"),
];

pub fn all(slurm: &Slurm) -> Vec<Request> {
    let request = |measure, amount, written: &str| Request {
        measure,
        amount,
        written: format!("`{written}`"),
        subject: Subject::Key("slurm"),
    };
    let keys: [(&str, Option<String>, Measure, Reader); 4] = [
        ("gpus", slurm.gpus.clone(), Gpus, gpus),
        ("cpus", slurm.cpus.map(|cpus| cpus.to_string()), Cpus, cpus),
        ("memory", slurm.memory.map(bytes), Memory, memory),
        ("time", slurm.time.clone(), Timeout, time),
    ];
    let mut requests = Vec::new();
    for (key, value, measure, read) in keys {
        requests
            .extend(value.map(|value| request(measure, read(&value), &format!("{key}: {value}"))));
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
        for (_, measures, read) in OPTIONS.iter().filter(|(own, ..)| is_meant(own)) {
            requests
                .extend(measures.iter().map(|measure| request(*measure, read(value), &written)));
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
    Some(before_rounding(count.parse().ok()?, 1000))
}

/// Reads a size, whose unit is MiB by default. 0 asks for all of a node's memory.
fn memory(size: &str) -> Option<u64> {
    let unit = if size.ends_with(char::is_alphabetic) { "" } else { "m" };
    spec::size(&format!("{size}{unit}")).filter(|bytes| *bytes > 0)
}

/// Reads a time in one of Slurm's formats. 0 asks for no limit.
fn time(text: &str) -> Option<u64> {
    let numbers = text.split(['-', ':']).map(|part| part.parse::<u32>().ok().map(u64::from));
    let numbers: Vec<_> = numbers.collect::<Option<_>>()?;
    let seconds_each: &[u64] = match (text.contains('-'), numbers.len()) {
        (true, 2..=4) => &[86_400, 3600, 60, 1],
        (false, 1 | 2) => &[60, 1],
        (false, 3) => &[3600, 60, 1],
        _ => return None,
    };
    let seconds: u64 = numbers.iter().zip(seconds_each).map(|(count, each)| count * each).sum();
    (seconds > 0).then(|| before_rounding(seconds.div_ceil(60), 60_000))
}
