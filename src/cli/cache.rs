//! `playbook cache` and `playbook cache prune`

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use clap::{ArgGroup, Subcommand};
use indicatif::HumanBytes;
use playbook_cache::{Cache, Limits, Pruned, Usage};
use playbook_driver::DriverContext;
use playbook_driver::policy::Policy;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec;
use playbook_protocol::{Failure, Fault};

use super::input::report;
use super::{Stop, history, print_failure};
use crate::display::Console;
use crate::shared_cache;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// The cache: a folder, or a URL such as `s3://BUCKET/PREFIX` [default: `$PLAYBOOK_CACHE`]
    #[arg(long, global = true, value_name = "URL")]
    cache: Option<String>,
    /// Apply another policy file, in addition to the machine's and the user's
    #[arg(long, global = true, value_name = "FILE")]
    policy: Vec<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Remove the entries that were used longest ago, which is safe while jobs use the cache
    Prune(Prune),
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("limit").required(true).multiple(true)))]
struct Prune {
    /// Keep at most this much, such as 50g
    #[arg(long, group = "limit", value_name = "SIZE", value_parser = size)]
    max_size: Option<u64>,
    /// Remove the entries that were last stored or restored before an age such as 30d, or a date
    #[arg(long, group = "limit", value_name = "AGE", value_parser = history::args::moment)]
    older_than: Option<SystemTime>,
    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,
}

fn size(text: &str) -> Result<u64, &'static str> {
    // A forgotten unit would empty the cache.
    let has_unit = text == "0" || text.ends_with(char::is_alphabetic);
    spec::size(text).filter(|_| has_unit).ok_or("write a size with its unit, like 50g")
}

pub async fn run(args: &Args, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let mut problems = Diagnostics::default();
    let policy = Policy::read(driver, &args.policy, false, &mut problems);
    report(&problems, console)?;
    let policy = policy.ok_or(Stop::Fault(Fault::Refused))?;
    let text = Box::pin(perform(args, &policy)).await;
    console.print(text.map_err(|failure| print_failure(failure, console))?);
    Ok(())
}

async fn perform(args: &Args, policy: &Policy) -> Result<String, Failure> {
    let Some(cache) = shared_cache::open(args.cache.as_deref(), ".".as_ref(), policy)? else {
        let hint = format!("give --cache, or set {}", shared_cache::VARIABLE);
        return Err(Failure::new(Fault::Usage, "no cache is named").hint(hint));
    };
    shared_cache::warn_if_missing(&cache);
    let text = match &args.command {
        None => {
            cache.usage().await.map(|usage| format!("{}: {}\n", cache.address(), amount(usage)))
        }
        Some(Command::Prune(args)) if !args.dry_run && shared_cache::is_read_only(policy)? => {
            let failure = Failure::new(Fault::Usage, "a cache that is read-only cannot be pruned");
            return Err(failure.hint("unset PLAYBOOK_CACHE_READ_ONLY"));
        }
        Some(Command::Prune(args)) => prune(args, &cache).await,
    };
    text.map_err(|error| {
        Failure::system(format!("cannot use the cache {}: {error}", cache.address()))
    })
}

async fn prune(args: &Prune, cache: &Cache) -> io::Result<String> {
    let limits = Limits { bytes: args.max_size, used_since: args.older_than };
    let Pruned { removed, left, unfinished_bytes } = cache.prune(limits, args.dry_run).await?;
    if unfinished_bytes > 0 {
        let size = HumanBytes(unfinished_bytes);
        tracing::info!("Leaving {size} of the last hour, which an upload may still need");
    }
    let verb = if args.dry_run { "Would remove" } else { "Removed" };
    Ok(format!("{verb} {}, which leaves {}\n", amount(removed), amount(left)))
}

fn amount(Usage { entries, bytes }: Usage) -> String {
    format!("{entries} {} ({})", if entries == 1 { "entry" } else { "entries" }, HumanBytes(bytes))
}
