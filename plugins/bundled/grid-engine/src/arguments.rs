//! Turns a job into the arguments of `qsub`.

use playbook_sdk::launcher::Job;
use playbook_sdk::{Error, Result, Value};

use crate::Config;

/// The options that would change what the job runs, how often, or where its output goes. `-V` would
/// show playbook's variables to every user of the cluster.
const FORBIDDEN: [&str; 17] = [
    "-@", "-b", "-cwd", "-e", "-help", "-i", "-j", "-o", "-r", "-S", "-shell", "-sync", "-t",
    "-terse", "-V", "-verify", "-wd",
];
const WITHOUT_VALUE: [&str; 5] = ["-clear", "-h", "-hard", "-notify", "-soft"];

pub fn for_qsub(job: &Job, config: &Config) -> Result<Vec<String>> {
    let mut arguments = Vec::<String>::new();
    let mut add = |words: &[&str]| arguments.extend(words.iter().map(ToString::to_string));
    add(&["-N", &job_name(&job.name)]);
    if let Some(queue) = &job.queue {
        add(&["-q", queue]);
    }
    let slots = job.cpus.unwrap_or(1).max(1);
    if slots > 1 {
        let environment = name(config.parallel_environment.as_deref(), "smp")?;
        add(&["-pe", environment, &slots.to_string()]);
    }
    if let Some(bytes) = job.memory {
        let resource = name(config.memory_resource.as_deref(), "mem_free")?;
        add(&["-l", &format!("{resource}={}M", bytes.div_ceil(u64::from(slots) << 20))]);
    }
    if let Some(gpus) = job.gpus {
        add(&["-l", &format!("{}={gpus}", name(config.gpu_resource.as_deref(), "gpu")?)]);
    }
    if let Some(seconds) = job.time {
        add(&["-l", &format!("h_rt={seconds}")]);
    }
    add(&options(&job.options)?.iter().map(String::as_str).collect::<Vec<_>>());
    // In the value of `-o`, these signs separate hosts and paths or start variables. The log only
    // adds detail to errors, so the job can do without.
    let log = if job.log.contains([':', ',', '$', ' ']) { "/dev/null" } else { &job.log };
    add(&["-terse", "-b", "y", "-shell", "no", "-r", "n", "-wd", "/", "-j", "y", "-o", log]);
    add(&[&job.script]);
    Ok(arguments)
}

/// Grid Engine refuses names that start with a digit, that are its keywords, or that hold most signs.
fn job_name(wanted: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let plain: String =
        wanted.chars().take(200).map(|c| if is_plain(c) { c } else { '_' }).collect();
    let is_keyword = ["none", "all", "template"].contains(&plain.to_lowercase().as_str());
    if plain.starts_with(char::is_alphabetic) && !is_keyword {
        plain
    } else {
        format!("job-{plain}")
    }
}

/// A name from `config`, which must not bring further requests with it.
fn name<'a>(given: Option<&'a str>, default: &'a str) -> Result<&'a str> {
    let name = given.unwrap_or(default);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-*".contains(c);
    if name.is_empty() || name.starts_with('-') || !name.chars().all(is_plain) {
        return Err(Error::new(format!("`{name}` in `config` is no name of Grid Engine's"))
            .hint("`qconf -sc` lists the resources, and `qconf -spl` the parallel environments"));
    }
    Ok(name)
}

/// Reads `remote.options`. A stray word is an error, because `qsub` would run it as the job.
fn options(written: &Value) -> Result<Vec<String>> {
    let wrong =
        |why: String| Error::new(why).hint("write `options` like `[-P, lab, -l, arch=lx-amd64]`");
    let word = |item: &Value| match item {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number.to_string()),
        other => Err(wrong(format!("`{other}` in `options` is no word; quote it"))),
    };
    let words: Vec<String> = match written {
        Value::Null => Vec::new(),
        Value::String(text) => text.split_whitespace().map(Into::into).collect(),
        Value::Array(items) => items.iter().map(word).collect::<Result<_>>()?,
        _ => return Err(wrong("`options` must be a list of words".into())),
    };
    let mut rest = words.iter().map(String::as_str).peekable();
    while let Some(option) = rest.next() {
        let values = match option {
            _ if FORBIDDEN.contains(&option) => {
                return Err(Error::new(format!("`{option}` cannot be among the `options`"))
                    .hint("playbook itself sets up the job's command, variables and streams"));
            }
            _ if !option.starts_with('-') => {
                return Err(wrong(format!("`{option}` is no option of `qsub`")));
            }
            _ if WITHOUT_VALUE.contains(&option) => 0,
            "-pe" => 2,
            "-binding" if matches!(rest.peek(), Some(&("env" | "pe" | "set"))) => 2,
            _ => 1,
        };
        if rest.by_ref().take(values).count() < values {
            return Err(wrong(format!("`{option}` lacks its value")));
        }
    }
    Ok(words)
}
