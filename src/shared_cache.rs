//! Chooses the shared cache from the options and the variables.

use std::path::Path;

use playbook_cache::{Address, Cache};
use playbook_driver::plan::RunMode;
use playbook_driver::policy::Policy;
use playbook_protocol::{Failure, Fault};

use crate::Options;

pub const VARIABLE: &str = "PLAYBOOK_CACHE";
const READ_ONLY_VARIABLE: &str = "PLAYBOOK_CACHE_READ_ONLY";

/// The cache that `given` or else the variable names, if the policy allows it.
pub fn open(given: Option<&str>, base: &Path, policy: &Policy) -> Result<Option<Cache>, Failure> {
    let run = policy.run();
    let address = match given {
        Some(text) => Address::parse(text, "--cache", base)?,
        None => Address::parse(&run.var(VARIABLE).unwrap_or_default(), VARIABLE, base)?,
    };
    let Some(address) = address else { return Ok(None) };
    policy.check_cache(&address)?;
    Ok(Some(Cache::new(address, run)))
}

/// Gives the run its cache.
pub fn choose(mode: &mut RunMode, options: &Options, policy: &Policy) -> Result<(), Failure> {
    let mut cache = open(options.cache.as_deref(), &mode.started_in, policy)?;
    if let Some(far) = cache.take_if(|it| options.offline && it.address().folder().is_none()) {
        tracing::info!("--offline leaves the cache {} out", far.address());
    }
    mode.cache = cache;
    mode.only_reads_cache = options.cache_read_only || is_read_only(policy)?;
    if let Some(cache) = mode.cache.as_ref().filter(|_| mode.only_reads_cache) {
        warn_if_missing(cache);
    }
    Ok(())
}

/// A mistyped or unmounted folder looks like an empty cache to a command that only reads.
pub fn warn_if_missing(cache: &Cache) {
    if let Some(folder) = cache.address().folder().filter(|it| matches!(it.try_exists(), Ok(false)))
    {
        tracing::warn!("The cache {} is empty: there is no such folder", folder.display());
    }
}

pub fn is_read_only(policy: &Policy) -> Result<bool, Failure> {
    let text = policy.run().var(READ_ONLY_VARIABLE).unwrap_or_default();
    match text.to_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "" | "0" | "false" | "no" | "off" => Ok(false),
        _ => {
            let message = format!("{READ_ONLY_VARIABLE} must be `true` or `false`, not `{text}`");
            Err(Failure::new(Fault::Usage, message))
        }
    }
}
